"""Keras layers rewritten so that each sample in a batch may have weights of its own."""

import math
from collections.abc import Sequence
from typing import Protocol

import keras
import tensorflow as tf
from keras import layers

from keras_selfish.evolve.fast.pooling import first_maximum
from keras_selfish.evolve.fast.products import Product
from keras_selfish.evolve.fast.windows import Axis, Windows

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
        self.product = Product(math.prod(shape[:-1]), shape[-1], layer.units)
        self._output_shape = (*shape[:-1], layer.units)

    def as_matrix(self, kernel: tf.Tensor) -> tf.Tensor:
        return kernel

    def unfold(self, x: tf.Tensor) -> tf.Tensor:
        return tf.reshape(x, (-1, self.product.positions, self.product.inputs))

    def fold(self, products: tf.Tensor) -> tf.Tensor:
        return tf.reshape(self.product.orient(products), (-1, *self._output_shape))

    def finish(self, inputs: tf.Tensor, weights: Weights) -> tf.Tensor:
        """The layer's output, from its unfolded input."""
        z = self.fold(weights.multiply(self, inputs))
        if self.layer.use_bias:
            z += weights.vector(self.layer.bias, z.shape.rank)
        return self.layer.activation(z)


class Gathering(Linear):
    """A convolution as patches times a matrix. It takes the maximum of each `tile` before its bias and activation."""

    def __init__(self, layer: keras.Layer, axes: Sequence[Axis], channels: int, tile: Sequence[int]) -> None:
        self.layer, self._windows = layer, Windows(axes[0], axes[1], channels, tile)
        self._tile_size = math.prod(tile)
        # Transposing the result back costs what it saves, unless pooling has made the result smaller.
        transposed = self._tile_size > 1 and self._windows.count > layer.filters
        self.product = Product(self._windows.count, self._windows.length, layer.filters, transposed)
        self._output_shape = (axes[0].windows // tile[0], axes[1].windows // tile[1], layer.filters)

    def as_matrix(self, kernel: tf.Tensor) -> tf.Tensor:
        live = kernel[self._windows.rows.live, self._windows.columns.live]
        return self.product.orient(tf.reshape(live, (self.product.inputs, self.product.outputs)))

    def unfold(self, x: tf.Tensor) -> tf.Tensor:
        return self._windows.gather(x)

    def fold(self, products: tf.Tensor) -> tf.Tensor:
        if self._tile_size > 1:
            batch, height, width = products.shape
            lead = batch * height if self.product.transposed else batch
            pooled = first_maximum(tf.reshape(products, (lead, self._tile_size, -1)))
            products = tf.reshape(pooled, (batch, height, -1) if self.product.transposed else (batch, -1, width))
        return super().fold(products)


class Scattering(Linear):
    """A convolution as pixels times a matrix, which gives patches to add to the output."""

    def __init__(self, layer: keras.Layer, axes: Sequence[Axis], channels: int) -> None:
        self.layer, self._windows = layer, Windows(axes[0], axes[1], layer.filters)
        self.product = Product(self._windows.count, channels, self._windows.length)

    def as_matrix(self, kernel: tf.Tensor) -> tf.Tensor:
        if type(self.layer) is layers.Conv2D:
            kernel = tf.transpose(kernel[::-1, ::-1], (0, 1, 3, 2))
        live = kernel[self._windows.rows.live, self._windows.columns.live]
        return tf.transpose(tf.reshape(live, (self.product.outputs, self.product.inputs)))

    def fold(self, products: tf.Tensor) -> tf.Tensor:
        return self._windows.scatter(products)


def rewrite_linear(layer: keras.Layer, shape: Shape, margins: Margins, tile: Sequence[int]) -> Linear:
    """A Conv2D takes in the `margins` of zeros before it and the pooling of each `tile` after it."""
    if type(layer) is layers.Dense:
        return Linear(layer, shape)
    padded = [side + sum(margin) for side, margin in zip(shape, margins, strict=False)]
    output = layer.compute_output_shape((1, *padded, shape[2]))[1:3]
    transposed = type(layer) is layers.Conv2DTranspose
    # Either form is exact. The patches are smaller on the side with fewer channels.
    flipped = not transposed and tuple(layer.strides) == tuple(tile) == (1, 1) and layer.filters < shape[2]
    axes = []
    for i in range(2):
        size, stride, dilation = layer.kernel_size[i], layer.strides[i], layer.dilation_rate[i]
        reach, before = (size - 1) * dilation, margins[i][0]
        if layer.padding == "same":
            pixels, windows = (output[i], padded[i]) if transposed else (padded[i], output[i])
            before += max(0, (windows - 1) * stride + reach + 1 - pixels) // 2
        if transposed or flipped:
            axes.append(Axis(output[i], shape[i], size, stride, dilation, reach - before if flipped else before))
        else:
            axes.append(Axis(shape[i], output[i] - output[i] % tile[i], size, stride, dilation, before))
    return Scattering(layer, axes, shape[2]) if transposed or flipped else Gathering(layer, axes, shape[2], tile)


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
