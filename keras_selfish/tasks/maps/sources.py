"""Point sources. A label is their (K, 2) positions."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.spatial.distance import cdist

from keras_selfish.data.dataset import Dataset
from keras_selfish.data.rows import Rows
from keras_selfish.data.sizes import row_shape
from keras_selfish.data.tables import write_table
from keras_selfish.exports.catalog import write_catalog
from keras_selfish.exports.original import Original
from keras_selfish.files import Arrays
from keras_selfish.labels.sources import ADDING, SourceLabels, nearest
from keras_selfish.readers.truth import read_true_sources
from keras_selfish.settings import MapSettings
from keras_selfish.sky.images import heatmaps
from keras_selfish.sky.sources.flux import Seeing
from keras_selfish.tasks.maps import measuring
from keras_selfish.tasks.maps.label_images import write_label_images
from keras_selfish.tasks.maps.objects import Candidate, Listing, Objects
from keras_selfish.tasks.maps.synthetic import with_synthetic_gold

MATCH_PIXELS = 2.0
_FLOOR = 0.01
_SHARP_SHARE = 0.01  # of its strength that the sharpest candidate keeps
_SHARP_BY_CHANCE = 2.0  # sigma; each further one costs a factor of e, so a clear source survives a few
_JUDGED_EDGE = 0.1  # of a rendered source: how far around its place a verdict speaks
_WEAK, _MOST_WEAK = 0.1, 3  # of the peaks under this strength, a cutout lists only so many


class Sources(Objects):
    noun = "source"
    channels = 1
    has_positions = True

    def __init__(self, data: Dataset[SourceLabels], settings: MapSettings, seeing: Seeing | None = None) -> None:
        """Without `seeing`, nothing is measured."""
        super().__init__(data)
        self._labels, self._settings, self._sigma, self.seeing = data.labels, settings, settings.sigma, seeing
        self.counts, self.has_catalogue, self.synthetic_gold = (
            data.labels.counts,
            data.labels.has_catalogue,
            data.labels.synthetic_gold,
        )
        # Swapped pairs show too few false candidates, so weak ones score too well.
        self.bounded_by_count = bool(self.synthetic_gold) and settings.bounded_by_count
        usual = seeing or Seeing()
        self._fit = functools.cache(lambda row, place: measuring.measure(data, row, place, usual))
        self._flux = functools.cache(
            lambda row, place: measuring.photometry(data, row, place, usual, self._fit(row, place))
        )
        self._table = functools.cache(lambda found: measuring.discoveries(data, found, self._flux, settings))

    def traits(self) -> Arrays:
        return {"seeing": np.array(dataclasses.astuple(measuring.seeing_of(self.data)))}

    def with_synthetic_gold(self, seed: int) -> Dataset:
        return with_synthetic_gold(self.data, seed)

    def further_counts(self, found: Listing) -> tuple[list[str], dict[str, Any]]:
        return self._table(found).counts()

    def catalogue_completeness(self) -> tuple[list[str], dict[str, Any]]:
        return measuring.catalogue_completeness(self.data, self._flux)

    def evidence(self, found: Listing, place: int) -> dict[str, Any]:
        return {"facts": self._table(found).facts(place), "light_curve": self._table(found).light_curve(place)}

    def valid(self, rows: np.ndarray) -> np.ndarray:
        return self._labels.valid[rows][..., None].astype(np.float32)

    def known_empty(self, rows: np.ndarray) -> np.ndarray:
        places = [np.reshape(self._labels.empty_places(row), (-1, 2)) for row in rows.tolist()]
        if not any(map(len, places)):
            return super().known_empty(rows)
        return (self.render(rows, places) > _JUDGED_EDGE).astype(np.float32)

    def is_judged(self, candidate: Candidate) -> bool:
        verdicts = self._labels.judged.get(candidate.row, ())
        places = [place for one in verdicts for place in (one.position, one.moved_from) if place]
        return nearest(places, candidate.position) is not None

    def confirmed(self, given: Objects) -> list[Candidate]:
        found = []
        for row, verdicts in self._labels.judged.items():
            for x, y in self.without(self.label(row), given.label(row)).tolist():
                actions = (one.action for one in verdicts if one.position and nearest([one.position], (x, y)))
                found.append(Candidate(row, (x, y), 1.0, next(filter(ADDING.__contains__, actions), "accept")))
        return found

    def main_table(self, found: Listing, by_row: dict[str, Any]) -> dict[str, Any]:
        return self._table(found).columns

    def window(self, row: int) -> tuple[slice, slice]:
        height, width = self._labels.sizes[row]
        return slice(height), slice(width)

    def label(self, row: int) -> np.ndarray:
        return self._labels.positions_in(row)

    def blank(self) -> np.ndarray:
        return np.empty((0, 2))

    def render(self, rows: np.ndarray, labels: Sequence[np.ndarray]) -> np.ndarray:
        shape = tuple(np.max([row_shape(self.data.x, row)[:2] for row in rows], axis=0))
        heat = np.stack([heatmaps.render(label, shape, self._sigma) for label in labels])[..., None]
        return np.where(heat > 1e-6, heat, np.float32(0))  # denormal numbers slow a CPU down

    def count(self, label: np.ndarray) -> int:
        return len(label)

    def detect(self, row: int, heat: np.ndarray, label: np.ndarray) -> list[Candidate]:
        positions, strengths = heatmaps.find_peaks(self._strength(heat)[self.window(row)], _FLOOR)
        columns, lines = np.rint(positions).astype(int).T
        # A masked pixel in the core of a source must not hide it.
        near_data = ndimage.maximum_filter(self.valid(np.array([row]))[0, ..., 0], 3)
        new = near_data[lines.clip(0, heat.shape[0] - 1), columns.clip(0, heat.shape[1] - 1)] > 0
        new &= (cdist(positions, label) > MATCH_PIXELS + self._sigma).all(axis=1)
        positions, strengths = positions[new], strengths[new]
        most = np.count_nonzero(strengths >= _WEAK) + _MOST_WEAK
        found = _candidates(row, positions[:most], strengths[:most])
        if self.seeing and self._settings.reject_sharp:
            return sorted(map(self._unless_sharp, found), key=lambda candidate: -candidate.strength)
        return found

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

    def read_truth(self, path: Path) -> Callable[[int], np.ndarray]:
        return read_true_sources(path, self.data).positions_in

    def in_user_units(self, rows: np.ndarray, labels: Sequence[np.ndarray]) -> np.ndarray:
        return self.render(rows, labels)

    def export(self, original: Original, label_of: Callable[[int], np.ndarray], corrected: Rows) -> Path:
        return write_catalog(original, label_of)

    def write(self, folder: Path, found: Listing, doubtful: Listing, corrected: Rows, rows: np.ndarray) -> list[Path]:
        doubts = self._table(doubtful).columns
        header = list(doubts)[: list(doubts).index("accepted")]
        write_table(folder / "doubtful.csv", header, zip(*(doubts[name] for name in header), strict=True))
        images = write_label_images(folder, self.data, rows, corrected)
        return [*self._table(found).write(folder), folder / "doubtful.csv", images]

    def _unless_sharp(self, candidate: Candidate) -> Candidate:
        if self._settings.sharp_by_degree:
            excess = self._fit(candidate.row, candidate.position).sharpness - _SHARP_BY_CHANCE
            share = max(_SHARP_SHARE, np.exp(-max(excess, 0)))
        else:
            share = (
                _SHARP_SHARE
                if candidate.strength >= _WEAK and self._fit(candidate.row, candidate.position).sharp
                else 1
            )
        return dataclasses.replace(candidate, strength=float(share * candidate.strength))

    def _strength(self, heat: np.ndarray) -> np.ndarray:
        """Summing around a pixel keeps the strength of a source whose place is uncertain."""
        total = 2 * np.pi * self._sigma**2 * _smooth(np.clip(heat[..., 0], 0, 1), self._sigma)
        return total / _filter_norm(heat.shape[:2], self._sigma)


def _smooth(image: np.ndarray, sigma: float) -> np.ndarray:
    return ndimage.gaussian_filter(image, sigma, mode="constant")


@functools.lru_cache(8)
def _filter_norm(shape: tuple[int, ...], sigma: float) -> np.ndarray:
    """Of a matched filter for a rendered source, so that the border does not move a peak."""
    return np.pi * sigma**2 * np.sqrt(_smooth(np.ones(shape), sigma / np.sqrt(2)))


def _candidates(row: int, positions: np.ndarray, strengths: np.ndarray) -> list[Candidate]:
    pairs = zip(positions.tolist(), strengths.tolist(), strict=True)
    return [Candidate(int(row), (x, y), strength) for (x, y), strength in pairs]


def _positions(candidates: Sequence[Candidate]) -> np.ndarray:
    return np.reshape([candidate.position for candidate in candidates], (-1, 2))
