"""From E2L's posterior to the label that each row ends with."""

from dataclasses import dataclass

import numpy as np

from keras_selfish.core.calibration import temper
from keras_selfish.data.rows import Rows, chunks
from keras_selfish.data.scaling import block_rows
from keras_selfish.labels.classes import UNLABELLED

_CHUNK = 4096


@dataclass(frozen=True)
class Decisions:
    """One entry for every row. Trusted rows keep their label, with confidence 1."""

    given: np.ndarray
    labels: np.ndarray
    confidence: np.ndarray  # in `labels`
    given_confidence: np.ndarray  # NaN for an unlabelled row
    proposed: np.ndarray  # the most likely class, which a threshold may hold back
    proposed_confidence: np.ndarray
    rival: np.ndarray  # the most likely class but the given one
    rival_confidence: np.ndarray
    doubt: np.ndarray  # 1 − `given_confidence`, but exact where that rounds to 1; 0 for a trusted or unlabelled row

    @property
    def changed(self) -> np.ndarray:
        return self.labels != self.given

    def suspects(self, rows: np.ndarray) -> np.ndarray:
        """The labelled ones among `rows`, the most doubtful first."""
        rows = rows[self.given[rows] != UNLABELLED]
        return rows[np.lexsort((self.given_confidence[rows], -self.doubt[rows]))]


def decide(
    posteriors: Rows, doubted: np.ndarray, power: float, given: np.ndarray, protected: np.ndarray, threshold: float
) -> Decisions:
    """A row whose given label is one of the `protected` classes keeps it. An unlabelled row always gets a label."""
    proposed, proposed_confidence, given_confidence = given.copy(), np.ones(len(given)), np.ones(len(given))
    rival, (rival_confidence, doubt), blank = given.copy(), np.zeros((2, len(given))), given == UNLABELLED
    for rows in chunks(doubted, min(_CHUNK, block_rows(posteriors.shape))):
        posterior, own = temper(posteriors[rows], power), (np.arange(len(rows)), given[rows])
        proposed[rows], proposed_confidence[rows] = posterior.argmax(axis=1), posterior.max(axis=1)
        given_confidence[rows] = posterior[own]
        # A tie is no reason to change.
        proposed[rows] = np.where(~blank[rows] & (posterior[own] == posterior.max(axis=1)), given[rows], proposed[rows])
        posterior[own] = 0
        rival[rows], rival_confidence[rows] = posterior.argmax(axis=1), posterior.max(axis=1)
        doubt[rows] = posterior.sum(axis=1)
    given_confidence[blank], doubt[blank] = np.nan, 0
    taken = blank | ((proposed_confidence >= threshold) & ~np.isin(given, protected))
    labels, confidence = np.where(taken, proposed, given), np.where(taken, proposed_confidence, given_confidence)
    return Decisions(
        given, labels, confidence, given_confidence, proposed, proposed_confidence, rival, rival_confidence, doubt
    )


def noise_counts(truth: np.ndarray, given: np.ndarray, classes: int) -> np.ndarray:
    """Row i: how many rows of class i have each given label."""
    known, joint = (truth < classes) & (given != UNLABELLED), np.zeros((classes, classes))
    np.add.at(joint, (truth[known], given[known]), 1)
    return joint


def noise_matrix(counts: np.ndarray) -> np.ndarray:
    """`noise_counts` as shares of each class."""
    return counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)


def most_likely(probabilities: Rows, rows: np.ndarray) -> np.ndarray:
    return np.concatenate(
        [probabilities[piece].argmax(axis=1) for piece in chunks(rows, min(_CHUNK, block_rows(probabilities.shape)))]
    )


def score_labels(labels: np.ndarray, given: np.ndarray, truth: np.ndarray) -> dict[str, float | int | None]:
    """How clean `labels` are, and how well changing a label marks a wrong one."""
    labelled = given != UNLABELLED
    changed, wrong = labelled & (labels != given), labelled & (given != truth)
    return {
        "clean": float(np.mean(labels == truth)),
        "precision": float(wrong[changed].mean()) if changed.any() else None,
        "recall": float(changed[wrong].mean()) if wrong.any() else None,
        "repaired": int(np.sum(wrong & (labels == truth))),
        "spoiled": int(np.sum(changed & ~wrong)),
    }


def calibration_error(confidence: np.ndarray, right: np.ndarray, bins: int = 10) -> float:
    """The mean gap between confidence and being right, over equal bins of confidence."""
    which = np.minimum((confidence * bins).astype(int), bins - 1)
    return float(np.abs(np.bincount(which, confidence - right)).sum() / len(right))
