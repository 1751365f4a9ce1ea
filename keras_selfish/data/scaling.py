"""Rows that are stored compactly, and become a model's float32 input as they are read."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from keras_selfish import limits
from keras_selfish.data.problems import Problems, some
from keras_selfish.data.rows import Rows, chunks
from keras_selfish.errors import InputError

BLOCK_VALUES = 2**20


@dataclass(frozen=True)
class ScaledRows:
    """`(stored - offset) / unit`, in rows of `row_shape`."""

    stored: Rows
    row_shape: tuple[int, ...]
    offset: float | np.ndarray = 0.0
    unit: float | np.ndarray = 1.0
    channels_first: bool = False  # of `stored`

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.stored), *self.row_shape)

    def __len__(self) -> int:
        return len(self.stored)

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        values = self.stored[rows].astype(np.float32)
        values -= np.asarray(self.offset, np.float32)
        values /= np.asarray(self.unit, np.float32)
        if self.channels_first:
            values = np.ascontiguousarray(np.moveaxis(values, 1, -1))
        return values.reshape(len(values), *self.row_shape)


def block_rows(shape: tuple[int, ...]) -> int:
    """How many rows of an array to hold at a time."""
    return max(1, BLOCK_VALUES // max(1, math.prod(shape[1:])))


def blocks_of(rows: Rows) -> Iterator[np.ndarray]:
    return (rows[chunk] for chunk in chunks(np.arange(len(rows)), block_rows(rows.shape)))


def dtype_of(rows: Rows) -> np.dtype:
    return rows[np.arange(min(1, len(rows)))].dtype


def check_numeric(name: str, shape: tuple[int, ...], dtype: np.dtype) -> None:
    """Refuse, from its description alone, an array that cannot be images or features."""
    if dtype.kind not in "buif":
        raise InputError(f"{name} must hold real numbers, in rows of one shape; its type is {dtype}")
    if len(shape) < 2 or 0 in shape:
        raise InputError(f"{name} must hold a row of values for each sample; its shape is {shape}")
    limits.check_count(name, shape[0], limits.MAX_ROWS, "rows")
    limits.check_count(name, math.prod(shape[1:]), limits.MAX_ROW_VALUES, "values in a row")


def model_input(stored: Rows, scale: bool, name: str, problems: Problems) -> ScaledRows:
    """Images as (H, W, C) in 0..1, and features standardised. Without `scale`, values and shape stay."""
    shape, dtype = tuple(stored.shape[1:]), dtype_of(stored)
    if scale and len(shape) > 3:
        raise InputError(f"{name} must be images (N, H, W[, C]) or features (N, D); its shape is {stored.shape}")
    low, high = (0.0, 255.0) if dtype == np.uint8 else finite_range(stored, name, problems)
    if not scale:
        return ScaledRows(stored, shape)
    if len(shape) == 1 and dtype != np.uint8:
        return _standardised(stored) if not problems else ScaledRows(stored, shape)
    channels_first = len(shape) == 3 and shape[0] <= 4 < min(shape[1:])
    shape = (*shape[1:], shape[0]) if channels_first else (*shape, 1) if len(shape) == 2 else shape
    if dtype.kind in "bu" or 0 <= low <= high <= 1:
        low = 0.0
    unit = 1.0 if low == 0 and 0.5 <= high <= 1 else high - low
    return ScaledRows(stored, shape, low, unit if unit > np.finfo(np.float32).tiny else 1.0, channels_first)


def finite_range(stored: Rows, name: str, problems: Problems) -> tuple[float, float]:
    """The least and greatest value. Rows that float32 cannot hold are a problem."""
    low, high, start = math.inf, -math.inf, 0
    bad: list[int] = []
    for block in blocks_of(stored):
        flat = block.reshape(len(block), -1)
        lows, highs = flat.min(axis=1).astype(float), flat.max(axis=1).astype(float)
        bad += (start + np.flatnonzero(~((lows > -1e38) & (highs < 1e38)))).tolist()
        low, high, start = min(low, float(lows.min())), max(high, float(highs.max())), start + len(block)
    if bad:
        problems.add(f"{name} holds NaN or infinity in rows {some(bad)} (counted from 0)")
    return (0.0, 1.0) if bad else (low, high)


def _standardised(stored: Rows) -> ScaledRows:
    mean = sum(block.sum(axis=0, dtype=float) for block in blocks_of(stored)) / len(stored)
    spread = np.sqrt(sum(np.square(block - mean).sum(axis=0) for block in blocks_of(stored)) / len(stored))
    constant = spread <= 1e-7 * np.abs(mean) + 1e-30
    return ScaledRows(stored, tuple(stored.shape[1:]), mean, np.where(constant, 1.0, spread))
