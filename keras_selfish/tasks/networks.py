"""Recipes whose primary and E2L are Keras networks, trained and evolved by gradient steps."""

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import keras
import numpy as np

from keras_selfish import files
from keras_selfish.data.rows import Rows
from keras_selfish.data.scaling import scaling_of
from keras_selfish.data.sizes import resized
from keras_selfish.data.splits import Split, random_stream
from keras_selfish.evolve.workers import open_workers
from keras_selfish.files import Arrays
from keras_selfish.models.saving import load_model, load_weights, open_given, save_model
from keras_selfish.tasks import costs
from keras_selfish.tasks.live import LiveE2L, LivePrimary
from keras_selfish.tasks.recipe import Recipe, Shard
from keras_selfish.tasks.records import Cost, Examples, Job, Member, Notes, Outcome, State
from keras_selfish.tasks.training import Lesson, Loss, Trainer, pack, slots_of

Predict = Callable[[np.ndarray], np.ndarray]
_PRIMARY, _E2L, _SLOTS, _SUPPORT = "primary.keras", "e2l.keras", "slots.npz", "support.npz"
_SUPPORT_CHOICE = 4  # rows for each place in the support batches, since copies and objects stay together


class NetworkRecipe(Recipe):
    @abstractmethod
    def build_primary(self, own: keras.Model | None) -> keras.Model:
        """The default primary model, or the user's `own` after checking that it fits the data."""

    @abstractmethod
    def primary_loss(self, targets: Any, outputs: Any) -> Any: ...

    @abstractmethod
    def train_primary(
        self, trainer: Trainer, split: Split, previous: Outcome | None, rng: np.random.Generator
    ) -> Notes:
        """Give `trainer` its lessons. It holds the last super-epoch's weights, unless `train.restart` is set."""

    @property
    @abstractmethod
    def evolution_loss(self) -> Loss:
        """It is sent to workers, so it must not hold the recipe or its data, as a method would."""

    @abstractmethod
    def read_cubes(
        self, member: Member, primary: Predict, rows: np.ndarray, targets: np.ndarray, cubes: np.ndarray
    ) -> np.ndarray:
        """`e2l_inputs`, with the member's own model at hand."""

    @abstractmethod
    def build_e2l(self, input_shape: tuple[int, ...]) -> keras.Model: ...

    @abstractmethod
    def e2l_loss(self, targets: Any, outputs: Any) -> Any: ...

    @abstractmethod
    def e2l_lesson(self, examples: Examples, inputs: Rows, chosen: np.ndarray) -> Lesson: ...

    def read_e2l(self, outputs: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        return outputs

    @abstractmethod
    def workload(self, split: Split) -> costs.Workload: ...

    @abstractmethod
    def trial_lesson(self, split: Split) -> Lesson:
        """Batches like those of `train_primary`, to time."""

    @property
    def primary(self) -> LivePrimary:
        def build() -> LivePrimary:
            keras.utils.set_random_seed(self.config.seed)
            own = open_given(self.resources.model) if self.resources.model else None
            return LivePrimary(self.build_primary(own), self.primary_loss, self.evolution_loss, self.config)

        return self.resources.keep(("primary", self.data.x.shape[1:]), build)

    def e2l(self, input_shape: tuple[int, ...]) -> LiveE2L:
        def build() -> LiveE2L:
            keras.utils.set_random_seed(self.config.seed + 1)
            return LiveE2L(Trainer(self.build_e2l(input_shape), self.e2l_loss, self.config.e2l))

        return self.resources.keep(("e2l", input_shape), build)

    def train(self, split: Split, previous: Outcome | None, job: Job, rng: np.random.Generator) -> Notes:
        goes_on = previous and not self.config.train.restart
        trainer = self.primary.begin(job, self.member_of(previous, split).state if previous and goes_on else None)
        notes = self.train_primary(trainer, split, previous, rng)
        # Only a recipe that holds out all of its gold, as the paper's does, has nothing else to offer.
        clean = split.trusted if self.data.gold[split.trusted].any() else np.union1d(split.trusted, split.held_out)
        files.write_arrays(job.folder / _SUPPORT, {"rows": self._support_draw(clean)})
        files.write_arrays(job.folder / _SLOTS, pack(slots_of(trainer.optimizer)))
        save_model(trainer.model, job.folder / _PRIMARY, scaling_of(self.data.x))
        return notes

    @staticmethod
    def member_of(outcome: Outcome, split: Split) -> Member:
        return next(member for member in outcome.members if np.array_equal(member.split.held_out, split.held_out))

    def open_primary(self, split: Split, folder: Path) -> State:
        def read() -> Arrays:
            load_weights(self.primary.borrow(), folder / _PRIMARY)
            stored = (folder / _SUPPORT).exists()
            rows = files.read_arrays(folder / _SUPPORT)["rows"] if stored else self._format_1_support(split)
            return self.primary.state(files.read_arrays(folder / _SLOTS), self.support_rows(rows))

        return read

    def support_rows(self, rows: np.ndarray) -> Arrays:
        if not self.config.support.steps:
            return {}
        return {"x": self.data.x[rows], "y": self.targets(rows, None), "groups": self.data.groups[rows]}

    def evolve(self, member: Member, shards: Iterable[Shard]) -> Iterator[np.ndarray]:
        data, resources = self.data, self.resources
        self.primary.hold(member.state)
        evolver = self.primary.ready_evolver(self._at_own_size)
        # Actors hold one model. The first size to ask is the common one, and rarer sizes evolve here.
        shape, workers = resources.keep(
            "workers",
            lambda: (
                data.x.shape[1:],
                resources.enter_context(open_workers(evolver, resources.workers, resources.ray_address)),
            ),
        )
        work = ((data.x[rows], targets, data.groups[rows]) for rows, targets in shards)
        return workers.map(work) if shape == data.x.shape[1:] else (evolver.evolve(*shard) for shard in work)

    @property
    def cube_shape(self) -> tuple[int, ...]:
        def find() -> tuple[int, ...]:
            steps = self.config.support.steps + self.config.evolve.steps
            frames = 1 + math.ceil(steps / self.config.evolve.frame_stride)
            return (frames, *self.primary.trainer.predict(self.data.x, np.arange(1)).shape[1:])

        return self.resources.keep(("cube", self.data.x.shape[1:]), find)

    def e2l_inputs(self, member: Member, rows: np.ndarray, targets: np.ndarray, cubes: np.ndarray) -> np.ndarray:
        return self.read_cubes(member, self.primary.hold(member.state).predict, rows, targets, cubes)

    def train_e2l(self, members: list[Member], examples: Examples, inputs: Rows, chosen: np.ndarray, job: Job) -> State:
        return self.e2l(inputs.shape[1:]).fit(job, self.e2l_lesson(examples, inputs, chosen))

    def save_e2l(self, e2l: State, input_shape: tuple[int, ...], folder: Path) -> None:
        save_model(self.e2l(input_shape).hold(e2l).model, folder / _E2L)

    def open_e2l(self, folder: Path) -> State:
        return lambda: pack(load_model(folder / _E2L).weights)

    def apply_e2l(self, e2l: State, inputs: np.ndarray) -> np.ndarray:
        return self.read_e2l(self.e2l(inputs.shape[1:]).hold(e2l).predict(inputs), inputs)

    def primary_model(self, member: Member) -> keras.Model:
        return self.primary.hold(member.state).model

    def cost(self) -> Cost:
        split = self.splits[0]
        costs.check_memory(self.primary.trainer.model)
        trainer = self.primary.begin(None, None)
        blank = {name: np.zeros_like(value) for name, value in pack(slots_of(trainer.optimizer)).items()}
        support = self.support_rows(self._support_draw(np.union1d(split.trusted, split.held_out)))
        untrained = self.primary.state(blank, support).copy
        training = costs.time_training(trainer, self.trial_lesson(split))
        self.primary.hold(untrained)
        evolver, data = self.primary.ready_evolver(self._at_own_size), self.data
        speeds = dataclasses.replace(
            training,
            forward=costs.seconds_per_row(lambda rows: trainer.predict(data.x, rows), split.doubted[:1024]),
            evolution=costs.seconds_per_row(
                lambda rows: evolver.evolve(data.x[rows], self.targets(rows, None), data.groups[rows]),
                split.doubted[: self.shard_rows],
            ),
        )
        return costs.add_up(self, [self.workload(one) for one in self.splits], speeds, trainer.model)

    def _at_own_size(self, values: np.ndarray) -> np.ndarray:
        """Support rows come at their run's common size."""
        shape = self.data.x.shape
        return resized(values, shape[1:3]) if self.data.channels and values.shape[1:3] != shape[1:3] else values

    def _support_draw(self, clean: np.ndarray) -> np.ndarray:
        places = self.config.support.pool * self.config.support.batch_size
        return np.sort(random_stream(self.config.seed, "support").permutation(clean)[: _SUPPORT_CHOICE * places])

    def _format_1_support(self, split: Split) -> np.ndarray:
        """Its E2L learnt from cubes that were made with these rows, so they must stay."""
        few = (
            len(np.unique(self.data.groups[split.trusted])) < self.config.support.pool * self.config.support.batch_size
        )
        return self._support_draw(np.union1d(split.trusted, split.held_out) if few else split.trusted)
