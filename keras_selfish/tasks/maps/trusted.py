"""The default method. It never takes a blank label on trust, since that may be where the missed object is."""

import math
from collections.abc import Callable
from functools import cached_property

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
from keras_selfish.training import Batch, Lesson, Trainer, random_stream

_BLANK_SHARE = 0.25  # of a lesson, where trusted blank rows are scarcer than that
_MOST_EMPHASIS = 5.0  # how much more often such a row may be drawn
_MOST_VISITS = 8  # of one row in an epoch
_FULL_EPOCH_PIXELS = 48 * 48  # larger cutouts get shorter epochs, down to a quarter
_SURE, _UNSURE = 0.5, 0.15  # strengths: a guess above the first is taught, and one between them is left out
_GUESSED_VALUES = 2**24  # bounds the memory of self-training
_BLOCK_VALUES = 2**18


class TrustedMethod(Method):
    primary_name = "finder"

    def train_primary(self, trainer: Trainer, split: Split, previous: Outcome | None) -> None:
        counts = self.objects.counts
        catalogued = split.train[counts[split.train] > 0]
        # Around a catalogued object, the label is as trustworthy as gold shows objects to come alone.
        held_objects = counts[split.fit][counts[split.fit] > 0]
        alone = float(np.mean(held_objects == 1)) if len(held_objects) else 1.0

        def given(rows: np.ndarray) -> np.ndarray:
            heat = self.objects.given(rows)
            elsewhere = np.where(np.isin(rows, split.fit), 1, alone**2).reshape(-1, 1, 1, 1)
            return self._weighted(rows, heat, np.maximum(_around(heat), elsewhere))

        trusted = np.union1d(split.fit, catalogued)
        if previous is None or self.config.train.restart or not self.settings.self_training_epochs:
            trainer.fit(self._lesson("trusted labels", trusted, split, given, self.config.train.epochs))
        if not self.settings.self_training_epochs:
            return

        # The guesses are the model's own. Those of E2L would bring in the gold that this model must not see.
        most = max(1, _GUESSED_VALUES // (math.prod(self.data.x.shape[1:3]) * self.objects.channels))
        guessed = np.sort(random_stream(self.config.seed, "guesses").permutation(split.train)[:most])
        guesses = np.concatenate([self._guess(trainer.predict, rows) for rows in chunks(guessed, self._block_rows)])

        def completed(rows: np.ndarray) -> np.ndarray:
            targets, known = given(rows), np.isin(rows, guessed)
            targets[known] = guesses[np.searchsorted(guessed, rows[known])]
            return targets

        rows = np.union1d(trusted, guessed)
        trainer.fit(self._lesson("own guesses", rows, split, completed, self.settings.self_training_epochs))

    def primary_workload(self, split: Split) -> int:
        epochs = self.config.train.epochs + self.settings.self_training_epochs
        flips = 5 * len(split.train)  # two passes over eight flips, at the cost of inference
        return epochs * self._epoch_length(len(split.train) + len(split.fit), self.settings.epoch_samples) + flips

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
            return jumble(x, self._weighted(rows, self.objects.given(rows), weights), orientations(x), 0, rng)

        length = self._epoch_length(len(chosen), self.settings.e2l_epoch_samples)
        return Lesson("gold cubes", np.arange(length), load, self.config.e2l.epochs)

    def e2l_workload(self, examples: int) -> float:
        return self.config.e2l.epochs * self._epoch_length(examples, self.settings.e2l_epoch_samples) / 2

    def apply_e2l(self, e2l: Predict, inputs: np.ndarray) -> np.ndarray:
        return np.maximum(self.e2l_loss.heat(e2l(inputs)), inputs[..., -self.objects.channels :])

    def _lesson(
        self, name: str, rows: np.ndarray, split: Split, targets: Callable[[np.ndarray], np.ndarray], epochs: int
    ) -> Lesson:
        blank = np.isin(rows, split.fit) & (self.objects.counts[rows] == 0)
        emphasis = _BLANK_SHARE / (1 - _BLANK_SHARE) * np.sum(~blank) / max(1, blank.sum())
        limits = np.cumsum(np.where(blank, np.clip(emphasis, 1, _MOST_EMPHASIS), 1))

        def load(items: np.ndarray, rng: np.random.Generator) -> Batch:
            drawn = rows[np.searchsorted(limits, rng.uniform(0, limits[-1], len(items)))]
            x, y = self.data.x[drawn], targets(drawn)
            x = vary_sky(x, y, rng) if isinstance(self.objects, Sources) else x
            return jumble(x, y, orientations(x), self.settings.shift, rng)

        return Lesson(name, np.arange(self._epoch_length(len(rows), self.settings.epoch_samples)), load, epochs)

    def _epoch_length(self, rows: int, samples: int) -> int:
        share = np.clip(_FULL_EPOCH_PIXELS / math.prod(self.data.x.shape[1:3]), 0.25, 1)
        return min(math.ceil(samples * share), _MOST_VISITS * rows) if samples else rows

    def _guess(self, primary: Predict, rows: np.ndarray) -> np.ndarray:
        """Weighted targets: the given objects and those that the model is sure of."""
        objects, sure, unsure = self.objects, [], []
        for row, heat in zip(rows, self.loss.heat(over_flips(primary, self.data.x[rows])), strict=True):
            label = objects.label(row)
            found = objects.detect(row, heat, label)
            for maps, least in ((sure, _SURE), (unsure, _UNSURE)):
                maps.append(objects.render(objects.add(label, [one for one in found if one.strength > least], heat)))
        weights = 1 - _around(np.stack(unsure) - np.stack(sure))
        return self._weighted(rows, np.stack(sure), weights).astype(np.float16)

    def _weighted(self, rows: np.ndarray, heat: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.concatenate([heat, weights * self.objects.valid(rows)], axis=-1, dtype=np.float32)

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
