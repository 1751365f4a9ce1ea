"""Rows that are copies of each other, exactly or nearly. The work grows in step with the rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from keras_selfish.data.rows import Rows, chunks
from keras_selfish.data.scaling import blocks_of

_SKETCH_WIDTH = 48
_CELL_ROWS, _SEARCHES = 512, 3
_NEAR = 0.2  # of the usual distance to the nearest other row
_SAMPLE_ROWS = 2000
_RICH_COLUMNS, _RICH_VALUES = 12, 20
_LARGE_PILE = 8
_USUALLY_ALONE = 0.8  # the share of rows that have no equal, in a table that is not coarse


def find_copies(x: Rows, rng: np.random.Generator) -> np.ndarray:
    """For each row, the first row of its set of copies; itself if it has none.

    With few columns, or few values in each, different things can have equal rows. Nothing is a copy then.
    """
    everyone = np.arange(len(x))
    sample = x[np.sort(rng.permutation(len(x))[:_SAMPLE_ROWS])]
    values = 1 + np.count_nonzero(np.diff(np.sort(sample, axis=0), axis=0), axis=0)
    if np.sum(values >= min(_RICH_VALUES, len(sample) / 2)) < _RICH_COLUMNS:
        return everyone
    centre, spread = sample.mean(axis=0), sample.std(axis=0)
    scale = 1 / np.maximum(spread, 0.1 * np.median(spread[values > 1]) + 1e-30)
    mix = (rng.normal(size=(x.shape[1], _SKETCH_WIDTH)) * scale[:, None]).astype(np.float32)
    sketch = np.concatenate([(block - centre) @ mix for block in blocks_of(x)])
    searches = [_nearest(sketch, rng) for _ in range(_SEARCHES if len(x) > _CELL_ROWS else 1)]
    neighbours, distances = map(np.stack, zip(*searches, strict=True))
    # A row of zeros is a text or a record with nothing known in it, and those have nothing in common.
    filled = np.concatenate([block.any(axis=1) for block in blocks_of(x)])
    near = (distances < _NEAR * _usual_distance(sketch, distances.min(axis=0), rng)) & filled
    return first_of_linked(np.broadcast_to(everyone, near.shape)[near], neighbours[near], len(x))


def first_of_linked(ends: np.ndarray, other_ends: np.ndarray, count: int) -> np.ndarray:
    """For each of `count` rows, the first row that links lead to."""
    links = coo_array((np.ones(len(ends), bool), (ends, other_ends)), shape=(count, count))
    component = connected_components(links, directed=False)[1]
    return np.unique(component, return_index=True)[1][component]


def _usual_distance(sketch: np.ndarray, nearest: np.ndarray, rng: np.random.Generator) -> float:
    """Copies are left out of it, as a data set may hold every row twice."""
    sample = sketch[rng.permutation(len(sketch))[:_SAMPLE_ROWS]]
    apart = np.median(np.linalg.norm(sample - np.roll(sample, 1, axis=0), axis=1))
    distinct = nearest[(nearest > 1e-3 * apart) & np.isfinite(nearest)]
    return float(np.median(distinct) if len(distinct) else 5e-3 * apart)


def _nearest(sketch: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Each row's nearest other row within its cell, and how far that is."""
    neighbours, distances = np.arange(len(sketch)), np.full(len(sketch), np.inf)
    for rows in _cells(sketch, np.arange(len(sketch)), rng):
        if len(rows) > 1:
            points = sketch[rows] - sketch[rows].mean(axis=0)
            squared = np.square(points).sum(axis=1) - 2 * points @ points.T
            np.fill_diagonal(squared, np.inf)
            nearest = squared.argmin(axis=1)
            neighbours[rows], distances[rows] = rows[nearest], np.linalg.norm(points - points[nearest], axis=1)
    return neighbours, distances


def _cells(sketch: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Split the rows along random directions. Copies that one search parts, another finds."""
    if len(rows) <= _CELL_ROWS:
        yield rows
        return
    ordered = rows[np.argsort(sketch[rows] @ rng.standard_normal(sketch.shape[1:], np.float32))]
    cut = int(len(rows) * rng.uniform(0.4, 0.6))
    yield from _cells(sketch, ordered[:cut], rng)
    yield from _cells(sketch, ordered[cut:], rng)


@dataclass(frozen=True)
class Piles:
    """Sets of rows that are equal or nearly so."""

    copy_of: np.ndarray  # (N,) as from `find_copies`
    first: np.ndarray  # (N,) the first of the rows that a model must forget together, since each gives the others away
    repeats: np.ndarray  # (N,) the first row that has the same features and labels, and so speaks for this one
    placeholder: np.ndarray  # (N,) marks piles too large to be one thing, such as the text "[deleted]"


def find_piles(x: Rows, labels_of: Callable[[np.ndarray], np.ndarray], rng: np.random.Generator) -> Piles:
    """`labels_of` gives (rows, K) numbers. In a coarse table, a large pile is of separate things and counts in full."""
    everyone, copy_of = np.arange(len(x)), find_copies(x, rng)
    equal = _firsts(np.concatenate([_hashes(block) for block in blocks_of(x)]))
    first = first_of_linked(np.tile(everyone, 2), np.r_[copy_of, equal], len(x))
    sizes, labels = np.bincount(first)[first], np.zeros(len(x), np.uint64)
    for rows in chunks(np.flatnonzero(sizes > 1), 1024):
        labels[rows] = _hashes(labels_of(rows))
    repeats = _firsts(labels + equal.astype(np.uint64))
    times = np.gcd.reduce(np.bincount(repeats))  # that the whole table was repeated
    times = times if times <= len(np.unique(repeats)) else 1
    large = sizes > _LARGE_PILE * times
    coarse = (copy_of == everyone).all() and np.sum(sizes == times) <= _USUALLY_ALONE * np.sum(~large)
    if coarse:
        order = np.argsort(repeats, kind="stable")
        thinned = np.empty_like(order)
        thinned[order] = order[everyone // times * times]
        first, repeats = np.where(large, thinned, first), np.where(large, thinned, repeats)
    return Piles(copy_of, first, repeats, large & (not coarse))


def _hashes(block: np.ndarray) -> np.ndarray:
    bits = (np.nan_to_num(block, nan=np.pi).astype(np.float32) + 0).view(np.uint32).astype(np.uint64)
    mixed = bits * (2 * np.random.default_rng(0).integers(2**63, size=bits.shape[1], dtype=np.uint64) + 1)
    return (mixed ^ (mixed >> np.uint64(29))).sum(axis=1, dtype=np.uint64)


def _firsts(keys: np.ndarray) -> np.ndarray:
    _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
    return firsts[which]
