"""Tags, reduced to the core: a row and a tag are an item, and its channel is that tag's two rates of error."""

from dataclasses import dataclass

import numpy as np

from keras_selfish.core import tags
from keras_selfish.core.frames import LEFT_OUT, SUPPORT
from keras_selfish.core.self_training import LeaveOut
from keras_selfish.data.dataset import Dataset
from keras_selfish.data.splits import Split
from keras_selfish.labels.tags import TagLabels
from keras_selfish.tasks.classes.gold_checks import GoldCheck
from keras_selfish.tasks.items.values import ValueReduction, figures_of
from keras_selfish.tasks.records import Assessment, HeldOut

_MARGINS = (0.05, 0.3, 0.45)  # by which a chance must pass the threshold, as gold shows less and less of a gain
_MARGIN_OF_RARE_TAGS = (5, 25), (0.35, 0.0)  # by the gold rows that have the tag
_SMALL_GAIN = 0.015
_LEAST_PAIRS, _PAIRS_TO_DECIDE = 10, 50


@dataclass(frozen=True)
class TagChannel:
    frames: np.ndarray  # those that guess
    errors: tags.Channel


class TagReduction(ValueReduction):
    data: Dataset[TagLabels]
    channel_type, e2l_type = TagChannel, tags.TagE2L

    @staticmethod
    def tallies(values: np.ndarray, truth: np.ndarray) -> np.ndarray:
        values, truth = values > 0, truth > 0
        return np.c_[2 * (values & truth[:, : values.shape[1]]).sum(axis=1), values.sum(axis=1) + truth.sum(axis=1)]

    @staticmethod
    def measure(means: np.ndarray) -> np.ndarray:
        return (means[..., 0] + 1e-12) / (means[..., 1] + 1e-12)

    @property
    def width(self) -> int:
        return len(self.data.labels.names)

    @property
    def caution(self) -> tags.Caution:
        usual = tags.OF_TABLES if self.is_table else tags.OF_CONTENT
        return {"high": tags.CAUTIOUS, "low": tags.BOLD}.get(self.config.classes.caution, usual)

    def targets(self, rows: np.ndarray) -> np.ndarray:
        return np.where(self.given[rows] < 0, np.float32(np.nan), self.given[rows])

    def truth(self, rows: np.ndarray) -> np.ndarray:
        return self.data.labels.given[rows].astype(np.float32)

    def refine(self, leave_out: LeaveOut, frames: np.ndarray, rows: np.ndarray) -> np.ndarray | None:
        guesses = frames[:, self.guessing_frames(frames, LEFT_OUT)]
        return tags.self_train(leave_out, guesses, self.given[rows], self.caution)

    def fit_channel(self, frames: np.ndarray, rows: np.ndarray) -> TagChannel:
        used = self.guessing_frames(frames)
        return TagChannel(used, tags.fit_channel(frames[:, used], self.given[rows], self.caution))

    def e2l_inputs(self, cubes: np.ndarray, rows: np.ndarray, labelled: np.ndarray, channel: TagChannel) -> np.ndarray:
        given = np.where(labelled[:, None], self.given[rows], -1)
        belief, evidence = channel.errors.clues(cubes[:, channel.frames], given)
        label, support = np.where(given < 0, 0, 2 * given - 1), cubes[:, SUPPORT] - channel.errors.mean[0]
        return np.stack([belief, evidence, label, support], axis=1, dtype=np.float32)

    def train_e2l(self, inputs: np.ndarray, rows: np.ndarray, channel: TagChannel) -> tags.TagE2L:
        return tags.train_e2l(inputs, self.data.labels.given[rows])

    def assess(self, held_out: HeldOut, split: Split, gold: GoldCheck) -> Assessment:
        rows, chances = self.pairs_in(held_out)
        if len(rows) < _LEAST_PAIRS or not gold.fair:
            return Assessment(0.0, "", figures_of(held_out) | {"threshold": 0.5, "margin": _MARGINS[0]})
        threshold = tags.best_threshold(chances)
        seen = np.sum((self.given[rows] > 0) | (self.data.labels.given[rows] > 0), axis=0)
        for least in _MARGINS:
            margin = np.maximum(least, np.interp(seen, *_MARGIN_OF_RARE_TAGS))
            repaired = tags.decide(chances, self.given[rows], threshold, margin)
            before, after = self.compare(rows, repaired)
            # A few hundred rows can miss a real gain. Where E2L expects a large one, they must speak against it.
            expected = tags.expected_f1(repaired, chances) - tags.expected_f1(self.given[rows], chances)
            if len(rows) < _PAIRS_TO_DECIDE or np.mean(after + max(0, expected - _SMALL_GAIN) > before) > 0.7:
                break
        figures = figures_of(held_out, before=before, after=after, gain=after - before)
        figures |= {"threshold": threshold, "margin": margin.round(3).tolist()}
        return Assessment(float(after[0]), f"a micro-F1 of {after[0]:.1%}", figures)
