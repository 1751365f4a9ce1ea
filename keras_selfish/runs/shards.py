"""A large array on disk, in shards that are each whole or absent."""

from pathlib import Path

import numpy as np

from keras_selfish.data.rows import ComputedRows, FileRows, Rows, write_rows


class ShardStore:
    def __init__(self, folder: Path, name: str, length: int, shard_rows: int) -> None:
        self._length = length
        self._shard_rows = shard_rows
        self._paths = [folder / f"{name}-{index:05d}.npy" for index in range(-(-length // shard_rows))]
        self._opened: dict[int, FileRows] = {}

    def missing(self) -> list[int]:
        return [index for index, path in enumerate(self._paths) if not path.exists()]

    def span(self, shard: int) -> np.ndarray:
        """The positions that a shard holds."""
        return np.arange(shard * self._shard_rows, min((shard + 1) * self._shard_rows, self._length))

    def write(self, shard: int, values: np.ndarray) -> None:
        shape = (len(self.span(shard)), *values.shape[1:])
        self._opened[shard] = write_rows(self._paths[shard], shape, values.dtype, [values])

    @property
    def shape(self) -> tuple[int, ...]:
        return (self._length, *self._shard(0).shape[1:]) if self._length else (0,)

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, positions: np.ndarray) -> np.ndarray:
        """Rows as float32, however they are stored."""
        values = np.empty((len(positions), *self.shape[1:]), np.float32)
        shards, offsets = np.divmod(positions, self._shard_rows)
        for shard in np.unique(shards).tolist():
            values[shards == shard] = self._shard(shard)[offsets[shards == shard]]
        return values

    def _shard(self, index: int) -> FileRows:
        if index not in self._opened:
            self._opened[index] = FileRows(self._paths[index])
        return self._opened[index]


def mean_of(stores: list[ShardStore]) -> Rows:
    return ComputedRows(stores[0].shape, lambda positions: np.mean([store[positions] for store in stores], axis=0))
