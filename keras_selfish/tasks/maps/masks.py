"""Labels that came as arrays. A label is its heat map, and an object is a connected patch of it."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from keras_selfish.data.dataset import Dataset
from keras_selfish.data.rows import Rows, chunks, write_rows
from keras_selfish.data.tables import write_table
from keras_selfish.exports.arrays import write_masks
from keras_selfish.exports.original import Original
from keras_selfish.labels.masks import TOUCHING, MaskLabels
from keras_selfish.readers.truth import read_true_masks
from keras_selfish.tasks.maps.objects import Candidate, Listing, Objects

_BLOCK_ROWS = 64


class Masks(Objects):
    noun = "object"
    least_score = 0.5  # what is accepted goes into the labels, so it must be likelier than not
    has_positions = False

    def __init__(self, data: Dataset[MaskLabels]) -> None:
        super().__init__(data)
        self._labels, self._code = data.labels, data.labels.code
        self.channels = self._code.layers * len(self._code.units)
        self.counts, self.has_catalogue = data.labels.counts, data.labels.has_catalogue

    def label(self, row: int) -> np.ndarray:
        return self._code.encode(self._labels.maps[np.array([row])][0])

    def blank(self) -> np.ndarray:
        return np.zeros((*self._labels.maps.shape[1:3], self.channels), np.float32)

    def render(self, rows: np.ndarray, labels: Sequence[np.ndarray]) -> np.ndarray:
        return np.stack(labels)

    def count(self, label: np.ndarray) -> int:
        return int(self._code.patches(label).max())

    def detect(self, row: int, heat: np.ndarray, label: np.ndarray) -> list[Candidate]:
        found = self._describe(row, self._new_patches(heat, label), heat)
        return sorted(found, key=lambda candidate: -candidate.strength)

    def measure(self, row: int, heat: np.ndarray) -> list[Candidate]:
        return self._describe(row, self._code.patches(self.label(row)), heat)

    def add(self, label: np.ndarray, candidates: Sequence[Candidate], heat: np.ndarray) -> np.ndarray:
        patches = self._new_patches(heat, label)
        region = np.isin(patches, [_patch_of(candidate, patches) for candidate in candidates])
        if not self._code.discrete:
            region = ndimage.binary_dilation(region, TOUCHING, iterations=2)  # the faint wings
            return np.maximum(label, np.clip(heat, 0, 1) * region[..., None])
        region = ndimage.binary_dilation(region, TOUCHING) & (self._code.presence(heat) > self._code.edge)
        chosen = heat == heat.max(axis=-1, keepdims=True)
        if self._labels.maps.shape[-1] > 1:
            chosen |= heat > self._code.edge
        return np.where((region & (self._code.presence(label) == 0))[..., None], chosen, label).astype(np.float32)

    def without(self, label: np.ndarray, other: np.ndarray) -> np.ndarray:
        rest = self._new_patches(label, other) > 0
        return label * rest[..., None]

    def hits(
        self, candidates: Sequence[Candidate], heat: np.ndarray, label: np.ndarray, missed: np.ndarray
    ) -> list[bool]:
        patches, wanted, found = self._new_patches(heat, label), self._code.patches(missed), []
        for candidate in candidates:
            own = patches == _patch_of(candidate, patches)
            overlaps = np.bincount(wanted[own], minlength=2)[1:]
            target = wanted == overlaps.argmax() + 1
            found.append(bool(3 * overlaps.max() >= np.count_nonzero(own | target)))
            if found[-1]:
                wanted[target] = 0
        return found

    def confirmed(self, given: Objects) -> list[Candidate]:
        found = []
        for row in self._labels.judged:
            found += self.detect(row, self.label(row), given.label(row))
        return [dataclasses.replace(one, verdict="accept") for one in found]

    def read_truth(self, path: Path) -> Callable[[int], np.ndarray]:
        truth = read_true_masks(path, self.data)
        return lambda row: self._code.encode(truth[row])

    def in_user_units(self, rows: np.ndarray, labels: Sequence[np.ndarray]) -> np.ndarray:
        given, stacked = self._labels.maps[rows], np.stack(labels)
        changed = (stacked != self._code.encode(given)).any(axis=-1, keepdims=True)
        return np.where(changed, self._code.decode(stacked), given).astype(np.float32)

    def export(self, original: Original, label_of: Callable[[int], np.ndarray], corrected: Rows) -> Path:
        return write_masks(original, original.data.labels, corrected)

    def write(self, folder: Path, found: Listing, doubtful: Listing, corrected: Rows, rows: np.ndarray) -> list[Path]:
        blocks = (corrected[block] for block in chunks(np.arange(len(corrected)), _BLOCK_ROWS))
        write_rows(folder / "labels.npy", (len(corrected), *self._labels.shape), np.float32, blocks)
        header = ["id", "x", "y", "score", "accepted", "verdict"]
        write_table(folder / "discoveries.csv", header, self._table(found))
        write_table(folder / "doubtful.csv", header[:-2], [line[:-2] for line in self._table(doubtful)])
        return [folder / name for name in ("labels.npy", "discoveries.csv", "doubtful.csv")]

    def _table(self, listing: Listing) -> list[tuple[Any, ...]]:
        lines = zip(listing.candidates, listing.scores.tolist(), listing.accepted.tolist(), strict=True)
        return [
            (str(self.data.ids[one.row]), *one.position, score, accepted, one.verdict) for one, score, accepted in lines
        ]

    def _new_patches(self, heat: np.ndarray, label: np.ndarray) -> np.ndarray:
        # A margin, or each object that is drawn a little too large would give a new one around it.
        known = ndimage.binary_dilation(self._code.presence(label) > self._code.edge / 2, TOUCHING)
        return self._code.patches(heat * ~known[..., None])

    def _describe(self, row: int, patches: np.ndarray, heat: np.ndarray) -> list[Candidate]:
        """Each patch at its innermost pixel. Its strength is its mean presence, less for a patch of few pixels."""
        numbers = np.arange(1, patches.max() + 1)
        if not len(numbers):
            return []
        inside = ndimage.maximum_position(
            ndimage.distance_transform_edt(np.pad(patches, 1))[1:-1, 1:-1], patches, numbers
        )
        strengths = ndimage.sum_labels(self._code.presence(heat), patches, numbers) / (
            np.bincount(patches.ravel())[1:] + 2
        )
        pairs = zip(inside, strengths.tolist(), strict=True)
        return [Candidate(int(row), (float(x), float(y)), strength) for (y, x), strength in pairs]


def _patch_of(candidate: Candidate, patches: np.ndarray) -> int:
    x, y = candidate.position
    return int(patches[int(y), int(x)])
