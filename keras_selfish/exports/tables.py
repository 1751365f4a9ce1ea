"""The user's table written again with its edits. In each format, what is not edited is copied as it came."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from keras_selfish import console, limits
from keras_selfish.data.tables import Table, text, write_table
from keras_selfish.data.tables.cells import column_unit
from keras_selfish.data.tables.grids import Grid
from keras_selfish.data.tables.parquet import MAGIC
from keras_selfish.data.tables.table import grid_of
from keras_selfish.exports.delimited import write_delimited
from keras_selfish.exports.edits import Cell, Cells, Edits, Line, Plan
from keras_selfish.exports.original import Original
from keras_selfish.exports.parquet import write_parquet
from keras_selfish.exports.records import write_records
from keras_selfish.exports.workbook import write_workbook
from keras_selfish.readers.inventory import mapping_of

_SPELLED_ALIKE = ("id", "object", "label", "gold")  # columns in which one text should always be stored in one way


def write_edited(original: Original, edits: Edits) -> Path:
    table, mapping, encoding = original.table, mapping_of(original.settings), original.settings.encoding
    content = text.read_bytes(table.path, limits.MAX_TABLE_BYTES)
    with console.silenced():
        grid = grid_of(table.path, mapping, encoding)
    plan, target = _plan(table, grid.header, mapping, edits), original.stage / table.path.name.removesuffix(".gz")
    if content.startswith(MAGIC):
        return write_parquet(target, content, plan)
    if grid.sheet:
        return write_workbook(target, content, grid, plan)
    if not grid.records and not grid.separator.strip(" "):
        console.say(f"{table.path.name} is exported as CSV, with any units in the header.")
        return _write_as_csv(target.with_suffix(".csv"), grid, plan)
    with console.silenced():
        body = text.decode(content, table.path, encoding)
    if grid.records:
        return write_records(target, body, grid.records, plan)
    # Excel takes a file for UTF-8 only if it has the mark.
    unmarked = content.decode("utf-8", "replace").encode() == content and b"\0" not in content
    return write_delimited(target, body, grid, plan, marked=not unmarked or content.startswith("\ufeff".encode()))


def _plan(table: Table, header: list[str], mapping: Mapping[str, str], edits: Edits) -> Plan:
    named = dict.fromkeys(name for cells in edits.all_cells() for name in cells if name not in table.places)
    # Without a column of ids, they follow from the files.
    new = [*(name for name in named if name not in ("id", *edits.last)), *edits.last]
    places = table.places | {name: len(header) + index for index, name in enumerate(new)}
    models: dict[str, dict[str, tuple[int, int]]] = {}
    for name in set(_SPELLED_ALIKE) & table.places.keys() & table.columns.keys():
        # A row with a gold_label counts as gold, whatever its own mark says.
        rows = zip(table[name], table.lines, table.get("gold_label"), strict=True)
        for cell, number, checked in rows:
            if name != "gold" or not checked:
                models.setdefault(name, {}).setdefault(cell, (number, places[name]))

    def line(cells: Cells, row: int | None = None) -> Line:
        return {
            places[name]: Cell(str(cell), getattr(cell, "value", cell), models.get(name, {}).get(cell))
            for name, cell in cells.items()
            if name in places
            and (row is None or name not in table.places or name not in table or table[name][row] != cell)
        }

    changed = {table.lines[row]: line(cells, row) for row, cells in edits.changed.items()}
    for name, old in edits.copies.items():
        for number, cell in zip(table.lines, table[old], strict=True):
            changed.setdefault(number, {}).setdefault(places[name], Cell(cell, cell, (number, places[old])))
    return Plan(
        header=[*header, *(mapping.get(name, name) for name in new)],
        width=len(header),
        lines=table.lines,
        changed={number: cells for number, cells in changed.items() if cells},
        dropped={table.lines[row] for row in edits.dropped},
        added={table.lines[row]: list(map(line, lines)) for row, lines in edits.added.items()},
    )


def _write_as_csv(target: Path, grid: Grid, plan: Plan) -> Path:
    def edited(cells: list[str], changes: Line) -> list[str]:
        cells = cells + [""] * (len(plan.header) - len(cells))
        return [changes[place].text if place in changes else cell for place, cell in enumerate(cells)]

    def rows() -> Iterator[list[str]]:
        for number, cells in grid.lines:
            if number not in plan.dropped and cells != grid.header:
                yield edited(cells, plan.changed.get(number, {}))
            yield from (edited([], line) for line in plan.added.get(number, ()))

    units = [grid.units.get(name, "") if not column_unit(name) else "" for name in plan.header]
    header = [f"{name} [{unit}]" if unit else name for name, unit in zip(plan.header, units, strict=True)]
    write_table(target, header, rows())
    return target
