"""Keras layers rewritten so that each sample in a batch may have weights of its own."""

from collections.abc import Callable, Sequence
from typing import Protocol

import keras
import numpy as np
import tensorflow as tf
from keras import layers

from keras_selfish.evolve.windows import Axis, Windows, settle

Shape = tuple[int, ...]  # of one sample
Margins = Sequence[Sequence[int]]


class Weights(Protocol):
    def vector(self, variable: keras.Variable, rank: int) -> tf.Tensor:
        """The variable's values, ready to broadcast along the last axis of a batch of that rank."""

    def multiply(self, layer: "Linear", inputs: tf.Tensor) -> tf.Tensor:
        """`inputs` times the layer's matrix."""


class Linear:
    """A Dense layer, and the pattern for convolutions: unfold the input, multiply by a matrix, fold the result."""

    def __init__(self, layer: keras.Layer, shape: Shape) -> None:
        self.layer = layer
        self.positions = int(np.prod(shape[:-1]))
        self.matrix_shape: tuple[int, int] = (shape[-1], layer.units)
        self._output_shape = (*shape[:-1], layer.units)

    def as_matrix(self, kernel: tf.Tensor) -> tf.Tensor:
        return kernel

    def unfold(self, x: tf.Tensor) -> tf.Tensor:
        return tf.reshape(x, (x.shape[0], self.positions, self.matrix_shape[0]))

    def fold(self, products: tf.Tensor) -> tf.Tensor:
        return tf.reshape(products, (products.shape[0], *self._output_shape))

    def finish(self, inputs: tf.Tensor, weights: Weights) -> tf.Tensor:
        """The layer's output, from its unfolded input."""
        z = self.fold(weights.multiply(self, inputs))
        if self.layer.use_bias:
            z += weights.vector(self.layer.bias, z.shape.rank)
        return activate(self.layer.activation, z)


class Gathering(Linear):
    """A convolution as patches times a matrix."""

    def __init__(self, layer: keras.Layer, axes: Sequence[Axis], channels: int) -> None:
        self.layer, self._windows = layer, Windows(axes[0], axes[1], channels)
        self.positions, self.matrix_shape = self._windows.count, (self._windows.length, layer.filters)
        self._output_shape = (axes[0].windows, axes[1].windows, layer.filters)

    def as_matrix(self, kernel: tf.Tensor) -> tf.Tensor:
        return tf.reshape(kernel[self._windows.rows.live, self._windows.columns.live], self.matrix_shape)

    def unfold(self, x: tf.Tensor) -> tf.Tensor:
        return self._windows.gather(x)


class Scattering(Linear):
    """A convolution as pixels times a matrix, which gives patches to add to the output."""

    def __init__(self, layer: keras.Layer, axes: Sequence[Axis], channels: int) -> None:
        self.layer, self._windows = layer, Windows(axes[0], axes[1], layer.filters)
        self.positions, self.matrix_shape = self._windows.count, (channels, self._windows.length)

    def as_matrix(self, kernel: tf.Tensor) -> tf.Tensor:
        if type(self.layer) is layers.Conv2D:
            kernel = tf.transpose(kernel[::-1, ::-1], (0, 1, 3, 2))
        live = kernel[self._windows.rows.live, self._windows.columns.live]
        return tf.transpose(tf.reshape(live, self.matrix_shape[::-1]))

    def fold(self, products: tf.Tensor) -> tf.Tensor:
        return self._windows.scatter(products)


def lower_linear(layer: keras.Layer, shape: Shape, margins: Margins = ((0, 0), (0, 0))) -> Linear:
    """`shape` is the input's before a Conv2D's `margins` of zeros are added to it."""
    if type(layer) is layers.Dense:
        return Linear(layer, shape)
    padded = [side + sum(margin) for side, margin in zip(shape, margins, strict=False)]
    output = layer.compute_output_shape((1, *padded, shape[2]))[1:3]
    transposed = type(layer) is layers.Conv2DTranspose
    # Either form is exact. The patches are smaller on the side with fewer channels.
    flipped = not transposed and tuple(layer.strides) == (1, 1) and layer.filters < shape[2]
    axes = []
    for i, (size, stride, dilation) in enumerate(
        zip(layer.kernel_size, layer.strides, layer.dilation_rate, strict=True)
    ):
        reach = (size - 1) * dilation
        pixels, windows = (output[i], padded[i]) if transposed else (padded[i], output[i])
        before = margins[i][0] + (max(0, (windows - 1) * stride + reach + 1 - pixels) // 2) * (layer.padding == "same")
        if transposed or flipped:
            axes.append(Axis(output[i], shape[i], size, stride, dilation, reach - before if flipped else before))
        else:
            axes.append(Axis(shape[i], output[i], size, stride, dilation, before))
    return (Scattering if transposed or flipped else Gathering)(layer, axes, shape[2])


def normalize(layer: keras.Layer, x: tf.Tensor, weights: Weights) -> tf.Tensor:
    """BatchNormalization in inference mode, or LayerNormalization, over the last axis."""
    rank = x.shape.rank
    if type(layer) is layers.BatchNormalization:
        mean, variance = weights.vector(layer.moving_mean, rank), weights.vector(layer.moving_variance, rank)
    else:
        mean, variance = tf.nn.moments(x, [-1], keepdims=True)
    x = (x - mean) * tf.math.rsqrt(variance + layer.epsilon)
    if layer.scale:
        x *= weights.vector(layer.gamma, rank)
    return x + weights.vector(layer.beta, rank) if layer.center else x


def activate(activation: Callable[[tf.Tensor], tf.Tensor], z: tf.Tensor) -> tf.Tensor:
    if activation is keras.activations.relu:  # XLA's own may turn NaN into zero, which would hide a divergence
        return tf.where(z <= 0, 0.0, z)
    return activation(z)


def max_pool(x: tf.Tensor, size: Sequence[int]) -> tf.Tensor:
    """Pooling of tiles that do not overlap. As in TensorFlow, the gradient goes to the first of equal maxima."""
    batch, height, width, channels = x.shape
    rows, columns = height // size[0], width // size[1]

    @tf.custom_gradient
    def pool(tiles: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
        first, *others = (tiles[:, i : i + 1, :, j : j + 1] for i, j in np.ndindex(*size))
        best, winner = first, tf.zeros_like(first)
        for place, other in enumerate(others, start=1):
            best, winner = tf.where(other > best, other, best), tf.where(other > best, float(place), winner)
        places = np.arange(size[0] * size[1], dtype=np.float32).reshape(size[0], 1, size[1], 1)
        return best, lambda gradient: settle(tf.where(settle(winner) == places, settle(gradient), 0.0))

    tiles = tf.reshape(x[:, : rows * size[0], : columns * size[1]], (batch * rows, size[0], columns, size[1], channels))
    return tf.reshape(pool(tiles), (batch, rows, columns, channels))
