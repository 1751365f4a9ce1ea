"""Columns that give the label away. A model that reads one repeats it, and finds nothing."""

from collections.abc import Mapping

import numpy as np

from keras_selfish import console
from keras_selfish.data.content import Column
from keras_selfish.data.problems import quoted
from keras_selfish.readers.columns import meaning

_SAMPLE, _LEAST_ROWS, _BINS = 2000, 30, 64
_SHARE_OF_ERRORS = 0.04  # those of always guessing the commonest class, that such a column may still make


def find_giveaways(
    columns: Mapping[str, Column], identity: np.ndarray, labels: np.ndarray, gold: np.ndarray
) -> dict[str, str]:
    """By column, what it gives away. `labels` are class numbers, negative where there is none."""
    samples = [np.flatnonzero(chosen) for chosen in (labels >= 0, gold & (labels >= 0))]
    everyone, checked = (np.random.default_rng(0).permutation(rows)[:_SAMPLE] for rows in samples)
    # Any measurement finds a row's own copies, and their label.
    unlike = everyone[np.unique(identity[everyone], axis=0, return_index=True)[1]]
    found = {}
    for name, column in columns.items():
        rows = everyone if _codes(column[everyone]).max(initial=0) <= labels.max() else unlike
        if _tells(_codes(column[rows]), labels[rows]):
            found[name] = "the given label"
        # A good measurement may tell gold's classes apart too, but it has more values than there are classes.
        elif (codes := _codes(column[checked])).max(initial=0) <= labels.max() and _tells(codes, labels[checked]):
            found[name] = "the label of the gold rows"
    return found


def warn_of_giveaways(found: Mapping[str, str]) -> None:
    for name, what in list(found.items())[:3]:
        console.warn(
            f"The column {quoted(name)} alone gives {what} away. If it was made from a label, the run will only "
            f"repeat it: leave it out with {console.setting('data.ignore', name)}."
        )


def _codes(column: Column) -> np.ndarray:
    if column.dtype == object:
        return meaning.levels(column)[1]
    values, codes = np.unique(column, return_inverse=True)
    bins = min(_BINS, len(column) // 5)
    return codes if len(values) <= max(bins, len(column) / 5) else codes * bins // len(values)


def _tells(codes: np.ndarray, labels: np.ndarray) -> bool:
    """Whether the other rows with a row's value nearly always tell its label."""
    if len(labels) < _LEAST_ROWS:
        return False
    pairs, counts = np.unique(codes * (labels.max() + 1) + labels, return_counts=True)
    commonest = np.zeros(codes.max() + 1, int)
    np.maximum.at(commonest, pairs // (labels.max() + 1), counts)
    errors = len(labels) - commonest[commonest > 1].sum()
    return bool(errors < _SHARE_OF_ERRORS * (len(labels) - np.bincount(labels).max()))
