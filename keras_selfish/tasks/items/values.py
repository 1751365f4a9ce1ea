"""What the reductions of numbers and tags share: their guesses, the check of gold, and the estimates from it."""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from keras_selfish.core import intervals
from keras_selfish.core.frames import EXTRA_TREES, FOREST, LEFT_OUT, OUTSIDE, OWN
from keras_selfish.data.dataset import Dataset
from keras_selfish.data.splits import random_stream
from keras_selfish.labels.values import ValueLabels
from keras_selfish.tasks.classes.gold_checks import GoldCheck, differ
from keras_selfish.tasks.items.reduction import Reduction
from keras_selfish.tasks.records import HeldOut


class ValueReduction(Reduction):
    data: Dataset[Any]

    @staticmethod
    @abstractmethod
    def tallies(values: np.ndarray, truth: np.ndarray) -> np.ndarray:
        """(N, ...) what each row adds to the measure of this kind."""

    @staticmethod
    @abstractmethod
    def measure(means: np.ndarray) -> np.ndarray:
        """From means of `tallies`, in the last axis."""

    @cached_property
    def given(self) -> np.ndarray:
        labels: ValueLabels = self.data.labels
        return labels.unchecked(self.data.gold)

    def guessing_frames(self, frames: np.ndarray, first: int = OWN) -> np.ndarray:
        """The ridge, and whichever other frames this run has."""
        trees = [frame for frame in (FOREST, EXTRA_TREES) if frames[:, frame].any()]
        return np.array([first, *trees, *[OUTSIDE] * (self.data.pred_probs is not None)])

    def check_gold(self, frames: np.ndarray, rows: np.ndarray, doubted: np.ndarray) -> GoldCheck:
        gold, guesses = self.data.gold[rows], frames[:, LEFT_OUT]
        surprise = np.abs(self.targets(rows) - guesses).sum(axis=1)
        labels_differ, rows_differ = (
            differ(one[gold & ~np.isnan(one)], one[doubted & ~np.isnan(one)]) for one in (surprise, guesses.sum(axis=1))
        )
        if not labels_differ and not rows_differ:
            return GoldCheck(paired=True)
        warning = (
            f"Gold is no fair sample: its {'old labels' if labels_differ else 'rows'} are unlike the others. It cannot "
            "say how good the labels are. For that, check rows that are drawn at random, and leave their old labels."
        )
        return GoldCheck(paired=not labels_differ, fair=False, warning=warning)

    def pairs_in(self, held_out: HeldOut) -> tuple[np.ndarray, np.ndarray]:
        """The gold rows that went through E2L with their old label, and its outputs for them."""
        rows = held_out.examples.rows
        places = np.arange(len(np.unique(rows)), len(rows))
        return rows[places], held_out.outputs[places] if len(places) else np.empty(0)

    def compare(self, rows: np.ndarray, repaired: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The measure of the old labels of these gold rows and of the `repaired` ones, each followed by its draws."""
        truth, rng = self.data.labels.given[rows], random_stream(self.config.seed, "estimates")
        tallies = np.stack([self.tallies(values, truth) for values in (self.given[rows], repaired)], axis=1)
        before, after = self.measure(intervals.draw_means(tallies, self.data.groups[rows], rng)).T
        return before, after


def figures_of(held_out: HeldOut, **draws: np.ndarray) -> dict[str, Any]:
    figures = {"basis": "pairs" if draws else "none", "held_out_gold_rows": len(np.unique(held_out.examples.rows))}
    return figures | {name: intervals.figure(values) for name, values in draws.items()}
