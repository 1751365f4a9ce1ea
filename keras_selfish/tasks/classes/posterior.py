"""The default recipe: start from gold, and keep each given label as evidence, weighed by an estimated noise matrix."""

from functools import cached_property
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_selfish.data.dataset import UNLABELLED
from keras_selfish.data.rows import ComputedRows, chunks
from keras_selfish.data.splits import Split, random_stream, spread_groups, train_rows
from keras_selfish.models.history_e2l import posterior_e2l
from keras_selfish.tasks.base import Member, Notes, Outcome, Predict
from keras_selfish.tasks.classes.augment import jitter
from keras_selfish.tasks.classes.estimates import BLANK, CLEAN, NOISED
from keras_selfish.tasks.classes.noise_model import (
    TINY,
    Labelled,
    draw_wrong_labels,
    fit_noise_matrix,
    forget,
    hard_row_allowance,
    likelihoods,
    matrix_behind_memory,
    measure_memory,
    temper,
)
from keras_selfish.tasks.classes.task import ClassTask, Variant, cross_entropy, repeat_to
from keras_selfish.tasks.training import Batch, Lesson, Trainer

_NOISED_VARIANTS = 3
_MATRIX_ROWS = 12_000
_PROBE_SHARE, _PROBE_ROWS = 0.1, 2000
_FIT_SHARE = 0.05  # the least share of a batch that trusted rows make up
_MAX_FIT_REPEATS = 8
_STAND_IN_ROWS = 20
_TRIAL_ROWS = 1000
_MIRROR_ROWS = 3000
_MIRROR_KEEPS = 0.9
_SHARPENING = 2.0
_ERROR_PER_EPOCH = 0.015
_CHUNK = 4096
_LOG_FLOOR = 1e-8
_E2L_PRIOR = 2.0
_KEPT_NOTES = ("came_trained", "hidden_matrix", "gold_only", "mirror")


class PosteriorClassTask(ClassTask):
    variants_per_row = 1 + _NOISED_VARIANTS

    def primary_loss(self, targets: Any, outputs: Any) -> Any:
        likelihood, own_belief = targets[:, 0], targets[:, 1]  # each (N, classes)
        return cross_entropy(own_belief, outputs) - tf.math.log(tf.reduce_sum(likelihood * outputs, axis=-1) + TINY)

    def train_primary(
        self, trainer: Trainer, split: Split, previous: Outcome | None, rng: np.random.Generator
    ) -> Notes:
        if previous is None:
            notes = self._start_from_gold(trainer, split, rng)
        else:
            earlier = next(m.notes for m in previous.members if np.array_equal(m.split.held, split.held))
            notes = {key: earlier[key] for key in _KEPT_NOTES if key in earlier}
            # A run stored without `doubt` trains through the matrix as it is.
            notes |= {"matrix": earlier["matrix"], "doubt": earlier.get("doubt", np.array(0.0))}
        trainer.fit(self._lesson_on_all(split, notes, previous))
        notes |= self._study_noise(trainer, split, rng)
        if not self.config.train.epochs:  # nothing has undone the memory
            notes["matrix"] = notes.get("hidden_matrix", notes["matrix"])
        return notes | self.note_variants(self._variants(split, notes["matrix"]))

    def primary_workload(self, split: Split) -> int:
        return max(super().primary_workload(split), self.settings.min_steps * self.config.train.batch_size)

    def extra_workload(self, split: Split) -> int:
        most = self.settings.max_epochs * (len(split.train) + len(split.fit))
        return max(0, most - self.primary_workload(split)) if self.config.train.epochs else 0

    def targets(self, rows: np.ndarray, previous: Outcome | None) -> np.ndarray:
        return self.one_hot(self.given[rows])

    def e2l_inputs(
        self, member: Member, primary: Predict, rows: np.ndarray, targets: np.ndarray, cubes: np.ndarray
    ) -> np.ndarray:
        logs, belief = np.log(cubes + _LOG_FLOOR), cubes[:, 0]  # (N, frames, classes), (N, classes)
        if member.notes["mirror"]:
            belief = (belief + primary(self.data.x[rows][:, :, ::-1])) / 2
        given = np.where(targets.any(axis=1), targets.argmax(axis=1), UNLABELLED)
        # E2L learns on rows that the primary has not seen, so the others must look like them.
        if memory := member.notes.get("memory"):
            belief = forget(belief, given, memory * (~self.data.gold[rows] & ~np.isin(rows, self._probe)))
        first = np.log(belief + _LOG_FLOOR)
        allowance = member.notes.get("allowance", 0.0) * ~self.data.gold[rows, None]  # gold is spoiled by class alone
        evidence = np.log(likelihoods(member.notes["matrix"], given) + allowance)
        changes = (logs[:, 1:] - logs[:, :1]).swapaxes(1, 2)
        return np.concatenate([np.stack([first, evidence, targets], axis=2), changes], axis=2).astype(np.float32)

    def build_e2l(self, input_shape: tuple[int, ...]) -> keras.Model:
        held = min(self.data.gold.sum(), self.config.gold.held_max or np.inf)
        return posterior_e2l(input_shape, self.config.e2l.width, penalty=float(_E2L_PRIOR / held))

    @cached_property
    def _probe(self) -> np.ndarray:
        """Doubted rows that the primary never trains on, so that its agreement with them is not memory."""
        rows = train_rows(self.data)
        places = spread_groups(self.data.groups[rows], np.zeros(len(rows)), random_stream(self.config.seed, "probe"))
        return rows[places <= max(places.min(), min(_PROBE_SHARE, _PROBE_ROWS / len(rows)))]

    def _start_from_gold(self, trainer: Trainer, split: Split, rng: np.random.Generator) -> Notes:
        came_trained = self.seems_trained(trainer)
        trial = random_stream(self.config.seed, "memory")
        tried = (self._labelled_sample(rows, _TRIAL_ROWS, trial) for rows in (split.train, split.fit))
        hidden = matrix_behind_memory(*(self._predicted(trainer, rows) for rows in tried))
        # Where gold cannot show a class, some rows that carry its label stand in.
        lacking = np.setdiff1d(np.arange(self.classes), self.given[split.fit])
        stand_ins = [rng.permutation(split.train[self.given[split.train] == c])[:_STAND_IN_ROWS] for c in lacking]
        rows = np.concatenate([split.fit, *stand_ins])

        def load(items: np.ndarray, draws: np.random.Generator) -> Batch:
            certain = self.one_hot(self.given[items])
            return self._augmented(items, False, draws), np.stack([certain, 0 * certain], axis=1)

        items = repeat_to(rows, self.settings.warm_up_steps * self.config.train.batch_size)
        trainer.fit(Lesson("gold alone", items, load, epochs=min(1, self.config.train.epochs)))
        sample = self._predicted(trainer, self._labelled_sample(split.train, _MATRIX_ROWS // 2, rng))
        matrix, power = fit_noise_matrix(sample, sample, self._predicted(trainer, rows[:0]))
        return {
            "came_trained": np.array(came_trained),
            "gold_only": trainer.predict(self.data.x, split.held).argmax(axis=1) == self.given[split.held],
            "matrix": matrix,
            "doubt": _doubt(sample[0], power),
            "mirror": np.array(self._mirroring_is_harmless(trainer, split, rng)),
        } | ({} if hidden is None else {"matrix": hidden, "hidden_matrix": hidden})

    def _lesson_on_all(self, split: Split, notes: Notes, previous: Outcome | None) -> Lesson:
        trusted = np.isin(self.given, self.protected)
        trusted[split.fit] = True
        # Too clean a matrix teaches the model the noise, which then confirms the matrix. So err the other way.
        matrix = (1 - notes["doubt"] / 2) * notes["matrix"] + notes["doubt"] / 2 / self.classes
        belief = np.zeros((len(self.data), self.classes), np.float16)
        if previous:
            for piece in chunks(split.train[~trusted[split.train]], _CHUNK):
                belief[piece] = self.settings.self_training * temper(previous.outputs[piece], _SHARPENING)

        def load(rows: np.ndarray, draws: np.random.Generator) -> Batch:
            given = self.given[rows]
            likelihood = np.where(trusted[rows, None], self.one_hot(given), likelihoods(matrix, given))
            return self._augmented(rows, bool(notes["mirror"]), draws), np.stack([likelihood, belief[rows]], axis=1)

        doubted, epochs = np.setdiff1d(split.train, self._probe), self._epochs(previous)
        share = max(_FIT_SHARE, 0.5 - np.diag(matrix).mean())  # labels that are mostly wrong teach little
        fit = repeat_to(split.fit, min(share * len(doubted), _MAX_FIT_REPEATS * len(split.fit)))
        least = self.settings.min_steps * self.config.train.batch_size / max(1, epochs)
        return Lesson("all rows", repeat_to(np.concatenate([doubted, fit]), least), load, epochs)

    def _epochs(self, previous: Outcome | None) -> int:
        """More, the more there is left to learn."""
        epochs = self.config.train.epochs
        if not previous or not epochs:
            return epochs
        error = 1 - previous.assessment.figures["primary_alone"]["value"]
        return max(epochs, min(self.settings.max_epochs, int(error / _ERROR_PER_EPOCH)))

    def _augmented(self, rows: np.ndarray, mirror: bool, rng: np.random.Generator) -> np.ndarray:
        x = self.data.x[rows]
        return jitter(x, mirror, rng) if self._augments else x

    @property
    def _augments(self) -> bool:
        shape = self.data.x.shape
        return self.settings.augment and len(shape) == 4 and min(shape[1:3]) >= 8

    def _labelled_sample(self, rows: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        return np.sort(rng.permutation(rows[self.given[rows] != UNLABELLED])[:count])

    def _predicted(self, trainer: Trainer, rows: np.ndarray) -> Labelled:
        return trainer.predict(self.data.x, rows) if len(rows) else np.empty((0, self.classes)), self.given[rows]

    def _study_noise(self, trainer: Trainer, split: Split, rng: np.random.Generator) -> Notes:
        probe = self._probe[self.given[self._probe] != UNLABELLED]
        sample = self._labelled_sample(np.setdiff1d(split.train, self._probe), _MATRIX_ROWS, rng)
        trained, unseen, gold = (self._predicted(trainer, rows) for rows in (sample, probe, split.held))
        memory = measure_memory(trained, unseen)
        matrix, power = fit_noise_matrix((forget(*trained, memory), trained[1]), unseen, gold)
        return {
            "matrix": matrix,
            "memory": np.array(memory),
            "allowance": np.array(hard_row_allowance(matrix, trained[0])),
            "doubt": _doubt(gold[0], power),
            "agreement": self.count_agreement(unseen[0].argmax(axis=1), probe),
        }

    def _mirroring_is_harmless(self, trainer: Trainer, split: Split, rng: np.random.Generator) -> bool:
        """Whether a model that never saw a mirrored image agrees with the labels of mirrored ones about as well."""
        rows = self._labelled_sample(split.train, _MIRROR_ROWS, rng)
        if not self._augments or not len(rows):
            return False
        mirrored = ComputedRows(self.data.x.shape, lambda chosen: self.data.x[chosen][:, :, ::-1])
        labels = self.one_hot(self.given[rows])
        plain, flipped = (np.sum(trainer.predict(x, rows) * (labels - labels.mean(0))) for x in (self.data.x, mirrored))
        return bool(flipped > _MIRROR_KEEPS * plain > 0)

    def _variants(self, split: Split, matrix: np.ndarray) -> list[Variant]:
        """Each held-out row with its clean label and with wrong ones, weighted as often as the noise gives them."""
        rows, truth = split.held, self.given[split.held]
        blank_share = np.mean(self.given[split.train] == UNLABELLED)
        stays = matrix[truth, truth]
        variants: list[Variant] = [(rows, truth, CLEAN, (1 - blank_share) * stays)]
        offsets = random_stream(self.config.seed, "wrong labels").random(len(rows))
        for draw in range(_NOISED_VARIANTS):
            wrong = draw_wrong_labels(matrix, truth, (draw + offsets) / _NOISED_VARIANTS)
            variants.append((rows, wrong, NOISED, (1 - blank_share) * (1 - stays) / _NOISED_VARIANTS))
        if blank_share:
            variants.append((rows, np.full(len(rows), UNLABELLED), BLANK, float(blank_share)))
        return variants


def _doubt(probabilities: np.ndarray, power: float) -> np.ndarray:
    """How often the model expects to be wrong."""
    return np.array(1 - temper(probabilities, power).max(axis=1).mean() if len(probabilities) else 0.0)
