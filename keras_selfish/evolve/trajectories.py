"""The weights along the support phase. They do not depend on the selfish sample, so all samples share them."""

import hashlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from keras_selfish.evolve.engine import Engine
from keras_selfish.evolve.faults import check_support
from keras_selfish.evolve.learner import Learner
from keras_selfish.evolve.optimizers import settings
from keras_selfish.evolve.stepper import Stepper
from keras_selfish.evolve.support import Support
from keras_selfish.models.onednn import on_best_kernels


class Trajectories:
    """Walks support batches, and remembers as many walks as fit in `budget` bytes until their start changes."""

    def __init__(self, learner: Learner, engine: Engine, budget: int) -> None:
        self._learner, self._engine, self._budget = learner, engine, budget
        self._settings: object = None
        self._start: object = None
        self._stored: dict[int, list[tuple[int, Any]]] = {}

    def begin(self, support: Support, stops: Sequence[int]) -> None:
        """Start later walks from the present weights and slots, pausing after the numbers of steps in `stops`."""
        batches = [(self._learner.as_input(x), y) for x, y in support.batches]
        shapes = [tf.TensorSpec((None, *part.shape[1:]), part.dtype) for part in batches[0]]
        traced = settings(support.optimizer, self._learner), shapes
        if traced != self._settings:
            self._stepper = Stepper(self._learner, support.optimizer)
            # No XLA: on a whole batch it is slower than TensorFlow's own kernels.
            self._step = on_best_kernels(
                tf.function(self._stepper.step).get_concrete_function(*shapes, tf.TensorSpec(()))
            )
            self._settings = traced
        self._batches, self._l2, self._stops = batches, tf.constant(support.l2), tuple(stops)
        self._slots = self._stepper.slots_of(support.optimizer)
        values = [
            *self._learner.model.weights,
            *self._slots,
            *(part for batch in batches[: support.pool] for part in batch),
        ]
        start = traced, support.l2, self._stops, _fingerprint(values)
        if start != self._start:
            self._start, self._stored = start, {}
        for spare in [batch for batch in self._stored if batch >= support.pool]:  # their numbers differ between calls
            del self._stored[spare]

    def walk(self, batch: int) -> Iterator[tuple[int, Any]]:
        """Yield each stop with the weights there, packed for the engine."""
        if batch in self._stored:
            yield from self._stored[batch]
            return
        self._stepper.reset([tf.convert_to_tensor(variable) for variable in self._learner.variables], self._slots)
        kept = []
        for step in range(1, self._stops[-1] + 1):
            if len(self._batches[batch][0]):
                self._step(*map(tf.constant, self._batches[batch]), self._l2)
            if step == self._stops[-1]:
                check_support(self._stepper.current(), step)
            if step in self._stops:
                weights = self._engine.pack(self._stepper.current())
                if (len(self._stored) + 1) * len(self._stops) * _size(weights) <= self._budget:
                    kept.append((step, weights))
                yield step, weights
        if kept:
            self._stored[batch] = kept


def _size(weights: Any) -> int:
    return sum(tensor.shape.num_elements() * tensor.dtype.size for tensor in tf.nest.flatten(weights))


def _fingerprint(values: Sequence[Any]) -> bytes:
    digest = hashlib.sha256()
    for value in values:
        digest.update(np.ascontiguousarray(value).tobytes())
    return digest.digest()
