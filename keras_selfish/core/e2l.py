"""Steps 3 and 4 for classes: from a row's cube and given label to its true class.

Without gold, E2L is Bayes' rule under the two readings of the noise. Gold first says which reading is true, and then
moves a calibrator away from that rule.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from keras_selfish.core.calibration import Calibrator, fit_calibrator
from keras_selfish.core.frames import normalise, one_hot
from keras_selfish.core.noise import MATRIX_CLASSES
from keras_selfish.core.readings import Readings

# What E2L reads of a row, for each class. Beliefs are log chances, before and after the label is seen.
CAUTIOUS_BELIEF, BOLD_BELIEF, CAUTIOUS_POSTERIOR, BOLD_POSTERIOR, SUPPORT, LEFT_OUT, LABEL = range(7)
INPUTS = 7

# For each of the calibrator's clues, the mean and width of its weight's prior.
_PRIOR = np.array([(1, 0.4), (0, 2.5), (0, 1.5), (0, 0.7), (1, 0.4), (0, 0.2), *[(0, 1.5)] * 4])
CLUES, LABEL_CLUE = len(_PRIOR), 3
_BIAS_WIDTH, _PAIR_WIDTH = 0.5, 0.45
_FREE_FROM = 100  # examples, at which those priors have half their variance
_OPEN_MIND = 0.02  # the least chance that either reading has before gold is seen
_SLIP = 0.03  # how often a check may itself be wrong, so that no single one turns the result


@dataclass(frozen=True)
class E2L:
    boldness: float
    calibrator: Calibrator

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        return self.calibrator(_clues(inputs, self.boldness), inputs[:, LABEL])


def inputs_of(
    readings: Readings, scores: np.ndarray, given: np.ndarray, support: np.ndarray, left_out: np.ndarray
) -> np.ndarray:
    """(N, INPUTS, classes)"""
    models = readings.cautious, readings.bold
    beliefs = [model.belief(scores) for model in models]
    joints = [belief + model.evidence(scores, given) for belief, model in zip(beliefs, models, strict=True)]
    posteriors = [joint - normalise(joint)[1] for joint in joints]
    return np.stack([*beliefs, *posteriors, support, left_out, one_hot(given, scores.shape[2])], 1, dtype=np.float32)


def clues_from(
    belief: np.ndarray, evidence: np.ndarray, support: np.ndarray, left_out: np.ndarray, label: np.ndarray
) -> np.ndarray:
    """(N, CLUES, classes). From LABEL_CLUE on they are zero for an unlabelled row, so only pairs teach those."""
    labelled = label.any(axis=1, keepdims=True)
    beside_label = [labelled * belief, labelled * support, labelled * left_out, label * support, label * left_out]
    return np.stack([belief, support, left_out, label, evidence, *beside_label], axis=1, dtype=np.float32)


def fit_to_gold(clues: np.ndarray, truth: np.ndarray) -> Calibrator:
    classes = clues.shape[2]
    labels = clues[:, LABEL_CLUE] if classes <= MATRIX_CLASSES else None
    # Bayes' rule is often right as it stands, and a handful of checks must not be able to overturn it.
    freedom = np.sqrt((len(truth) + 1) / (len(truth) + _FREE_FROM))
    prior = _PRIOR * [1, freedom]
    return fit_calibrator(
        clues, one_hot(truth, classes), prior, _BIAS_WIDTH * freedom, labels, _PAIR_WIDTH * freedom, _SLIP
    )


def train_e2l(inputs: np.ndarray, truth: np.ndarray, boldness: float, self_trained: bool = False) -> E2L:
    """From any number of gold examples, or none. `boldness` is what was believed without them.

    Gold without old labels can only compare the readings' beliefs. Where one is `self_trained`, that says which model
    is the better calibrated, and nothing of the noise.
    """
    paired = inputs[:, LABEL].any(axis=1)
    if (judged := paired if paired.any() or self_trained else ~paired).any():
        cautious, bold = (np.exp(inputs[judged, one]) for one in (CAUTIOUS_POSTERIOR, BOLD_POSTERIOR))
        boldness = updated(boldness, evidence_for_bold(cautious, bold, truth[judged]))
    return E2L(boldness, fit_to_gold(_clues(inputs, boldness), truth))


def evidence_for_bold(cautious: np.ndarray, bold: np.ndarray, truth: np.ndarray) -> float:
    """Log odds, from the two posteriors of checked rows. They hold however those rows were picked, if not by truth."""
    rows = np.arange(len(truth))
    return float(np.log((bold[rows, truth] + _SLIP) / (cautious[rows, truth] + _SLIP)).sum())


def updated(boldness: float, evidence: float) -> float:
    return float(expit(logit(np.clip(boldness, _OPEN_MIND, 1 - _OPEN_MIND)) + evidence)) if evidence else boldness


def _mixed(cautious: np.ndarray, bold: np.ndarray, boldness: float) -> np.ndarray:
    """Of log chances."""
    with np.errstate(divide="ignore"):
        return np.logaddexp(np.log(1 - boldness) + cautious, np.log(boldness) + bold)


def _clues(inputs: np.ndarray, boldness: float) -> np.ndarray:
    belief = _mixed(inputs[:, CAUTIOUS_BELIEF], inputs[:, BOLD_BELIEF], boldness)
    posterior = _mixed(inputs[:, CAUTIOUS_POSTERIOR], inputs[:, BOLD_POSTERIOR], boldness)
    return clues_from(belief, posterior - belief, inputs[:, SUPPORT], inputs[:, LEFT_OUT], inputs[:, LABEL])
