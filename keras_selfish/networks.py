"""The live models of a run. Each is built and traced once; super-epochs and folds only swap their values."""

import dataclasses
import importlib
import math
import pkgutil
import warnings
from functools import cached_property
from pathlib import Path

import keras
import numpy as np

from keras_selfish import files, models
from keras_selfish.data.splits import Split
from keras_selfish.errors import InputError
from keras_selfish.evolve.evolver import Evolver
from keras_selfish.evolve.support import Support
from keras_selfish.muon import Muon
from keras_selfish.settings import Solver
from keras_selfish.tasks.base import Member, Task
from keras_selfish.training import Trainer, make_optimizer, pack, random_stream, slots_of, unpack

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


def load_model(path: str | Path) -> keras.Model:
    """Open a user's `.keras` file in safe mode, which runs no code from it."""
    for module in pkgutil.iter_modules(models.__path__):
        importlib.import_module(f"{models.__name__}.{module.name}")  # registers our layers
    try:
        return keras.saving.load_model(path, compile=False, safe_mode=True)
    except Exception as error:  # Keras raises many kinds for a file that it cannot read
        cause = str(error).strip().splitlines()[-1][:300] if str(error).strip() else type(error).__name__
        raise InputError(
            f"The model {Path(path).name} cannot be opened in Keras's safe mode: {cause} "
            "A model with Lambda or custom layers can be passed to keras_selfish.relabel(model=...) instead."
        ) from None


def save_model(model: keras.Model, path: Path) -> None:
    with warnings.catch_warnings(action="ignore"):  # about a user's layers, whose config we never read back
        try:
            with files.atomic(path) as scratch:
                model.save(scratch)
        except (NotImplementedError, TypeError):  # a subclassed model with no config
            with files.atomic(path.with_suffix(".weights.h5")) as scratch:
                model.save_weights(scratch)


def load_weights(model: keras.Model, path: Path) -> None:
    try:
        with warnings.catch_warnings(action="ignore"):
            model.load_weights(path if path.exists() else path.with_suffix(".weights.h5"))
    except Exception as error:  # as in load_model
        raise InputError(
            f"{path} does not hold this run's model ({type(error).__name__}). Delete its folder, and it is made again."
        ) from None
