"""Images that are stored in groups of one size each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from keras_selfish.data.rows import Rows


@dataclass(frozen=True)
class GroupedRows:
    """Some or all of `length` rows, stored in groups. The first group has the common size, which `shape` gives."""

    parts: Sequence[Rows]
    members: Sequence[np.ndarray]  # the rows of each part, ascending
    length: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.length, *self.parts[0].shape[1:])

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        """Rows of different groups come padded to one size."""
        found = []
        for part, members in zip(self.parts, self.members, strict=True):
            places = np.searchsorted(members, rows)
            if (own := members.take(places, mode="clip") == rows).any():
                found.append((own, part[places[own]]))
        if sum(own.sum() for own, _ in found) < len(rows):
            raise IndexError("Some of these rows are in no group.")
        if len(found) < 2:
            return found[0][1] if found else self.parts[0][rows]
        shape = np.max([values.shape[1:] for _, values in found], axis=0)
        padded = np.zeros((len(rows), *shape), found[0][1].dtype)
        for own, values in found:
            padded[own] = resized(values, shape[:2])
        return padded


def resized(images: np.ndarray, size: Sequence[int] | np.ndarray) -> np.ndarray:
    """(B, H, W, ...) cut or filled with zeros at the high ends."""
    cut = images[:, : size[0], : size[1]]
    return np.pad(cut, [(0, 0), (0, size[0] - cut.shape[1]), (0, size[1] - cut.shape[2]), *[(0, 0)] * (cut.ndim - 3)])
