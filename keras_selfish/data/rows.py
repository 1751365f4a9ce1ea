"""Arrays that are read a few rows at a time, so that memory does not grow with the data."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from keras_selfish import files
from keras_selfish.errors import InputError


class Rows(Protocol):
    """What the library needs of a large array. A NumPy array qualifies."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __len__(self) -> int: ...

    def __getitem__(self, rows: np.ndarray, /) -> np.ndarray: ...


class FileRows:
    """The rows of a `.npy` file. Plain reads, unlike a memory map, leave nothing resident."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            mapped = np.load(path, mmap_mode="r", allow_pickle=False)
        except (OSError, ValueError, EOFError) as error:
            raise InputError(f"{path} is missing or damaged: {error}") from error
        self.shape: tuple[int, ...] = mapped.shape
        self.dtype = mapped.dtype
        self._offset = mapped.offset

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        if len(rows) and not 0 <= rows.min() <= rows.max() < len(self):
            raise IndexError(f"{self.path} has {len(self)} rows; asked for {rows.min()} to {rows.max()}")
        values = np.empty((len(rows), math.prod(self.shape[1:])), self.dtype)
        row_bytes = values.shape[1] * values.itemsize
        # Rows that follow each other are read at once, in pieces that one read can always fill.
        breaks = (np.diff(rows, prepend=-2) != 1) | (np.arange(len(rows)) % max(1, 2**28 // max(1, row_bytes)) == 0)
        starts = np.flatnonzero(breaks).tolist()
        with self.path.open("rb", buffering=0) as file:
            for start, end in itertools.pairwise([*starts, len(rows)]):
                file.seek(self._offset + int(rows[start]) * row_bytes)
                file.readinto(values[start:end].data)
        return values.reshape(len(rows), *self.shape[1:])


class ComputedRows:
    """Rows that a function makes when they are asked for."""

    def __init__(self, shape: tuple[int, ...], compute: Callable[[np.ndarray], np.ndarray]) -> None:
        self.shape = shape
        self._compute = compute

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        return self._compute(rows)


def write_rows(path: Path, shape: tuple[int, ...], dtype: Any, blocks: Iterable[np.ndarray]) -> FileRows:
    """Stream consecutive blocks of rows into a `.npy` file."""
    header = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": tuple(map(int, shape))}
    with files.atomic(path) as scratch, scratch.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        written = 0
        for block in blocks:
            file.write(np.ascontiguousarray(block, dtype).data)
            written += block.size
        if written != math.prod(shape):
            raise ValueError(f"{path}: expected {math.prod(shape)} values, received {written}")
    return FileRows(path)


def chunks(rows: np.ndarray, size: int) -> Iterator[np.ndarray]:
    """Consecutive pieces of `rows`, of at most `size` each."""
    return (rows[start : start + size] for start in range(0, len(rows), size))


def join_rows(parts: Sequence[Rows]) -> Rows:
    """`parts` end to end, as float32."""
    starts = np.cumsum([0, *map(len, parts)])

    def gather(rows: np.ndarray) -> np.ndarray:
        values = np.empty((len(rows), *parts[0].shape[1:]), np.float32)
        owners = np.searchsorted(starts, rows, side="right") - 1
        for owner in np.unique(owners):
            values[owners == owner] = parts[owner][rows[owners == owner] - starts[owner]]
        return values

    return ComputedRows((int(starts[-1]), *parts[0].shape[1:]), gather)
