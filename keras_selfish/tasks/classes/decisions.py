"""From E2L's posterior to the label that each row ends with."""

from dataclasses import dataclass

import numpy as np

from keras_selfish.data.rows import Rows, chunks
from keras_selfish.labels.classes import UNLABELLED
from keras_selfish.tasks.classes.noise_model import temper
from keras_selfish.tasks.records import Outcome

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

    @property
    def changed(self) -> np.ndarray:
        return self.labels != self.given


def decide(outcome: Outcome, given: np.ndarray, protected: np.ndarray, threshold: float) -> Decisions:
    """A row whose given label is one of the `protected` classes keeps it. An unlabelled row always gets a label."""
    proposed, proposed_confidence, given_confidence = given.copy(), np.ones(len(given)), np.ones(len(given))
    for rows in chunks(outcome.doubted, _CHUNK):
        posterior = temper(outcome.outputs[rows], outcome.assessment.figures["confidence_power"])
        proposed[rows], proposed_confidence[rows] = posterior.argmax(axis=1), posterior.max(axis=1)
        given_confidence[rows] = posterior[np.arange(len(rows)), given[rows]]
    blank = given == UNLABELLED
    given_confidence[blank] = np.nan
    taken = blank | ((proposed_confidence >= threshold) & ~np.isin(given, protected))
    labels, confidence = np.where(taken, proposed, given), np.where(taken, proposed_confidence, given_confidence)
    return Decisions(given, labels, confidence, given_confidence, proposed, proposed_confidence)


def most_likely(probabilities: Rows, rows: np.ndarray) -> np.ndarray:
    return np.concatenate([probabilities[piece].argmax(axis=1) for piece in chunks(rows, _CHUNK)])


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
