"""Columns that give the label away. A model that reads one repeats it, and finds nothing."""

import numpy as np

from keras_selfish import console
from keras_selfish.data.content import Column, Content
from keras_selfish.data.problems import quoted
from keras_selfish.readers.columns import meaning
from keras_selfish.readers.columns.encoding import Plan

_SAMPLE, _LEAST_ROWS, _BINS = 2000, 30, 64
_SHARE_OF_ERRORS = 0.04  # those of always guessing the commonest class, that such a column may still make


def warn_of_giveaways(content: Content, plans: list[Plan], labels: np.ndarray, gold: np.ndarray) -> None:
    """`labels` are class numbers, negative where there is none."""
    samples = [np.flatnonzero(chosen) for chosen in (labels >= 0, gold & (labels >= 0))]
    everyone, checked = (np.random.default_rng(0).permutation(rows)[:_SAMPLE] for rows in samples)
    found = []
    for name in [plan["name"] for plan in plans if plan["kind"] != "text"]:
        column = content.whole(name)
        if _tells(_codes(column[everyone]), labels[everyone]):
            found.append((name, "the given label"))
        # A good measurement may tell gold's classes apart too, but it has more values than there are classes.
        elif (codes := _codes(column[checked])).max(initial=0) <= labels.max() and _tells(codes, labels[checked]):
            found.append((name, "the label of the gold rows"))
    for name, what in found[:3]:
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
