"""Lines of text, split into cells."""

import csv
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

from keras_selfish import console, limits
from keras_selfish.data.tables.sheets import Line
from keras_selfish.errors import InputError

_LINE = re.compile(r"[^\r\n]+(?:\r\n?|\n)?|\r\n?|\n")


def split(body: str, separator: str, path: Path, quoted: bool = True) -> Iterator[Line]:
    def lines() -> Iterator[str]:
        for found in _LINE.finditer(body):
            limits.check_count(f"A line of {path}", found.end() - found.start(), limits.MAX_LINE_CHARS, "characters")
            yield found[0].strip() + "\n" if separator == " " else found[0]

    csv.field_size_limit(max(csv.field_size_limit(), limits.MAX_LINE_CHARS))
    # The csv module lets an open quote swallow the rest of the file; this last line shows when it has.
    quoting: Literal[0, 3] = csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE
    reader = csv.reader(itertools.chain(lines(), ["\0"]), delimiter=separator, skipinitialspace=True, quoting=quoting)
    number = 1
    try:
        for cells in reader:
            if cells == ["\0"]:
                return
            if cells and cells[-1].endswith("\0"):
                raise csv.Error("a quotation mark is never closed")
            yield number, cells
            number += 1
    except csv.Error as error:
        raise InputError(f"{path}, row {number}: {error}") from None


def has_stray_quotes(body: str, separator: str, width: int) -> bool:
    """Whether quotation marks are plain text: every line is a whole row as it stands, and is not if they are obeyed."""
    if '"' not in body or width < 2:
        return False
    lines = (line for line in map(re.Match.group, _LINE.finditer(body)) if line.strip())
    header, *rows = list(itertools.dropwhile(lambda line: line.count(separator) != width - 1, lines)) or ['"']
    if '"' in header or any(row.count(separator) != width - 1 for row in rows):
        return False
    marked = [row for row in rows if '"' in row]
    try:
        parsed = list(csv.reader(marked, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        return not all(_is_only_padded(row, separator) for row in marked)
    return len(parsed) != len(marked) or any(len(cells) != width for cells in parsed)


def _is_only_padded(row: str, separator: str) -> bool:
    cells = (cell.strip() for cell in row.split(separator))
    return all(re.fullmatch(r'[^"].*|"([^"]|"")*"|', cell) for cell in cells)


def warning_of_merged_rows(lines: Iterator[Line], separator: str, width: int, path: Path) -> Iterator[Line]:
    """Two stray quotation marks make one cell of all the rows between them."""
    for number, cells in lines:
        for cell in cells if "\n" in "".join(cells) else ():
            inner = cell.splitlines()[1:-1]
            if len(inner) > 1 and width > 1 and all(line.count(separator) >= width - 1 for line in inner):
                ends = {line.rpartition(separator)[2] for line in inner}, {line.split(separator)[0] for line in inner}
                if min(map(len, ends)) <= len(inner) / 2:  # as labels repeat, and prose does not
                    console.warn(
                        f"{path}, row {number}: a cell in quotes holds {len(inner)} lines that look like rows. "
                        'If its quotation mark is part of the text, double it ("") and put the cell in quotes.'
                    )
        yield number, cells
