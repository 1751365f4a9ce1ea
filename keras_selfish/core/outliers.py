"""Rows that look like no class."""

from dataclasses import dataclass

import numpy as np

from keras_selfish.core.frames import one_hot
from keras_selfish.core.kernel import Geometry

SAMPLE_ROWS = 4000
_REFERENCE_ROWS = 500
_LIMIT = 3.2  # spreads beyond the usual


@dataclass(frozen=True)
class Usual:
    """What the rows of a data set are like."""

    reference: np.ndarray  # (R, D) some of the rows
    centres: np.ndarray  # (classes, D + 1) directions
    median: np.ndarray  # (3,) of each distance
    spread: np.ndarray  # (3,)

    def belonging(self, x: np.ndarray, geometry: Geometry) -> np.ndarray:
        """From 0 to 1. It is 1 for a usual row, and at most a half for one that is far out by any distance."""
        beyond = ((_distances(x, geometry, self.reference, self.centres) - self.median) / self.spread).max(axis=1)
        return np.where(beyond > _LIMIT, 0.5 * np.exp(-np.abs(beyond - _LIMIT)), 1)


def learn_usual(x: np.ndarray, predicted: np.ndarray, geometry: Geometry) -> Usual:
    """From rows in random order, and the class that the model sees in each."""
    found, members = np.unique(predicted, return_inverse=True)
    centres = one_hot(members, len(found)).T @ geometry.directions(x)
    centres /= np.maximum(np.linalg.norm(centres, axis=1, keepdims=True), 1e-12)
    distances = _distances(x, geometry, x[:_REFERENCE_ROWS], centres)
    median, high = np.quantile(distances, [0.5, 0.9], axis=0)
    return Usual(x[:_REFERENCE_ROWS], centres, median, np.maximum((high - median) / 1.28, 0.02 * np.abs(median) + 1e-3))


def _distances(x: np.ndarray, geometry: Geometry, reference: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """(N, 3): to a neighbour by angle and by length, and to the nearest class by angle.

    The neighbour is not the nearest, since junk comes in batches that are alike.
    """
    rank = min(len(reference) - 1, int(np.clip(len(reference) / len(centres) / 2, 2, 20)))
    ours, theirs = ((part - geometry.centre) * geometry.scale for part in (x, reference))
    products, our_squares, their_squares = ours @ theirs.T, np.square(ours).sum(axis=1), np.square(theirs).sum(axis=1)
    squared = np.partition(their_squares - 2 * products, rank, axis=1)[:, rank] + our_squares
    lift = geometry.lift**2
    cosines = -np.partition((products + lift) / -np.sqrt(their_squares + lift + 1e-20), rank, axis=1)[:, rank]
    angles = np.stack([cosines / np.sqrt(our_squares + lift + 1e-20), (geometry.directions(x) @ centres.T).max(axis=1)])
    return np.column_stack([*-np.log(np.maximum(angles, 1e-3)), np.sqrt(np.maximum(squared, 0))])
