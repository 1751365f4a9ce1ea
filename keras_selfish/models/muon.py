"""Muon (Jordan et al., 2024): momentum whose update of a kernel is made orthogonal.

Keras has one too, but it leaves convolutions to Adam, and they are where a short training gains most.
"""

import functools
import math
from typing import Any

import keras
import tensorflow as tf

_POLYNOMIAL = (3.4445, -4.7750, 2.0315)  # Jordan's: it lifts small singular values fast, and keeps all under 1.21
_ITERATIONS = 3


class Muon(keras.optimizers.AdamW):
    """Orthogonal updates for convolution kernels, and AdamW for all other weights."""

    def build(self, variables: list[keras.Variable]) -> None:
        if not self.built:
            self._momentum_places: dict[int, int] = {}  # in `self.variables`, by the id of TensorFlow's variable
        super().build(variables)

    def add_variable_from_reference(self, reference_variable: Any, name: str | None = None, **kwargs: Any) -> Any:
        """Note where Adam puts each momentum, since its own list of them is private."""
        if name == "momentum":
            self._momentum_places[id(reference_variable.value)] = len(self.variables)
        return super().add_variable_from_reference(reference_variable, name, **kwargs)

    def update_step(self, gradient: Any, variable: tf.Variable, learning_rate: Any) -> None:
        if len(variable.shape) < 3:
            super().update_step(gradient, variable, learning_rate)
            return
        slot = self.variables[self._momentum_places[id(variable)]]
        gradient = tf.cast(tf.convert_to_tensor(gradient), variable.dtype)
        momentum = self.beta_1 * slot + gradient
        self.assign(slot, momentum)
        direction = tf.reshape(gradient + self.beta_1 * momentum, (-1, variable.shape[-1]))
        # An entry then moves by about the learning rate.
        size = tf.cast(learning_rate, variable.dtype) * math.sqrt(max(direction.shape))
        self.assign_sub(variable, size * tf.reshape(orthogonalise(direction), variable.shape))


def orthogonalise(matrix: tf.Tensor) -> tf.Tensor:
    """`matrix` with its larger singular values brought near 1, by Newton-Schulz steps on its small Gram matrix."""
    tall = matrix.shape[0] >= matrix.shape[1]
    gram = tf.matmul(matrix, matrix, transpose_a=tall, transpose_b=not tall)
    scale = tf.norm(gram) + 1e-20  # at least the largest eigenvalue
    gram, identity = gram / scale, tf.eye(min(matrix.shape), dtype=matrix.dtype)
    a, b, c = _POLYNOMIAL
    factors = []
    for _ in range(_ITERATIONS):
        factors.append(a * identity + b * gram + c * gram @ gram)
        gram = factors[-1] @ gram @ factors[-1]
    product = functools.reduce(tf.matmul, factors) * tf.math.rsqrt(scale)
    return matrix @ product if tall else product @ matrix
