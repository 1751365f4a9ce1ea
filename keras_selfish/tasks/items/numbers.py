"""Numbers, reduced to the core: a row is an item, and its channel is a spread and shares of gross errors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from keras_selfish.core import estimates, intervals, numbers
from keras_selfish.core.frames import LEFT_OUT, OUTSIDE, SUPPORT
from keras_selfish.core.self_training import LeaveOut
from keras_selfish.data.dataset import Dataset
from keras_selfish.data.splits import Split, random_stream
from keras_selfish.labels.numbers import NumberLabels
from keras_selfish.tasks.classes.gold_checks import GoldCheck
from keras_selfish.tasks.items.values import ValueReduction, figures_of
from keras_selfish.tasks.records import Assessment, HeldOut

_APART = {"high": 0.7, "auto": 0.42, "low": 0.25}  # see `numbers.fit_channel`
_NOISE_SHARE = 0.5  # of a person's distance from the model, where gold does not say
_LEAST_PAIRS = 10


@dataclass(frozen=True)
class NumberChannel:
    scale: numbers.Scale
    frames: np.ndarray  # those that guess
    errors: numbers.Channel
    noise_share: float


class NumberReduction(ValueReduction):
    data: Dataset[NumberLabels]
    channel_type, e2l_type = NumberChannel, estimates.NumberE2L
    width = 1

    @staticmethod
    def tallies(values: np.ndarray, truth: np.ndarray) -> np.ndarray:
        return np.square(values - truth)[:, None]

    @staticmethod
    def measure(means: np.ndarray) -> np.ndarray:
        return np.sqrt(means[..., 0])

    @cached_property
    def scale(self) -> numbers.Scale:
        """Of these rows. New rows are judged on the run's, which is in the channel."""
        checked = self.data.labels.given
        return numbers.fit_scale(np.where(np.isnan(self.given), checked, self.given), checked[self.data.gold])

    def targets(self, rows: np.ndarray) -> np.ndarray:
        return self.scale.targets(self.given[rows])[:, None].astype(np.float32)

    def truth(self, rows: np.ndarray) -> np.ndarray:
        return self._trusted_scores[rows, None].astype(np.float32)

    @cached_property
    def _trusted_scores(self) -> np.ndarray:
        scores, rows = (
            self.scale(self.data.labels.given),
            np.union1d(np.flatnonzero(self.data.gold), self.data.reviewed),
        )
        scores[rows] = estimates.fenced(scores[rows])
        return scores

    def refine(self, leave_out: LeaveOut, frames: np.ndarray, rows: np.ndarray) -> np.ndarray:
        guesses = _guesses(frames, self.guessing_frames(frames, LEFT_OUT), self.scale)
        apart = _APART[self.config.classes.caution]
        return numbers.without_gross_errors(leave_out, guesses, self.given[rows], self.scale, apart)[:, None]

    def fit_channel(self, frames: np.ndarray, rows: np.ndarray) -> NumberChannel:
        used, caution = self.guessing_frames(frames), self.config.classes.caution
        errors = numbers.fit_channel(_guesses(frames, used, self.scale), self.given[rows], self.scale, _APART[caution])
        judged_by_people = caution == "low" or (caution == "auto" and not self.is_table)
        return NumberChannel(self.scale, used, errors, _NOISE_SHARE * judged_by_people)

    def e2l_inputs(
        self, cubes: np.ndarray, rows: np.ndarray, labelled: np.ndarray, channel: NumberChannel
    ) -> np.ndarray:
        guesses, given = _guesses(cubes, channel.frames, channel.scale), np.where(labelled, self.given[rows], np.nan)
        return estimates.clues_of(guesses, cubes[:, SUPPORT, 0], given, channel.errors, channel.scale)

    def train_e2l(self, inputs: np.ndarray, rows: np.ndarray, channel: NumberChannel) -> estimates.NumberE2L:
        return estimates.train_e2l(inputs, channel.scale(self.data.labels.given[rows]), channel.noise_share)

    def assess(self, held_out: HeldOut, split: Split, gold: GoldCheck) -> Assessment:
        rows, outputs = self.pairs_in(held_out)
        if len(rows) < _LEAST_PAIRS or not gold.fair:
            return Assessment(0.0, "", figures_of(held_out))
        estimate, low, high = estimates.as_numbers(outputs, self.given[rows], self.scale)
        (before, after), truth = self.compare(rows, estimate), self.data.labels.given[rows]
        rng, groups = random_stream(self.config.seed, "coverage"), self.data.groups[rows]
        held = intervals.share_right((low <= truth) & (truth <= high), groups, len(split.doubted), rng)
        figures = figures_of(held_out, before=before, after=after, gain=before - after, coverage=held)
        return Assessment(-float(np.log(after[0] + 1e-9)), f"an RMSE of {after[0]:.4g}", figures)

    def head_of_keras_model(self, channel: NumberChannel) -> tuple[float, float, str]:
        """Its output is the number, or for skewed ones arcsinh(number / `log_above`)."""
        return channel.scale.unit, channel.scale.centre, "linear"


def _guesses(frames: np.ndarray, used: np.ndarray, scale: numbers.Scale) -> np.ndarray:
    guesses = frames[:, used, 0].astype(float)
    return np.where(used == OUTSIDE, np.clip(scale(guesses), -50, 50), guesses)
