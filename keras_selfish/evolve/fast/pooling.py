"""Max pooling as comparisons. XLA's own gradient for it is slow, and is refused under op determinism."""

import functools
import math
from collections.abc import Callable, Sequence

import keras
import numpy as np
import tensorflow as tf
from keras import layers

from keras_selfish.evolve.fast.windows import barrier

POOLINGS = (layers.MaxPooling1D, layers.MaxPooling2D)


def pools_tiles(layer: keras.Operation) -> bool:
    """Whether it takes the maximum of whole tiles that do not overlap."""
    if type(layer) is not layers.MaxPooling2D:
        return False
    return (tuple(layer.strides), layer.padding, layer.data_format) == (
        tuple(layer.pool_size),
        "valid",
        "channels_last",
    )


def max_pool(layer: keras.Layer, x: tf.Tensor) -> tf.Tensor:
    first, flat = layer.data_format == "channels_first", x.shape.rank == 3
    size, strides = ((1,) * flat + tuple(sides) for sides in (layer.pool_size, layer.strides))
    x = keras.ops.moveaxis(x, 1, -1) if first else x
    x = x[:, None] if flat else x
    if layer.padding == "same":
        spare = [max(0, (-(-n // s) - 1) * s + k - n) for n, k, s in zip(x.shape[1:3], size, strides, strict=True)]
        x = tf.pad(x, [(0, 0), *((n // 2, n - n // 2) for n in spare), (0, 0)], constant_values=-np.inf)
    x = _pool_tiles(x, size) if size == strides else _pool_windows(x, size, strides)
    x = x[:, 0] if flat else x
    return keras.ops.moveaxis(x, -1, 1) if first else x


def _pool_tiles(x: tf.Tensor, tile: Sequence[int]) -> tf.Tensor:
    batch, height, width, channels = x.shape
    rows, columns = height // tile[0], width // tile[1]
    tiles = tf.reshape(x[:, : rows * tile[0], : columns * tile[1]], (batch, rows, tile[0], columns, tile[1], channels))
    places = tf.reshape(tf.transpose(tiles, (0, 2, 4, 1, 3, 5)), (batch, math.prod(tile), -1))
    return tf.reshape(first_maximum(places), (batch, rows, columns, channels))


def _pool_windows(x: tf.Tensor, size: Sequence[int], strides: Sequence[int]) -> tf.Tensor:
    rows, columns = (pixels - taps + 1 for pixels, taps in zip(x.shape[1:3], size, strict=True))
    taps = [x[:, i : i + rows : strides[0], j : j + columns : strides[1]] for i, j in np.ndindex(*size)]
    return tf.reshape(first_maximum(tf.reshape(tf.stack(taps, 1), (x.shape[0], len(taps), -1))), taps[0].shape)


@tf.custom_gradient
def first_maximum(x: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
    """Over the middle one of three axes. As in TensorFlow's pooling, the gradient goes to the first of equals."""
    parts = tf.split(x, x.shape[1], axis=1)
    best = barrier(functools.reduce(tf.maximum, parts))

    def route(gradient: tf.Tensor) -> tf.Tensor:
        winner = tf.constant(len(parts) - 1.0)
        for place in reversed(range(len(parts) - 1)):
            winner = tf.where(parts[place] == best, float(place), winner)
        places = np.arange(len(parts), dtype=np.float32)[:, None]
        return tf.where(barrier(winner) == places, barrier(gradient), 0.0)

    return best, route
