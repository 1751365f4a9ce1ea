"""Rows that are stored compactly, and become a model's float32 input as they are read."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_selfish import limits
from keras_selfish.data.outliers import outlier_limits
from keras_selfish.data.problems import Problems, some
from keras_selfish.data.rows import Rows, chunks
from keras_selfish.errors import InputError

BLOCK_VALUES = 2**20
_OUTLIER_SAMPLE_VALUES = 2**23


@dataclass(frozen=True)
class Scaling:
    """`(raw - offset) / unit`, in rows of `row_shape`."""

    row_shape: tuple[int, ...]
    offset: float | np.ndarray = 0.0
    unit: float | np.ndarray = 1.0
    channels_first: bool = False  # of the raw rows
    fill: float = 0.0  # the raw value of a pixel that is NaN
    limits: tuple[tuple[int, float, float], ...] = ()  # a feature, and the raw values to which it is clipped

    def __call__(self, raw: np.ndarray) -> np.ndarray:
        values = raw.astype(np.float32)
        if raw.dtype.kind == "f":
            np.copyto(values, self.fill, where=np.isnan(values))
        for feature, low, high in self.limits:
            values[:, feature] = values[:, feature].clip(low, high)
        values -= np.asarray(self.offset, np.float32)
        values /= np.asarray(self.unit, np.float32)
        if self.channels_first:
            values = np.ascontiguousarray(np.moveaxis(values, 1, -1))
        return values.reshape(len(values), *self.row_shape)

    @property
    def changes_values(self) -> bool:
        return bool(np.any(self.offset) or np.any(np.not_equal(self.unit, 1)) or self.channels_first)

    def distance(self, other: "Scaling") -> float:
        return float(np.mean(np.abs(self.offset - other.offset) / self.unit + np.abs(np.log(self.unit / other.unit))))

    def to_json(self) -> dict[str, Any]:
        entry = {name: np.asarray(value).tolist() for name, value in vars(self).items() if name != "limits"}
        return entry | ({"limits": list(map(list, self.limits))} if self.limits else {})

    @classmethod
    def from_json(cls, entry: Mapping[str, Any]) -> "Scaling":
        offset, unit = np.array(entry["offset"]), np.array(entry["unit"])
        limits = tuple((feature, low, high) for feature, low, high in entry.get("limits", ()))
        return cls(tuple(entry["row_shape"]), offset, unit, entry["channels_first"], entry.get("fill", 0.0), limits)


@dataclass(frozen=True)
class ScaledRows:
    stored: Rows
    scaling: Scaling

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.stored), *self.scaling.row_shape)

    def __len__(self) -> int:
        return len(self.stored)

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        return self.scaling(self.stored[rows])


def unscaled(rows: Rows) -> Rows:
    """The rows as they were read."""
    return rows.stored if isinstance(rows, ScaledRows) else rows


def scaling_of(rows: Rows) -> Scaling:
    return rows.scaling if isinstance(rows, ScaledRows) else Scaling(tuple(rows.shape[1:]))


def rescaled(rows: Rows, wanted: Scaling) -> Rows:
    """`rows` under an earlier run's scaling, unless they are of another shape, or were scaled before they came."""
    own = scaling_of(rows)
    if (own.row_shape, own.channels_first) != (wanted.row_shape, wanted.channels_first):
        return rows
    return ScaledRows(unscaled(rows), wanted) if own.distance(wanted) <= own.distance(Scaling(())) else rows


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


def model_input(stored: Rows, scale: bool, name: str, problems: Problems, measured: int | None = None) -> ScaledRows:
    """Images as (H, W, C) in 0..1, and features standardised. Without `scale`, values and shape stay.

    The first `measured` features, by default all, come from the user and may hold outliers.
    """
    shape, dtype = tuple(stored.shape[1:]), dtype_of(stored)
    if scale and len(shape) > 3:
        raise InputError(f"{name} must be images (N, H, W[, C]) or features (N, D); its shape is {stored.shape}")
    low, high = (0.0, 255.0) if dtype == np.uint8 else finite_range(stored, name, problems, masked=len(shape) > 1)
    if not scale:
        return ScaledRows(stored, Scaling(shape))
    if len(shape) == 1 and dtype != np.uint8:
        return _standardised(stored, measured) if not problems else ScaledRows(stored, Scaling(shape))
    channels_first = len(shape) == 3 and shape[0] <= 4 < min(shape[1:])
    shape = (*shape[1:], shape[0]) if channels_first else (*shape, 1) if len(shape) == 2 else shape
    if dtype.kind in "bu" or 0 <= low <= high <= 1:
        low = 0.0
    unit = 1.0 if low == 0 and 0.5 <= high <= 1 else high - low
    unit = unit if unit > np.finfo(np.float32).tiny else 1.0
    return ScaledRows(stored, Scaling(shape, low, unit, channels_first, _usual_value(stored)))


def _usual_value(stored: Rows) -> float:
    if dtype_of(stored).kind != "f":
        return 0.0
    count = min(len(stored), 200, block_rows(stored.shape))
    sample = stored[np.linspace(0, len(stored) - 1, count).astype(int)]
    return float(np.median(sample[np.isfinite(sample)])) if np.isfinite(sample).any() else 0.0


def finite_range(stored: Rows, name: str, problems: Problems, masked: bool = False) -> tuple[float, float]:
    """The least and greatest value. Rows that float32 cannot hold are a problem; if `masked`, some NaN are not."""
    low, high, start = math.inf, -math.inf, 0
    bad: list[int] = []
    for block in blocks_of(stored):
        flat = block.reshape(len(block), -1)
        ends = (np.fmin, np.fmax) if masked else (np.minimum, np.maximum)
        lows, highs = (end.reduce(flat, axis=1).astype(float) for end in ends)
        bad += (start + np.flatnonzero(~((lows > -1e38) & (highs < 1e38)))).tolist()
        low, high, start = min(low, float(lows.min())), max(high, float(highs.max())), start + len(block)
    if bad:
        what = "infinity, or nothing but NaN," if masked else "NaN or infinity"
        remedy = ". A table or a DataFrame may have missing values." * (len(stored.shape) == 2)
        problems.add(f"{name} holds {what} in rows {some(bad)} (counted from 0){remedy}")
    return (0.0, 1.0) if bad else (low, high)


def _standardised(stored: Rows, measured: int | None) -> ScaledRows:
    bounds = () if measured == 0 else outlier_limits(_with_extremes(stored, measured))
    clipped = ScaledRows(stored, Scaling(tuple(stored.shape[1:]), limits=bounds)) if bounds else stored
    mean = sum(block.sum(axis=0, dtype=float) for block in blocks_of(clipped)) / len(stored)
    spread = np.sqrt(sum(np.square(block - mean).sum(axis=0) for block in blocks_of(clipped)) / len(stored))
    constant = spread <= 1e-7 * np.abs(mean) + 1e-30
    return ScaledRows(stored, Scaling(tuple(stored.shape[1:]), mean, np.where(constant, 1.0, spread), limits=bounds))


def _with_extremes(stored: Rows, features: int | None) -> np.ndarray:
    """All rows or, of many, a sample with the least and the greatest values."""
    step = 1 + math.prod(stored.shape) // _OUTLIER_SAMPLE_VALUES
    blocks = (block[:, :features] for block in blocks_of(stored))
    return np.vstack(
        [block if step == 1 else np.vstack([block[::step], block.min(0), block.max(0)]) for block in blocks]
    )
