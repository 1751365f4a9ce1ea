"""The one way to make an interval: a Bayesian bootstrap over objects, with Jeffreys' prior. Intervals are 95%."""

from typing import Any

import numpy as np
from scipy.special import betaincinv

Figure = dict[str, Any]  # value, low and high
_DRAWS = 2000
ENDLESS = 10**9  # as the number of further rows, for a rate itself


def draw_shares(cases: np.ndarray, kinds: int, groups: np.ndarray, others: int, rng: np.random.Generator) -> np.ndarray:
    """(1 + draws, kinds): the share of each kind of case in gold, then what it may be among `others` further rows.

    It is a Bayesian bootstrap over objects, with half an imagined object of each kind, as in Jeffreys' prior.
    """
    group_of = np.unique(groups, return_inverse=True)[1]
    counts = np.zeros((group_of.max(initial=-1) + 1, kinds))
    np.add.at(counts, (group_of, cases), 1)
    patterns, objects = np.unique(counts, axis=0, return_counts=True)
    size = len(cases) / len(counts) if len(cases) else 1
    totals = rng.gamma(objects, size=(_DRAWS, len(objects))) @ patterns + size * rng.gamma(0.5, size=(_DRAWS, kinds))
    others = max(1, round(others / size))
    drawn = rng.multinomial(others, totals / totals.sum(axis=1, keepdims=True)) / others
    return np.vstack([counts.sum(axis=0) / len(cases) if len(cases) else np.full(kinds, 1 / kinds), drawn])


def figure(draws: np.ndarray) -> Figure:
    return bounded(draws[0], min(draws[0], np.quantile(draws[1:], 0.025)), max(draws[0], np.quantile(draws[1:], 0.975)))


def bounded(value: float, low: float, high: float) -> Figure:
    parts = {"value": np.clip(value, low, high), "low": low, "high": high}
    return {name: round(float(part), 6) for name, part in parts.items()}


def share_right(right: np.ndarray, groups: np.ndarray, others: int, rng: np.random.Generator) -> np.ndarray:
    """The share, then draws of it."""
    return draw_shares(right.astype(int), 2, groups, others, rng)[:, 1]


def draw_rate(hits: float, total: float, rng: np.random.Generator) -> np.ndarray:
    """The share of hits among separate objects, then draws of the rate behind it."""
    return np.append(hits / max(total, 1), rng.beta(hits + 0.5, total - hits + 0.5, _DRAWS))


def share_bounds(hits: np.ndarray | float, total: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """The interval of that rate, in closed form."""
    low, high = (betaincinv(hits + 0.5, total - hits + 0.5, end) for end in (0.025, 0.975))
    share = hits / np.maximum(total, 1)
    return np.minimum(low, share), np.maximum(high, share)


def draw_means(values: np.ndarray, groups: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(1 + draws, ...): the mean of (N, ...) `values`, then what it may be among further rows."""
    group_of = np.unique(groups, return_inverse=True)[1]
    sums = np.zeros((group_of.max() + 1, values[0].size))
    np.add.at(sums, group_of, values.reshape(len(values), -1))
    weights = np.vstack([np.ones(len(sums)), rng.exponential(size=(min(_DRAWS, 2 * 10**7 // len(sums)), len(sums)))])
    return (weights @ sums / (weights @ np.bincount(group_of))[:, None]).reshape(-1, *values.shape[1:])
