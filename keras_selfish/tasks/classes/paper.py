"""The published recipe: train on the current labels, never on gold, and overwrite them in every super-epoch."""

from typing import Any

import keras
import numpy as np

from keras_selfish.data.splits import Split, random_stream
from keras_selfish.files import Arrays
from keras_selfish.labels.classes import UNLABELLED
from keras_selfish.labels.noise import symmetric
from keras_selfish.models.history_e2l import history_e2l
from keras_selfish.tasks.classes.decisions import most_likely
from keras_selfish.tasks.classes.estimates import BLANK, CLEAN, NOISED, TRAINING_ONLY
from keras_selfish.tasks.classes.notes import ClassNotes
from keras_selfish.tasks.classes.recipe import ClassRecipe, Variant, cross_entropy
from keras_selfish.tasks.networks import Predict
from keras_selfish.tasks.records import Member, Outcome
from keras_selfish.tasks.training import Batch, Lesson, Trainer

_FOLLOWED_ROWS = 1000
_AGREEMENT_ROWS = 10_000
_LOG_FLOOR = 1e-6


class PaperClassRecipe(ClassRecipe):
    notes_type = ClassNotes
    follows_earlier_labels = True

    def primary_loss(self, targets: Any, outputs: Any) -> Any:
        return cross_entropy(targets, outputs)

    def train_primary(
        self, trainer: Trainer, split: Split, previous: Outcome | None, rng: np.random.Generator
    ) -> ClassNotes:
        came_trained = previous.members[0].notes.came_trained if previous else self.seems_trained(trainer)
        trainer.fit(self._lesson(split, previous))
        sample = rng.permutation(split.doubted)[:_AGREEMENT_ROWS]
        return ClassNotes(
            **self._variants(split, previous, rng),
            agreement=self.count_agreement(trainer.predict(self.data.x, sample).argmax(axis=1), sample),
            came_trained=np.array(came_trained),
        )

    def trial_lesson(self, split: Split) -> Lesson:
        return self._lesson(split, None)

    def targets(self, rows: np.ndarray, previous: Outcome | None) -> np.ndarray:
        return self.one_hot(self._current_labels(rows, previous))

    def read_cubes(
        self, member: Member, primary: Predict, rows: np.ndarray, targets: np.ndarray, cubes: np.ndarray
    ) -> np.ndarray:
        logs = np.log(cubes + _LOG_FLOOR) / -np.log(_LOG_FLOOR)
        return np.concatenate([cubes, logs], axis=1).astype(np.float32)  # (N, 2 · frames, classes)

    def build_e2l(self, input_shape: tuple[int, ...]) -> keras.Model:
        return history_e2l(input_shape, self.config.e2l.width)

    def _lesson(self, split: Split, previous: Outcome | None) -> Lesson:
        labels = self.given.copy()
        labels[split.doubted] = self._current_labels(split.doubted, previous)

        def load(rows: np.ndarray, _: np.random.Generator) -> Batch:
            return self.data.x[rows], self.one_hot(labels[rows])

        return Lesson("noisy rows", np.union1d(split.doubted, split.trusted), load, self.config.train.epochs)

    def _current_labels(self, rows: np.ndarray, previous: Outcome | None) -> np.ndarray:
        given = self.given[rows]
        if previous is None:
            return given
        return np.where(np.isin(given, self.protected), given, most_likely(previous.outputs, rows))

    def _variants(self, split: Split, previous: Outcome | None, rng: np.random.Generator) -> Arrays:
        """E2L trains on clean and on fully noised gold. Estimates follow further labels through the loop."""
        truth = self.given[split.held_out]
        variants: list[Variant] = [
            (split.held_out, truth, TRAINING_ONLY, 1.0),
            (split.held_out, symmetric(truth, 1.0, self.classes, rng), TRAINING_ONLY, 1.0),
        ]
        fixed = random_stream(self.config.seed, "followed rows")
        rows = np.sort(fixed.permutation(split.held_out)[:_FOLLOWED_ROWS])
        variants += [(rows, self.given[rows], CLEAN, 0.0)]
        variants += [(rows, symmetric(self.given[rows], 1.0, self.classes, fixed), NOISED, 0.0)]
        if (self.given[split.doubted] == UNLABELLED).any():
            variants += [(rows, np.full(len(rows), UNLABELLED), BLANK, 0.0)]
        notes = self.as_columns(variants)
        notes["first_labels"] = notes["labels"].copy()
        if previous and previous.held_out:
            own = np.flatnonzero(np.isin(previous.held_out.examples.rows, split.held_out))
            followed = notes["start"] != TRAINING_ONLY
            notes["labels"][followed] = most_likely(previous.held_out.outputs, own[followed])
        return notes
