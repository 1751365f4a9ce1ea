"""Picks the rows that a person should check first, to get gold without training anything."""

import math
from pathlib import Path

import numpy as np

from keras_selfish import console
from keras_selfish.data.dataset import Dataset
from keras_selfish.data.splits import doubted_rows, spread_groups
from keras_selfish.data.tables import write_table
from keras_selfish.errors import InputError
from keras_selfish.labels.base import Labels

_LEAST_PER_STRATUM = 2  # one object to learn from, and one to hold out
_MOST_BY_DEFAULT = 500


def default_count(dataset: Dataset[Labels]) -> int:
    """100 of 400 rows and 500 of 10,000, or five for each class; never more than a third."""
    rows = len(doubted_rows(dataset))
    wanted = max(10 * round(math.sqrt(rows) / 2), 5 * len(np.unique(dataset.labels.strata())))
    return max(1, min(wanted, _MOST_BY_DEFAULT, rows // 3))


def in_fair_order(dataset: Dataset[Labels], rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """So that the first of them, however many, are a random sample of objects, in proportion to the labels."""
    return rows[np.argsort(spread_groups(dataset.groups[rows], dataset.labels.strata()[rows], rng), kind="stable")]


def suggest_gold(dataset: Dataset[Labels], count: int, seed: int) -> np.ndarray:
    """About `count` rows that are not yet trusted, ascending; the last object may add a few more.

    Gold also serves for estimates, so this is a random sample of whole objects, in proportion to the given classes
    or to catalogued and blank rows. Its one bias is that a rare class gets two objects, where `count` allows.
    """
    if count < 1:
        raise InputError(f"The number of rows to suggest must be at least 1; received {count}")
    rows = doubted_rows(dataset)
    if not len(rows):
        raise InputError("Every row is gold already, so there is nothing to check.")
    _, group_of_row, sizes = np.unique(dataset.groups[rows], return_inverse=True, return_counts=True)
    strata = dataset.labels.strata()[rows]
    stratum_of_group = _rarest_strata(strata, group_of_row)

    rng = np.random.default_rng(seed)
    places = spread_groups(np.arange(len(sizes)), stratum_of_group, rng)
    turns = np.empty(len(sizes), int)
    for stratum in np.unique(stratum_of_group):
        members = np.flatnonzero(stratum_of_group == stratum)
        turns[members[np.argsort(places[members])]] = np.minimum(np.arange(len(members)), _LEAST_PER_STRATUM)
    order = np.lexsort((places, turns))
    chosen = np.isin(group_of_row, order[: np.searchsorted(np.cumsum(sizes[order]), count) + 1])

    if missed := len(np.setdiff1d(strata, strata[chosen])):
        console.warn(f"{count:,} rows are too few to cover the given labels: {missed:,} of them got none.")
    return rows[chosen]


def write_suggestions(path: Path, dataset: Dataset[Labels], rows: np.ndarray, pixel_origin: int = 0) -> None:
    """A table for `data.gold_table`, filled with the given labels for a person to correct."""
    columns, lines = dataset.labels.gold_table(rows, pixel_origin)
    write_table(path, ["id", *columns, "gold"], ((dataset.ids[row], *cells, 1) for row, *cells in lines))


def _rarest_strata(strata: np.ndarray, group_of_row: np.ndarray) -> np.ndarray:
    """An object with mixed labels stands for the rarest of them, which might otherwise get no row."""
    _, stratum_of_row, sizes = np.unique(strata, return_inverse=True, return_counts=True)
    rarest_first = np.argsort(sizes[stratum_of_row], kind="stable")
    _, first = np.unique(group_of_row[rarest_first], return_index=True)
    return stratum_of_row[rarest_first[first]]
