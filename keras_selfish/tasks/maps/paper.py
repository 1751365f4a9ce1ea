"""The published method: the primary learns the noisy labels, and a thin TransiNet reads the cubes."""

import keras
import numpy as np

from keras_selfish.data.rows import Rows
from keras_selfish.data.splits import Split
from keras_selfish.models.transinet import transinet
from keras_selfish.tasks.base import Examples, Outcome, Predict
from keras_selfish.tasks.maps.augment import jumble
from keras_selfish.tasks.maps.method import Method, epoch_items, frames_as_channels
from keras_selfish.tasks.training import Batch, Lesson, Trainer

_AXIS_FLIPS = 4


class PaperMethod(Method):
    primary_name = "transinet"

    def train_primary(self, trainer: Trainer, split: Split, previous: Outcome | None) -> None:
        def load(rows: np.ndarray, rng: np.random.Generator) -> Batch:
            return jumble(self.data.x[rows], self.targets(rows, previous), _AXIS_FLIPS, 0, rng)

        trainer.fit(Lesson("given labels", self._items(split), load, self.config.train.epochs))

    def primary_workload(self, split: Split) -> int:
        return self.config.train.epochs * len(self._items(split))

    def targets(self, rows: np.ndarray, previous: Outcome | None) -> np.ndarray:
        targets = self.objects.given(rows)
        if previous is not None and (in_doubt := np.isin(rows, previous.train)).any():
            targets[in_doubt] = np.clip(previous.outputs[rows[in_doubt]], 0, 1)
        return targets

    def e2l_inputs(self, primary: Predict, x: np.ndarray, targets: np.ndarray, cubes: np.ndarray) -> np.ndarray:
        return frames_as_channels(cubes)

    def build_e2l(self, input_shape: tuple[int, ...]) -> keras.Model:
        return transinet(input_shape, self.config.e2l.width, self.config.model.depth, self.objects.channels)

    def e2l_lesson(self, examples: Examples, inputs: Rows, chosen: np.ndarray) -> Lesson:
        def load(items: np.ndarray, rng: np.random.Generator) -> Batch:
            clean = self.objects.given(examples.rows[items])
            return jumble(inputs[items], clean, _AXIS_FLIPS, self.settings.shift, rng)

        return Lesson("gold cubes", epoch_items(chosen, self.settings.e2l_epoch_samples), load, self.config.e2l.epochs)

    def e2l_workload(self, examples: int) -> float:
        return self.config.e2l.epochs * max(examples, self.settings.e2l_epoch_samples)

    def apply_e2l(self, e2l: Predict, inputs: np.ndarray) -> np.ndarray:
        return self.e2l_loss.heat(e2l(inputs))

    def _items(self, split: Split) -> np.ndarray:
        return epoch_items(np.union1d(split.train, split.fit), self.settings.epoch_samples)
