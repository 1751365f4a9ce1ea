"""The published recipe: train on the current labels, never on gold, and overwrite them in every super-epoch."""

from typing import Any

import keras
import numpy as np

from keras_selfish.data.dataset import UNLABELLED
from keras_selfish.data.splits import Split, random_stream
from keras_selfish.labels.noise import symmetric
from keras_selfish.models.history_e2l import history_e2l
from keras_selfish.tasks.base import Member, Notes, Outcome, Predict
from keras_selfish.tasks.classes.decisions import most_likely
from keras_selfish.tasks.classes.estimates import BLANK, CLEAN, NOISED, TRAINING_ONLY
from keras_selfish.tasks.classes.task import ClassTask, Variant, cross_entropy
from keras_selfish.tasks.training import Batch, Lesson, Trainer

_FOLLOWED_ROWS = 1000
_AGREEMENT_ROWS = 10_000
_LOG_FLOOR = 1e-6


class PaperClassTask(ClassTask):
    def primary_loss(self, targets: Any, outputs: Any) -> Any:
        return cross_entropy(targets, outputs)

    def train_primary(
        self, trainer: Trainer, split: Split, previous: Outcome | None, rng: np.random.Generator
    ) -> Notes:
        came_trained = previous.members[0].notes["came_trained"] if previous else self.seems_trained(trainer)
        labels = self.given.copy()
        labels[split.train] = self._current_labels(split.train, previous)

        def load(rows: np.ndarray, _: np.random.Generator) -> Batch:
            return self.data.x[rows], self.one_hot(labels[rows])

        trainer.fit(Lesson("noisy rows", np.union1d(split.train, split.fit), load, self.config.train.epochs))
        sample = rng.permutation(split.train)[:_AGREEMENT_ROWS]
        return {
            **self._variants(split, previous, rng),
            "agreement": self.count_agreement(trainer.predict(self.data.x, sample).argmax(axis=1), sample),
            "came_trained": np.array(came_trained),
        }

    def targets(self, rows: np.ndarray, previous: Outcome | None) -> np.ndarray:
        return self.one_hot(self._current_labels(rows, previous))

    def e2l_inputs(
        self, member: Member, primary: Predict, rows: np.ndarray, targets: np.ndarray, cubes: np.ndarray
    ) -> np.ndarray:
        logs = np.log(cubes + _LOG_FLOOR) / -np.log(_LOG_FLOOR)
        return np.concatenate([cubes, logs], axis=1).astype(np.float32)  # (N, 2 · frames, classes)

    def build_e2l(self, input_shape: tuple[int, ...]) -> keras.Model:
        return history_e2l(input_shape, self.config.e2l.width)

    def _current_labels(self, rows: np.ndarray, previous: Outcome | None) -> np.ndarray:
        given = self.given[rows]
        if previous is None:
            return given
        return np.where(np.isin(given, self.protected), given, most_likely(previous.outputs, rows))

    def _variants(self, split: Split, previous: Outcome | None, rng: np.random.Generator) -> Notes:
        """E2L trains on clean and on fully noised gold. Estimates follow further labels through the loop."""
        truth = self.given[split.held]
        variants: list[Variant] = [
            (split.held, truth, TRAINING_ONLY, 1.0),
            (split.held, symmetric(truth, 1.0, self.classes, rng), TRAINING_ONLY, 1.0),
        ]
        fixed = random_stream(self.config.seed, "followed rows")
        rows = np.sort(fixed.permutation(split.held)[:_FOLLOWED_ROWS])
        variants += [(rows, self.given[rows], CLEAN, 0.0)]
        variants += [(rows, symmetric(self.given[rows], 1.0, self.classes, fixed), NOISED, 0.0)]
        if (self.given[split.train] == UNLABELLED).any():
            variants += [(rows, np.full(len(rows), UNLABELLED), BLANK, 0.0)]
        notes = self.note_variants(variants)
        notes["first_labels"] = notes["labels"].copy()
        if previous:
            own = np.flatnonzero(np.isin(previous.held_out.examples.rows, split.held))
            followed = notes["start"] != TRAINING_ONLY
            notes["labels"][followed] = most_likely(previous.held_out.outputs, own[followed])
        return notes
