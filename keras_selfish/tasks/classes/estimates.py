"""How noisy the labels were and how clean they are now, from held-out gold and no truth.

Unless gold rows come with their old labels, the noise is seen only through the model: gold says how often the model is
right, and the other rows say how often it agrees with their labels. That assumes that a wrong label depends on the true
class alone. Only the lower end of `clean_after` and `gain` does without it. All figures need gold to be a fair sample.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_selfish.core import intervals
from keras_selfish.core.calibration import fit_power, temper
from keras_selfish.core.frames import one_hot
from keras_selfish.tasks.classes import measured

# How the label of a gold example began. TRAINING_ONLY examples take no part in estimates, and PAIRED ones carry the
# label that their row really had.
CLEAN, NOISED, BLANK, TRAINING_ONLY, PAIRED = range(5)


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

    def share(hit: np.ndarray, start: int) -> np.ndarray:
        chosen = trial.start == start
        return intervals.share_right(hit[chosen], trial.groups[chosen], intervals.ENDLESS, rng)

    accuracy = share(trial.predicted == trial.truth, CLEAN)
    fooled = share(trial.predicted == trial.given, NOISED)
    agreed = intervals.draw_rate(np.trace(agreement), agreement.sum(), rng)
    # agreed = accuracy · (1 − rate) + fooled · rate
    rate = np.clip((accuracy - agreed) / np.maximum(accuracy - fooled, 1e-3), 0, 1)
    mix = {CLEAN: (1 - blank_share) * (1 - rate), NOISED: (1 - blank_share) * rate, BLANK: blank_share + 0 * rate}
    right = trial.posterior.argmax(axis=1) == trial.truth
    after = np.sum([part * share(right, start) for start, part in mix.items()], axis=0)
    # If people err where the model does, the two together may be no better than the better one. Gold cannot tell.
    floor = np.minimum(after, np.maximum(accuracy, mix[CLEAN]))
    wary = floor + rng.random(len(after)) * (after - floor)

    weights = sum(mix[start][0] * (trial.start == start) / max(1, (trial.start == start).sum()) for start in mix)
    power = _fit_power(trial, np.asarray(weights), objects=len(np.unique(trial.groups)))
    clean = trial.start == CLEAN
    return {
        "basis": "model",
        "held_out_gold_rows": int(clean.sum()),
        "noise_rate": intervals.figure(rate),
        "clean_before": intervals.figure(mix[CLEAN]),
        "clean_after": _wary_figure(after, wary),
        "gain": _wary_figure(after - mix[CLEAN], wary - mix[CLEAN]),
        "primary_alone": intervals.figure(accuracy),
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
    return intervals.figure(intervals.draw_rate(hits, total, rng))


def _wary_figure(draws: np.ndarray, wary: np.ndarray) -> intervals.Figure:
    """The `wary` draws set the lower end."""
    return intervals.figure(draws) | {"low": min(intervals.figure(draws)["value"], intervals.figure(wary)["low"])}


def _log_loss(trial: Trial, weights: np.ndarray, power: float) -> float:
    of_truth = temper(trial.posterior, power)[np.arange(len(weights)), trial.truth]
    return float(-weights @ np.log(np.maximum(of_truth, 1e-6)))


def _fit_power(trial: Trial, weights: np.ndarray, objects: int) -> float:
    return fit_power(trial.posterior, objects * weights[:, None] * one_hot(trial.truth, trial.posterior.shape[1]))
