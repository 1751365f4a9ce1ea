"""Fixed features of small pictures: the strength of edges in eight directions, around each point of a grid."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_DIRECTIONS = 8
_GRID = 7  # points along the longer side
_COLOUR = 0.25  # the weight of plain brightness beside the edges
_GAIN = 4.0  # before a squashing, so that faint edges count nearly as much as strong ones


@dataclass(frozen=True)
class Gradients:
    """Two convolutions of pictures with values from 0 to 1, each without padding."""

    filters: np.ndarray  # (3, 3, channels, maps)
    blur: np.ndarray  # (side, side)
    stride: int

    @classmethod
    def for_shape(cls, shape: tuple[int, ...]) -> "Gradients":
        height, width, channels = shape
        angles, sobel = np.arange(_DIRECTIONS) * 2 * np.pi / _DIRECTIONS, np.outer([1, 2, 1], [-1, 0, 1]) / 4
        edges = sobel[..., None] * np.cos(angles) + sobel.T[..., None] * np.sin(angles)
        colours = np.zeros((3, 3, channels, channels))
        colours[1, 1] = _COLOUR * np.eye(channels)
        filters = np.concatenate([np.repeat(edges[:, :, None] / channels, channels, axis=2), colours], axis=3)
        stride = max(1, max(height, width) // (_GRID + 2))
        side = min(2 * stride + 1, height - 2, width - 2)
        bell = np.exp(-0.5 * ((np.arange(side) - (side - 1) / 2) / (0.6 * stride)) ** 2)
        return cls(
            filters.astype(np.float32), (_GAIN * np.outer(bell, bell) / bell.sum() ** 2).astype(np.float32), stride
        )

    def __call__(self, pictures: np.ndarray) -> np.ndarray:
        """From (N, H, W, C) to (N, D)."""
        windows = sliding_window_view(pictures, (3, 3), axis=(1, 2))
        maps = np.maximum(np.tensordot(windows, self.filters, ((4, 5, 3), (0, 1, 2))), 0)
        around = sliding_window_view(maps, self.blur.shape, axis=(1, 2))[:, :: self.stride, :: self.stride]
        pooled = np.tensordot(around, self.blur, 2)
        return (pooled / (1 + pooled)).reshape(len(pictures), int(np.prod(pooled.shape[1:])))
