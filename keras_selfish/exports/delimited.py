"""CSV and its relatives. Edited cells are put into the user's own text, so titles, quotes and spaces stay."""

import re
from collections.abc import Iterator
from pathlib import Path

from keras_selfish import console, files
from keras_selfish.data.problems import some
from keras_selfish.data.tables.cells import guard
from keras_selfish.data.tables.grids import Grid
from keras_selfish.exports.edits import Cell, Line, Plan
from keras_selfish.exports.formulas import FIRST_SIGNS, may_run

_LINE = re.compile(r"([^\r\n]*)(\r\n?|\n|)")
_OPENING = re.compile(r' *"')
_SIGN = re.compile(f"[{re.escape(FIRST_SIGNS)}]")
Record = tuple[int, list[str], str]  # its number, its fields as typed, and its line ending


def write_delimited(target: Path, body: str, grid: Grid, plan: Plan, marked: bool) -> Path:
    quoted, separator = grid.quoted, grid.separator
    records = list(_records(body, separator, quoted))
    typed = {number: fields for number, fields, _ in records}
    usual_ending = next((ending for _, _, ending in records if ending), "\n")
    header = [name.strip() for name in plan.header[: plan.width]]
    guarded: list[int] = []

    def spell(cell: Cell, beside: str) -> str:
        if cell.like:
            number, place = cell.like
            return typed[number][place] if place < len(typed[number]) else ""
        text = guard(cell.text) if cell.text != cell.text.strip() or cell.text[:1] == "'" else cell.text
        needs_quotes = re.search(f'[{re.escape(separator)}\r\n]|^"' + '|"' * quoted, text)
        is_text = cell.value == cell.text and text
        if needs_quotes or (quoted and is_text and _OPENING.match(beside)):
            return '"' + text.replace('"', '""') + '"'
        return text

    def edited(fields: list[str], changes: Line) -> list[str]:
        width = len(plan.header) if len(plan.header) > plan.width or not fields else max(changes, default=-1) + 1
        fields = fields + [""] * (width - len(fields))
        return [spell(changes[place], one) if place in changes else one for place, one in enumerate(fields)]

    def joined(number: int, fields: list[str]) -> str:
        if not _SIGN.search(line := separator.join(fields)):
            return line
        safe = [_guarded(one, quoted) for one in fields]
        guarded.extend([number] * (safe != fields))
        return separator.join(safe)

    rows, lines = set(plan.lines), ["\ufeff" * marked]
    for number, fields, ending in records:
        if number in rows:
            fields = edited(fields, plan.changed.get(number, {}))
        elif [_text_of(one).strip() for one in fields] == header:  # it comes again in files that were joined
            fields = fields + [spell(Cell(name, name), fields[-1]) for name in plan.header[plan.width :]]
        elif len(fields) == plan.width > 1:  # units or totals
            fields = edited(fields, {})
        its = [fields] * (number not in plan.dropped) + [edited([], line) for line in plan.added.get(number, ())]
        lines += [usual_ending.join(joined(number, one) for one in its) + ending] * bool(its)
    files.write_text(target, "".join(lines))
    if guarded:
        console.warn(
            f"In {target.name}, cells that a spreadsheet would run as formulas got an apostrophe in front: "
            f"rows {some(guarded)}."
        )
    return target


def _records(body: str, separator: str, quoted: bool) -> Iterator[Record]:
    """Split and numbered as the csv module does it."""
    bare = f"[^{re.escape(separator)}\r\n]*+"
    field = re.compile(f' *+"[^"]*+(?:""[^"]*+)*+"{bare}|{bare}')
    start = number = 0
    while start < len(body) and (line := _LINE.match(body, start)):
        fields = line[1].split(separator)
        if quoted and '"' in line[1]:
            fields = []
            while (found := field.match(body, start)) and body.startswith(separator, found.end()):
                fields.append(found[0])
                start = found.end() + 1
            assert found
            fields.append(found[0])
            line = _LINE.match(body, found.end())
            assert line
        start, number = line.end(), number + 1
        yield number, fields, line[2]


def _text_of(field: str) -> str:
    if not _OPENING.match(field):
        return field
    inner, _, rest = field.partition('"')[2].rpartition('"')
    return inner.replace('""', '"') + rest


def _guarded(field: str, quoted: bool) -> str:
    """A spreadsheet takes the quotes off a cell even where they are part of its text."""
    opening = _OPENING.match(field)
    if not may_run(_text_of(field) or field.lstrip(' "')):
        return field
    return f"{opening[0]}'{field[opening.end() :]}" if opening and quoted else f"'{field}"
