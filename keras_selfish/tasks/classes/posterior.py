"""The default recipe: start from gold, and keep each given label as evidence, weighed by an estimated noise matrix."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_selfish.core.calibration import temper
from keras_selfish.core.frames import scale_of
from keras_selfish.core.readings import odds_for_keeping
from keras_selfish.data.rows import ComputedRows, Rows, chunks
from keras_selfish.data.splits import Split, doubted_rows, random_stream, spread_groups
from keras_selfish.labels.classes import UNLABELLED
from keras_selfish.models.history_e2l import posterior_e2l
from keras_selfish.tasks.classes.augment import jitter
from keras_selfish.tasks.classes.estimates import BLANK, CLEAN, NOISED, PAIRED
from keras_selfish.tasks.classes.gold_checks import GoldCheck, Sample, check_gold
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
)
from keras_selfish.tasks.classes.notes import PosteriorNotes
from keras_selfish.tasks.classes.recipe import ClassRecipe, Variant, cross_entropy, repeat_to
from keras_selfish.tasks.costs import Workload
from keras_selfish.tasks.networks import Predict
from keras_selfish.tasks.records import Examples, Job, Member, Outcome, State
from keras_selfish.tasks.training import Batch, Lesson, Trainer, pack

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
_MADE_UP_WEIGHT = 0.2  # of made-up noise, beside the real
_KEEPING = 40.0  # log odds that keep the given label


@dataclass(frozen=True)
class _Start:
    """What is known before the primary meets all rows. The fields are those of `PosteriorNotes`."""

    matrix: np.ndarray
    doubt: np.ndarray
    mirror: np.ndarray
    came_trained: np.ndarray
    gold_only: np.ndarray | None = None
    hidden_matrix: np.ndarray | None = None


class PosteriorRecipe(ClassRecipe):
    notes_type = PosteriorNotes
    variants_per_row = 1 + _NOISED_VARIANTS

    @cached_property
    def splits(self) -> list[Split]:
        rows = doubted_rows(self.data)
        places = spread_groups(self.data.groups[rows], np.zeros(len(rows)), random_stream(self.config.seed, "probe"))
        unseen = rows[places <= max(places.min(), min(_PROBE_SHARE, _PROBE_ROWS / len(rows)))]
        return [dataclasses.replace(split, unseen=unseen) for split in super().splits]

    def primary_loss(self, targets: Any, outputs: Any) -> Any:
        likelihood, own_belief = targets[:, 0], targets[:, 1]  # each (N, classes)
        return cross_entropy(own_belief, outputs) - tf.math.log(tf.reduce_sum(likelihood * outputs, axis=-1) + TINY)

    def train_primary(
        self, trainer: Trainer, split: Split, previous: Outcome | None, rng: np.random.Generator
    ) -> PosteriorNotes:
        if previous is None:
            start = self._start_from_gold(trainer, split, rng)
        else:
            earlier = self.member_of(previous, split).notes
            start = _Start(**{field.name: getattr(earlier, field.name) for field in dataclasses.fields(_Start)})
        trainer.fit(self._lesson_on_all(split, start, previous))
        return self._study_noise(trainer, split, start, rng)

    def trial_lesson(self, split: Split) -> Lesson:
        no = np.array(False)
        return self._lesson_on_all(split, _Start(np.eye(self.classes), np.array(0.5), no, no), None)

    def workload(self, split: Split) -> Workload:
        plain, batch, rows = (
            super().workload(split),
            self.config.train.batch_size,
            len(split.doubted) + len(split.trusted),
        )
        if not self.config.train.epochs:
            return plain
        samples = max(plain.samples, self.settings.min_steps * batch)
        return dataclasses.replace(
            plain,
            samples=samples + self.settings.warm_up_steps * batch // 2,  # only the first super-epoch warms up
            forwards=2,
            extra_samples=max(0, self.settings.max_epochs * rows - samples),
        )

    def targets(self, rows: np.ndarray, previous: Outcome | None) -> np.ndarray:
        return self.one_hot(self.given[rows])

    def read_cubes(
        self, member: Member[PosteriorNotes], primary: Predict, rows: np.ndarray, targets: np.ndarray, cubes: np.ndarray
    ) -> np.ndarray:
        logs, belief = np.log(cubes + _LOG_FLOOR), cubes[:, 0]  # (N, frames, classes), (N, classes)
        if member.notes.mirror:
            belief = (belief + primary(self.data.x[rows][:, :, ::-1])) / 2
        given = np.where(targets.any(axis=1), targets.argmax(axis=1), UNLABELLED)
        # E2L learns on rows that the primary has not seen, so the others must look like them.
        if memory := member.notes.memory:
            belief = forget(belief, given, memory * member.split.may_remember(rows))
        first = np.log(belief + _LOG_FLOOR)
        allowance = member.notes.allowance * ~self.data.gold[rows, None]  # gold is spoiled by class alone
        evidence = np.log(likelihoods(member.notes.matrix, given) + allowance) + member.notes.caution * targets
        changes = (logs[:, 1:] - logs[:, :1]).swapaxes(1, 2)
        return np.concatenate([np.stack([first, evidence, targets], axis=2), changes], axis=2).astype(np.float32)

    def build_e2l(self, input_shape: tuple[int, ...]) -> keras.Model:
        held = min(max(1, self.data.gold.sum()), self.config.gold.held_max or np.inf)
        return posterior_e2l(input_shape, self.config.e2l.width, penalty=float(_E2L_PRIOR / held))

    def train_e2l(self, members: list[Member], examples: Examples, inputs: Rows, chosen: np.ndarray, job: Job) -> State:
        if len(chosen):
            return super().train_e2l(members, examples, inputs, chosen, job)
        return pack(self.build_e2l(self._e2l_shape).weights).copy  # Bayes' rule, with no correction

    def save_e2l(self, e2l: State, input_shape: tuple[int, ...], folder: Path) -> None:
        super().save_e2l(e2l, input_shape or self._e2l_shape, folder)

    @property
    def _e2l_shape(self) -> tuple[int, ...]:
        return self.classes, 2 + self.cube_shape[0]

    def _support_draw(self, clean: np.ndarray) -> np.ndarray:
        """Without gold any labelled row has to serve, and E2L then passes over the support phase."""
        return super()._support_draw(clean if self.data.gold.any() else np.flatnonzero(self.given != UNLABELLED))

    def _start_from_gold(self, trainer: Trainer, split: Split, rng: np.random.Generator) -> _Start:
        came_trained = self.seems_trained(trainer)
        trial = random_stream(self.config.seed, "memory")
        tried = (self._labelled_sample(rows, _TRIAL_ROWS, trial) for rows in (split.doubted, split.trusted))
        hidden = matrix_behind_memory(*(self._predicted(trainer, rows) for rows in tried))
        # Where gold cannot show a class, some rows that carry its label stand in.
        lacking = np.setdiff1d(np.arange(self.classes), self.given[split.trusted])
        stand_ins = [rng.permutation(split.doubted[self.given[split.doubted] == c])[:_STAND_IN_ROWS] for c in lacking]
        rows = np.concatenate([split.trusted, *stand_ins])
        if not (has_gold := self.data.gold.any()):  # early in training, a network learns the rule and not the noise
            count = self.settings.warm_up_steps * self.config.train.batch_size * 2
            rows = np.union1d(rows, self._labelled_sample(np.setdiff1d(split.doubted, split.unseen), count, rng))

        def load(items: np.ndarray, draws: np.random.Generator) -> Batch:
            certain = self.one_hot(self.given[items])
            return self._augmented(items, False, draws), np.stack([certain, 0 * certain], axis=1)

        items = repeat_to(rows, self.settings.warm_up_steps * self.config.train.batch_size)
        trainer.fit(
            Lesson("gold alone" if has_gold else "given labels", items, load, epochs=min(1, self.config.train.epochs))
        )
        sample = self._predicted(trainer, self._labelled_sample(split.doubted, _MATRIX_ROWS // 2, rng))
        matrix, power = fit_noise_matrix(sample, sample, self._predicted(trainer, rows[:0]))
        return _Start(
            came_trained=np.array(came_trained),
            gold_only=self._predicted(trainer, split.held_out)[0].argmax(axis=1) == self.given[split.held_out],
            matrix=matrix if hidden is None else hidden,
            doubt=_doubt(sample[0], power),
            mirror=np.array(self._mirroring_is_harmless(trainer, split, rng)),
            hidden_matrix=hidden,
        )

    def _lesson_on_all(self, split: Split, start: _Start, previous: Outcome | None) -> Lesson:
        trusted = np.isin(self.given, self.protected)
        trusted[split.trusted] = True
        # Too clean a matrix teaches the model the noise, which then confirms the matrix. So err the other way.
        matrix = (1 - start.doubt / 2) * start.matrix + start.doubt / 2 / self.classes
        belief = np.zeros((len(self.data), self.classes), np.float16)
        if previous:
            for piece in chunks(split.doubted[~trusted[split.doubted]], _CHUNK):
                belief[piece] = self.settings.self_training * temper(previous.outputs[piece], _SHARPENING)

        def load(rows: np.ndarray, draws: np.random.Generator) -> Batch:
            given = self.given[rows]
            likelihood = np.where(trusted[rows, None], self.one_hot(given), likelihoods(matrix, given))
            return self._augmented(rows, bool(start.mirror), draws), np.stack([likelihood, belief[rows]], axis=1)

        doubted, epochs = np.setdiff1d(split.doubted, split.unseen), self._epochs(previous)
        share = max(_FIT_SHARE, 0.5 - np.diag(matrix).mean())  # labels that are mostly wrong teach little
        fit = repeat_to(split.trusted, min(share * len(doubted), _MAX_FIT_REPEATS * len(split.trusted)))
        least = self.settings.min_steps * self.config.train.batch_size / max(1, epochs)
        return Lesson("all rows", repeat_to(np.concatenate([doubted, fit]), least), load, epochs)

    def _epochs(self, previous: Outcome | None) -> int:
        """More, the more there is left to learn."""
        epochs = self.config.train.epochs
        if not previous or not epochs:
            return epochs
        alone = previous.assessment.figures.get("primary_alone")
        error = 1 - alone["value"] if alone else float(previous.members[0].notes.doubt)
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

    def _study_noise(self, trainer: Trainer, split: Split, start: _Start, rng: np.random.Generator) -> PosteriorNotes:
        probe = split.unseen[self.given[split.unseen] != UNLABELLED]
        sample = self._labelled_sample(np.setdiff1d(split.doubted, split.unseen), _MATRIX_ROWS, rng)
        trained, unseen, gold = (self._predicted(trainer, rows) for rows in (sample, probe, split.held_out))
        memory = measure_memory(trained, unseen)
        forgotten = forget(*trained, memory), trained[1]
        matrix, power = fit_noise_matrix(forgotten, unseen, gold)
        allowance = hard_row_allowance(matrix, trained[0])
        if not self.config.train.epochs and start.hidden_matrix is not None:  # nothing has undone the memory
            matrix = start.hidden_matrix
        old = self.data.labels.unchecked(self.data.gold)[split.held_out]
        corrected = np.sum((old != UNLABELLED) & (old != gold[1]))
        check = self._check_gold(split, Sample(gold[0], old), probe, Sample(*unseen), int(corrected))
        untrained = not self.config.train.epochs and not self.resources.model
        return PosteriorNotes(
            **vars(
                dataclasses.replace(start, matrix=matrix, doubt=_doubt((gold if len(gold[1]) else unseen)[0], power))
            ),
            **self.as_columns(self._variants(split, matrix, old if check.paired else old[:0])),
            memory=np.array(memory),
            allowance=np.array(0.0 if check.paired else allowance),  # pairs show E2L those errors themselves
            caution=np.array(_KEEPING if untrained else 0.0 if len(gold[1]) else _caution(unseen, forgotten, matrix)),
            untrained=np.array(untrained),
            unfair_gold=np.array(not check.fair),
            gold_warning=np.array(check.warning) if check.warning else None,
            agreement=self.count_agreement(unseen[0].argmax(axis=1), probe),
        )

    def _check_gold(self, split: Split, gold: Sample, probe: np.ndarray, others: Sample, corrected: int) -> GoldCheck:
        def one_per_object(sample: Sample, rows: np.ndarray) -> Sample:
            first = np.unique(self.data.groups[rows], return_index=True)[1]
            return Sample(sample.scores[first], sample.given[first])

        return check_gold(one_per_object(gold, split.held_out), one_per_object(others, probe), corrected)

    def _mirroring_is_harmless(self, trainer: Trainer, split: Split, rng: np.random.Generator) -> bool:
        """Whether a model that never saw a mirrored image agrees with the labels of mirrored ones about as well."""
        rows = self._labelled_sample(split.doubted, _MIRROR_ROWS, rng)
        if not self._augments or not len(rows):
            return False
        mirrored = ComputedRows(self.data.x.shape, lambda chosen: self.data.x[chosen][:, :, ::-1])
        labels = self.one_hot(self.given[rows])
        plain, flipped = (np.sum(trainer.predict(x, rows) * (labels - labels.mean(0))) for x in (self.data.x, mirrored))
        return bool(flipped > _MIRROR_KEEPS * plain > 0)

    def _variants(self, split: Split, matrix: np.ndarray, old: np.ndarray) -> list[Variant]:
        """Each held-out row with its clean label and with wrong ones, weighted as often as the noise gives them.

        `old` holds the labels that those rows really had, or nothing.
        """
        rows, truth = split.held_out, self.given[split.held_out]
        blank_share = np.mean(self.given[split.doubted] == UNLABELLED)
        stays = matrix[truth, truth]
        variants: list[Variant] = [(rows, truth, CLEAN, (1 - blank_share) * stays)]
        offsets = random_stream(self.config.seed, "wrong labels").random(len(rows))
        for draw in range(_NOISED_VARIANTS):
            wrong = draw_wrong_labels(matrix, truth, (draw + offsets) / _NOISED_VARIANTS)
            variants.append((rows, wrong, NOISED, (1 - blank_share) * (1 - stays) / _NOISED_VARIANTS))
        if (pairs := np.flatnonzero(old != UNLABELLED)).size:
            made_up = max(_MADE_UP_WEIGHT, 1 - len(pairs) / len(rows))
            variants = [(*variant[:3], variant[3] * made_up) for variant in variants]
            variants.append((rows[pairs], old[pairs], PAIRED, float(1 - blank_share)))
        if blank_share:
            variants.append((rows, np.full(len(rows), UNLABELLED), BLANK, float(blank_share)))
        return variants


def _caution(unseen: Labelled, forgotten: Labelled, matrix: np.ndarray) -> np.ndarray:
    """Without gold, the same guard as on features against taking the model's own errors for noise."""
    probabilities, given = (np.concatenate(parts)[:_PROBE_ROWS] for parts in zip(unseen, forgotten, strict=True))
    if not len(given):
        return np.array(_KEEPING)
    logs = np.log(probabilities + _LOG_FLOOR)
    logs -= logs.mean(axis=1, keepdims=True)
    return odds_for_keeping(logs / scale_of(logs), given, 1 - np.diag(matrix).mean())


def _doubt(probabilities: np.ndarray, power: float) -> np.ndarray:
    """How often the model expects to be wrong."""
    return np.array(1 - temper(probabilities, power).max(axis=1).mean() if len(probabilities) else 0.0)
