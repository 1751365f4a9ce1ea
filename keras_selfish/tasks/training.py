"""Batch training that is traced once and resumes from its last finished epoch."""

import math
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_selfish import backend, console, files
from keras_selfish.data.rows import Rows, chunks
from keras_selfish.data.splits import random_stream
from keras_selfish.errors import DivergedError
from keras_selfish.models.muon import Muon
from keras_selfish.models.onednn import on_best_kernels
from keras_selfish.models.precision import needs_loss_scaling
from keras_selfish.settings import Solver, Training

Loss = Callable[[Any, Any], Any]  # (targets, outputs) -> the loss of each row, or their mean
Batch = tuple[np.ndarray, np.ndarray]
_WARM_UP_SHARE = 0.05


def make_optimizer(solver: Solver) -> keras.optimizers.Optimizer:
    common = {"learning_rate": solver.learning_rate, "weight_decay": solver.weight_decay or None}
    if solver.optimizer == "sgd":
        return keras.optimizers.SGD(momentum=solver.momentum, **common)
    if solver.optimizer == "rmsprop":
        return keras.optimizers.RMSprop(rho=solver.beta_1, momentum=solver.momentum, epsilon=solver.epsilon, **common)
    if solver.optimizer == "muon":
        return Muon(solver.learning_rate, solver.weight_decay, solver.beta_1, solver.beta_2, solver.epsilon)
    adam = keras.optimizers.AdamW if solver.optimizer == "adamw" and solver.weight_decay else keras.optimizers.Adam
    return adam(beta_1=solver.beta_1, beta_2=solver.beta_2, epsilon=solver.epsilon, **common)


def slots_of(optimizer: keras.optimizers.Optimizer) -> list[keras.Variable]:
    """The step count and the per-weight state."""
    return [variable for variable in optimizer.variables if variable is not optimizer.learning_rate]


def pack(variables: list[keras.Variable]) -> dict[str, np.ndarray]:
    return {str(index): variable.numpy() for index, variable in enumerate(variables)}


def unpack(variables: list[keras.Variable], values: dict[str, np.ndarray]) -> None:
    for index, variable in enumerate(variables):
        variable.assign(values[str(index)])


@dataclass(frozen=True)
class Lesson:
    """One stretch of training."""

    name: str  # as the user sees it; unique among the lessons of one model
    items: np.ndarray  # what one epoch visits, in a new order each time; an item may be repeated
    load: Callable[[np.ndarray, np.random.Generator], Batch]  # items -> augmented inputs and targets
    epochs: int
    rate_scale: float = 1.0  # of the configured learning rate


class Trainer:
    """Owns one model and its optimizer for a whole run. Super-epochs and folds only swap their values."""

    def __init__(self, model: keras.Model, loss: Loss, settings: Training) -> None:
        self.model = model
        self.settings = settings
        self.optimizer = make_optimizer(settings)
        scaled = needs_loss_scaling(model)
        self._stepping = keras.optimizers.LossScaleOptimizer(self.optimizer) if scaled else self.optimizer
        self._stepping.build(model.trainable_variables)
        own = {id(variable) for variable in self.optimizer.variables}
        self._scale = [variable for variable in self._stepping.variables if id(variable) not in own]
        self._loss = loss
        self._initial = pack([*model.variables, *self._scale])
        self._folder: Path | None = None
        self._key: tuple[int | str, ...] = ()
        self._title = ""
        self._batches: Iterator[Batch] = iter(())
        self._pipeline: Any = None
        self._step: Callable[..., tf.Tensor]
        self._inferences: dict[tuple[int | None, ...], Callable[..., tf.Tensor]] = {}  # by the shape of a row

    def begin(self, folder: Path | None, title: str, *key: int | str) -> None:
        """Go back to the first weights and cold slots. Checkpoints go to `folder`, and `key` seeds the lessons."""
        self._folder, self._title, self._key = folder, title, key
        unpack([*self.model.variables, *self._scale], self._initial)
        for slot in slots_of(self.optimizer):
            slot.assign(tf.zeros(slot.shape, slot.dtype))

    def fit(self, lesson: Lesson) -> None:
        """Train on `lesson`, or on what is left of it after an interruption."""
        state = [*self.model.variables, *slots_of(self.optimizer), *self._scale]
        checkpoint = self._folder and self._folder / f"checkpoint-{zlib.crc32(lesson.name.encode()):08x}.npz"
        finished = 0
        if checkpoint and checkpoint.exists():
            saved = files.read_arrays(checkpoint)
            unpack(state[: len(saved) - 1], saved)  # an older checkpoint has no loss scale
            finished = int(saved["epochs"])
        steps = math.ceil(len(lesson.items) / self.settings.batch_size)
        if not steps:
            return
        total = steps * lesson.epochs
        with (
            self._computing(),
            console.progress(f"{self._title}: {lesson.name}", total, "steps", steps * finished) as bar,
        ):
            for epoch in range(finished, lesson.epochs):
                for step, (x, y) in enumerate(self._epoch(lesson, epoch, steps), start=epoch * steps):
                    rate = self.settings.learning_rate * lesson.rate_scale * self._schedule((step + 0.5) / total)
                    self._require_finite(float(self._step(x, y, tf.constant(rate, tf.float32))), "loss", epoch)
                    bar.update()
                values = pack(state)
                self._require_finite(sum(np.sum(value, dtype=np.float64) for value in values.values()), "state", epoch)
                if checkpoint:
                    files.write_arrays(checkpoint, {**values, "epochs": epoch + 1})

    def predict(self, x: Rows, rows: np.ndarray | None = None) -> np.ndarray:
        """The model's outputs in inference mode, for `rows` of `x` or all of it."""
        batches = chunks(np.arange(len(x)) if rows is None else rows, 2 * self.settings.batch_size)
        with self._computing():
            outputs = np.concatenate([self._infer(np.asarray(x[batch], np.float32)) for batch in batches])
        if not np.isfinite(outputs).all():
            raise DivergedError(f"{self._title or 'The model'} diverged: its output is not finite.")
        return outputs

    def _infer(self, batch: np.ndarray) -> np.ndarray:
        """Sides that the model leaves open stay open, so that one trace serves all sizes."""
        declared = [tensor.shape for tensor in getattr(self.model, "inputs", None) or ()]
        shape: tuple[int | None, ...] = batch.shape[1:]
        if declared and tf.TensorShape(declared[0]).is_compatible_with(batch.shape):
            shape = tuple(declared[0][1:])
        if shape not in self._inferences:
            infer = tf.function(lambda x: tf.cast(self.model(x, training=False), tf.float32), autograph=False)
            self._inferences[shape] = on_best_kernels(infer.get_concrete_function(tf.TensorSpec((None, *shape))))
        return self._inferences[shape](tf.constant(batch)).numpy()

    def _computing(self) -> AbstractContextManager[None]:
        return backend.computing(
            f"{self._title or 'The model'} needs a lower batch_size (now {self.settings.batch_size}) or smaller images."
        )

    def _epoch(self, lesson: Lesson, epoch: int, steps: int) -> Iterator[tuple[tf.Tensor, tf.Tensor]]:
        rng = random_stream(*self._key, lesson.name, epoch)
        # Equal batches, since a last batch of one row would upset batch normalisation.
        order = np.array_split(rng.permutation(lesson.items), steps)
        failures: list[Exception] = []

        def batches() -> Iterator[Batch]:
            try:
                yield from (lesson.load(items, rng) for items in order)
            except Exception as error:  # tf.data would bury it in an error of its own
                failures.append(error)

        if self._pipeline is None:
            self._trace(*lesson.load(order[0], random_stream(0)))
        self._batches = batches()
        yield from self._pipeline
        if failures:
            raise failures[0]

    def _trace(self, x: np.ndarray, y: np.ndarray) -> None:
        def step(x: tf.Tensor, y: tf.Tensor, rate: tf.Tensor) -> tf.Tensor:
            with tf.GradientTape() as tape:
                outputs = tf.cast(self.model(x, training=True), tf.float32)
                loss = tf.reduce_mean(self._loss(y, outputs)) + sum(self.model.losses)
                scaled = self._stepping.scale_loss(loss)
            weights = self.model.trainable_variables
            self.optimizer.learning_rate.assign(rate)
            self._stepping.apply(tape.gradient(scaled, weights, unconnected_gradients="zero"), weights)
            return loss

        specs = (tf.TensorSpec((None, *x.shape[1:])), tf.TensorSpec((None, *y.shape[1:])))
        self._step = on_best_kernels(
            tf.function(step, autograph=False).get_concrete_function(*specs, tf.TensorSpec(()))
        )
        options = tf.data.Options()
        options.autotune.enabled = False  # each epoch would end by waiting for its thread, which sleeps up to a minute
        batches = tf.data.Dataset.from_generator(lambda: self._batches, output_signature=specs)
        self._pipeline = batches.prefetch(2).with_options(options)

    def _schedule(self, share: float) -> float:
        if self.settings.schedule == "constant":
            return 1.0
        return min(share / _WARM_UP_SHARE, 0.5 + 0.5 * math.cos(math.pi * share))

    def _require_finite(self, value: float, what: str, epoch: int) -> None:
        if not math.isfinite(value):
            raise DivergedError(
                f"{self._title} diverged: its {what} became {value} in epoch {epoch + 1}. Lower its learning_rate "
                f"(now {self.settings.learning_rate:g}), or check the scale of the inputs. No label was written."
            )
