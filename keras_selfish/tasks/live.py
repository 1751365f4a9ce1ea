"""Models that are built and traced once. Super-epochs, folds and new rows only swap their values."""

import dataclasses
from collections.abc import Callable
from functools import cached_property

import keras
import numpy as np

from keras_selfish.evolve.evolver import Evolver
from keras_selfish.evolve.support import Support
from keras_selfish.files import Arrays, nest, within
from keras_selfish.models.given import has_learnt
from keras_selfish.models.muon import Muon
from keras_selfish.settings import Config, Solver
from keras_selfish.tasks.records import Job, State
from keras_selfish.tasks.training import Lesson, Loss, Trainer, make_optimizer, pack, slots_of, unpack


class LivePrimary:
    def __init__(self, model: keras.Model, loss: Loss, evolution_loss: Loss, config: Config) -> None:
        settings = config.train
        if settings.optimizer == "muon" and has_learnt(model):  # its large steps would wipe that out
            settings = dataclasses.replace(settings, optimizer="adamw")
        self.trainer = Trainer(model, loss, settings)
        self._evolution_loss, self._config = evolution_loss, config
        self._held: State | None = None
        self._support: Arrays = {}

    def begin(self, job: Job | None, start: State | None) -> Trainer:
        """The trainer, at the first weights or at `start`."""
        values = start() if start else None
        self.trainer.begin(job.folder if job else None, job.title if job else "", *(job.key if job else ()))
        if values:
            self._assign(values)
        self._held = None
        return self.trainer

    def borrow(self) -> keras.Model:
        """The model, for a caller that changes its weights."""
        self._held = None
        return self.trainer.model

    def state(self, slots: Arrays, support: Arrays) -> Arrays:
        return nest("weights", pack(self.trainer.model.weights)) | nest("slots", slots) | nest("support", support)

    def hold(self, state: State) -> Trainer:
        if self._held is not state:
            self._assign(state())
            self._held = state
        return self.trainer

    def ready_evolver(self, fit_rows: Callable[[np.ndarray], np.ndarray]) -> Evolver:
        """The evolver, set to go on from where the held primary's training stands."""
        settings = self._config.support
        self._warm(self._selfish_optimizer)
        if settings.steps:
            self._warm(self._support_optimizer)
            self.evolver.support = Support(
                fit_rows(self._support["x"]),
                fit_rows(self._support["y"]),
                self._support_optimizer,
                steps=settings.steps,
                batch_size=settings.batch_size,
                pool=settings.pool,
                groups=self._support["groups"],
                l2=settings.weight_decay if settings.coupled_decay else 0.0,
                seed=self._config.seed,
            )
        return self.evolver

    @cached_property
    def evolver(self) -> Evolver:
        settings = self._config.evolve
        return Evolver(
            self.trainer.model,
            self._evolution_loss,
            self._selfish_optimizer,
            steps=settings.steps,
            engine=settings.engine,
            last_layers=settings.last_layers or None,
            frame_stride=settings.frame_stride,
            dtype=settings.dtype,
            memory_mb=settings.memory_mb,
        )

    def _assign(self, values: Arrays) -> None:
        unpack(self.trainer.model.weights, within("weights", values))
        unpack(slots_of(self.trainer.optimizer), within("slots", values))
        self._support = within("support", values)

    @cached_property
    def _selfish_optimizer(self) -> keras.optimizers.Optimizer:
        return self._built_optimizer(self._config.evolve)

    @cached_property
    def _support_optimizer(self) -> keras.optimizers.Optimizer:
        settings = self._config.support
        return self._built_optimizer(
            dataclasses.replace(settings, weight_decay=0.0) if settings.coupled_decay else settings
        )

    def _built_optimizer(self, solver: Solver) -> keras.optimizers.Optimizer:
        optimizer = make_optimizer(solver)
        optimizer.build(self.trainer.model.trainable_variables)
        return optimizer

    def _warm(self, optimizer: keras.optimizers.Optimizer) -> None:
        """Take over the slots of training, where they mean the same. Otherwise they stay cold."""
        trained = self.trainer.optimizer
        related = isinstance(optimizer, type(trained)) or isinstance(trained, type(optimizer))
        if related and not isinstance(trained, Muon) and len(optimizer.variables) == len(trained.variables):
            unpack(slots_of(optimizer), pack(slots_of(trained)))


class LiveE2L:
    def __init__(self, trainer: Trainer) -> None:
        self._trainer = trainer
        self._held: State | None = None

    def untrained(self) -> State:
        self._trainer.begin(None, "")
        self._held = state = pack(self._trainer.model.weights).copy
        return state

    def fit(self, job: Job, lesson: Lesson) -> State:
        self._held = None
        self._trainer.begin(job.folder, job.title, *job.key)
        self._trainer.fit(lesson)
        self._held = state = pack(self._trainer.model.weights).copy
        return state

    def hold(self, state: State) -> Trainer:
        if self._held is not state:
            unpack(self._trainer.model.weights, state())
            self._held = state
        return self._trainer
