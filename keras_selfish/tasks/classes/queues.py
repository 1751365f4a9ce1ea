"""Which rows a person should check next: to teach the repair, or to measure it."""

from typing import Any

import numpy as np

from keras_selfish.data.dataset import Dataset
from keras_selfish.data.splits import random_stream
from keras_selfish.labels.suggest import in_fair_order
from keras_selfish.tasks.classes.decisions import Decisions

QUEUE_ROWS = 300


def teaching_queue(decisions: Decisions, doubted: np.ndarray) -> np.ndarray:
    """The rows whose final label is least sure come first."""
    return doubted[np.argsort(decisions.confidence[doubted], kind="stable")]


def random_queue(unreviewed: Dataset, seed: int) -> np.ndarray:
    """One order for every round. It holds reviewed rows too, or it would lack the hard ones."""
    return in_fair_order(unreviewed, np.flatnonzero(~unreviewed.gold), random_stream(seed, "random queue"))


def what_checks_gain(figures: dict[str, Any], unchecked: int) -> str:
    """An interval narrows with the root of the number of checks."""
    if figures.get("basis") != "pairs":
        checks = min(QUEUE_ROWS, max(1, unchecked // 3))
        reach = 100 * 1.96 * np.sqrt(0.25 / checks)
        return f"{checks:,} checks of the random sample would measure it to within about {reach:.0f} points."
    more = 3 * figures["held_out_gold_rows"]
    if more >= unchecked:
        return f"Halving the interval would take {more:,} more checks, and only {unchecked:,} rows are unchecked."
    return f"About {more:,} more checks of the random sample would halve the interval."
