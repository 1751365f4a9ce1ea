"""The fast engines: every step of a block of samples in one XLA program, over the lowered network."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import keras
import tensorflow as tf
from keras.optimizers import Optimizer

from keras_selfish.evolve.graph import Graph
from keras_selfish.evolve.kernels import Copies, Kernel, LowRank, product, replicate, write
from keras_selfish.evolve.lowering import Linear
from keras_selfish.evolve.network import Network
from keras_selfish.evolve.problem import Problem
from keras_selfish.evolve.rules import Rule, rates_at, read_slots
from keras_selfish.evolve.sizes import plan_sizes
from keras_selfish.evolve.windows import settle

Tensors = list[tf.Tensor]


class Constants(NamedTuple):
    slots: list[Tensors]  # for each moving variable
    frozen: Tensors
    learning_rate: tf.Tensor
    iterations: tf.Tensor


class LoweredEngine:
    def __init__(
        self, problem: Problem, optimizer: Optimizer, steps: int, sample: tf.TensorSpec, budget: int, low_rank: bool
    ) -> None:
        self._problem, self._optimizer, self._steps = problem, optimizer, steps
        self._network = network = Network(Graph(problem), sample)
        self._moving = problem.variables
        self._rules = {id(variable): Rule(optimizer, variable) for variable in self._moving}
        self._frozen = [variable for variable in network.variables if id(variable) not in self._rules]
        self._linears = {id(linear.layer.kernel): linear for linear in network.linears}
        self._kernels = {
            key: _cheapest_kernel(linear, self._rules[key], steps, low_rank)
            for key, linear in self._linears.items()
            if key in self._rules
        }
        shared = [linear for key, linear in self._linears.items() if not isinstance(self._kernels.get(key), Copies)]
        passing = network.activations + (1 + steps) * math.prod(network.output_shape)
        self._lanes, self.block, self.streams = plan_sizes(
            state=4 * (sum(kernel.floats for kernel in self._kernels.values()) + network.activations + passing),
            passing=4 * passing,
            shared=4 * sum(math.prod(linear.matrix_shape) for linear in shared),
            budget=budget,
        )
        self._pack = _compiled(lambda weights: self._as_matrices(self._moving, weights), xla=False)
        self._encode = _compiled(network.encode, xla=False)
        self._infer = _compiled(self._infer_block, xla=True)
        self._evolve = _compiled(self._evolve_block, xla=True)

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

    def infer(self, weights: Tensors, constants: Constants, features: Tensors) -> tf.Tensor:
        return self._infer(weights, constants.frozen, features)

    def evolve(self, weights: Tensors, constants: Constants, features: Tensors, y: tf.Tensor, rows: int) -> tf.Tensor:
        return self._evolve(weights, constants, features, y, tf.constant(rows))

    def _as_matrices(self, variables: Sequence[keras.Variable], values: Tensors) -> Tensors:
        return [
            self._linears[id(variable)].as_matrix(value) if id(variable) in self._linears else value
            for variable, value in zip(variables, values, strict=True)
        ]

    def _infer_block(self, weights: Tensors, frozen: Tensors, features: Tensors) -> tf.Tensor:
        shared = dict(zip(map(id, [*self._moving, *self._frozen]), [*weights, *frozen], strict=True))
        return self._network.run(features, {}, _Pass(shared, {}, {}))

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

        def forward(states: list[Any], tape: tf.GradientTape | None = None) -> tuple[tf.Tensor, _Pass]:
            current = _Pass(frozen, dict(zip(keys, states, strict=True)), self._kernels, tape)
            return self._network.run(features, unfolded, current), current

        def step(t: tf.Tensor, states: list[Any], frames: tf.Tensor) -> tuple[tf.Tensor, list[Any], tf.Tensor]:
            with tf.GradientTape() as tape:
                output, seen = forward(states, tape)
            ends, slopes = _loss_slopes(self._problem.loss, y, output)
            deltas = tape.gradient(ends, [seen.watched[key] for key in keys], slopes, unconnected_gradients="zero")
            deltas = [settle(delta) for delta in deltas]
            # XLA updates a weight in place only if it can see that the whole backward pass comes first.
            after = 0 * tf.add_n([tf.reshape(delta, [-1])[0] for delta in deltas])
            rates = rates_at(self._optimizer, constants.learning_rate + after, constants.iterations + t)
            rates = type(rates)(settle(rates.decay), settle(rates.step))
            states = [
                self._kernels[key].update(state, seen.inputs[key], delta, t, rates)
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
        return write(frames, forward(states)[0][None], 0, self._steps)


class _Pass:
    """The weights of one forward pass, by the id of their variable. It notes what the backward pass needs."""

    def __init__(
        self,
        shared: dict[int, tf.Tensor],
        own: dict[int, Any],
        kernels: dict[int, Kernel],
        tape: tf.GradientTape | None = None,
    ) -> None:
        self._shared, self._own, self._kernels, self._tape = shared, own, kernels, tape
        self.inputs: dict[int, tf.Tensor] = {}
        self.watched: dict[int, tf.Tensor] = {}

    def vector(self, variable: keras.Variable, rank: int) -> tf.Tensor:
        key = id(variable)
        if key in self._shared:
            return self._shared[key]
        values = self._watch(key, self._own[key][0])
        return tf.reshape(values, (values.shape[0], *[1] * (rank - 2), -1))

    def multiply(self, layer: Linear, inputs: tf.Tensor) -> tf.Tensor:
        key = id(layer.layer.kernel)
        if key in self._shared:
            return product(inputs, self._shared[key])
        self.inputs[key] = inputs
        return self._watch(key, self._kernels[key].multiply(self._own[key], inputs))

    def _watch(self, key: int, tensor: tf.Tensor) -> tf.Tensor:
        if self._tape is not None:
            self._tape.watch(tensor)
        self.watched[key] = tensor
        return tensor


def _cheapest_kernel(linear: Linear, rule: Rule, steps: int, low_rank: bool) -> Kernel:
    copies = Copies(rule, linear.matrix_shape)
    if not (low_rank and rule.is_linear):
        return copies
    history = LowRank(rule, linear.matrix_shape, linear.positions, steps)
    return history if history.floats < copies.floats else copies


def _loss_slopes(
    loss: Callable[[tf.Tensor, tf.Tensor], tf.Tensor], y: tf.Tensor, output: tf.Tensor
) -> tuple[Tensors, Tensors]:
    """The tensors that the loss reads, and its gradient for each, with every sample as a batch of its own.

    Keras's cross-entropies bypass a final softmax or sigmoid through the logits that it leaves on its output.
    """
    ends = [output, *([output._keras_logits] if hasattr(output, "_keras_logits") else [])]

    def of_one(sample: Tensors) -> Tensors:
        label, *own = (part[None] for part in sample)
        if len(own) == 2:
            own[0]._keras_logits = own[1]
        with tf.GradientTape() as tape:
            tape.watch(own)
            value = loss(label, own[0])
        return [slope[0] for slope in tape.gradient(value, own, unconnected_gradients="zero")]

    if output.shape[0] == 1:
        return ends, [slope[None] for slope in of_one([part[0] for part in (y, *ends)])]
    return ends, tf.vectorized_map(of_one, [y, *ends], warn=False)


def _compiled(function: Callable[..., Any], xla: bool) -> Callable[..., Any]:
    return tf.function(function, jit_compile=xla)
