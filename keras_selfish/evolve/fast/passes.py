"""One forward pass of a rewritten network, and the start of the backward pass."""

from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf

from keras_selfish.evolve import internals
from keras_selfish.evolve.fast.kernels import Kernel
from keras_selfish.evolve.fast.layers import Linear
from keras_selfish.evolve.fast.windows import settle

Tensors = list[tf.Tensor]


class Pass:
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
            return layer.product.apply(inputs, self._shared[key])
        self.inputs[key] = inputs = settle(inputs)
        return settle(self._watch(key, self._kernels[key].multiply(self._own[key], inputs)))

    def _watch(self, key: int, tensor: tf.Tensor) -> tf.Tensor:
        if self._tape is not None:
            self._tape.watch(tensor)
        self.watched[key] = tensor
        return tensor


def loss_slopes(
    loss: Callable[[tf.Tensor, tf.Tensor], tf.Tensor], y: tf.Tensor, output: tf.Tensor
) -> tuple[Tensors, Tensors]:
    """The tensors that the loss reads, and its gradient for each, with every sample as a batch of its own.

    Keras's cross-entropies bypass a final softmax or sigmoid through the logits that it leaves on its output.
    """
    logits = internals.logits_of(output)
    ends = [output] if logits is None else [output, logits]

    def of_one(sample: Tensors) -> Tensors:
        label, *own = (part[None] for part in sample)
        if len(own) == 2:
            internals.set_logits(*own)
        with tf.GradientTape() as tape:
            tape.watch(own)
            value = loss(label, own[0])
        return [slope[0] for slope in tape.gradient(value, own, unconnected_gradients="zero")]

    if output.shape[0] == 1:
        return ends, [slope[None] for slope in of_one([part[0] for part in (y, *ends)])]
    return ends, tf.vectorized_map(of_one, [y, *ends], warn=False)
