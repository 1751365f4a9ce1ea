"""Choosing how to compare rows: embeddings by their direction, and tables column by column."""

from dataclasses import replace

import numpy as np

from keras_selfish.core.kernel import Geometry, fit_basis
from keras_selfish.core.ridge import Ridge

TRIAL_ROWS = 1500
_TRIAL_LANDMARKS = 250
_WIDE = 32  # columns, from which on a row's length says little
_ROWS_PER_COLUMN = 8  # below this, weights that are learnt for the columns would remember the rows
_CLEAR_GAIN = 0.985


def choose_geometry(x: np.ndarray, targets: np.ndarray, groups: np.ndarray, units: np.ndarray | float) -> Geometry:
    """From labelled rows in random order. A later candidate must predict unseen labels clearly better."""
    targets = targets[:, targets.any(axis=0) | ~targets.any()]

    def error(geometry: Geometry) -> float:
        features = fit_basis(geometry, x, np.arange(min(len(x), _TRIAL_LANDMARKS)))[1]
        return Ridge(features, groups, orthogonal=True).choose_penalty(targets)[1]

    best, *others = _candidates(x, targets, units)
    least = error(best)
    for geometry in others:
        if (its := error(geometry)) < _CLEAR_GAIN * least:
            best, least = geometry, its
    while best.lift and best.gamma < 32:
        closer = replace(best, gamma=4 * best.gamma)
        if (its := error(closer)) >= _CLEAR_GAIN * least:
            break
        best, least = closer, its
    return best


def _candidates(x: np.ndarray, targets: np.ndarray, units: np.ndarray | float) -> list[Geometry]:
    x = _without_extremes(x)
    centre, spread = x.mean(axis=0, dtype=float), x.std(axis=0, dtype=float)
    varies = spread > 1e-6 * np.abs(centre) + 1e-30
    spread = np.where(varies, spread, np.inf)
    standard = (x - centre) / spread
    # Standardised, a rare category would drown all other columns in the rows that have it.
    even = np.abs(standard).mean(axis=0) / spread

    def geometry(scale: np.ndarray, lifted: bool) -> Geometry:
        length = np.sqrt(np.square((x - centre) * scale).sum(axis=1).mean()) or 1.0
        return Geometry(centre.astype(np.float32), (scale / length).astype(np.float32), float(lifted), 1.0 + lifted)

    wide = x.shape[1] >= _WIDE
    candidates = [geometry(units * np.ones(len(centre)), lifted=False)] if wide else []
    candidates.append(geometry(even, lifted=True))
    if len(x) >= _ROWS_PER_COLUMN * x.shape[1]:
        candidates.append(geometry(even * _relevance(standard, targets), lifted=True))
    return candidates


def _without_extremes(x: np.ndarray) -> np.ndarray:
    """One huge cell must not set its column's scale. A column that is nearly constant keeps its few other values."""
    low, high = np.quantile(x, [0.01, 0.99], axis=0).astype(x.dtype)
    reach = np.where(high > low, high - low, np.inf)
    return np.clip(x, low - reach, high + reach)


def _relevance(standard: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """How far the targets follow each column's value or size, beyond chance. No column falls to zero."""
    sizes, centred = np.abs(standard), targets - targets.mean(axis=0)
    sizes = (sizes - sizes.mean(axis=0)) / np.maximum(sizes.std(axis=0), 1e-3)
    unit = centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-6)
    shares = [np.square(unit.T @ part).sum(axis=0) for part in (standard, sizes)]
    beyond = np.maximum(np.max(shares, axis=0) - 2 * targets.shape[1], 0)
    return 0.1 + np.sqrt(beyond / max(beyond.max(), 1e-9))
