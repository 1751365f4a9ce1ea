"""Each table format as a grid of text cells, from the header down."""

import io
import itertools
import math
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from keras_selfish import console, limits
from keras_selfish.data.problems import reading, some
from keras_selfish.data.tables import parquet, text
from keras_selfish.data.tables.cells import cell_text, column_name, value_text
from keras_selfish.data.tables.delimited import has_stray_quotes, split, warning_of_merged_rows
from keras_selfish.data.tables.records import Records, is_json, read_records
from keras_selfish.data.tables.sheets import Line, Sheet
from keras_selfish.errors import InputError

HEADER_SEARCH_ROWS = 200
_LONGEST_VECTOR = 1024
_SEPARATORS = ",;\t| "
_SYSTEM_WORDS = re.compile(r"ICRS|FK[45]|(?<![\w=])[BJ]\d{4}(?:\.\d+)?|(?<=Equinox=)[BJ]?\d{4}(?:\.\d+)?")


@dataclass(frozen=True)
class Grid:
    header: list[str]
    lines: Iterable[Line]
    units: dict[str, str] = field(default_factory=dict)  # by header
    decimal_comma: bool = False  # whether the format hints at it
    separator: str = ""  # of delimited text
    sheet: str = ""  # of a workbook, with
    header_line: int = 0  # the number of the header's row
    systems: dict[str, str] = field(default_factory=dict)  # by header: what the file says of a coordinate's system
    quoted: bool = True  # false where quotation marks in delimited text are part of the cells
    records: Records | None = None  # of a JSON file
    typed: bool = False  # whether every line is a row, as there can be no comment or units among them
    title: list[Line] = field(default_factory=list)  # the lines above the header


def read_grid(path: Path, known: Collection[str], encoding: str | None) -> Grid:
    """The format is told from the content. The header is the row with the most `known` column names."""
    content = text.read_bytes(path, limits.MAX_TABLE_BYTES)
    if content.startswith(b"PK\x03\x04"):
        return _workbook(content, path, known)
    if content.startswith(b"SIMPLE  ="):
        return _fits(content, path, known)
    if content.startswith(parquet.MAGIC):
        table = parquet.open_parquet(content, path)
        rows = map(list, zip(*parquet.cells_of(table, known), strict=True))
        return Grid(parquet.headers_of(table), enumerate(rows, 1), typed=True)
    if content.startswith((b"\xd0\xcf\x11\xe0", b"\x89HDF", b"\x93NUMPY", b"\x80\x04", b"\x80\x05")):
        raise InputError(f"{path} is in a format that is not read; save it as CSV or .xlsx, without a password")
    if b"<VOTABLE" in content[:4000].replace(b"\0", b"").upper():
        return _votable(content, path)
    limits.check_count(path, max(content.count(b"\n"), content.count(b"\r")) - 1, limits.MAX_ROWS, "rows")
    limits.check_count(path, max(map(content.count, b",;\t")), limits.MAX_CELLS, "cells or more")
    body = text.decode(content, path, encoding)
    if is_json(body, path):
        return _json(read_records(body, path), path)
    if re.match(r"\s*# %ECSV", body):
        return _ecsv(re.sub("\r\n?", "\n", body).replace("\xa0", " "), path)
    if re.match(r"#\s+1 [A-Z_]+\b.*\s+#\s+\d+ [A-Z_]", body[:1000]):
        return _sextractor(body, path)
    if re.search(r"^#Column\t", body[:1_000_000], re.MULTILINE):
        return _vizier(body, path)
    return _delimited(body, path, known)


def _find_header(lines: Sequence[Line], known: Collection[str]) -> tuple[tuple[int, int], int]:
    """How much the best line looks like a header, and its index."""
    names = [{column_name(cell) for cell in cells[: limits.MAX_COLUMNS]} - {""} for _, cells in lines]
    hits = [found.intersection(known) for found in names]
    # A word that unlike lines have at one place is a category, such as `y` for yes.
    unlike = {tuple(cells[: limits.MAX_COLUMNS]) for (_, cells), own in zip(lines, hits, strict=True) if own}
    uses = Counter(at for cells in unlike for at in enumerate(cells))
    for (_, cells), own in zip(lines, hits, strict=True):
        own -= {column_name(at[1]) for at in enumerate(cells) if uses[at] > 1} - {"id", "label"} if own else set()
    scores = [len(own) + 3 * ("label" in own) for own in hits]
    if any(scores):
        best = scores.index(max(scores))
        return (len(hits[best]), 0), best
    best = next((index for index, found in enumerate(names) if len(found) > 1), 0)
    return (0, len(names[best]) if names else 0), best


def _filled(lines: Iterable[Line]) -> Iterator[Line]:
    return (line for line in lines if any(map(str.strip, line[1])))


def _delimited(body: str, path: Path, known: Collection[str]) -> Grid:
    def fit(separator: str) -> tuple[tuple[int, int], int]:
        head: list[Line] = []
        try:
            for line in itertools.islice(_filled(split(body[:1_000_000], separator, path)), HEADER_SEARCH_ROWS):
                head.append(line)
        except InputError:
            pass  # under the right separator, reading the rows reports it
        score, index = _find_header(head, known)
        # Any title has spaces, so they separate only a header that is plainly ours.
        if separator == " " and (score[0] < 2 or any(mark in "".join(head[index][1]) for mark in ",;\t|")):
            return (-1, 0), 0
        return score, index

    fits = {separator: fit(separator) for separator in _SEPARATORS}
    separator = max(fits, key=lambda separator: fits[separator][0])
    above = fits[separator][1]
    head = list(itertools.islice(_filled(split(body, separator, path)), above + 1))
    header = head[-1][1] if head else []
    quoted = separator not in "\t|" or not has_stray_quotes(body, separator, len(header))
    lines: Iterator[Line] = itertools.islice(_filled(split(body, separator, path, quoted)), above + 1, None)
    if quoted and '"' in body:
        lines = warning_of_merged_rows(lines, separator, len(header), path)
    return Grid(header, lines, decimal_comma=separator == ";", separator=separator, quoted=quoted, title=head[:-1])


def _json(records: Records, path: Path) -> Grid:
    keys = records.keys
    limits.check_count(path, len(keys), limits.MAX_COLUMNS, "columns")
    rows = ([cell_text(row.get(key)) for key in keys] for row in records.rows)
    return Grid(keys, zip(records.numbers, rows, strict=True), records=records, typed=True)


def _ecsv(body: str, path: Path) -> Grid:
    """Astropy reads the description; the cells stay as typed."""
    from astropy.table.meta import get_header_from_yaml

    comments = re.findall(r"^#(.*)", body, re.MULTILINE)
    limits.check_bytes(f"the header of {path}", sum(map(len, comments)), limits.MAX_CONFIG_BYTES)
    with reading(path, "ECSV"):
        description = get_header_from_yaml([line.rstrip() for line in comments[1:] if not line.startswith("#")])
        units = {str(column["name"]): column.get("unit") for column in description["datatype"]}
        systems = _sky_coordinates(dict(description.get("meta") or {}).get("__serialized_columns__", {}))
        separator = "," if description.get("delimiter") == "," else " "
    lines = _filled(split(re.sub(r"^#.*", "", body, flags=re.MULTILINE), separator, path))
    units = {name: unit for name, unit in units.items() if isinstance(unit, str)}
    return Grid(next(lines, (0, []))[1], lines, units, systems=systems)


def _sky_coordinates(serialized: Mapping[str, Any]) -> dict[str, str]:
    """The system of each column that astropy wrote for a SkyCoord."""
    return {
        f"{name}.{axis}": f"{entry['frame']} {entry.get('equinox', '')}"
        for name, entry in serialized.items()
        if "frame" in entry
        for axis in ("ra", "dec")
    }


def _vizier(body: str, path: Path) -> Grid:
    """Comments that describe each column, then the header, a row of units and a rule."""
    described = dict(re.findall(r"^#Column\t *([^\t]+?) *\t[^\t]*\t(.*)", body, re.MULTILINE))
    rules = re.findall(r"^-+(?:([\t;|,])[-\t;|,]*)?\r?$", body, re.MULTILINE)
    if len(rules) > 1:
        raise InputError(f"{path} holds {len(rules)} VizieR tables; keep one")
    separator = "".join(rules) or "\t"
    rows = enumerate(re.split(r"\r\n?|\n", body), 1)
    lines = _filled((number, row.split(separator)) for number, row in rows if not row.startswith("#"))
    header, head = [name.strip() for name in next(lines, (0, []))[1]], list(itertools.islice(lines, 2))
    rule = next((place for place, (_, cells) in enumerate(head) if not "".join(cells).strip("-")), -1)
    units = {name: unit.strip(' "') for name, unit in zip(header, head[0][1], strict=False)} if rule == 1 else {}
    systems = {name: " ".join(_SYSTEM_WORDS.findall(said)) for name, said in described.items()}
    return Grid(header, itertools.chain(head[rule + 1 :], lines), units, systems=systems)


def _sextractor(body: str, path: Path) -> Grid:
    from astropy.io import ascii

    with reading(path, "a SExtractor catalogue"):
        return _from_astropy(ascii.read(body.splitlines(), format="sextractor", guess=False))


def _fits(content: bytes, path: Path, known: Collection[str]) -> Grid:
    from astropy.io import fits
    from astropy.table import Table

    with (
        reading(path, "a FITS table"),
        warnings.catch_warnings(action="ignore"),
        fits.open(io.BytesIO(content)) as hdus,
    ):
        tables = [hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]
        if not tables:
            raise InputError(f"{path} holds no table; list images in a table, or cut frames with `cutout`")
        for hdu in tables:
            limits.check_count(path, hdu.header["NAXIS2"], limits.MAX_ROWS, "rows")
            limits.check_count(path, hdu.header["TFIELDS"], limits.MAX_COLUMNS, "columns")
            if hdu.size > len(content):
                raise InputError(f"{path} is torn: it is shorter than its header says")
        scores = [_find_header([(0, hdu.columns.names)], known)[0] for hdu in tables]
        chosen = tables[_only_best(path, scores, [hdu.name for hdu in tables])]
        said = (chosen.header.get(key, hdus[0].header.get(key)) for key in ("RADESYS", "RADECSYS", "EQUINOX"))
        grid, system = _from_astropy(Table.read(chosen)), " ".join(str(value) for value in said if value)
        return replace(grid, systems=dict.fromkeys(grid.header, system))


def _votable(content: bytes, path: Path) -> Grid:
    from astropy.io import votable

    declared = re.match(rb"[^>]*encoding\s*=\s*[\"']([\w-]+)", content[:200])
    plain = text.decode(content, path, declared[1].decode() if declared else "").encode("utf-8", "replace")
    plain = re.sub(rb"\A\s*<\?xml[^>]*>", b"", plain)
    # Astropy would fetch a stream's address, and sets aside memory for whatever sizes the file declares.
    if re.search(rb"<!ENTITY|<(\w+:)?(FITS|PARQUET)\b|<(\w+:)?STREAM[^>]*href", plain):
        raise InputError(f"{path} refers to data outside its table; save it as a VOTable with the data inside")
    rows = max([plain.count(b"<TR")] + [int(count) for count in re.findall(rb"nrows\s*=\s*[\"']\s*(\d{1,30})", plain)])
    limits.check_count(path, rows, limits.MAX_ROWS, "rows")
    sizes = [re.findall(rb"\d{1,30}", size) for size in re.findall(rb"arraysize\s*=\s*[\"']([^\"']*)", plain)]
    width = sum(math.prod(int(side) for side in size[:8]) for size in sizes)
    limits.check_bytes(path, 4 * width * max(rows, 1), limits.MAX_TABLE_BYTES)
    with reading(path, "a VOTable"), warnings.catch_warnings(action="ignore"):
        document = votable.parse(io.BytesIO(b'<?xml version="1.0" encoding="utf-8"?>' + plain), verify="ignore")
        table = document.get_first_table()
        named = {one.ID: f"{one.system} {one.equinox or ''}" for one in document.iter_coosys()}
        only = next(iter(named.values())) if len(named) == 1 else ""
        systems = {column.name: named.get(column.ref, only) for column in table.fields}
        return replace(_from_astropy(table.to_table(use_names_over_ids=True)), systems=systems)


def _from_astropy(table: Any) -> Grid:
    names = [name for name in table.colnames if math.prod(table[name].shape[1:]) <= _LONGEST_VECTOR]
    if bulky := [name for name in table.colnames if name not in names]:
        console.say(f"These columns hold over {_LONGEST_VECTOR:,} values in a cell, and are not read: {some(bulky)}")
    columns = []
    for name in names:
        values, masked = np.asarray(table[name]), np.ma.getmaskarray(table[name])
        if values.ndim > 1:
            columns.append(list(map(cell_text, np.ma.array(values, mask=masked).tolist())))
            continue
        columns.append(["" if hidden else value_text(value) for value, hidden in zip(values, masked, strict=True)])
    units = {name: str(table[name].unit) for name in names if table[name].unit is not None}
    return Grid(names, enumerate(map(list, zip(*columns, strict=True)), 1), units)


def _workbook(content: bytes, path: Path, known: Collection[str]) -> Grid:
    import openpyxl

    with reading(path, "an .xlsx workbook"), warnings.catch_warnings(action="ignore"):
        archive = zipfile.ZipFile(io.BytesIO(content))
        limits.check_bytes(path, sum(member.file_size for member in archive.infolist()), limits.MAX_TABLE_BYTES)
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
        sheets = [Sheet(sheet, archive) for sheet in book.worksheets if sheet.sheet_state == "visible"]
        heads = [list(itertools.islice(sheet.lines(), HEADER_SEARCH_ROWS)) for sheet in sheets]
        found = [_find_header(head, known) for head in heads]
        best = _only_best(path, [score for score, _ in found], [sheet.title for sheet in sheets])
        number, header = heads[best][found[best][1]] if heads[best] else (0, [])
        lines = list(_filled(line for line in sheets[best].lines(number) if line[0] > number))
        if others := [
            sheet.title for sheet, head in zip(sheets, heads, strict=True) if head and sheet is not sheets[best]
        ]:
            console.say(f"Of {path}, the sheet {sheets[best].title!r} is read, and not {some(others)}.")
        sheets[best].check(path, (number, header), known)
    return Grid(header, lines, sheet=sheets[best].title, header_line=number, title=heads[best][: found[best][1]])


def _only_best(path: Path, scores: list[tuple[int, int]], names: list[str]) -> int:
    best = [index for index, score in enumerate(scores) if score == max(scores)]
    if len(best) > 1 and max(scores)[0]:
        raise InputError(f"{path} holds several tables that fit: {some(names[index] for index in best)}; keep one")
    return best[0]
