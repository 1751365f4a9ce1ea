"""The live models of a run. Each is built and traced once; super-epochs and folds only swap their values."""

import dataclasses
import math
from functools import cached_property
from pathlib import Path

import keras
import numpy as np

from keras_selfish import files
from keras_selfish.data.splits import Split, random_stream
from keras_selfish.evolve.evolver import Evolver
from keras_selfish.evolve.support import Support
from keras_selfish.models.muon import Muon
from keras_selfish.models.saving import load_model, load_weights, save_model
from keras_selfish.settings import Solver
from keras_selfish.tasks.base import Member, Task
from keras_selfish.tasks.training import Trainer, make_optimizer, pack, slots_of, unpack

_SLOTS = "slots.npz"
_SHARDS_IN_BUDGET = 8  # a shard is copied on its way through the evolver and E2L, and workers keep a few in flight


class Networks:
    def __init__(self, task: Task, own: keras.Model | Path | None) -> None:
        self.task = task
        self.config = task.config
        self._own = own
        self._e2l: Trainer | None = None

    @cached_property
    def primary(self) -> Trainer:
        keras.utils.set_random_seed(self.config.seed)
        own = load_model(self._own) if isinstance(self._own, Path) else self._own
        model, settings = self.task.build_primary(own), self.config.train
        if settings.optimizer == "muon" and _has_learnt(model):  # its large steps would wipe that out
            settings = dataclasses.replace(settings, optimizer="adamw")
        return Trainer(model, self.task.primary_loss, settings)

    @cached_property
    def evolver(self) -> Evolver:
        settings = self.config.evolve
        return Evolver(
            self.primary.model,
            self.task.evolution_loss,
            self._selfish_optimizer,
            steps=settings.steps,
            engine=settings.engine,
            last_layers=settings.last_layers or None,
            frame_stride=settings.frame_stride,
            dtype=settings.dtype,
            memory_mb=settings.memory_mb,
        )

    @cached_property
    def cube_shape(self) -> tuple[int, ...]:
        steps = self.config.support.steps + self.config.evolve.steps
        frames = 1 + math.ceil(steps / self.config.evolve.frame_stride)
        return (frames, *self.primary.predict(self.task.data.x, np.arange(1)).shape[1:])

    @cached_property
    def shard_rows(self) -> int:
        row_bytes = 4 * int(np.prod(self.cube_shape) + np.prod(self.task.data.x.shape[1:]))
        fitting = self.config.evolve.memory_mb * 2**20 // (_SHARDS_IN_BUDGET * row_bytes)
        return max(1, min(self.config.evolve.shard_rows, fitting))

    def e2l(self, input_shape: tuple[int, ...]) -> Trainer:
        if self._e2l is None:
            keras.utils.set_random_seed(self.config.seed + 1)
            self._e2l = Trainer(self.task.build_e2l(input_shape), self.task.e2l_loss, self.config.e2l)
        return self._e2l

    def save_primary(self, folder: Path) -> None:
        files.write_arrays(folder / _SLOTS, pack(slots_of(self.primary.optimizer)))
        save_model(self.primary.model, folder / "primary.keras")

    def load_primary(self, folder: Path) -> None:
        load_weights(self.primary.model, folder / "primary.keras")
        unpack(slots_of(self.primary.optimizer), files.read_arrays(folder / _SLOTS))

    def ready_evolver(self, member: Member) -> Evolver:
        """The evolver, set to go on from where the primary's training stands."""
        self._warm(self._selfish_optimizer)
        if self.config.support.steps:
            self._warm(self._support_optimizer)
            self.evolver.support = self._support(member.split)
        return self.evolver

    @cached_property
    def _selfish_optimizer(self) -> keras.optimizers.Optimizer:
        return self._built_optimizer(self.config.evolve)

    @cached_property
    def _support_optimizer(self) -> keras.optimizers.Optimizer:
        settings = self.config.support
        return self._built_optimizer(
            dataclasses.replace(settings, weight_decay=0.0) if settings.coupled_decay else settings
        )

    def _built_optimizer(self, solver: Solver) -> keras.optimizers.Optimizer:
        optimizer = make_optimizer(solver)
        optimizer.build(self.primary.model.trainable_variables)
        return optimizer

    def _warm(self, optimizer: keras.optimizers.Optimizer) -> None:
        """Take over the slots of training, where they mean the same. Otherwise they stay cold."""
        trained = self.primary.optimizer
        related = isinstance(optimizer, type(trained)) or isinstance(trained, type(optimizer))
        if related and not isinstance(trained, Muon) and len(optimizer.variables) == len(trained.variables):
            unpack(slots_of(optimizer), pack(slots_of(trained)))

    def _support(self, split: Split) -> Support:
        data, settings = self.task.data, self.config.support
        needed = settings.pool * settings.batch_size
        rng = random_stream(self.config.seed, "support")
        # Held-out gold serves only when it must; the evolver then keeps each row out of its own batch.
        fit_suffices = len(np.unique(data.groups[split.fit])) >= needed
        rows = np.sort(rng.permutation(split.fit if fit_suffices else np.union1d(split.fit, split.held))[: 4 * needed])
        return Support(
            data.x[rows],
            self.task.targets(rows, None),
            self._support_optimizer,
            steps=settings.steps,
            batch_size=settings.batch_size,
            pool=settings.pool,
            groups=data.groups[rows],
            l2=settings.weight_decay if settings.coupled_decay else 0.0,
            seed=self.config.seed,
        )


def _has_learnt(model: keras.Model) -> bool:
    """Biases and scales start as constants, so varied ones have been trained."""
    return any(len(w.shape) == 1 and len(np.unique(w.numpy())) > 2 for w in model.trainable_variables)
