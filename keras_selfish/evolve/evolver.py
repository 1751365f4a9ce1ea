"""Evolution cubes: how a model's output for a sample changes while it trains on that sample alone."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_selfish import backend, console
from keras_selfish.errors import InputError
from keras_selfish.evolve.choice import FAST_ENGINE_REFUSALS, choose_engine, fall_back, make_engine
from keras_selfish.evolve.faults import check_start, error_gist, store_frames
from keras_selfish.evolve.learner import Learner, as_optimizer, check_count, moving_variables
from keras_selfish.evolve.optimizers import settings
from keras_selfish.evolve.support import Support, as_labels
from keras_selfish.evolve.trajectories import Trajectories


class Evolver:
    """Trains a copy of `model` on each sample for `steps` steps, and records its output for that sample.

    Frame 0 is the output before any step, and frame t the output after t steps, those of the `support` phase first.
    Each sample starts from the weights and slots that `model` and `optimizer` hold when `evolve` is called; neither is
    changed. Layers run in inference mode, and frozen ones stay frozen.

    Args:
        model: A built Keras model with one input and one output.
        loss: A Keras loss, its name, or a function of `(y, output)`.
        optimizer: A Keras optimizer, or its name.
        steps: The steps on the sample itself.
        support: Steps on clean rows, which come before those.
        engine: "auto" for the fastest exact one, or "low-rank", "fused" or "general".
        last_layers: Evolve only so many of the last layers that have weights.
        frame_stride: Keep only frame 0, every so many, and the last.
        dtype: "float16" rounds the returned cubes.
        memory_mb: Bounds the engine's working memory and, apart from that, the stored support trajectories.

    Example:
        >>> from keras_selfish import Evolver
        >>> import keras
        >>> model = keras.Sequential([keras.Input((1,)), keras.layers.Dense(1, kernel_initializer="zeros")])
        >>> Evolver(model, "mse", keras.optimizers.SGD(0.125), steps=2).evolve([[1.0]], [[4.0]]).tolist()
        [[[0.0], [2.0], [3.0]]]
    """

    def __init__(
        self,
        model: keras.Model,
        loss: Any,
        optimizer: Any,
        steps: int = 10,
        *,
        support: Support | None = None,
        engine: str = "auto",
        last_layers: int | None = None,
        frame_stride: int = 1,
        dtype: str = "float32",
        memory_mb: int = 1024,
    ) -> None:
        backend.load()
        if dtype not in ("float32", "float16"):
            raise InputError(f"dtype must be 'float32' or 'float16'; got {dtype!r}")
        self.model, self.loss, self.optimizer, self.dtype = model, loss, as_optimizer(optimizer), dtype
        self.steps = check_count("steps", steps, 1)
        self.last_layers = None if last_layers is None else check_count("last_layers", last_layers, 1)
        self.frame_stride = check_count("frame_stride", frame_stride, 1)
        self.memory_mb = check_count("memory_mb", memory_mb, 1)
        self._learner = Learner(model, loss, self.last_layers)
        self.support = support
        self._wanted_engine, self.engine = engine, ""
        self._settings: object = None
        with backend.computing("The model alone does not fit."):
            self._follow_changes()

    @property
    def support(self) -> Support | None:
        return self._support

    @support.setter
    def support(self, support: Support | None) -> None:
        if support is not None:
            if not isinstance(support, Support):
                raise InputError(f"support must be a Support or None; got {type(support).__name__}")
            self._learner.as_input(support.batches[0][0])
            settings(support.optimizer, self._learner)
        self._support = support

    @property
    def frames(self) -> int:
        """The length of a cube."""
        return len(self._kept_steps())

    def evolve(self, x: Any, y: Any, groups: Any = None) -> np.ndarray:
        """Cubes of shape (N, frames, *output_shape).

        Args:
            x: The samples.
            y: The label that each is trained on.
            groups: A name for each sample, which keeps its own group out of its support batch.
        """
        self._follow_changes()
        x = self._learner.as_input(x)
        y = as_labels(y, len(x))
        optimizers = [self.optimizer, *([self.support.optimizer] if self.support else [])]
        check_start(x, y, [*self.model.weights, *(slot for optimizer in optimizers for slot in optimizer.variables)])
        try:
            with backend.computing(
                f"Lower the evolver's memory_mb (now {self.memory_mb}), last_layers or the support batch_size."
            ):
                return self._evolve(x, y, groups)
        except FAST_ENGINE_REFUSALS as error:  # only an attempt shows whether XLA can run a loss
            self._use(*fall_back(self._wanted_engine, str(error)))
            return self.evolve(x, y, groups)
        except tf.errors.InvalidArgumentError as error:
            raise InputError(f"the model or its loss refused the data: {error_gist(error)}") from error

    def _evolve(self, x: np.ndarray, y: np.ndarray, groups: Any) -> np.ndarray:
        self._prepare(x, y)
        engine, kept, support_steps = self._engine, self._kept_steps(), self._support_steps()
        cubes = np.empty((len(x), len(kept), *self._output_shape), self.dtype)
        start = engine.pack([tf.convert_to_tensor(variable) for variable in self._learner.variables])
        constants = engine.constants(self.optimizer)

        def record(rows: np.ndarray, frames: np.ndarray, steps: Sequence[int]) -> None:
            store_frames(cubes, rows, kept.index(steps[0]), frames[: len(rows)], steps, support_steps)

        def encode(rows: np.ndarray) -> tuple[np.ndarray, Any]:
            return rows, engine.encode(tf.constant(x[np.resize(rows, engine.block)]))

        def observe(step: int, weights: Any, block: tuple[np.ndarray, Any]) -> None:
            rows, features = block
            record(rows, engine.infer(weights, constants, features)[:, None], [step])

        def overfit(weights: Any, block: tuple[np.ndarray, Any]) -> None:
            rows, features = block
            labels = tf.constant(y[np.resize(rows, engine.block)])
            frames = engine.evolve(weights, constants, features, labels, len(rows))
            steps = [step for step in kept if step >= support_steps]
            record(rows, frames[np.subtract(steps, support_steps)].swapaxes(0, 1), steps)

        if self.support is None:
            self._each(lambda rows: overfit(start, encode(rows)), self._blocks(np.arange(len(x))))
            return cubes

        batch_of = self.support.assign(x, groups)
        self._trajectories.begin(self.support, [*(step for step in kept if 0 < step < support_steps), support_steps])
        for batch in np.unique(batch_of):
            blocks = self._each(encode, self._blocks(np.flatnonzero(batch_of == batch)))
            self._each(partial(observe, 0, start), blocks)
            for step, weights in self._trajectories.walk(int(batch)):
                # The last support frame comes free with the first selfish step.
                self._each(
                    partial(observe, step, weights) if step < support_steps else partial(overfit, weights), blocks
                )
        return cubes

    def _support_steps(self) -> int:
        return self.support.steps if self.support else 0

    def _kept_steps(self) -> list[int]:
        last = self._support_steps() + self.steps
        return [*range(0, last, self.frame_stride), last]

    def _blocks(self, rows: np.ndarray) -> list[np.ndarray]:
        """Even shares for the streams. The engine gets short blocks filled up with repeats, so it compiles once."""
        rounds = math.ceil(len(rows) / (self._engine.block * self._engine.streams))
        return np.array_split(rows, min(len(rows), rounds * self._engine.streams)) if rounds else []

    def _each(self, work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        if self._engine.streams == 1 or len(items) < 2:
            return [work(item) for item in items]
        threads = ThreadPoolExecutor(self._engine.streams)
        try:
            return list(threads.map(work, items))
        finally:
            threads.shutdown(cancel_futures=True)

    def _follow_changes(self) -> None:
        """Choose the engine anew if more than values has changed, as when a layer was frozen."""
        moving = moving_variables(self.model, self.last_layers)
        if list(map(id, moving)) != list(map(id, self._learner.variables)):
            self._learner = Learner(self.model, self.loss, self.last_layers)
        current = self._learner, self.steps, settings(self.optimizer, self._learner)
        if current != self._settings:
            self._use(*choose_engine(self._wanted_engine, self._learner, self.optimizer))
            self._settings = current

    def _use(self, name: str, reason: str | None) -> None:
        if name != self.engine:
            console.say(f"Evolving with the {name} engine" + (f", because {reason}." if reason else "."))
        self.engine = name
        self._shapes: object = None

    def _prepare(self, x: np.ndarray, y: np.ndarray) -> None:
        sample, label = tf.TensorSpec((1, *x.shape[1:]), x.dtype), tf.TensorSpec((1, *y.shape[1:]), y.dtype)
        if (sample, label) == self._shapes:
            return
        self._output_shape = self._learner.output_shape(sample, label)
        budget = self.memory_mb * 2**20
        self._engine = make_engine(self.engine, self._learner, self.optimizer, self.steps, sample, budget)
        self._trajectories = Trajectories(self._learner, self._engine, budget)
        self._shapes = sample, label
