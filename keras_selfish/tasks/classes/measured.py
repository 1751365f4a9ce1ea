"""Estimates that assume nothing about how labels go wrong, only that gold is a fair sample. Intervals are 95%."""

import numpy as np

from keras_selfish.core.intervals import Figure, bounded, draw_shares, figure


def from_pairs(
    was_right: np.ndarray,
    is_right: np.ndarray,
    groups: np.ndarray,
    labelled: int,
    blank: int,
    blank_right: np.ndarray,
    rng: np.random.Generator,
) -> dict[str, Figure]:
    """Count on gold rows that went through the repair with their old labels, as if nobody had checked them.

    `labelled` and `blank` count the doubted rows, and `blank_right` holds draws of how often a blank one ends right.
    """
    _, spoiled, repaired, kept = draw_shares(2 * is_right + was_right, 4, groups, labelled, rng).T
    part = labelled / max(1, labelled + blank)
    before, after = part * (kept + spoiled), part * (kept + repaired) + (1 - part) * blank_right
    draws = {"noise_rate": 1 - kept - spoiled, "clean_before": before, "clean_after": after, "gain": after - before}
    return {name: figure(values) for name, values in draws.items()}


def from_bounds(
    model_right: Figure, given: np.ndarray, final: np.ndarray, predicted: np.ndarray, posterior_at: np.ndarray
) -> dict[str, Figure]:
    """Without pairs, gold says only how often the model is right. Labels can differ from that by as often as they
    differ from the model. Within those bounds the value is what the posterior expects.

    Args:
        model_right: How often the model is right without the given label; from 0 to 1 if there is no gold.
        given: The labels of doubted rows, negative where there is none.
        final: Their labels now.
        predicted: The model's.
        posterior_at: (2, N), the chance that `given` and `final` are right.
    """

    def clean(labels: np.ndarray, rows: np.ndarray, expected: np.ndarray) -> Figure:
        if not rows.any():
            return bounded(0, 0, 1)
        apart, low, high = np.mean(labels[rows] != predicted[rows]), model_right["low"], model_right["high"]
        return bounded(expected[rows].mean(), max(0, low - apart), min(1, high + apart, 2 - low - apart))

    labelled, everyone = given >= 0, np.ones(len(given), bool)
    right, after = clean(given, labelled, posterior_at[0]), clean(final, everyone, posterior_at[1])
    before = {name: round(float(value * labelled.sum() / max(1, len(given))), 6) for name, value in right.items()}
    changed, spoilable = (np.sum((final != given) & rows) / max(1, len(given)) for rows in (everyone, labelled))
    low, high = max(-spoilable, after["low"] - before["high"]), min(changed, after["high"] - before["low"])
    return {
        "noise_rate": bounded(1 - right["value"], 1 - right["high"], 1 - right["low"]),
        "clean_before": before,
        "clean_after": after,
        "gain": bounded(after["value"] - before["value"], low, high),
    }
