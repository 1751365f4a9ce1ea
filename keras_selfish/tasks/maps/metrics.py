"""Figures of merit for heat maps and for ranked lists."""

import numpy as np


def cosine(first: np.ndarray, second: np.ndarray) -> float:
    """The cosine similarity of two maps; 0 if either is blank."""
    first, second = first.ravel().astype(np.float64), second.ravel().astype(np.float64)
    norms = np.linalg.norm(first) * np.linalg.norm(second)
    return float(first @ second / norms) if norms else 0.0


def purity_curve(
    scores: np.ndarray, hits: np.ndarray, wanted: float, weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Recall of `wanted` objects, and purity, at each place where the list can be cut. Tied scores stay together."""
    order = np.argsort(-scores, kind="stable")
    counted = np.ones(len(order)) if weights is None else weights[order]
    found, listed = np.cumsum(counted * hits[order]), np.cumsum(counted)
    cuts = (np.diff(scores[order], append=-np.inf) != 0) & (listed > 0)
    return found[cuts] / (wanted or 1), found[cuts] / listed[cuts]


def recall_at(recall: np.ndarray, purity: np.ndarray, least: float) -> float:
    """The recall of the longest list that is at least that pure."""
    return float(recall[purity >= least - 1e-9].max(initial=0))


def average_precision(recall: np.ndarray, purity: np.ndarray) -> float:
    return float(purity @ np.diff(recall, prepend=0))
