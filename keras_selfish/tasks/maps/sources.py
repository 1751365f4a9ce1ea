"""Point sources. A label is their (K, 2) positions."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.spatial.distance import cdist

from keras_selfish.data.dataset import Dataset, SourceLabels
from keras_selfish.data.rows import Rows
from keras_selfish.sky import heatmaps
from keras_selfish.tasks.maps import discoveries
from keras_selfish.tasks.maps.objects import Candidate, Listing, Objects

MATCH_PIXELS = 2.0
_FLOOR = 0.01
_WEAK, _MOST_WEAK = 0.1, 3  # of the peaks under this strength, a cutout lists only so many


class Sources(Objects):
    noun = "source"
    channels = 1

    def __init__(self, data: Dataset, labels: SourceLabels, sigma: float) -> None:
        super().__init__(data)
        self._labels, self._sigma = labels, sigma
        self._shape = data.x.shape[1:3]
        self.counts = np.bincount(labels.rows, minlength=len(data))
        # A matched filter for a rendered source, normalised so that the border does not move a peak.
        self._norm = np.pi * sigma**2 * np.sqrt(self._smooth(np.ones(self._shape), sigma / np.sqrt(2)))

    def valid(self, rows: np.ndarray) -> np.ndarray:
        return self._labels.valid[rows][..., None].astype(np.float32)

    def window(self, row: int) -> tuple[slice, slice]:
        height, width = self._labels.sizes[row]
        return slice(height), slice(width)

    def label(self, row: int) -> np.ndarray:
        return _of_row(self._labels.rows, self._labels.positions, row)

    def blank(self) -> np.ndarray:
        return np.empty((0, 2))

    def render(self, label: np.ndarray) -> np.ndarray:
        heat = heatmaps.render(label, self._shape, self._sigma)[..., None]
        return np.where(heat > 1e-6, heat, np.float32(0))  # denormal numbers slow a CPU down

    def count(self, label: np.ndarray) -> int:
        return len(label)

    def detect(self, row: int, heat: np.ndarray, label: np.ndarray) -> list[Candidate]:
        positions, strengths = heatmaps.find_peaks(self._strength(heat)[self.window(row)], _FLOOR)
        columns, lines = np.rint(positions).astype(int).T
        # A masked pixel in the core of a source must not hide it.
        near_data = ndimage.maximum_filter(self.valid(np.array([row]))[0, ..., 0], 3)
        new = near_data[lines.clip(0, self._shape[0] - 1), columns.clip(0, self._shape[1] - 1)] > 0
        new &= (cdist(positions, label) > MATCH_PIXELS + self._sigma).all(axis=1)
        positions, strengths = positions[new], strengths[new]
        most = np.count_nonzero(strengths >= _WEAK) + _MOST_WEAK
        return _candidates(row, positions[:most], strengths[:most])

    def measure(self, row: int, heat: np.ndarray) -> list[Candidate]:
        positions = self.label(row)
        highest = ndimage.maximum_filter(self._strength(heat), 3)
        return _candidates(row, positions, ndimage.map_coordinates(highest, positions.T[::-1], order=0, mode="nearest"))

    def add(self, label: np.ndarray, candidates: Sequence[Candidate], heat: np.ndarray) -> np.ndarray:
        return np.concatenate([label, _positions(candidates)])

    def without(self, label: np.ndarray, other: np.ndarray) -> np.ndarray:
        return label[(cdist(label, other) > MATCH_PIXELS).all(axis=1)]

    def hits(
        self, candidates: Sequence[Candidate], heat: np.ndarray, label: np.ndarray, missed: np.ndarray
    ) -> list[bool]:
        distances, found = cdist(_positions(candidates), missed), []
        for own in distances:
            found.append(bool(own.min(initial=np.inf) <= MATCH_PIXELS))
            if found[-1]:
                distances[:, own.argmin()] = np.inf
        return found

    def true_labels(self, truth: Any) -> Callable[[int], np.ndarray]:
        return lambda row: _of_row(truth[0], truth[1], row)

    def in_user_units(self, rows: np.ndarray, labels: Sequence[np.ndarray]) -> np.ndarray:
        return np.stack([self.render(label) for label in labels])

    def write(self, folder: Path, found: Listing, doubtful: Listing, corrected: Rows, rows: np.ndarray) -> list[Path]:
        return [
            discoveries.write_discoveries(folder, self.data, *_columns(found), found.accepted),
            discoveries.write_doubtful(folder, self.data, *_columns(doubtful)),
            discoveries.write_label_images(folder, self.data, rows, corrected),
        ]

    def _strength(self, heat: np.ndarray) -> np.ndarray:
        """Summing around a pixel keeps the strength of a source whose place is uncertain."""
        total = 2 * np.pi * self._sigma**2 * self._smooth(np.clip(heat[..., 0], 0, 1), self._sigma)
        return total / self._norm

    @staticmethod
    def _smooth(image: np.ndarray, sigma: float) -> np.ndarray:
        return ndimage.gaussian_filter(image, sigma, mode="constant")


def _of_row(rows: np.ndarray, positions: np.ndarray, row: int) -> np.ndarray:
    return positions[slice(*np.searchsorted(rows, [row, row + 1]))]


def _candidates(row: int, positions: np.ndarray, strengths: np.ndarray) -> list[Candidate]:
    pairs = zip(positions.tolist(), strengths.tolist(), strict=True)
    return [Candidate(int(row), (x, y), strength) for (x, y), strength in pairs]


def _positions(candidates: Sequence[Candidate]) -> np.ndarray:
    return np.reshape([candidate.position for candidate in candidates], (-1, 2))


def _columns(listing: Listing) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows = np.array([candidate.row for candidate in listing.candidates], np.int64)
    return rows, _positions(listing.candidates), listing.scores
