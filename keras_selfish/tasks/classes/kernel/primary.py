"""Steps 1 and 2: kernel regressions on the labels, and each row's cube under them."""

from dataclasses import dataclass

import numpy as np

from keras_selfish.data.rows import Rows, chunks
from keras_selfish.labels.classes import UNLABELLED
from keras_selfish.tasks.classes.kernel.basis import Basis, fit_basis
from keras_selfish.tasks.classes.kernel.frames import SETTLED, SUPPORT, UNSEEN, normalise, one_hot, scale_of
from keras_selfish.tasks.classes.kernel.geometry import TRIAL_ROWS, choose_geometry
from keras_selfish.tasks.classes.kernel.ridge import Head, Ridge, evolution

_WEIGHTS = np.array([1, 30], np.float32)  # of the row, when TRAINED and OVERFITTED
_MOST_ROWS, _MOST_VALUES = 100_000, 100_000_000  # rows, and rows × classes, that the regressions learn from
_CLASS_ROWS = 10  # of each class, that a sample always holds
_BLOCK_VALUES = 2**22
_SHARPNESS, _OWN_LABEL, _QUOTA = 15, 0.15, 0.5
_ROUNDS = 3
_FEW_CLASSES, _QUOTA_OF_MANY, _KEPT_AGREEMENT = 16, 0.9, 0.97
_BROAD_DIRECTIONS = 20


@dataclass(frozen=True)
class Primary:
    basis: Basis
    settled: Head
    support: Head
    first: Head  # fitted to the given labels
    slack: np.ndarray  # (M,) how far one row can move each weight

    def look(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(N, 3, classes) outputs of the heads, and (N,) the pace at which each row would move the last of them."""
        features = self.basis.features(x)
        outputs = np.stack([head(features) for head in (self.settled, self.support, self.first)], axis=1)
        return outputs, np.square(features) @ self.slack


@dataclass(frozen=True)
class Memory:
    """The rows that a primary learnt from, with their evolution run backwards."""

    rows: np.ndarray  # ascending
    unseen: np.ndarray  # (rows, 3, classes): the heads' outputs at w = 0

    def undo(self, rows: np.ndarray, outputs: np.ndarray, pace: np.ndarray) -> None:
        """Change, in place, what `Primary.look` gave for these rows to what it would give had it not seen them."""
        at = np.minimum(np.searchsorted(self.rows, rows), len(self.rows) - 1)
        seen = self.rows[at] == rows
        outputs[seen] = self.unseen[at[seen]]
        pace[seen] /= np.maximum(1 - pace[seen], 1e-4)


def complete(
    unseen: np.ndarray, given: np.ndarray, pace: np.ndarray, pred_probs: np.ndarray | None = None
) -> np.ndarray:
    """(N, FRAMES, classes) cubes, from their first three frames."""
    targets = one_hot(given, unseen.shape[2])
    overfitting = evolution(unseen[:, UNSEEN], targets, pace * (given != UNLABELLED), _WEIGHTS)
    outside = np.zeros_like(targets) if pred_probs is None else np.log(pred_probs + 1e-9)
    outside -= outside.mean(axis=1, keepdims=True)
    return np.concatenate([unseen, overfitting, outside[:, None]], axis=1, dtype=np.float32)


def train_primary(
    x: Rows,
    given: np.ndarray,
    trusted: np.ndarray,
    groups: np.ndarray,
    classes: int,
    rng: np.random.Generator,
    landmarks: int = 1000,
    units: np.ndarray | float = 1.0,
) -> tuple[Primary, Memory]:
    """`given` holds each row's label as it was before any check, and `trusted` the checked one. Both may be UNLABELLED.

    Checked labels reach the support head alone. So a gold row's cube is made just as any other row's is.
    `units` gives the columns of `x` their own scale back, if they were standardised.
    """
    rows = _sample(given, trusted, groups, _most_rows(x.shape[1], classes), rng)
    values, given, trusted, groups = x[rows], given[rows], trusted[rows], groups[rows]
    order, labelled, checked = rng.permutation(len(rows)), given != UNLABELLED, trusted != UNLABELLED
    guide = given if labelled.sum() >= checked.sum() / 4 else trusted
    trial = order[guide[order] != UNLABELLED][:TRIAL_ROWS]
    geometry = choose_geometry(values[trial], guide[trial], groups[trial], units)
    basis, features = fit_basis(geometry, values, order[:landmarks])
    del values
    everyone = Ridge(features, groups, orthogonal=True)
    unseen = np.zeros((len(rows), 3, classes), np.float32)

    def regress(
        ridge: Ridge, chosen: np.ndarray, labels: np.ndarray, frame: int, weights: np.ndarray
    ) -> tuple[Head, float]:
        targets = one_hot(labels[chosen], classes)
        penalty = ridge.choose_penalty(targets)[0]
        head, unseen[chosen, frame] = ridge.fit(targets, penalty)
        head = Head(head.weights * weights[:, None], head.bias)
        for piece in chunks(np.flatnonzero(~chosen), _block(classes)):
            unseen[piece, frame] = head(features[piece])
        return head, penalty

    nothing = Head(np.zeros((features.shape[1], classes), np.float32), np.zeros(classes, np.float32))
    support = settled = first = nothing
    penalty = 1.0
    if checked.any():
        weights = _favour_broad(everyone.spectrum, classes)
        support = regress(Ridge(features[checked] * weights, groups[checked]), checked, trusted, SUPPORT, weights)[0]
    if labelled.any():
        ridge = everyone if labelled.all() else Ridge(features[labelled], groups[labelled])
        first, penalty = regress(ridge, labelled, given, UNSEEN, np.ones_like(everyone.spectrum))
        settled, scores = first, unseen[:, UNSEEN]
        least_agreement = _KEPT_AGREEMENT * np.sum(scores.argmax(axis=1) == given)
        for _ in range(_ROUNDS):
            head, outputs = everyone.fit(_opinion(scores, given), penalty / 2)
            # With many classes of few rows each, the larger ones can swallow the others.
            if classes > _FEW_CLASSES and np.sum(outputs.argmax(axis=1) == given) < least_agreement:
                break
            settled, scores = head, outputs
        scale = scale_of(scores)
        settled, unseen[:, SETTLED] = Head(settled.weights / scale, settled.bias / scale), scores / scale
    return Primary(basis, settled, support, first, everyone.slack(penalty)), Memory(rows, unseen)


def _most_rows(width: int, classes: int) -> int:
    return min(_MOST_ROWS, max(_MOST_VALUES // max(classes, width), 2 * classes, 2000))


def _sample(
    given: np.ndarray, trusted: np.ndarray, groups: np.ndarray, most: int, rng: np.random.Generator
) -> np.ndarray:
    """Whole groups, with checked rows and a few of each class first, and unlabelled rows last."""
    if len(given) <= most:
        return np.arange(len(given))
    group_of = np.unique(groups, return_inverse=True)[1]
    turn = rng.random(group_of.max() + 1)[group_of]
    by_class = np.lexsort((turn, given))
    place = np.empty(len(given))
    place[by_class] = np.arange(len(given)) - np.searchsorted(given[by_class], given[by_class])
    urgency = np.select(
        [trusted != UNLABELLED, given == UNLABELLED, place < _CLASS_ROWS], [-1, _CLASS_ROWS + 1, place], _CLASS_ROWS
    )
    of_group = np.full(group_of.max() + 1, np.inf)
    np.minimum.at(of_group, group_of, urgency + turn)
    return np.sort(np.argsort(of_group[group_of], kind="stable")[:most])


def _favour_broad(spectrum: np.ndarray, classes: int) -> np.ndarray:
    """Weights for the features. A few labels go furthest along the directions in which all rows vary most."""
    knee = np.sort(spectrum)[-min(len(spectrum), max(_BROAD_DIRECTIONS, 2 * classes))]
    weights = spectrum / (spectrum + knee + 1e-12)
    return np.sqrt(weights * spectrum.sum() / (spectrum @ weights + 1e-12))


def _opinion(scores: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Sharp targets from the model's own scores, in which the given label breaks near ties.

    Learning from them again and again moves the borders between classes into the gaps between rows.
    """
    classes, scale = scores.shape[1], scale_of(scores)

    def logits(rows: np.ndarray) -> np.ndarray:
        return _SHARPNESS * (scores[rows] / scale + _OWN_LABEL * one_hot(given[rows], classes))

    # A rare class would die out, so each keeps a part of its share of the labels.
    sample = np.arange(0, len(given), max(1, len(given) // 5000, len(given) * classes // _BLOCK_VALUES))
    labels = given[given != UNLABELLED]
    quota, plain = (
        (_QUOTA if classes <= _FEW_CLASSES else _QUOTA_OF_MANY) * np.bincount(labels, minlength=classes) / len(labels),
        logits(sample),
    )
    lift = np.zeros(classes, np.float32)
    for _ in range(20):
        short = np.log((quota + 1e-12) / (normalise(plain + lift)[0].mean(axis=0) + 1e-12))
        if short.max() < 0.05:
            break
        lift += np.clip(short, 0, 3)
    opinion = np.empty(scores.shape, np.float32)
    for piece in chunks(np.arange(len(given)), _block(classes)):
        opinion[piece] = normalise(logits(piece) + lift)[0]
    return opinion


def _block(classes: int) -> int:
    return max(1, _BLOCK_VALUES // max(classes, 1000))
