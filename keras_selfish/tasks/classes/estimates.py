"""How noisy the labels were and how clean they are now, from held-out gold and no truth.

Unless gold rows come with their old labels, the noise is seen only through the model: gold says how often the model is
right, and the other rows say how often it agrees with their labels. That assumes that a wrong label depends on the true
class alone. Only the lower end of `clean_after` and `gain` does without it. All figures need gold to be a fair sample.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from keras_selfish.core import intervals
from keras_selfish.tasks.classes import measured
from keras_selfish.tasks.classes.noise_model import TINY, temper

# How the label of a gold example began. TRAINING_ONLY examples take no part in estimates, and PAIRED ones carry the
# label that their row really had.
CLEAN, NOISED, BLANK, TRAINING_ONLY, PAIRED = range(5)
_DRAWS = 400


@dataclass(frozen=True)
class Trial:
    """Held-out gold examples, with what became of each."""

    groups: np.ndarray
    truth: np.ndarray
    given: np.ndarray  # the label as it began
    start: np.ndarray  # CLEAN, NOISED or BLANK
    predicted: np.ndarray  # by the primary
    posterior: np.ndarray  # (M, classes), from E2L


def estimate(trial: Trial, agreement: np.ndarray, blank_share: float, rng: np.random.Generator) -> dict[str, Any]:
    """Figures with 95% intervals. `agreement[i, j]` counts doubted rows that the primary calls i and are labelled j."""
    _, group_of = np.unique(trial.groups, return_inverse=True)
    # A Bayesian bootstrap over objects. The first draw is the sample itself.
    draws = np.vstack([np.ones(group_of.max() + 1), rng.exponential(size=(_DRAWS, group_of.max() + 1))])

    def share(hit: np.ndarray, start: int) -> np.ndarray:
        chosen = trial.start == start
        sizes = np.bincount(group_of, chosen, draws.shape[1])
        hits = draws @ np.bincount(group_of, hit & chosen, draws.shape[1])
        return _with_unseen_cases(hits, draws @ sizes, sizes.max(), rng)

    accuracy = share(trial.predicted == trial.truth, CLEAN)
    fooled = share(trial.predicted == trial.given, NOISED)
    agreed = _share_draws(np.trace(agreement), agreement.sum(), rng)
    # agreed = accuracy · (1 − rate) + fooled · rate
    rate = np.clip((accuracy - agreed) / np.maximum(accuracy - fooled, 1e-3), 0, 1)
    mix = {CLEAN: (1 - blank_share) * (1 - rate), NOISED: (1 - blank_share) * rate, BLANK: blank_share + 0 * rate}
    right = trial.posterior.argmax(axis=1) == trial.truth
    after = np.sum([part * share(right, start) for start, part in mix.items()], axis=0)
    # If people err where the model does, the two together may be no better than the better one. Gold cannot tell.
    floor = np.minimum(after, np.maximum(accuracy, mix[CLEAN]))
    wary = floor + rng.random(len(after)) * (after - floor)

    weights = sum(mix[start][0] * (trial.start == start) / max(1, (trial.start == start).sum()) for start in mix)
    power = _fit_power(trial, np.asarray(weights), objects=draws.shape[1])
    clean = trial.start == CLEAN
    return {
        "basis": "model",
        "held_out_gold_rows": int(clean.sum()),
        "noise_rate": _figure(rate),
        "clean_before": _figure(mix[CLEAN]),
        "clean_after": _figure(after, wary),
        "gain": _figure(after - mix[CLEAN], wary - mix[CLEAN]),
        "primary_alone": _figure(accuracy),
        "confidence_power": power,
        "log_loss": _log_loss(trial, np.asarray(weights), power),
    }


def measure(trial: Trial, labelled: int, blank: int, rng: np.random.Generator) -> dict[str, Any]:
    """The figures that PAIRED examples give directly, for so many doubted rows with and without a label."""
    pairs, blanks = trial.start == PAIRED, trial.start == BLANK
    right = trial.posterior.argmax(axis=1) == trial.truth
    filled = intervals.share_right(right[blanks], trial.groups[blanks], blank, rng)
    was_right, groups = (trial.given == trial.truth)[pairs], trial.groups[pairs]
    weights = (labelled * pairs / pairs.sum() + blank * blanks / max(1, blanks.sum())) / (labelled + blank)
    power = _fit_power(trial, weights, objects=len(np.unique(groups)))
    return measured.from_pairs(was_right, right[pairs], groups, labelled, blank, filled, rng) | {
        "basis": "pairs",
        "confidence_power": power,
        "log_loss": _log_loss(trial, weights, power),
    }


def estimate_share(hits: int, total: int, rng: np.random.Generator) -> dict[str, Any]:
    return _figure(_share_draws(hits, total, rng))


def _share_draws(hits: float, total: float, rng: np.random.Generator) -> np.ndarray:
    """The share itself, then draws from its posterior under Jeffreys' prior."""
    return np.append(hits / max(total, 1), rng.beta(hits + 0.5, total - hits + 0.5, _DRAWS))


def _with_unseen_cases(hits: np.ndarray, totals: np.ndarray, size: float, rng: np.random.Generator) -> np.ndarray:
    """Half an object each way, as in Jeffreys' prior: gold without a single mistake must not give certainty."""
    unseen = size * rng.gamma(0.5, size=(2, len(hits)))
    unseen[:, 0] = 0
    return (hits + unseen[0]) / np.maximum(totals + unseen.sum(axis=0), TINY)


def _figure(draws: np.ndarray, wary: np.ndarray | None = None) -> dict[str, Any]:
    """`wary` draws, if given, set the lower end."""
    low = np.quantile((draws if wary is None else wary)[1:], 0.025, axis=0)
    high = np.quantile(draws[1:], 0.975, axis=0)
    value = draws[0]
    return {
        name: np.round(figure, 6).tolist()
        for name, figure in {"value": value, "low": np.minimum(low, value), "high": np.maximum(high, value)}.items()
    }


def _log_loss(trial: Trial, weights: np.ndarray, power: float) -> float:
    of_truth = temper(trial.posterior, power)[np.arange(len(weights)), trial.truth]
    return float(-weights @ np.log(np.maximum(of_truth, 1e-6)))


def _fit_power(trial: Trial, weights: np.ndarray, objects: int) -> float:
    """The inverse temperature that calibrates E2L. It stays near 1 where gold is too small to say otherwise."""

    def cost(log_power: float) -> float:
        return objects * _log_loss(trial, weights, np.exp(log_power)) + 8 * log_power**2

    return float(np.exp(minimize_scalar(cost, bounds=(-1.5, 1.5), method="bounded").x))
