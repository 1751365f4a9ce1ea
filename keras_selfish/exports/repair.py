"""The labels that an export is to hold, beside those that came."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from keras_selfish.data.tables import Table
from keras_selfish.exports.edits import Typed
from keras_selfish.exports.original import Original
from keras_selfish.exports.spelling import number_speller, tag_speller

Value = str | float | Sequence[str] | None  # a class, a number, tags, or no label
AUDIT = ("given_label", "changed", "confidence")


@dataclass(frozen=True)
class Repair:
    """`values` and `given` have an entry for each row of the run. `tags` name the columns of a multi-hot array."""

    original: Original
    values: Sequence[Value]
    given: Sequence[Value]
    tags: Sequence[str]

    @cached_property
    def changed(self) -> np.ndarray:
        pairs = zip(map(_meaning, self.values), map(_meaning, self.given), strict=True)
        return np.array([new is not None and new != old for new, old in pairs], bool)

    def rows_of(self, table: Table) -> list[int | None]:
        """The run's row for each of the table's. One that `data.max_rows` left out has none."""
        return list(map(self.original.row_of.get, table["id"]))

    def new_cells(self) -> dict[int, Typed]:
        """By the line of the source's own table: the labels that it does not hold yet."""
        cells: dict[int, Typed] = {}
        for line, (row, cell) in enumerate(zip(self.rows_of(self.original.table), self._cells, strict=True)):
            if row is not None and (self.changed[row] or self._is_unknown(line)):
                new = self.spell(self.values[row], cell)
                cells |= {line: new} if new != cell and new.value != "" else {}
        return cells

    def spell(self, value: Value, old_cell: str = "") -> Typed:
        """As a row with that label has it, or else in the manner of the column. Tags that stay keep their order."""
        if (meaning := _meaning(value)) is None:
            return Typed("", "")
        if isinstance(meaning, frozenset):
            assert isinstance(value, Sequence)
            tags = sorted(value, key=lambda tag: (tag not in old_cell, old_cell.find(tag)))
            return Typed(self._spell_tags(tags) if tags else self._spellings.get(meaning, "[]"), tags)
        known = self._spellings.get(meaning)
        return Typed(known or (meaning if isinstance(meaning, str) else self._spell_number(meaning)), meaning)

    def as_array(self, values: Sequence[Value]) -> np.ndarray:
        """Tags are multi-hot if their names are the numbers of such columns, and else text."""
        if any(isinstance(_meaning(value), float) for value in self.values):
            return np.array(values, float)
        if self.tags and list(self.tags) == list(map(str, range(len(self.tags)))):
            lists = (value if isinstance(value, Sequence) else () for value in values)
            return np.array([[tag in its for tag in self.tags] for its in lists], np.int8)
        return np.array([self.spell(value) for value in values], str)

    def _is_unknown(self, line: int) -> bool:
        """Whether `given` may not be the table's: a run forgets the label of a gold row that a gold table corrects."""
        poll, row = self.original.data.poll, self.original.row_of.get(self.original.table["id"][line])
        if poll and row is not None and not poll.own[row]:  # its label only sums up its votes
            return True
        return "label" not in self.original.table or (
            bool(self.original.settings.gold_table) and self.original.table["gold"][line] == "1"
        )

    @cached_property
    def _cells(self) -> list[str]:
        return self.original.table.get("label") if self.original.source else []

    @cached_property
    def _spellings(self) -> dict[object, str]:
        rows = self.rows_of(self.original.table) if self.original.source else []
        return {
            _meaning(self.given[row]): self._cells[line]
            for line, row in reversed(list(enumerate(rows)))
            if row is not None and not self._is_unknown(line)
        }

    @cached_property
    def _spell_number(self) -> Callable[[float], str]:
        return number_speller(self._cells, bool(self.original.source) and self.original.table.decimal_comma)

    @cached_property
    def _spell_tags(self) -> Callable[[Sequence[str]], str]:
        return tag_speller(self._cells, self.tags)


def _meaning(value: Value) -> str | float | frozenset[str] | None:
    if value is None or isinstance(value, str):
        return str(value) if value else None
    if isinstance(value, Sequence):
        return frozenset(value)
    return None if np.isnan(value) else float(value)
