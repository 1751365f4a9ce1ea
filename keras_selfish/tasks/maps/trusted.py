"""The default method. It never takes a blank label on trust, since that may be where the missed object is."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from scipy import ndimage

from keras_selfish.data.rows import Rows, chunks
from keras_selfish.data.splits import Split
from keras_selfish.models.finder import corrector
from keras_selfish.models.subtraction import Subtraction
from keras_selfish.tasks.base import Examples, Outcome, Predict
from keras_selfish.tasks.maps.augment import jumble, orientations, over_flips, vary_sky
from keras_selfish.tasks.maps.method import Method, frames_as_channels
from keras_selfish.tasks.maps.sources import Sources
from keras_selfish.tasks.training import Batch, Lesson, Trainer

_GOLD_BLANK_EMPHASIS = 3.0  # how much more often a blank gold row is drawn: nothing else shows a blank for certain
_MOST_COMPLETE = 0.9
_LATER_SHARE = 1 / 3  # of the epochs and the rate, in a super-epoch that goes on from trained weights
_MOST_VISITS = 3  # of one row in an epoch
_FULL_EPOCH_PIXELS = 40 * 40  # larger cutouts get shorter epochs, down to a quarter
_BLOCK_VALUES = 2**18


class TrustedMethod(Method):
    primary_name = "finder"

    def train_primary(self, trainer: Trainer, split: Split, previous: Outcome | None) -> None:
        counts = self.objects.counts
        if self.settings.blank_rows:
            completeness = self._completeness(split)
            train = split.train if completeness else split.train[:0]
        else:
            completeness, train = 1.0, split.train[counts[split.train] > 0]
        rows = np.union1d(split.fit, train)
        trusted = np.isin(rows, split.fit)
        blank = counts[rows] == 0
        # A blank row outside gold says the less, the less complete the catalogue is.
        chances = np.where(blank, np.where(trusted, _GOLD_BLANK_EMPHASIS, completeness), 1)
        limits = np.cumsum(chances)

        def load(items: np.ndarray, rng: np.random.Generator) -> Batch:
            places = np.searchsorted(limits, rng.uniform(0, limits[-1], len(items)))
            x, heat = self.data.x[rows[places]], self.objects.given(rows[places])
            x = vary_sky(x, heat, rng) if isinstance(self.objects, Sources) else x
            y = self._targets(rows[places], heat, 1, np.where(trusted[places], 1, completeness).reshape(-1, 1, 1, 1))
            return jumble(x, y, orientations(x), self.settings.shift, rng)

        length = self._epoch_length(len(rows), self.settings.epoch_samples)
        share = 1 if previous is None or self.config.train.restart else _LATER_SHARE
        epochs = math.ceil(share * self.config.train.epochs)
        trainer.fit(Lesson("gold and given labels", np.arange(length), load, epochs, rate_scale=share))

    def primary_workload(self, split: Split) -> int:
        length = self._epoch_length(len(split.train) + len(split.fit), self.settings.epoch_samples)
        return self.config.train.epochs * length + 2 * len(split.train)  # the last term is for averaging over flips

    def targets(self, rows: np.ndarray, previous: Outcome | None) -> np.ndarray:
        return self.objects.given(rows)

    def e2l_inputs(self, primary: Predict, x: np.ndarray, targets: np.ndarray, cubes: np.ndarray) -> np.ndarray:
        steps = np.arcsinh(frames_as_channels(np.diff(cubes, axis=1)))
        averaged = np.clip(over_flips(primary, x), -12, 12)
        return np.concatenate([averaged, steps, self._features(x), targets], axis=-1, dtype=np.float32)

    def build_e2l(self, input_shape: tuple[int, ...]) -> keras.Model:
        return corrector(input_shape, self.config.e2l.width, self.objects.channels)

    def e2l_lesson(self, examples: Examples, inputs: Rows, chosen: np.ndarray) -> Lesson:
        def load(items: np.ndarray, rng: np.random.Generator) -> Batch:
            items = rng.choice(chosen, len(items))
            rows, evolved_on = examples.rows[items], examples.targets[items]
            # A clean label misses nothing. Learning its surroundings would teach that no catalogued row does.
            weights = np.where(evolved_on.any(axis=(1, 2, 3), keepdims=True), _around(evolved_on), 1)
            x = inputs[items]
            return jumble(x, self._targets(rows, self.objects.given(rows), weights, 1), orientations(x), 0, rng)

        length = self._epoch_length(len(chosen), self.settings.e2l_epoch_samples)
        return Lesson("gold cubes", np.arange(length), load, self.config.e2l.epochs)

    def e2l_workload(self, examples: int) -> float:
        return self.config.e2l.epochs * self._epoch_length(examples, self.settings.e2l_epoch_samples) / 2

    def apply_e2l(self, e2l: Predict, inputs: np.ndarray) -> np.ndarray:
        return np.maximum(self.e2l_loss.heat(e2l(inputs)), inputs[..., -self.objects.channels :])

    def _completeness(self, split: Split) -> float:
        """The share of objects that the train rows' labels hold, if those rows are as full as gold."""
        counts = self.objects.counts
        gold = counts[split.fit[self.data.gold[split.fit]]]
        if not counts[split.train].any():
            return 0.0
        return float(np.clip(counts[split.train].mean() / gold.mean(), 0, _MOST_COMPLETE)) if gold.any() else 0.5

    def _epoch_length(self, rows: int, samples: int) -> int:
        share = np.clip(_FULL_EPOCH_PIXELS / math.prod(self.data.x.shape[1:3]), 0.25, 1)
        return min(math.ceil(samples * share), _MOST_VISITS * rows) if samples else rows

    def _targets(self, rows: np.ndarray, heat: np.ndarray, weights: Any, completeness: Any) -> np.ndarray:
        valid = self.objects.valid(rows)
        return np.concatenate([heat, weights * valid, completeness * np.ones_like(valid)], axis=-1, dtype=np.float32)

    def _features(self, x: np.ndarray) -> np.ndarray:
        """What E2L sees of the images."""
        if not isinstance(self.objects, Sources):
            return np.arcsinh(x)
        return np.concatenate([self._subtract(x[rows]) for rows in chunks(np.arange(len(x)), self._block_rows)])

    @cached_property
    def _subtract(self) -> Callable[[np.ndarray], np.ndarray]:
        signature = [tf.TensorSpec((None, *self.data.x.shape[1:]))]
        return tf.function(Subtraction().call, input_signature=signature, autograph=False)

    @property
    def _block_rows(self) -> int:
        return max(1, _BLOCK_VALUES // math.prod(self.data.x.shape[1:]))


def _around(heat: np.ndarray) -> np.ndarray:
    """(B, H, W, 1): 1 on the objects of a batch of heat maps and up to two pixels from them."""
    return ndimage.maximum_filter(heat.max(axis=-1, keepdims=True) > 0.1, (1, 5, 5, 1)).astype(np.float32)
