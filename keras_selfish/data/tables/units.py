"""Telling a row of units under the header from a row of data."""

import re

from keras_selfish.data.tables import cells

_FIGURE = re.compile(r"\W*[0-9][0-9.,'’ ]*([eE][+-]?[0-9]+)?\W*")
_LONGEST_UNIT, _SAMPLE = 24, 200


def starts_with_units(names: list[str], columns: list[list[str]]) -> bool:
    """Whether the first row has no id and no label of the others', and a word of its own above the numbers."""
    worded = unitless = numeric = 0
    for name, column in zip(names, columns, strict=True):
        if len(column) < 4:
            return False
        first, below = column[0].strip(), [cell for cell in column[1:_SAMPLE] if not cells.is_missing(cell.strip())]
        recurs = not cells.is_unit(first) and column.count(column[0]) > 1
        if len(first) > _LONGEST_UNIT or (name in ("id", "file", "science") and first.strip("-")):
            return False
        if below and sum(bool(_FIGURE.fullmatch(cell)) for cell in below) >= 0.9 * len(below):
            if _FIGURE.fullmatch(first) and not cells.is_unit(first):
                return False
            numeric += name not in ("id", "label", "gold")
            worded += not cells.is_missing(first) and not recurs
            unitless += first in ("-", "--")
        elif recurs:
            return False
    return worded >= max(1, (numeric - unitless) / 2)
