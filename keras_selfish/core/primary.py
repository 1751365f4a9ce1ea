"""Steps 1 and 2: regressions and forests on the labels, and each row's cube under them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from keras_selfish.core.forest import Forest, grow_forest
from keras_selfish.core.frames import (
    EXTRA_TREES,
    FOREST,
    FRAMES,
    LEFT_OUT,
    OVERFITTED,
    OWN,
    SMOOTH,
    SUPPORT,
    TRAINED,
    blocks,
)
from keras_selfish.core.geometry import TRIAL_ROWS, choose_geometry
from keras_selfish.core.kernel import Basis, fit_basis
from keras_selfish.core.ridge import Head, Ridge, evolution
from keras_selfish.core.self_training import LeaveOut

# From a way to fit, and the frames that the given labels gave, to better targets for all rows, or None.
Refine = Callable[[LeaveOut, np.ndarray], np.ndarray | None]

_WEIGHTS = np.array([1, 30], np.float32)  # of the row, when TRAINED and OVERFITTED
_BROAD_DIRECTIONS = 20
_SMOOTHING = 20  # times the penalty that predicts best


@dataclass(frozen=True)
class Primary:
    basis: Basis
    given: Head
    smooth: Head
    support: Head
    refined: Head  # the same as `given` unless `is_refined`
    is_refined: bool
    inverse: np.ndarray  # (M,) of the ridge behind `given`
    forest: Forest
    extra_trees: Forest

    def frames(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(N, FRAMES, width) frames of rows that it never saw, before they evolve, and (N,) their leverage."""
        features, frames = self.basis.features(x), np.zeros((len(x), FRAMES, len(self.given.bias)), np.float32)
        for frame, head in {
            OWN: self.refined,
            SUPPORT: self.support,
            LEFT_OUT: self.given,
            SMOOTH: self.smooth,
        }.items():
            frames[:, frame] = head(features)
        frames[:, FOREST], frames[:, EXTRA_TREES] = self.forest(x), self.extra_trees(x)
        if len(self.forest.roots) and not self.is_refined:
            frames[:, OWN] = _consensus(frames)
        return frames, np.square(features) @ self.inverse

    def leverage_once_forgotten(self, x: np.ndarray) -> np.ndarray:
        """Of rows that it learnt from, in a model that never saw them."""
        leverage = np.square(self.basis.features(x)) @ self.inverse
        return leverage / np.maximum(1 - leverage, 1e-4)


def evolve(frames: np.ndarray, targets: np.ndarray, leverage: np.ndarray) -> np.ndarray:
    """Fill in, in place, how each row's output moves as the ridge overfits to its target. NaN moves nothing."""
    pull = leverage * ~np.isnan(targets).any(axis=1)
    frames[:, [TRAINED, OVERFITTED]] = evolution(frames[:, LEFT_OUT], np.nan_to_num(targets), pull, _WEIGHTS)
    return frames


def train_primary(
    x: np.ndarray,
    given: np.ndarray,
    trusted: np.ndarray,
    groups: np.ndarray,
    rng: np.random.Generator,
    refine: Refine | None = None,
    *,
    trees: bool = False,
    landmarks: int = 1000,
    units: np.ndarray | float = 1.0,
) -> tuple[Primary, np.ndarray]:
    """The primary, and the frames of these rows from models that saw no row of their group.

    Args:
        x: (N, D).
        given: (N, width) targets as they were before any check; NaN for a row without one.
        trusted: The checked targets likewise. They reach the support head alone, so that a gold row's cube is made
            just as any other row's is.
        groups: (N,) numbers.
        rng: Chooses the landmarks and the trees' rows.
        refine: Self-training, or another way to better targets.
        trees: Whether to grow forests too.
        landmarks: How many rows the kernel compares others with.
        units: Gives the columns of `x` their own scale back, if they were standardised.
    """
    order, width = rng.permutation(len(x)), given.shape[1]
    labelled, checked = (~np.isnan(targets).any(axis=1) for targets in (given, trusted))
    guide, guided = (given, labelled) if labelled.sum() >= checked.sum() / 4 else (trusted, checked)
    trial = order[guided[order] | ~guided.any()][:TRIAL_ROWS]
    geometry = choose_geometry(x[trial], np.nan_to_num(guide[trial]), groups[trial], units)
    basis, features = fit_basis(geometry, x, order[:landmarks])
    everyone, frames = Ridge(features, groups, orthogonal=True), np.zeros((len(x), FRAMES, width), np.float32)

    def regress(
        frame: int, targets: np.ndarray, chosen: np.ndarray, weights: np.ndarray | None, penalty: float = 0
    ) -> tuple[Head, float]:
        if not chosen.any():
            return Head(np.zeros((features.shape[1], width), np.float32), np.zeros(width, np.float32)), 1.0
        scale = np.ones_like(everyone.spectrum) if weights is None else weights
        ridge = everyone if chosen.all() and weights is None else Ridge(features[chosen] * scale, groups[chosen])
        penalty = penalty or ridge.choose_penalty(targets[chosen])[0]
        head, frames[chosen, frame] = ridge.fit(targets[chosen], penalty)
        head, others = Head(head.weights * scale[:, None], head.bias), np.flatnonzero(~chosen)
        for part in blocks(len(others), max(head.weights.shape)):
            frames[others[part], frame] = head(features[others[part]])
        return head, penalty

    def grow(frame: int) -> Forest:
        if not trees or not labelled.any():
            return Forest.empty(width)
        forest, frames[labelled, frame] = grow_forest(
            x[labelled], given[labelled], groups[labelled], rng, frame == EXTRA_TREES
        )
        frames[~labelled, frame] = forest(x[~labelled])
        return forest

    support = regress(SUPPORT, trusted, checked, _favour_broad(everyone.spectrum, width))[0]
    first, penalty = regress(LEFT_OUT, given, labelled, None)
    smooth = regress(SMOOTH, given, labelled, None, _SMOOTHING * penalty)[0]
    forests, refined = (grow(FOREST), grow(EXTRA_TREES)), None
    frames[:, OWN] = _consensus(frames) if len(forests[0].roots) else frames[:, LEFT_OUT]
    if refine and labelled.any():
        # Refined targets hold less noise, so they need less of a penalty.
        better = refine(lambda targets: everyone.fit(targets.astype(np.float32), penalty / 2)[1], frames)
        if better is not None:
            refined, frames[:, OWN] = everyone.fit(better.astype(np.float32), penalty / 2)
    return Primary(
        basis, first, smooth, support, refined or first, bool(refined), everyone.inverse(penalty), *forests
    ), frames


def _consensus(frames: np.ndarray) -> np.ndarray:
    return frames[:, [LEFT_OUT, FOREST, EXTRA_TREES]].mean(axis=1)


def _favour_broad(spectrum: np.ndarray, width: int) -> np.ndarray:
    """Weights for the features. A few labels go furthest along the directions in which all rows vary most."""
    knee = np.sort(spectrum)[-min(len(spectrum), max(_BROAD_DIRECTIONS, 2 * width))]
    weights = spectrum / (spectrum + knee + 1e-12)
    return np.sqrt(weights * spectrum.sum() / (spectrum @ weights + 1e-12))
