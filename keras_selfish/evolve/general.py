"""The engine for any model and optimizer: Keras's own layers and update code, one sample at a time."""

from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf
from keras.optimizers import Optimizer

from keras_selfish import backend
from keras_selfish.evolve.learner import Learner
from keras_selfish.evolve.stepper import Stepper
from keras_selfish.models.onednn import on_best_kernels

Tensors = list[tf.Tensor]


class GeneralEngine:
    block = 1
    streams = 1  # there is one set of scratch variables

    def __init__(self, learner: Learner, optimizer: Optimizer, steps: int, sample: tf.TensorSpec) -> None:
        self._learner, self._steps = learner, steps
        self._stepper = Stepper(learner, optimizer)
        self._xla = _xla_is_faster(learner)
        weights = [tf.TensorSpec(variable.shape, variable.dtype) for variable in learner.variables]
        forward = tf.function(lambda x, weights: learner.forward(weights, x)[0])
        self._forward = forward.get_concrete_function(sample, weights)
        self._infer = on_best_kernels(self._forward)
        self._evolve: Callable[..., tf.Tensor] | None = None

    def pack(self, weights: Sequence[tf.Tensor]) -> Tensors:
        return list(weights)

    def constants(self, optimizer: Optimizer) -> Tensors:
        slots = zip(self._stepper.slots_of(optimizer), self._stepper.twin.variables, strict=True)
        return [tf.broadcast_to(value, slot.shape) for value, slot in slots]  # cold or warm, they share a trace

    def encode(self, x: tf.Tensor) -> tf.Tensor:
        return x

    def infer(self, weights: Tensors, constants: Tensors, features: tf.Tensor) -> np.ndarray:
        return np.asarray(self._infer(features, weights), np.float32)

    def evolve(self, weights: Tensors, constants: Tensors, features: tf.Tensor, y: tf.Tensor, rows: int) -> np.ndarray:
        arguments = weights, constants, features, y
        try:
            self._evolve = self._evolve or self._trace(*arguments)
            return self._evolve(*arguments).numpy()
        except (tf.errors.InvalidArgumentError, tf.errors.UnimplementedError):
            if not self._xla:
                raise
        self._xla, self._evolve = False, None  # only an attempt shows whether XLA knows every operation of a model
        return self.evolve(*arguments, rows)

    def _trace(self, *arguments: object) -> Callable[..., tf.Tensor]:
        stepper = self._stepper
        step = tf.function(stepper.step, jit_compile=True) if self._xla else stepper.step

        def evolve(weights: Tensors, slots: Tensors, x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
            stepper.reset(weights, slots)
            frames = tf.TensorArray(tf.float32, self._steps + 1)
            for t in tf.range(self._steps):
                tf.autograph.experimental.set_loop_options(parallel_iterations=1)
                frames = frames.write(t, tf.cast(step(x, y), tf.float32))
            # A ReLU or a pooling may turn NaN into a number, so pass any that the weights hold on to the last frame.
            taint = tf.add_n([tf.cast(tf.reduce_sum(0 * weight), tf.float32) for weight in stepper.current()])
            last = self._learner.forward(stepper.current(), x)[0]
            return frames.write(self._steps, tf.cast(last, tf.float32) + taint).stack()

        return on_best_kernels(tf.function(evolve).get_concrete_function(*arguments), looping_over=self._forward)


def _xla_is_faster(learner: Learner) -> bool:
    """XLA fuses the optimizer's many small operations, but its convolution gradients are slow on a CPU."""
    convolves = any(len(variable.shape) > 3 for variable in learner.model.weights)
    return bool(backend.gpus()) or not convolves
