"""Changes to the user's table, and that table written again with them, in its own format."""

import csv
import dataclasses
import io
import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from keras_selfish import files, limits
from keras_selfish.data.tables import Table, text, write_table
from keras_selfish.data.tables.cells import column_unit, guard, is_number
from keras_selfish.data.tables.grids import Grid
from keras_selfish.data.tables.parquet import MAGIC
from keras_selfish.data.tables.table import grid_of
from keras_selfish.exports.original import Original
from keras_selfish.exports.parquet import write_parquet
from keras_selfish.readers.gold import path_columns
from keras_selfish.readers.inventory import mapping_of

Cells = dict[str, str]  # by our name for the column
_MAY_RUN = re.compile(r"\s*=|\s*[-+@][^a-zA-Z]*\w+[(|]")
_ANGLE = re.compile(r"[+-][0-9][0-9:., dms]*")


@dataclass
class Edits:
    """By the row of `Original.table`. A column that the table lacks is added at its end."""

    changed: dict[int, Cells] = field(default_factory=dict)
    dropped: set[int] = field(default_factory=set)
    added: dict[int, list[Cells]] = field(default_factory=dict)  # after that row

    def set(self, row: int, cells: Cells) -> None:
        self.changed.setdefault(row, {}).update(cells)

    def add(self, after: int, cells: Cells) -> None:
        self.added.setdefault(after, []).append(cells)

    def all_cells(self) -> list[Cells]:
        return [*self.changed.values(), *(cells for lines in self.added.values() for cells in lines)]


def common_edits(original: Original) -> Edits:
    """Paths as they are seen from the new folder, and the marks of a gold table."""
    table, edits = original.table, Edits()
    for row in range(len(table)):
        edits.set(row, moved_cells(original, table, row))
    return edits


def moved_cells(original: Original, table: Table, row: int) -> Cells:
    named = (name for name in path_columns(table) if table[name][row])
    cells = {name: path_from(original.out, table, name, row) for name in named}
    own = original.row_of.get(table["id"][row])
    if original.settings.gold_table and own is not None and original.data.gold[own]:
        cells |= {"gold": "1"} if table is not original.table or table["gold"][row] == "0" else {}
    return cells


def path_from(folder: Path, table: Table, name: str, row: int) -> str:
    """A cell's path as it is seen from another folder."""
    if Path(cell := table[name][row]).is_absolute():
        return cell
    path = table.file(name, row)
    return Path(os.path.relpath(path.parent.resolve(), folder.resolve()), path.name).as_posix()


def write_edited(original: Original, edits: Edits) -> Path:
    table = original.table
    mapping = mapping_of(original.settings)
    grid = grid_of(table.path, mapping, original.settings.encoding)
    names = dict.fromkeys(name for cells in edits.all_cells() for name in cells if name not in table.places)
    new = [name for name in names if name != "id"]  # without that column, the ids follow from the files
    places = table.places | {name: len(grid.header) + index for index, name in enumerate(new)}
    grid = dataclasses.replace(grid, header=[*grid.header, *(mapping.get(name, name) for name in new)])
    target = original.stage / table.path.name.removesuffix(".gz")
    if text.read_bytes(table.path, limits.MAX_TABLE_BYTES).startswith(MAGIC):
        lines = list(_lines(table, grid, places, edits, str))
        edited = {places[name] for cells in edits.all_cells() for name in cells if name in places}
        origins = [None if number is None else number - 1 for number, _ in lines]
        return write_parquet(target, table.path, grid.header, [cells for _, cells in lines], origins, edited)
    if grid.sheet:
        return _write_workbook(target, table, grid, places, edits, new)
    if grid.separator.strip(" "):
        return _write_delimited(target, table, grid, places, edits)
    units = [grid.units.get(name, "") if not column_unit(name) else "" for name in grid.header]
    header = [f"{name} [{unit}]" if unit else name for name, unit in zip(grid.header, units, strict=True)]
    write_table(target.with_suffix(".csv"), header, (cells for _, cells in _lines(table, grid, places, edits, str)))
    return target.with_suffix(".csv")


def _lines(
    table: Table, grid: Grid, places: dict[str, int], edits: Edits, spell: Callable[[str], str]
) -> Iterator[tuple[int | None, list[str]]]:
    """Each line to write, with its number in the user's file, or None if it is new."""

    def edited(cells: list[str], changes: Cells) -> list[str]:
        cells = cells + [""] * (len(grid.header) - len(cells))
        for name in changes.keys() & places.keys():
            cells[places[name]] = spell(changes[name])
        return cells

    row_at = {number: row for row, number in enumerate(table.lines)}
    for number, cells in grid.lines:
        if (row := row_at.get(number)) is None:  # a comment, or a row of units or totals
            yield from [(number, cells)] if cells != grid.header[: len(cells)] else []
            continue
        if row not in edits.dropped:
            yield number, edited(cells, edits.changed.get(row, {}))
        yield from ((None, edited([], changes)) for changes in edits.added.get(row, ()))


def _write_delimited(target: Path, table: Table, grid: Grid, places: dict[str, int], edits: Edits) -> Path:
    """The user's own cells, such as `@name`, stay as they were typed unless a spreadsheet could run them."""
    grid = dataclasses.replace(grid, lines=list(grid.lines))
    typed = {
        cell.strip() for _, cells in grid.lines for cell in cells if guard(cell) != cell and not _MAY_RUN.match(cell)
    }
    lines = _lines(table, grid, places, edits, lambda one: one if one in typed or _ANGLE.fullmatch(one) else guard(one))
    content = text.read_bytes(table.path, limits.MAX_TABLE_BYTES)
    # Excel takes a file for UTF-8 only if it has the mark.
    unmarked = content.decode("utf-8", "replace").encode() == content and b"\0" not in content
    encoding = "utf-8" if unmarked and not content.startswith("\ufeff".encode()) else "utf-8-sig"
    ending = "\r\n" if b"\r" in content[:100_000].partition(b"\n")[0] else "\n"
    with files.atomic(target) as scratch, scratch.open("w", encoding=encoding, newline="") as file:
        plain = csv.writer(file, delimiter=grid.separator, lineterminator=ending)
        in_quotes = csv.writer(file, delimiter=grid.separator, lineterminator=ending, quoting=csv.QUOTE_ALL)
        plain.writerow(guard(cell) if _MAY_RUN.match(cell) else cell for cell in grid.header)
        for _, line in lines:
            cells = [guard(cell) if _MAY_RUN.match(cell) else cell for cell in line]
            (in_quotes if any("\r" in cell or cell[:1] == " " for cell in cells) else plain).writerow(cells)
    return target


def _write_workbook(
    target: Path, table: Table, grid: Grid, places: dict[str, int], edits: Edits, new: list[str]
) -> Path:
    """Formulas become their values: a formula that is saved here would have none until a spreadsheet opens it."""
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(text.read_bytes(table.path, limits.MAX_TABLE_BYTES)), data_only=True)
    sheet = book[grid.sheet]
    for merged in [one for one in sheet.merged_cells.ranges if one.min_row > grid.header_line]:
        sheet.unmerge_cells(merged.coord)  # each row gets the value that it was read with
        for number in set(table.lines).intersection(range(merged.min_row, merged.max_row + 1)):
            sheet.cell(number, merged.min_col).value = sheet.cell(merged.min_row, merged.min_col).value
    known = {}
    for name in {name for cells in edits.all_cells() for name in cells} & table.places.keys():
        column = (sheet.cell(number, places[name] + 1) for number in table.lines)
        known[name] = {shown: (one.value, one.number_format) for shown, one in zip(table[name], column, strict=True)}

    def put(number: int, cells: Cells) -> None:
        for name in cells.keys() & places.keys():
            cell, shown = sheet.cell(number, places[name] + 1), cells[name]
            plain = float(shown) if name not in ("id", "object", "label") and is_number(shown) else shown or None
            cell.value, cell.number_format = known.get(name, {}).get(shown, (plain, cell.number_format))
            if isinstance(cell.value, str):
                cell.data_type = "s"

    put(grid.header_line, {name: grid.header[places[name]] for name in new})
    for row, cells in edits.changed.items():
        put(table.lines[row], cells)
    for number, cells in enumerate((one for lines in edits.added.values() for one in lines), table.lines[-1] + 1):
        put(number, cells)
    for row in sorted(edits.dropped, reverse=True):
        sheet.delete_rows(table.lines[row])
    with files.atomic(target.with_suffix(".xlsx")) as scratch:
        book.save(scratch)
    return target.with_suffix(".xlsx")
