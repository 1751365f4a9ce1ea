"""Votes on numbers, reduced to the core: each annotator is a channel, and the model's guess is one more vote."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from keras_selfish.core import ratings
from keras_selfish.core.estimates import DIVISOR, ESTIMATE, NO_LABEL, OUTPUTS
from keras_selfish.core.frames import EXTRA_TREES, FOREST, LEFT_OUT, OUTSIDE, OWN
from keras_selfish.core.numbers import Scale, fit_scale
from keras_selfish.core.ratings import Consensus, Forecast, Habits, Line
from keras_selfish.core.self_training import LeaveOut
from keras_selfish.core.votes import Votes
from keras_selfish.data.splits import Split
from keras_selfish.tasks.classes.gold_checks import GoldCheck
from keras_selfish.tasks.items.numbers import NumberReduction
from keras_selfish.tasks.items.votes import VoteReduction
from keras_selfish.tasks.records import Assessment, HeldOut

_FARTHEST_TARGET = 6


@dataclass(frozen=True)
class Raters:
    scale: Scale
    habits: Habits
    forecast: Forecast


@dataclass(frozen=True)
class RatingE2L:
    line: Line

    def __call__(self, clues: np.ndarray) -> np.ndarray:
        """In the form that `estimates.as_numbers` reads: steps from the given label if that is exact, or from 0."""
        estimate, variance, expected, _, exact = clues.astype(float).T
        outputs = np.zeros((len(clues), OUTPUTS))
        outputs[:, ESTIMATE:] = self.line(estimate, variance, expected) + (estimate * (exact == 0))[:, None]
        outputs[exact == 0, DIVISOR] = NO_LABEL
        return outputs


class VotedNumbers(VoteReduction):
    plain: NumberReduction
    channel_type, e2l_type = Raters, RatingE2L

    def __init__(self, plain: NumberReduction) -> None:
        super().__init__(plain)
        checked, values = self.data.labels.given[self.data.gold], self.poll.votes.values
        scale = fit_scale(values, checked)
        values = np.r_[values[~np.isin(values, scale.stand_ins)], [0.0] * (not len(values))]
        low, middle, high = np.quantile(values, (0.1, 0.5, 0.9))
        # A mean of logarithms is not the mean, so the scale is linear also for skewed numbers.
        plain.scale = replace(
            scale, knee=0.0, centre=float(middle), unit=float((high - low) / 2.56 or values.std() or 1)
        )

    def votes_on(self, scale: Scale, rows: np.ndarray) -> Votes:
        """As standard scores. A stand-in such as -999 is no vote."""
        votes = self._votes.of(rows)
        votes = votes.only(~np.isin(votes.values, scale.stand_ins))
        return replace(votes, values=np.clip(scale(votes.values), -1e9, 1e9))

    @cached_property
    def _votes(self) -> Votes:
        return self.poll.as_in_run()

    @cached_property
    def _habits(self) -> Habits:
        return ratings.fit_habits(self.votes_on(self.plain.scale, np.arange(len(self.data))))

    def targets(self, rows: np.ndarray) -> np.ndarray:
        votes = self.votes_on(self.plain.scale, rows)
        return _as_targets(np.where(self.poll.votes.sizes[rows] > 0, ratings.middle_votes(votes), np.nan))

    def refine(self, leave_out: LeaveOut, frames: np.ndarray, rows: np.ndarray) -> np.ndarray | None:
        found, voted = self._consensus(rows)
        return _as_targets(np.where(voted, found.levels, frames[:, LEFT_OUT, 0]))

    def fit_channel(self, frames: np.ndarray, rows: np.ndarray) -> Raters:
        (found, voted), scale = self._consensus(rows), self.plain.scale
        forecast = ratings.fit_forecast(
            self._guesses(frames, scale)[voted], found.levels[voted], found.precision[voted]
        )
        return Raters(scale, self._habits, forecast)

    def check_gold(self, frames: np.ndarray, rows: np.ndarray, doubted: np.ndarray) -> GoldCheck:
        votes = self.votes_on(self.plain.scale, rows)
        apart = votes.by_row(np.abs(votes.values - ratings.middle_votes(votes)[votes.rows]))
        return self.check_agreement(apart / np.maximum(votes.sizes, 1), rows, doubted)

    def e2l_inputs(self, cubes: np.ndarray, rows: np.ndarray, labelled: np.ndarray, channel: Raters) -> np.ndarray:
        votes, guesses = self.votes_on(channel.scale, rows), self._guesses(cubes, channel.scale)
        votes, given = votes.only(labelled[votes.rows]), channel.scale(self.plain.given[rows])
        estimate, variance = channel.forecast.combine(guesses, votes, channel.habits)
        unanimous = (votes.sizes > 1) & (votes.by_row(np.abs(votes.values - given[votes.rows]) > 1e-9) == 0)
        estimate, expected = np.where(unanimous, given, estimate), channel.forecast.expect(guesses)
        return np.stack([estimate, variance, expected, votes.sizes > 0, unanimous], axis=1, dtype=np.float32)

    def train_e2l(self, inputs: np.ndarray, rows: np.ndarray, channel: Raters) -> RatingE2L:
        estimate, variance, expected, voted, _ = inputs.astype(float).T
        parts = estimate, variance, expected, channel.scale(self.data.labels.given[rows])
        return RatingE2L(ratings.fit_line(*(part[voted > 0] for part in parts)))

    def assess(self, held_out: HeldOut, split: Split, gold: GoldCheck) -> Assessment:
        return self.plain.assess(held_out, split, gold)

    def head_of_keras_model(self, channel: Raters) -> tuple[float, float, str]:
        return channel.scale.unit, channel.scale.centre, "linear"

    def _consensus(self, rows: np.ndarray) -> tuple[Consensus, np.ndarray]:
        votes = self.votes_on(self.plain.scale, rows)
        return self._habits.consensus(votes), votes.sizes > 0

    def _guesses(self, frames: np.ndarray, scale: Scale) -> np.ndarray:
        guesses = frames[:, [OWN, FOREST, EXTRA_TREES, OUTSIDE], 0].astype(float)
        guesses[:, -1] = np.clip(scale(guesses[:, -1]), -50, 50) * (self.data.pred_probs is not None)
        return guesses * self.has_features


def _as_targets(scores: np.ndarray) -> np.ndarray:
    return np.clip(scores, -_FARTHEST_TARGET, _FARTHEST_TARGET)[:, None].astype(np.float32)
