"""Labels that came as arrays. A label is its heat map, and an object is a connected patch of it."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from keras_selfish.data.dataset import Dataset, MaskLabels
from keras_selfish.data.rows import Rows, chunks, write_rows
from keras_selfish.data.tables import write_table
from keras_selfish.tasks.maps.objects import Candidate, Listing, Objects

_MOST_LEVELS = 32  # whole numbers in a label that are taken as classes rather than as amounts
_BLOCK_ROWS = 64
_TOUCHING = np.ones((3, 3), bool)


class Masks(Objects):
    noun = "object"
    least_score = 0.5  # what is accepted goes into the labels, so it must be likelier than not

    def __init__(self, data: Dataset, labels: MaskLabels) -> None:
        super().__init__(data)
        self._labels = labels
        values, low, high = np.empty(0, np.float32), 0.0, 0.0
        for rows in chunks(np.arange(len(data)), _BLOCK_ROWS):
            maps = labels.maps[rows]
            low, high = min(low, float(maps.min())), max(high, float(maps.max()))
            if len(values) <= _MOST_LEVELS:
                values = np.union1d(values, maps)
        whole = len(values) <= _MOST_LEVELS and (values == np.rint(values)).all()
        self._discrete = len(values) <= 2 or (whole and labels.maps.shape[-1] == 1)
        # Each value but the background's gets channels of its own. Amounts that can be negative get one per sign.
        if self._discrete:
            self._background = 0.0 if 0 in values else float(values[0])
            self._units = np.setdiff1d(values, self._background) - self._background if len(values) > 1 else np.ones(1)
        else:
            self._background, self._units = 0.0, np.array([end for end in (high, low) if end])
        self._edge = 0.5 if self._discrete else 0.15
        self.channels = labels.maps.shape[-1] * len(self._units)
        self.counts = np.array([self.count(self.label(row)) for row in range(len(data))])

    def label(self, row: int) -> np.ndarray:
        return self._encode(self._labels.maps[np.array([row])][0])

    def blank(self) -> np.ndarray:
        return np.zeros((*self._labels.maps.shape[1:3], self.channels), np.float32)

    def render(self, label: np.ndarray) -> np.ndarray:
        return label

    def count(self, label: np.ndarray) -> int:
        return int(self._patches(label).max())

    def detect(self, row: int, heat: np.ndarray, label: np.ndarray) -> list[Candidate]:
        found = self._describe(row, self._new_patches(heat, label), heat)
        return sorted(found, key=lambda candidate: -candidate.strength)

    def measure(self, row: int, heat: np.ndarray) -> list[Candidate]:
        return self._describe(row, self._patches(self.label(row)), heat)

    def add(self, label: np.ndarray, candidates: Sequence[Candidate], heat: np.ndarray) -> np.ndarray:
        patches = self._new_patches(heat, label)
        region = np.isin(patches, [_patch_of(candidate, patches) for candidate in candidates])
        if not self._discrete:
            region = ndimage.binary_dilation(region, _TOUCHING, iterations=2)  # the faint wings
            return np.maximum(label, np.clip(heat, 0, 1) * region[..., None])
        region = ndimage.binary_dilation(region, _TOUCHING) & (self._presence(heat) > self._edge)
        chosen = heat == heat.max(axis=-1, keepdims=True)
        if self._labels.maps.shape[-1] > 1:
            chosen |= heat > self._edge
        return np.where((region & (self._presence(label) == 0))[..., None], chosen, label).astype(np.float32)

    def without(self, label: np.ndarray, other: np.ndarray) -> np.ndarray:
        rest = self._new_patches(label, other) > 0
        return label * rest[..., None]

    def hits(
        self, candidates: Sequence[Candidate], heat: np.ndarray, label: np.ndarray, missed: np.ndarray
    ) -> list[bool]:
        patches, wanted, found = self._new_patches(heat, label), self._patches(missed), []
        for candidate in candidates:
            own = patches == _patch_of(candidate, patches)
            overlaps = np.bincount(wanted[own], minlength=2)[1:]
            target = wanted == overlaps.argmax() + 1
            found.append(bool(3 * overlaps.max() >= np.count_nonzero(own | target)))
            if found[-1]:
                wanted[target] = 0
        return found

    def true_labels(self, truth: Any) -> Callable[[int], np.ndarray]:
        return lambda row: self._encode(truth[row])

    def in_user_units(self, rows: np.ndarray, labels: Sequence[np.ndarray]) -> np.ndarray:
        given, stacked = self._labels.maps[rows], np.stack(labels)
        decoded = self._background + stacked.reshape(*given.shape, -1) @ self._units
        changed = (stacked != self._encode(given)).any(axis=-1, keepdims=True)
        return np.where(changed, decoded, given).astype(np.float32)

    def write(self, folder: Path, found: Listing, doubtful: Listing, corrected: Rows, rows: np.ndarray) -> list[Path]:
        blocks = (corrected[block] for block in chunks(np.arange(len(corrected)), _BLOCK_ROWS))
        write_rows(folder / "labels.npy", (len(corrected), *self._labels.shape), np.float32, blocks)
        header = ["id", "x", "y", "score", "accepted"]
        write_table(folder / "discoveries.csv", header, self._table(found))
        write_table(folder / "doubtful.csv", header[:-1], [line[:-1] for line in self._table(doubtful)])
        return [folder / name for name in ("labels.npy", "discoveries.csv", "doubtful.csv")]

    def _table(self, listing: Listing) -> list[tuple[Any, ...]]:
        lines = zip(listing.candidates, listing.scores.tolist(), listing.accepted.tolist(), strict=True)
        return [(str(self.data.ids[one.row]), *one.position, score, accepted) for one, score, accepted in lines]

    def _encode(self, maps: np.ndarray) -> np.ndarray:
        offsets = maps[..., None] - self._background
        heat = offsets == self._units if self._discrete else np.clip(offsets / self._units, 0, 1)
        return heat.reshape(*maps.shape[:-1], -1).astype(np.float32)

    def _presence(self, heat: np.ndarray) -> np.ndarray:
        exclusive = self._labels.maps.shape[-1] == 1
        return np.clip(np.maximum(heat, 0).sum(axis=-1) if exclusive else heat.max(axis=-1), 0, 1)

    def _patches(self, heat: np.ndarray) -> np.ndarray:
        """(H, W) numbers from 1, and 0 between the objects."""
        return ndimage.label(self._presence(heat) > self._edge, _TOUCHING)[0]

    def _new_patches(self, heat: np.ndarray, label: np.ndarray) -> np.ndarray:
        # A margin, or each object that is drawn a little too large would give a new one around it.
        known = ndimage.binary_dilation(self._presence(label) > self._edge / 2, _TOUCHING)
        return self._patches(heat * ~known[..., None])

    def _describe(self, row: int, patches: np.ndarray, heat: np.ndarray) -> list[Candidate]:
        """Each patch at its innermost pixel. Its strength is its mean presence, less for a patch of few pixels."""
        numbers = np.arange(1, patches.max() + 1)
        if not len(numbers):
            return []
        inside = ndimage.maximum_position(
            ndimage.distance_transform_edt(np.pad(patches, 1))[1:-1, 1:-1], patches, numbers
        )
        strengths = ndimage.sum_labels(self._presence(heat), patches, numbers) / (np.bincount(patches.ravel())[1:] + 2)
        pairs = zip(inside, strengths.tolist(), strict=True)
        return [Candidate(int(row), (float(x), float(y)), strength) for (y, x), strength in pairs]


def _patch_of(candidate: Candidate, patches: np.ndarray) -> int:
    x, y = candidate.position
    return int(patches[int(y), int(x)])
