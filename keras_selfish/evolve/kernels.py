"""Ways to hold a layer's matrix while many samples each train their own copy of it.

A layer computes `inputs @ matrix`: (samples, positions, K) @ (K, C). Its gradient is `inputsᵀ @ deltas`.
"""

from typing import Any, Protocol

import tensorflow as tf
from tensorflow.compiler.tf2xla.python import xla

from keras_selfish.evolve.rules import Rates, Rule, State

FEW_POSITIONS = 4  # up to here a gradient is cheaper as outer products inside the update than as a matrix product


class Kernel(Protocol):
    floats: int  # of state, per sample

    def start(self, state: State, samples: int) -> Any: ...

    def multiply(self, state: Any, inputs: tf.Tensor) -> tf.Tensor: ...

    def update(self, state: Any, inputs: tf.Tensor, deltas: tf.Tensor, t: tf.Tensor, rates: Rates) -> Any: ...


class Copies:
    """Each sample has a whole copy of the matrix and its slots."""

    def __init__(self, rule: Rule, shape: tuple[int, int]) -> None:
        self._rule = rule
        self.floats = shape[0] * shape[1] * (1 + rule.slots)

    def start(self, state: State, samples: int) -> State:
        return replicate(state, samples)

    def multiply(self, state: State, inputs: tf.Tensor) -> tf.Tensor:
        return product(inputs, state[0])

    def update(self, state: State, inputs: tf.Tensor, deltas: tf.Tensor, t: tf.Tensor, rates: Rates) -> State:
        if inputs.shape[1] <= FEW_POSITIONS:
            gradient = tf.add_n([inputs[:, p, :, None] * deltas[:, p, None, :] for p in range(inputs.shape[1])])
        else:
            gradient = tf.matmul(inputs, deltas, transpose_a=True)
        return self._rule.update(state, gradient, rates)


class LowRank:
    """Under a linear rule, a sample's matrix is a shared one plus a weighted sum of that sample's past gradients.

    So samples keep only their past inputs and deltas. The shared matrix follows the rule with no gradient, and the
    weight of step t's gradient follows it with a gradient of one at step t.
    """

    def __init__(self, rule: Rule, shape: tuple[int, int], positions: int, steps: int) -> None:
        self._rule, self._shape, self._positions, self._steps = rule, shape, positions, steps
        self.floats = steps * positions * sum(shape)

    def start(self, state: State, samples: int) -> Any:
        past = [tf.zeros((samples, self._steps * self._positions, width)) for width in self._shape]
        return state, [tf.zeros(self._steps) for _ in state], past

    def multiply(self, state: Any, inputs: tf.Tensor) -> tf.Tensor:
        (shared, *_), (shares, *_), (past_inputs, past_deltas) = state
        overlaps = tf.matmul(inputs, past_inputs, transpose_b=True) * tf.repeat(shares, self._positions)
        return product(inputs, shared) + overlaps @ past_deltas

    def update(self, state: Any, inputs: tf.Tensor, deltas: tf.Tensor, t: tf.Tensor, rates: Rates) -> Any:
        shared, shares, past = state
        if not self._rule.needs_gradient:
            shared = self._rule.update(shared, tf.zeros(()), rates)
        shares = self._rule.update(shares, tf.one_hot(t, self._steps), rates)
        first = t * self._positions
        return shared, shares, [write(old, new, 1, first) for old, new in zip(past, (inputs, deltas), strict=True)]


def replicate(state: State, samples: int) -> State:
    return [tf.broadcast_to(part, (samples, *part.shape)) for part in state]


def write(buffer: tf.Tensor, values: tf.Tensor, axis: int, first: tf.Tensor | int) -> tf.Tensor:
    """`buffer` with `values` in it from `first` on along `axis`. XLA does this in place."""
    corner = tf.stack([first if i == axis else 0 for i in range(buffer.shape.rank)])
    return tf.ensure_shape(xla.dynamic_update_slice(buffer, values, corner), buffer.shape)


def product(inputs: tf.Tensor, matrix: tf.Tensor) -> tf.Tensor:
    """(B, P, K) times a shared (K, C) or per-sample (B, K, C) matrix."""
    if matrix.shape.rank == 3 and matrix.shape[0] > 1:
        return inputs @ matrix
    flat = tf.reshape(inputs, (-1, inputs.shape[-1])) @ tf.reshape(matrix, matrix.shape[-2:])
    return tf.reshape(flat, (*inputs.shape[:2], -1))
