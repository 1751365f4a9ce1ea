"""The published method: the primary learns the noisy labels, and a thin TransiNet reads the cubes."""

import keras
import numpy as np

from keras_selfish.data.rows import Rows
from keras_selfish.data.sizes import row_shape
from keras_selfish.data.splits import Split
from keras_selfish.models.transinet import transinet
from keras_selfish.tasks.costs import Workload
from keras_selfish.tasks.maps.augment import jumble
from keras_selfish.tasks.maps.recipe import MapRecipe, epoch_items, frames_as_channels
from keras_selfish.tasks.networks import Predict
from keras_selfish.tasks.records import Examples, Member, Outcome
from keras_selfish.tasks.training import Batch, Lesson

_AXIS_FLIPS = 4


class PaperMapRecipe(MapRecipe):
    follows_earlier_labels = True
    primary_name = "transinet"

    def workload(self, split: Split) -> Workload:
        examples = len(self.example_rows(split))
        e2l = self.config.e2l.epochs * max(examples * len(self.splits), self.settings.e2l_epoch_samples)
        samples = self.config.train.epochs * len(self._items(split))
        return Workload(samples, examples, e2l, e2l / self.config.e2l.batch_size, 0, row_files=len(split.doubted))

    def targets(self, rows: np.ndarray, previous: Outcome | None) -> np.ndarray:
        targets = self.objects.given(rows)
        if previous is None:
            return targets
        # A window on a larger cutout keeps its given label.
        whole = [row_shape(previous.outputs, row)[:2] == targets.shape[1:3] for row in rows]
        if (in_doubt := np.isin(rows, previous.doubted) & whole).any():
            targets[in_doubt] = np.clip(previous.outputs[rows[in_doubt]], 0, 1)
        return targets

    def read_cubes(
        self, member: Member, primary: Predict, rows: np.ndarray, targets: np.ndarray, cubes: np.ndarray
    ) -> np.ndarray:
        return frames_as_channels(cubes)

    def build_e2l(self, input_shape: tuple[int, ...]) -> keras.Model:
        return transinet(input_shape, self.config.e2l.width, self.config.model.depth, self.objects.channels)

    def e2l_lesson(self, examples: Examples, inputs: Rows, chosen: np.ndarray) -> Lesson:
        def load(items: np.ndarray, rng: np.random.Generator) -> Batch:
            clean = self.objects.given(examples.rows[items])
            return jumble(inputs[items], clean, _AXIS_FLIPS, self.settings.shift, rng)

        return Lesson("gold cubes", epoch_items(chosen, self.settings.e2l_epoch_samples), load, self.config.e2l.epochs)

    def read_e2l(self, outputs: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        return self.loss_of_e2l.heat(outputs)

    def primary_lesson(self, split: Split, previous: Outcome | None) -> Lesson:
        def load(rows: np.ndarray, rng: np.random.Generator) -> Batch:
            return jumble(self.data.x[rows], self.targets(rows, previous), _AXIS_FLIPS, 0, rng)

        return Lesson("given labels", self._items(split), load, self.config.train.epochs)

    def _items(self, split: Split) -> np.ndarray:
        return epoch_items(
            np.union1d(np.setdiff1d(split.doubted, split.unseen), split.trusted), self.settings.epoch_samples
        )
