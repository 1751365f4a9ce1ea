"""What numbers and tags share: a value for each row, which a person writes in one cell."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from keras_selfish.data.problems import Problems, quoted
from keras_selfish.data.rows import Rows
from keras_selfish.data.tables import Table
from keras_selfish.errors import InputError
from keras_selfish.files import Arrays
from keras_selfish.labels.base import GOLD, WITHDRAW, Judged, Labels, Scheme, Verdict, VerdictReader

Where = Callable[[int], str]


@dataclass(frozen=True)
class ValueLabels(Labels):
    given: np.ndarray  # (N, ...), `blank` in a row without a label
    form: Scheme = field(default_factory=dict)  # what the values mean, and how the user wrote them
    before: np.ndarray | None = None  # like `given`: the labels before a person checked them
    paired: np.ndarray | None = None  # (N,) the gold rows for which `before` is known
    judged: Judged = field(default_factory=dict)  # the verdicts that these labels already follow

    blank: ClassVar[float]
    task = "classes"
    takes_features = can_lack_gold = needs_features = True
    actions = ("accept", "reject", "correct", GOLD)

    @staticmethod
    @abstractmethod
    def present(values: np.ndarray) -> np.ndarray:
        """(N,) which rows of `values` are not blank."""

    @abstractmethod
    def text(self, value: Any) -> str:
        """One row's value as it is written in a cell."""

    @abstractmethod
    def parse(self, text: str) -> Any:
        """The reverse of `text`, for what a person typed. Raises InputError."""

    @abstractmethod
    def values_of(self, cells: Sequence[str], where: Where, problems: Problems) -> np.ndarray:
        """Another column of such labels, like `given`. Tags that the data lacks get further columns."""

    @classmethod
    def checked(
        cls, old: np.ndarray, new: np.ndarray, form: Scheme, gold: np.ndarray, where: Where, problems: Problems
    ) -> Self:
        """From the values of `label` and of `gold_label`."""
        paired, given = cls.present(new), old.copy()
        given[paired] = new[paired]
        for row in np.flatnonzero(gold & ~cls.present(given)).tolist():
            problems.add(f"{where(row)}: a gold row has no label")
        return cls(given, form, old, paired) if paired.any() else cls(given, form)

    @cached_property
    def has_label(self) -> np.ndarray:
        return self.present(self.given)

    def as_first_given(self) -> np.ndarray:
        first = self.given.copy()
        if self.before is not None:
            first[self.paired] = self.before[self.paired]
        return first

    def unchecked(self, gold: np.ndarray) -> np.ndarray:
        """The labels as they were before any check. A gold row whose old label is not known has none."""
        first = self.as_first_given()
        first[gold if self.paired is None else gold & ~self.paired] = self.blank
        return first

    def differ(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """(N,) for two arrays like `given`."""
        return (first != second).any(axis=tuple(range(1, first.ndim))) & (self.present(first) | self.present(second))

    def old_labels(self) -> Arrays:
        return {} if self.before is None or self.paired is None else {"before": self.before, "paired": self.paired}

    def save(self, folder: Path) -> tuple[dict[str, Any], Arrays]:
        return {"form": self.form}, {"given": self.given} | self.old_labels()

    @classmethod
    def open(cls, entry: Mapping[str, Any], arrays: Arrays, folder: Path) -> Self:
        return cls(arrays["given"], entry["form"], arrays.get("before"), arrays.get("paired"))

    def contents(self) -> list[Rows]:
        return [self.given, np.array(self.prediction_names()), *self.old_labels().values()]

    def of_row(self, row: int) -> str | None:
        return self.text(self.given[row]) if self.has_label[row] else None

    def scheme(self, gold: np.ndarray) -> Scheme:
        return self.form

    def notes(self) -> list[str]:
        """The end of a summary."""
        lines = []
        if not self.has_label.all():
            lines.append(f"{(~self.has_label).sum():,} rows have no label, and will get one")
        if self.before is not None:
            pairs = self.present(self.before) & self.paired
            wrong = self.differ(self.before[pairs], self.given[pairs]).sum()
            lines.append(f"{pairs.sum():,} gold rows have their old label too, and {wrong:,} of those differ")
        return lines

    def gold_problem(self, gold: np.ndarray) -> str | None:
        return self.problem()

    def gold_table(self, rows: np.ndarray, pixel_origin: int) -> tuple[list[str], Iterable[tuple[Any, ...]]]:
        return ["label"], ((row, self.of_row(row)) for row in rows)

    def verdict_reader(self, table: Table, problems: Problems) -> VerdictReader:
        typed_labels = table.get("label")

        def read(verdict: Verdict, line: int, row: int) -> Verdict:
            if verdict.action == WITHDRAW:
                return verdict
            given, typed = self.of_row(row), typed_labels[line]
            label = self.text(self.parse(typed)) if typed else None
            if verdict.action != "reject":
                if label is None:
                    raise InputError(f"{verdict.action} needs the final label, in a column named label")
                return dataclasses.replace(verdict, label=label)
            if given is None:
                raise InputError("reject keeps the given label, and this row has none; give it one with correct")
            if label not in (None, given):
                raise InputError(
                    f"reject keeps the given label, {quoted(given)}, but the label is {quoted(typed)}; "
                    "empty that cell, or write correct"
                )
            return dataclasses.replace(verdict, label=given)

        return read

    def labelled(self, rows: np.ndarray) -> np.ndarray:
        return rows[self.has_label[rows]]

    def admits(self, verdict: Verdict) -> bool:
        try:
            self.parse(verdict.label or "")
        except InputError:
            return False
        return super().admits(verdict) and verdict.label is not None

    def with_verdicts(self, judged: Judged, proposed: Rows | None) -> tuple[Self, list[int]]:
        given, before, paired = self.given.copy(), self.before, self.paired
        for row, verdicts in judged.items():
            given[row] = self.parse(verdicts[-1].label or "")
        if checked := [row for row, verdicts in judged.items() if verdicts[-1].action == GOLD]:
            before, paired = self.as_first_given(), np.isin(np.arange(len(given)), checked)
            paired |= False if self.paired is None else self.paired
        return dataclasses.replace(self, given=given, before=before, paired=paired, judged=judged), list(judged)


def parse_cells(
    cells: Sequence[str], parse: Callable[[str], Any], where: Where, problems: Problems, column: str
) -> dict[str, Any]:
    """The value of each distinct cell that has one. The others go to `problems`."""
    values, faults = {}, {}
    for cell in dict.fromkeys(cells):
        try:
            values[cell] = parse(cell)
        except InputError as error:
            faults[cell] = error
    for row, cell in enumerate(cells if faults else ()):
        if cell in faults:
            problems.add(f"{where(row)}: {column} {faults[cell]}")
    return values


def check_predictions(values: np.ndarray, shape: tuple[int, int], name: str) -> np.ndarray:
    if values.ndim not in (1, 2) or len(values) != shape[0] or values.size != shape[0] * shape[1]:
        raise InputError(f"{name} must have the shape {shape}; it has {values.shape}")
    if len(bad := np.flatnonzero(~np.isfinite(values.reshape(shape)).all(axis=1))):
        raise InputError(f"{name} holds NaN or infinity in row {bad[0]} (counted from 0)")
    return values.reshape(shape).astype(np.float32)
