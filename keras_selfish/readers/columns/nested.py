"""Cells that hold more than one value: vectors, mappings and lists."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from keras_selfish.data.content import Column, distinct
from keras_selfish.data.tables.cells import cell_text, is_missing, list_in, nested_in
from keras_selfish.readers.columns.gathering import plain_numbers

_SEPARATORS = "|;,"
_MOSTLY, _MOST_KEYS, _DEPTH = 0.9, 200, 4


def unpacked(name: str, column: Column, depth: int = _DEPTH) -> Iterator[tuple[str, Column]]:
    """A column for each entry of a vector, as `name[0]`, and for each key of a mapping, as `name.key`."""
    cells = column.tolist() if column.dtype == object else []
    first = next((cell for cell in cells if not is_missing(cell)), "")
    if not depth or nested_in(first) is None:
        yield name, column
        return
    values: list[Any] = [nested_in(cell) for cell in cells]
    present = [row for row, cell in enumerate(cells) if not is_missing(cell) and values[row] not in ([], {})]
    keys = {key: None for value in values if isinstance(value, dict) for key in value}
    if 0 < len(keys) <= _MOST_KEYS and all(isinstance(values[row], dict) for row in present):
        for key in keys:
            own = [cell_text(value.get(key)).strip() if value else "" for value in values]
            yield from unpacked(f"{name}.{key}", plain_numbers(own), depth - 1)
    elif present and (found := _vectors([values[row] for row in present])) is not None:
        vectors = np.full((len(cells), found.shape[1]), np.nan)
        vectors[present] = found
        yield from ((f"{name}[{place}]", entries) for place, entries in enumerate(vectors.T))
    else:
        yield name, column


def _vectors(values: list[Any]) -> np.ndarray | None:
    with suppress(ValueError, TypeError, OverflowError):
        if all(isinstance(value, list) and not isinstance(value[0], str) for value in values):
            return np.array(values, float).reshape(len(values), -1)
    return None


def list_separator(cells: list[str]) -> str | None:
    """None unless the cells are lists. Empty for lists in brackets, and else what stands between the entries."""
    different = set(cells)
    if sum(list_in(cell) is not None for cell in different) >= _MOSTLY * len(different):
        return ""
    for separator in _SEPARATORS:
        if sum(separator in cell for cell in different) > len(different) / 2:
            entries = {entry for cell in different for entry in _entries(cell, separator)}
            if len(entries) < 0.8 * len(different):
                return separator
    return None


def entries_of(column: Column, separator: str) -> tuple[list[set[str]], np.ndarray]:
    """The entries of each different cell, and which of those each row has."""
    cells, codes = distinct(column)
    return [_entries(cell, separator) for cell in cells], codes


def entry_counts(column: Column, separator: str) -> Counter[str]:
    lists, codes = entries_of(column, separator)
    return Counter(entry for code in codes.tolist() for entry in lists[code])


def _entries(cell: str, separator: str) -> set[str]:
    if (listed := list_in(cell)) is not None:
        return set(map(cell_text, listed))
    return set() if is_missing(cell) else {part.strip() for part in cell.split(separator or "|")} - {""}
