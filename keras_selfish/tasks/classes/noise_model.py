"""The noise matrix: row i holds the chance of each given label for true class i."""

import numpy as np

from keras_selfish.data.dataset import UNLABELLED

TINY = 1e-30
_POWERS = (0.25, 0.4, 0.63, 1.0, 1.6, 2.5)
_EM_STEPS = 40


def temper(probabilities: np.ndarray, power: float) -> np.ndarray:
    raised = np.maximum(probabilities.astype(np.float64), TINY) ** power
    return raised / raised.sum(axis=-1, keepdims=True)


def fit_noise_matrix(probabilities: np.ndarray, given: np.ndarray) -> np.ndarray:
    """The matrix under which the given labels are most likely, if `probabilities` describe the true classes.

    The model's temperature is fitted with it, or an overconfident model's own mistakes would count as label noise.
    """
    fits = [_expectation_maximisation(temper(probabilities, power), given) for power in _POWERS]
    return max(fits, key=lambda fit: fit[1])[0]


def _expectation_maximisation(probabilities: np.ndarray, given: np.ndarray) -> tuple[np.ndarray, float]:
    classes = probabilities.shape[1]
    by_label = [probabilities[given == label] for label in range(classes)]
    # One imagined row for each class keeps every entry positive, and a class that is never seen keeps its label.
    matrix = prior = 0.5 * np.eye(classes) + 0.5 / classes
    for _ in range(_EM_STEPS):
        counts = [(1 / (rows @ column)) @ rows * column for rows, column in zip(by_label, matrix.T, strict=True)]
        matrix = prior + np.stack(counts, axis=1)
        matrix /= matrix.sum(axis=1, keepdims=True)
    return matrix, float(sum(np.log(rows @ column).sum() for rows, column in zip(by_label, matrix.T, strict=True)))


def likelihoods(matrix: np.ndarray, given: np.ndarray) -> np.ndarray:
    """(N, classes): how likely each row's given label is under each true class. No label favours no class."""
    return np.where((given == UNLABELLED)[:, None], 1.0, matrix.T[given]).astype(np.float32)


def draw_wrong_labels(matrix: np.ndarray, truth: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """The wrong label at each quantile of what `matrix` does to these true classes when it errs."""
    errors = matrix * (1 - np.eye(len(matrix)))
    cumulative = np.cumsum(errors, axis=1)
    cumulative /= cumulative[:, -1:]
    return np.argmax(cumulative[truth] > quantiles[:, None], axis=1)
