"""Changes to the user's table, whatever its format."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from keras_selfish.data.tables import Table
from keras_selfish.exports.original import Original
from keras_selfish.readers.gold import path_columns

Cells = dict[str, str]  # by our name for the column


class Typed(str):
    """A cell's text, with the number or list that stands for it in a format that has types."""

    value: Any

    def __new__(cls, text: str, value: Any) -> Self:
        cell = super().__new__(cls, text)
        cell.value = value
        return cell


@dataclass
class Edits:
    """By the row of `Original.table`. A column that the table lacks is added at its end."""

    changed: dict[int, Cells] = field(default_factory=dict)
    dropped: set[int] = field(default_factory=set)
    added: dict[int, list[Cells]] = field(default_factory=dict)  # after that row
    copies: dict[str, str] = field(default_factory=dict)  # new columns that hold an old one's cells as they came
    last: list[str] = field(default_factory=list)  # new columns that come after the other new ones, in this order

    def set(self, row: int, cells: Cells) -> None:
        self.changed.setdefault(row, {}).update(cells)

    def add(self, after: int, cells: Cells) -> None:
        self.added.setdefault(after, []).append(cells)

    def all_cells(self) -> list[Cells]:
        return [*self.changed.values(), *(cells for lines in self.added.values() for cells in lines)]


@dataclass(frozen=True, slots=True)
class Cell:
    text: str
    value: Any  # the text itself, or a number or list
    like: tuple[int, int] | None = None  # the line and place of a cell of the user's file that says the same


Line = dict[int, Cell]  # by place


@dataclass(frozen=True)
class Plan:
    """`Edits` as a writer needs them: by the number of a line in the user's file, and by a column's place."""

    header: list[str]  # with the new columns
    width: int  # without them
    lines: list[int]  # those that are rows of the table
    changed: dict[int, Line]
    dropped: set[int]
    added: dict[int, list[Line]]

    def all_lines(self) -> list[Line]:
        return [*self.changed.values(), *(line for lines in self.added.values() for line in lines)]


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
        cells |= {"gold": Typed("1", 1)} if table is not original.table or table["gold"][row] == "0" else {}
    return cells


def path_from(folder: Path, table: Table, name: str, row: int) -> str:
    """A cell's path as it is seen from another folder."""
    if Path(cell := table[name][row]).is_absolute():
        return cell
    path = table.file(name, row)
    return Path(os.path.relpath(path.parent.resolve(), folder.resolve()), path.name).as_posix()
