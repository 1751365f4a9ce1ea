"""One number for each row."""

import dataclasses
import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, Self

import numpy as np

from keras_selfish.data.problems import Problems, quoted
from keras_selfish.data.tables.cells import decimal_mark, is_missing, is_number, parse_number, value_text
from keras_selfish.errors import InputError
from keras_selfish.labels.base import Scheme
from keras_selfish.labels.values import ValueLabels, Where, check_predictions, parse_cells

UNIT_SIGN = re.compile(r"\s*([$€£¥₹%])\s*")
_LEDGER_MINUS = re.compile(r"^\(([0-9.,]+)\)$|^([0-9.,]+)-$")
_STRATA = 5
_LARGEST = 1e100  # whose square a float still holds


class NumberLabels(ValueLabels):
    """`given` is (N,) float64. `form` has the type and the shape of a row in the caller's array, if there was one."""

    kind = "numbers"
    flag = "regression"
    description = "numbers"
    how_to_check = "Check each number there, and correct or fill it in."
    blank = math.nan

    @classmethod
    def read(
        cls,
        cells: Sequence[str],
        checked: Sequence[str],
        gold: np.ndarray,
        where: Where,
        problems: Problems,
        decimal_comma: bool = False,
    ) -> Self:
        def column(texts: Sequence[str], name: str, marks_beside: set[str]) -> np.ndarray:
            marks = decimal_marks(texts) or marks_beside or ({","} if decimal_comma else set())
            values = parse_cells(texts, lambda text: _number(text, marks), where, problems, name)
            return np.array([values.get(text, 0.0) for text in texts], float)

        _check_one_unit(cells, where, problems)
        old, new = column(cells, "label", set()), column(checked, "gold_label", decimal_marks(cells))
        return cls.checked(old, new, {}, gold, where, problems)

    def values_of(self, cells: Sequence[str], where: Where, problems: Problems) -> np.ndarray:
        return self.read(cells, [""] * len(cells), np.zeros(len(cells), bool), where, problems).given

    def like_array(self, array: np.ndarray) -> Self:
        dtype = array.dtype if array.dtype.kind in "uif" else np.dtype(float)
        return dataclasses.replace(self, form={"dtype": dtype.str, "shape": list(array.shape[1:])})

    @staticmethod
    def present(values: np.ndarray) -> np.ndarray:
        return ~np.isnan(values)

    def text(self, value: Any) -> str:
        return value_text(float(value))

    def parse(self, text: str) -> float:
        if math.isnan(number := _number(text, {"."})):
            raise InputError(f"{quoted(text)} is not a number")
        return number

    @classmethod
    def absent(cls, rows: int, scheme: Scheme) -> Self:
        return cls(np.full(rows, np.nan), scheme)

    def in_given_form(self, result: np.ndarray) -> np.ndarray:
        values = result.reshape(len(result), *self.form.get("shape", ()))
        with np.errstate(all="ignore"):
            typed = values.astype(self.form.get("dtype", float))
        return typed if typed.dtype.kind == "f" or (typed == values).all() else values

    def summary(self, gold: np.ndarray) -> list[str]:
        values = self.given[self.has_label]
        low, middle, high = np.quantile(values, (0, 0.5, 1)) if len(values) else [np.nan] * 3
        return [f"Numbers from {low:,.6g} to {high:,.6g}, with a median of {middle:,.6g}", *self.notes()]

    def strata(self) -> np.ndarray:
        values = np.sort(self.given[self.has_label])
        return np.where(self.has_label, np.searchsorted(values, self.given) * _STRATA // max(1, len(values)), -1)

    def problem(self) -> str | None:
        few = len(np.unique(self.given[self.has_label])) < 2
        return "At least two different numbers are needed among the labels." if few else None

    def predictions(self, values: np.ndarray, headers: Sequence[str], name: str) -> np.ndarray:
        return check_predictions(values, (len(self.given), 1), name)

    def prediction_names(self) -> list[str]:
        return ["prediction"]

    def prediction_features(self, values: np.ndarray) -> np.ndarray:
        return values


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that the cells show beyond doubt. `$1,200` has none of its own, but prices have no mills."""
    plain = {cell: UNIT_SIGN.sub("", cell) for cell in set(cells)}
    marks = {decimal_mark(text) for text in plain.values() if re.fullmatch(r"[-+−0-9.,'’\seE]+", text)} - {""}
    return marks or ({"."} if any(re.match(r"-?[$£¥₹]", cell) for cell in plain) else set())


def numbers_in(cells: Iterable[str]) -> dict[str, float]:
    """The cells that could be numbers, roughly read."""
    found = {}
    for cell in cells:
        with suppress(InputError):
            found[cell] = _number(cell, {"."})
    return found


def _number(cell: str, marks: set[str]) -> float:
    if "," not in marks and is_number(cell) and abs(number := float(cell)) <= _LARGEST:
        return number
    text = _LEDGER_MINUS.sub(r"-\1\2", UNIT_SIGN.sub("", cell).strip())
    if is_missing(text):
        return math.nan
    if len(marks) == 1 and not decimal_mark(text):
        text = text.replace("," if "." in marks else ".", "")
    try:
        number = parse_number(text, marks)
    except ValueError as error:
        raise InputError(f"{quoted(cell)} {error}. Correct it, or leave the cell empty.") from None
    if abs(number) > _LARGEST:
        raise InputError(f"{quoted(cell)} is too large. Correct it, or leave the cell empty.")
    return number


def _check_one_unit(cells: Sequence[str], where: Where, problems: Problems) -> None:
    signs = {row: found[1] for row, cell in enumerate(cells) if (found := UNIT_SIGN.search(cell))}
    for usual, _ in Counter(signs.values()).most_common(1):
        for row in (row for row, sign in signs.items() if sign != usual):
            problems.add(f"{where(row)}: label {quoted(cells[row])} is not in {usual}, as others are. Use one unit.")
