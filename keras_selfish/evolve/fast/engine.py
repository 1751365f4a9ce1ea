"""The fast engines: every step of a block of samples in one XLA program, over the rewritten network."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf
from keras.optimizers import Optimizer

from keras_selfish.evolve.fast.graph import Graph
from keras_selfish.evolve.fast.kernels import Copies, cheapest_kernel, replicate, write
from keras_selfish.evolve.fast.network import Network
from keras_selfish.evolve.fast.passes import Pass, loss_slopes
from keras_selfish.evolve.fast.programs import Program
from keras_selfish.evolve.fast.rules import Rates, Rule, rates_at, read_slots
from keras_selfish.evolve.fast.sizes import plan_sizes
from keras_selfish.evolve.fast.windows import barrier
from keras_selfish.evolve.learner import Learner
from keras_selfish.models.onednn import on_best_kernels

Tensors = list[tf.Tensor]


class Constants(NamedTuple):
    slots: list[Tensors]  # for each moving variable
    frozen: Tensors
    learning_rate: tf.Tensor
    iterations: tf.Tensor


class FastEngine:
    def __init__(
        self, learner: Learner, optimizer: Optimizer, steps: int, sample: tf.TensorSpec, budget: int, low_rank: bool
    ) -> None:
        self._learner, self._optimizer, self._steps = learner, optimizer, steps
        self._network = network = Network(Graph(learner), sample)
        self._moving = learner.variables
        self._rules = {id(variable): Rule(optimizer, variable) for variable in self._moving}
        self._frozen = [variable for variable in network.variables if id(variable) not in self._rules]
        self._linears = {id(linear.layer.kernel): linear for linear in network.linears}
        self._kernels = {
            key: cheapest_kernel(linear.product, self._rules[key], steps, low_rank)
            for key, linear in self._linears.items()
            if key in self._rules
        }
        shared = [linear for key, linear in self._linears.items() if not isinstance(self._kernels.get(key), Copies)]
        passing = network.activations + (1 + steps) * math.prod(network.output_shape)
        self._lanes, self.block, self.streams, threaded = plan_sizes(
            state=4 * (sum(kernel.floats for kernel in self._kernels.values()) + network.activations + passing),
            passing=4 * max(passing, network.prefix_floats),
            shared=4 * sum(linear.product.inputs * linear.product.outputs for linear in shared),
            budget=budget,
        )
        shapes = [tf.TensorSpec(variable.shape) for variable in self._moving]
        self._pack = tf.function(lambda weights: self._as_matrices(self._moving, weights)).get_concrete_function(shapes)
        block = tf.TensorSpec((self.block, *sample.shape[1:]), sample.dtype)
        self._encode = on_best_kernels(tf.function(network.encode).get_concrete_function(block), network.looping_over)
        self._infer = Program(self._infer_block, self.streams, threaded)
        self._evolve = Program(self._evolve_block, self.streams, threaded)

    def pack(self, weights: Sequence[tf.Tensor]) -> Tensors:
        return self._pack(list(weights))

    def constants(self, optimizer: Optimizer) -> Constants:
        by_kind = zip(*(read_slots(optimizer, variable) for variable in self._moving), strict=True)
        return Constants(
            [self.pack(slots) for slots in by_kind],
            self._as_matrices(self._frozen, [tf.convert_to_tensor(variable) for variable in self._frozen]),
            tf.convert_to_tensor(optimizer.learning_rate),
            tf.cast(optimizer.iterations, tf.int32),
        )

    def encode(self, x: tf.Tensor) -> Tensors:
        return self._encode(x) if self._network.has_prefix else [tf.cast(x, tf.float32)]

    def infer(self, weights: Tensors, constants: Constants, features: Tensors) -> np.ndarray:
        return self._infer(weights, constants.frozen, features)

    def evolve(self, weights: Tensors, constants: Constants, features: Tensors, y: tf.Tensor, rows: int) -> np.ndarray:
        return self._evolve(weights, constants, features, y, tf.constant(rows))

    def _as_matrices(self, variables: Sequence[keras.Variable], values: Tensors) -> Tensors:
        return [
            self._linears[id(variable)].as_matrix(value) if id(variable) in self._linears else value
            for variable, value in zip(variables, values, strict=True)
        ]

    def _infer_block(self, weights: Tensors, frozen: Tensors, features: Tensors) -> tf.Tensor:
        shared = dict(zip(map(id, [*self._moving, *self._frozen]), [*weights, *frozen], strict=True))
        return self._network.run(features, {}, Pass(shared, {}, {}))

    def _evolve_block(
        self, weights: Tensors, constants: Constants, features: Tensors, y: tf.Tensor, rows: tf.Tensor
    ) -> tf.Tensor:
        """Evolve the block's first `rows` samples, a few lanes at a time."""

        def evolve_next(first: tf.Tensor, frames: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            labels, *inputs = (tf.gather(part, first + tf.range(self._lanes)) for part in (y, *features))
            return first + self._lanes, write(frames, self._evolve_lanes(weights, constants, inputs, labels), 1, first)

        frames = tf.zeros((1 + self._steps, self.block, *self._network.output_shape))
        return tf.while_loop(lambda first, _: first < rows, evolve_next, (0, frames))[1]

    def _evolve_lanes(self, weights: Tensors, constants: Constants, features: Tensors, y: tf.Tensor) -> tf.Tensor:
        frozen = dict(zip(map(id, self._frozen), constants.frozen, strict=True))
        unfolded = self._network.unfold(features)
        keys = list(self._rules)

        def forward(states: list[Any], tape: tf.GradientTape | None = None) -> tuple[tf.Tensor, Pass]:
            current = Pass(frozen, dict(zip(keys, states, strict=True)), self._kernels, tape)
            return self._network.run(features, unfolded, current), current

        def step(t: tf.Tensor, states: list[Any], frames: tf.Tensor) -> tuple[tf.Tensor, list[Any], tf.Tensor]:
            with tf.GradientTape() as tape:
                output, seen = forward(states, tape)
            ends, slopes = loss_slopes(self._learner.loss, y, output)
            deltas = tape.gradient(ends, [seen.watched[key] for key in keys], slopes, unconnected_gradients="zero")
            # XLA updates a weight in place only if it can see that the whole backward pass comes first.
            after = barrier(0 * tf.add_n([tf.reshape(delta, [-1])[0] for delta in deltas]))
            rates = rates_at(self._optimizer, constants.learning_rate + after, constants.iterations + t)
            rates = Rates(barrier(rates.decay), barrier(rates.step))
            states = [
                self._kernels[key].update(state, seen.inputs[key], delta, t + tf.cast(after, tf.int32), rates)
                if key in self._kernels
                else self._rules[key].update(state, delta, rates)
                for key, state, delta in zip(keys, states, deltas, strict=True)
            ]
            return t + 1, states, write(frames, output[None], 0, t)

        states = [
            (self._kernels[key].start if key in self._kernels else replicate)(list(state), self._lanes)
            for key, state in zip(keys, zip(weights, *constants.slots, strict=True), strict=True)
        ]
        frames = tf.zeros((1 + self._steps, self._lanes, *self._network.output_shape))
        _, states, frames = tf.while_loop(lambda t, *_: t < self._steps, step, (0, states, frames))
        output, seen = forward(states)
        # A ReLU or a pooling may turn NaN into a number, so pass any that the weights hold on to the last frame.
        taint = tf.add_n([tf.reduce_sum(tf.reshape(0 * part, (self._lanes, -1)), 1) for part in seen.watched.values()])
        return write(frames, (output + tf.reshape(taint, (-1, *[1] * (output.shape.rank - 1))))[None], 0, self._steps)
