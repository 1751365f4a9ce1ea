"""Ways to hold a layer's matrix while many samples each train their own copy of it."""

from typing import Any, Protocol

import tensorflow as tf

from keras_selfish.evolve import internals
from keras_selfish.evolve.fast.products import Product
from keras_selfish.evolve.fast.rules import Rates, Rule, State


class Kernel(Protocol):
    floats: int  # of state, per sample

    def start(self, state: State, samples: int) -> Any: ...

    def multiply(self, state: Any, inputs: tf.Tensor) -> tf.Tensor: ...

    def update(self, state: Any, inputs: tf.Tensor, deltas: tf.Tensor, t: tf.Tensor, rates: Rates) -> Any: ...


class Copies:
    """Each sample has a whole copy of the matrix and its slots."""

    def __init__(self, rule: Rule, product: Product) -> None:
        self._rule, self._product = rule, product
        self.floats = product.inputs * product.outputs * (1 + rule.slots)

    def start(self, state: State, samples: int) -> State:
        return replicate(state, samples)

    def multiply(self, state: State, inputs: tf.Tensor) -> tf.Tensor:
        return self._product.apply(inputs, state[0])

    def update(self, state: State, inputs: tf.Tensor, deltas: tf.Tensor, t: tf.Tensor, rates: Rates) -> State:
        return self._rule.update(state, self._product.gradient(inputs, deltas), rates)


class LowRank:
    """Under a linear rule, a sample's matrix is a shared one plus a weighted sum of that sample's past gradients.

    So samples keep only their past inputs and deltas. The shared matrix follows the rule with no gradient, and the
    weight of step t's gradient follows it with a gradient of one at step t.
    """

    def __init__(self, rule: Rule, product: Product, steps: int) -> None:
        self._rule, self._product, self._steps = rule, product, steps
        self.floats = steps * product.positions * (product.inputs + product.outputs)

    def start(self, state: State, samples: int) -> Any:
        length = self._steps * self._product.positions
        past = [tf.zeros((samples, length, width)) for width in (self._product.inputs, self._product.outputs)]
        return state, [tf.zeros(self._steps) for _ in state], past

    def multiply(self, state: Any, inputs: tf.Tensor) -> tf.Tensor:
        (shared, *_), (shares, *_), (past_inputs, past_deltas) = state
        overlaps = tf.matmul(inputs, past_inputs, transpose_b=True) * tf.repeat(shares, self._product.positions)
        return self._product.apply(inputs, shared) + overlaps @ past_deltas

    def update(self, state: Any, inputs: tf.Tensor, deltas: tf.Tensor, t: tf.Tensor, rates: Rates) -> Any:
        shared, shares, past = state
        if not self._rule.needs_gradient:
            shared = self._rule.update(shared, tf.zeros(()), rates)
        shares = self._rule.update(shares, tf.one_hot(t, self._steps), rates)
        first = t * self._product.positions
        return shared, shares, [write(old, new, 1, first) for old, new in zip(past, (inputs, deltas), strict=True)]


def cheapest_kernel(product: Product, rule: Rule, steps: int, low_rank: bool) -> Kernel:
    copies = Copies(rule, product)
    if not (low_rank and rule.is_linear):
        return copies
    history = LowRank(rule, product, steps)
    return history if history.floats < copies.floats else copies


def replicate(state: State, samples: int) -> State:
    return [tf.broadcast_to(part, (samples, *part.shape)) for part in state]


def write(buffer: tf.Tensor, values: tf.Tensor, axis: int, first: tf.Tensor | int) -> tf.Tensor:
    """`buffer` with `values` in it from `first` on along `axis`. XLA does this in place."""
    corner = tf.stack([first if i == axis else 0 for i in range(buffer.shape.rank)])
    return tf.ensure_shape(internals.update_slice(buffer, values, corner), buffer.shape)
