"""A layer's matrix product and its gradients, each in the orientation that XLA runs fastest."""

from collections.abc import Callable
from dataclasses import dataclass

import tensorflow as tf

from keras_selfish.evolve.fast.windows import barrier

FEW_POSITIONS = 4  # up to here a gradient is cheaper as outer products inside the update than as a matrix product
NARROW = 16  # up to here, transposing the matrix for the backward pass would cost more than the product


@dataclass(frozen=True)
class Product:
    """(B, positions, inputs) times a matrix that is shared, or has a leading axis of B.

    The matrix is (inputs, outputs) and the result (B, positions, outputs). But a result's last axis should be long,
    to fill the vector registers; so both may be held `transposed` instead.
    """

    positions: int
    inputs: int
    outputs: int
    transposed: bool = False

    def orient(self, matrices: tf.Tensor) -> tf.Tensor:
        """Take a matrix or a result to the way that it is held, or back."""
        return tf.linalg.matrix_transpose(matrices) if self.transposed else matrices

    def apply(self, inputs: tf.Tensor, matrix: tf.Tensor) -> tf.Tensor:
        if self.transposed:
            matrices = tf.broadcast_to(matrix, (inputs.shape[0], self.outputs, self.inputs))
            return _with_gradient(
                inputs,
                lambda inputs: _matmul(matrices, inputs, transpose_b=True),
                lambda deltas: _matmul(deltas, matrices, transpose_a=True),
            )
        if matrix.shape.rank == 3 and 1 < self.positions <= NARROW:
            return _with_gradient(
                inputs,
                lambda inputs: _matmul(inputs, matrix),
                lambda deltas: tf.linalg.matrix_transpose(barrier(_matmul(matrix, deltas, transpose_b=True))),
            )
        if matrix.shape.rank == 3:
            return _matmul(inputs, matrix)
        return tf.reshape(tf.reshape(inputs, (-1, self.inputs)) @ matrix, (-1, self.positions, self.outputs))

    def gradient(self, inputs: tf.Tensor, deltas: tf.Tensor) -> tf.Tensor:
        """For each sample's matrix, given the gradient for the result."""
        if self.transposed:
            return _matmul(deltas, inputs)
        if self.positions <= FEW_POSITIONS:
            return tf.add_n([inputs[:, p, :, None] * deltas[:, p, None, :] for p in range(self.positions)])
        return _matmul(inputs, deltas, transpose_a=True)


def _matmul(a: tf.Tensor, b: tf.Tensor, **transposes: bool) -> tf.Tensor:
    """XLA has its fast matrix-vector code only where there is no batch axis."""
    return tf.matmul(a[0], b[0], **transposes)[None] if a.shape[0] == 1 else tf.matmul(a, b, **transposes)


def _with_gradient(x: tf.Tensor, forward: Callable[..., tf.Tensor], backward: Callable[..., tf.Tensor]) -> tf.Tensor:
    return tf.custom_gradient(lambda x: (forward(x), backward))(x)
