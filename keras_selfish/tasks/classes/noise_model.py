"""The noise matrix: row i holds the chance of each given label for true class i."""

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.special import gammaln
from scipy.stats import linregress

from keras_selfish.core.calibration import temper
from keras_selfish.labels.classes import UNLABELLED

TINY = 1e-30
_MEMORY_AGREES, _MEMORY_GAP = 0.75, 0.05
_HARD_ROW_ERRORS = 8.0

Labelled = tuple[np.ndarray, np.ndarray]  # a model's (N, classes) probabilities, and the (N,) labels


def fit_noise_matrix(sample: Labelled, unseen: Labelled, gold: Labelled) -> tuple[np.ndarray, float]:
    """The matrix, and the power that calibrates the model. The model has trained on neither `unseen` nor `gold`.

    Which classes are confused is counted in `sample`. How often is fitted on `unseen`, since memory hides wrong labels.
    Fitting every entry would explain away just those confusions that people share with the model.
    """
    pattern = _pooled(_count_where_sure(*sample))

    def matrix_at(boost: float) -> np.ndarray:
        weights = pattern * np.exp(boost * np.eye(len(pattern)))
        return weights / weights.sum(axis=1, keepdims=True)

    def cost(point: np.ndarray) -> float:
        boost, log_power = point
        of_given = np.sum(temper(unseen[0], np.exp(log_power)) * matrix_at(boost).T[unseen[1]], axis=1)
        of_truth = temper(gold[0], np.exp(log_power))[np.arange(len(gold[1])), gold[1]]
        return float(boost**2 / 8 + 2 * log_power**2 - np.log(of_given).sum() - np.log(of_truth + 1e-6).sum())

    boost, log_power = minimize(cost, np.zeros(2), bounds=[(-12, 6), (-2, 2)]).x
    return matrix_at(boost), float(np.exp(log_power))


def _count_where_sure(probabilities: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Given labels by predicted class, in the surer half of each class, where the model is seldom wrong."""
    classes, predicted = probabilities.shape[1], probabilities.argmax(axis=1)
    doubt = np.partition(probabilities, -2, axis=1)[:, -2]  # the runner-up, as the winner rounds to 1
    counts = np.zeros((classes, classes))
    for label in range(classes):
        rows = np.flatnonzero(predicted == label)
        counts[label] = np.bincount(given[rows[np.argsort(doubt[rows])[: (len(rows) + 1) // 2]]], minlength=classes)
    return counts


def _pooled(counts: np.ndarray) -> np.ndarray:
    """Rates from counts, drawn towards symmetric noise as far as the classes differ by chance alone."""
    classes, totals = len(counts), counts.sum(axis=1, keepdims=True)
    stays = (np.trace(counts) + 1) / (counts.sum() + 2)
    symmetric = np.where(np.eye(classes), stays, (1 - stays) / (classes - 1))

    def cost(log_rows: float) -> float:  # of a Dirichlet prior that is worth this many rows of each class
        rows = np.exp(log_rows)
        by_entry = gammaln(counts + rows * symmetric) - gammaln(rows * symmetric)
        return float(np.sum(gammaln(totals + rows) - gammaln(rows)) - by_entry.sum())

    rows = np.exp(minimize_scalar(cost, bounds=(0, 10), method="bounded").x)
    return (counts + rows * symmetric) / (totals + rows)


def hard_row_allowance(matrix: np.ndarray, probabilities: np.ndarray) -> float:
    """What to add to every likelihood, where wrong labels follow the classes that the model finds alike.

    Such labels come from looking, and so fail most on the rows where the model fails too. No count can show those
    errors, since label and model agree on them. Noise that ignores looks, or keeps to a few pairs, gets no allowance.
    """
    wrong = ~np.eye(len(matrix), dtype=bool)
    alike = np.zeros_like(matrix)
    np.add.at(alike, probabilities.argmax(axis=1), probabilities)
    by_model, by_labels = (temper(part * wrong, 1)[wrong] for part in (alike, matrix))
    if min(np.ptp(by_model), np.ptp(by_labels)) < 1e-9:  # as with two classes
        return 0.0
    line = linregress(by_model, by_labels)
    rate, doubt = 1 - np.diag(matrix).mean(), np.sort(1 - probabilities.max(axis=1))
    own_errors = doubt[: (len(doubt) + 1) // 2].mean() * (1 - rate) / (rate + TINY)  # counted into the matrix
    following = np.clip(line.slope - 2 * line.stderr - own_errors, 0, 1)
    sharing = min(1, rate / (doubt.mean() + TINY)) ** 2  # labels that seldom err cannot share the model's errors
    return float(_HARD_ROW_ERRORS * following * sharing * np.median(matrix[wrong]))


def measure_memory(trained: Labelled, unseen: Labelled) -> float:
    """How much training on a row has raised the log odds of its own label, less one standard error."""
    if min(len(trained[1]), len(unseen[1])) < 2:
        return 0.0
    odds = []
    for probabilities, given in (trained, unseen):
        own = given[:, None] == np.arange(probabilities.shape[1])
        odds.append(np.log((probabilities[own] + 1e-6) / (np.sum(probabilities * ~own, axis=1) + 1e-6)))
    error = np.sqrt(sum(part.var() / len(part) for part in odds))
    return float(max(0, odds[0].mean() - odds[1].mean() - error))


def matrix_behind_memory(doubted: Labelled, gold: Labelled) -> np.ndarray | None:
    """For a model that agrees with doubted labels far more than with gold, and so has memorised them; else None.

    Its disagreements then show no noise. But it has learnt to err on new rows about as often as those labels do.
    """
    on_doubted, on_gold = _confusion(*doubted), _confusion(*gold)
    if not on_doubted.any() or not on_gold.any():
        return None
    # In gold's mix of classes, or always naming a common class would look like memory.
    agreed = np.average(np.diag(on_doubted) / np.maximum(on_doubted.sum(axis=1), 1), weights=on_gold.sum(axis=1))
    chance = 1 / np.sqrt(on_gold.sum()) + 1 / np.sqrt(on_doubted.sum())
    memorised = agreed > max(_MEMORY_AGREES, np.trace(on_gold) / on_gold.sum() + _MEMORY_GAP + chance)
    return _pooled(on_gold) if memorised else None


def _confusion(probabilities: np.ndarray, labels: np.ndarray) -> np.ndarray:
    counts = np.zeros((probabilities.shape[1],) * 2)
    np.add.at(counts, (labels, probabilities.argmax(axis=1)), 1)
    return counts


def forget(probabilities: np.ndarray, given: np.ndarray, memory: np.ndarray | float) -> np.ndarray:
    """`probabilities` with the log odds of each row's given label lowered by `memory`."""
    own = given[:, None] == np.arange(probabilities.shape[1])
    return temper(probabilities * np.exp(-np.reshape(memory, (-1, 1)) * own), 1)


def likelihoods(matrix: np.ndarray, given: np.ndarray) -> np.ndarray:
    """(N, classes): how likely each row's given label is under each true class. No label favours no class."""
    return np.where((given == UNLABELLED)[:, None], 1.0, matrix.T[given]).astype(np.float32)


def draw_wrong_labels(matrix: np.ndarray, truth: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """The wrong label at each quantile of what `matrix` does to these true classes when it errs."""
    errors = matrix * (1 - np.eye(len(matrix)))
    cumulative = np.cumsum(errors, axis=1)
    cumulative /= cumulative[:, -1:]
    return np.argmax(cumulative[truth] > quantiles[:, None], axis=1)
