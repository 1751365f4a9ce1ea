"""A convolution's sliding windows as one gather, and their transpose as one scatter.

With these, convolutions and all their gradients are matrix products, which can have a kernel per sample.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from keras_selfish import backend
from keras_selfish.evolve import internals


@dataclass(frozen=True)
class Axis:
    """Along one axis, tap k of window i lies on pixel `i * stride + k * dilation - before`."""

    pixels: int
    windows: int
    size: int
    stride: int
    dilation: int
    before: int

    def _grid(self) -> np.ndarray:
        return np.arange(self.windows)[:, None] * self.stride + np.arange(self.size) * self.dilation - self.before

    @property
    def live(self) -> slice:
        """The taps that touch the image in some window. The others only ever multiply zeros."""
        grid = self._grid()
        touching = np.flatnonzero(((grid >= 0) & (grid < self.pixels)).any(axis=0))
        return slice(int(touching[0]), int(touching[-1]) + 1) if len(touching) else slice(0, 1)

    @property
    def positions(self) -> np.ndarray:
        """The pixel under each window's live taps."""
        return self._grid()[:, self.live]

    @property
    def margins(self) -> tuple[int, int]:
        return max(0, -int(self.positions.min())), max(0, int(self.positions.max()) + 1 - self.pixels)


class Windows:
    """Windows are listed by their place in a `tile` first, so that pooling tiles compares long contiguous runs."""

    def __init__(self, rows: Axis, columns: Axis, channels: int, tile: Sequence[int] = (1, 1)) -> None:
        self.rows, self.columns, self.channels = rows, columns, channels
        self.count = rows.windows * columns.windows
        self.length = rows.positions.shape[1] * columns.positions.shape[1] * channels
        self._canvas = (rows.pixels + sum(rows.margins), columns.pixels + sum(columns.margins), channels)
        ys, xs = rows.positions + rows.margins[0], columns.positions + columns.margins[0]
        self._run = channels
        if columns.dilation == 1:  # a window's row is then contiguous in memory
            self._run, xs = channels * xs.shape[1], xs[:, :1]
        starts = (ys[:, None, :, None] * self._canvas[1] + xs[None, :, None, :]) * channels
        tiled = starts.reshape(rows.windows // tile[0], tile[0], columns.windows // tile[1], tile[1], -1)
        self._starts = tiled.transpose(1, 3, 0, 2, 4).ravel()

    def gather(self, images: tf.Tensor) -> tf.Tensor:
        """(B, H, W, C) to (B, windows, taps * C)."""
        return tf.custom_gradient(lambda images: (self._gather(images), self._scatter))(images)

    def scatter(self, patches: tf.Tensor) -> tf.Tensor:
        """(B, windows, taps * C) to (B, H, W, C), summing where windows overlap."""
        return tf.custom_gradient(lambda patches: (self._scatter(patches), self._gather))(patches)

    def _indices(self, batch: int) -> np.ndarray:
        return (np.arange(batch)[:, None] * np.prod(self._canvas) + self._starts).reshape(-1, 1).astype(np.int32)

    def _gather(self, images: tf.Tensor) -> tf.Tensor:
        batch = images.shape[0]
        canvas = tf.reshape(tf.pad(images, [(0, 0), self.rows.margins, self.columns.margins, (0, 0)]), [-1])
        runs = internals.gather_runs(barrier(canvas), self._indices(batch), self._run)
        return tf.reshape(barrier(runs), (batch, self.count, self.length))

    def _scatter(self, patches: tf.Tensor) -> tf.Tensor:
        batch = patches.shape[0]
        if backend.gpus():
            return self._collect(patches)
        blank, runs = tf.zeros(batch * int(np.prod(self._canvas))), tf.reshape(patches, (-1, self._run))
        canvas = tf.reshape(internals.add_runs(blank, self._indices(batch), runs), (batch, *self._canvas))
        top, left = self.rows.margins[0], self.columns.margins[0]
        return canvas[:, top : top + self.rows.pixels, left : left + self.columns.pixels]

    def _collect(self, patches: tf.Tensor) -> tf.Tensor:
        """The same sums, with each pixel fetching its own terms. A GPU's deterministic scatter is a serial loop."""
        pixel_of = (self._starts[:, None] + np.arange(0, self._run, self.channels)).ravel() // self.channels
        order = np.argsort(pixel_of, kind="stable")
        turn = np.arange(len(order)) - np.searchsorted(pixel_of[order], pixel_of[order])
        terms = np.full((self._canvas[0] * self._canvas[1], turn.max() + 1), len(order), np.int32)  # the row of zeros
        terms[pixel_of[order], turn] = order
        top, left = self.rows.margins[0], self.columns.margins[0]
        terms = terms.reshape(*self._canvas[:2], -1)[top : top + self.rows.pixels, left : left + self.columns.pixels]
        taps = tf.pad(tf.reshape(patches, (patches.shape[0], -1, self.channels)), [(0, 0), (0, 1), (0, 0)])
        return tf.reduce_sum(tf.gather(taps, terms, axis=1), axis=3)


@tf.custom_gradient
def settle(tensor: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
    """Make XLA compute `tensor` and its gradient once, and not again inside each operation that reads them."""
    return barrier(tensor), barrier


def barrier(tensor: tf.Tensor) -> tf.Tensor:
    return tf.ensure_shape(internals.optimization_barrier(tensor), tensor.shape)
