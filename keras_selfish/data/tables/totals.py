"""Telling a spreadsheet's line of totals from a row of data."""

import math
import re

from keras_selfish.data.tables import cells

_TITLE = re.compile(r"(grand )?(totals?|totale|totaal|sum|summe|gesamt|итого|合计|合計):?", re.IGNORECASE)


def ends_with_totals(columns: list[list[str]]) -> bool:
    """Whether the last row has a title such as `Total`, and otherwise only the sums of the columns above it."""
    filled = [column for column in columns if len(column) > 2 and column[-1].strip()]
    titled = [column for column in filled if _TITLE.fullmatch(column[-1].strip()) and column.count(column[-1]) == 1]
    return len(titled) == 1 and len(filled) > 1 and all(_adds_up(one) for one in filled if one is not titled[0])


def _adds_up(column: list[str]) -> bool:
    for mark in ".,":
        try:
            *parts, total = (cells.parse_number(cell.strip(), {mark}) for cell in column)
        except ValueError:
            continue
        # A sheet shows rounded numbers, and sums the exact ones.
        if math.isclose(math.fsum(part for part in parts if not math.isnan(part)), total, rel_tol=1e-3, abs_tol=1e-6):
            return True
    return False
