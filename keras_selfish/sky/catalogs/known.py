"""A table of sources that are known already, and which candidates it holds."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from keras_selfish import console
from keras_selfish.data.problems import Problems
from keras_selfish.sky.catalogs.places import read_places
from keras_selfish.sky.catalogs.times import read_times
from keras_selfish.sky.files import world

_SAME_PIXEL = 2.0


@dataclass(frozen=True)
class KnownSources:
    """By RA and Dec, or by pixels of the frame."""

    path: str
    pixels: np.ndarray
    sky: np.ndarray
    mjd: np.ndarray  # NaN for a row that holds at all times
    days: np.ndarray  # on either side of it

    @classmethod
    def read(cls, path: Path, timed: bool) -> "KnownSources":
        """With `timed`, a row that has a time holds for that time alone, as an asteroid's does."""
        problems = Problems()
        table, pixels, sky = read_places(path, problems)
        mjd, days = read_times(table, problems) if timed else np.full((2, len(table)), np.nan)
        problems.raise_if_any()
        return cls(str(path), pixels, sky, mjd, days)

    def holds(self, sky: np.ndarray, frame_positions: np.ndarray, mjd: np.ndarray, arcsec: float) -> np.ndarray:
        pairs = ((self.sky, sky), (self.pixels, frame_positions))
        checked = [np.isfinite(theirs[:, 0]) for ours, theirs in pairs if np.isfinite(ours).any()]
        if checked and (count := int(np.sum(~np.any(checked, axis=0)))):
            console.warn(
                f"{count:,} candidates could not be looked up in {self.path}: they lack the kind of position that it "
                "gives."
            )
        if np.isfinite(self.mjd).any() and np.isnan(mjd).any():
            console.warn(f"Some images have no date, so the rows of {self.path} that have a time flag nothing in them.")
        on_sky = self._near(world.unit_vectors(self.sky), world.unit_vectors(sky), np.radians(arcsec / 3600), mjd)
        only_pixels = np.where(np.isnan(self.sky), self.pixels, np.nan)
        without_wcs = np.where(np.isnan(sky), frame_positions, np.nan)
        return (
            on_sky
            | self._near(only_pixels, frame_positions, _SAME_PIXEL, mjd)
            | self._near(self.pixels, without_wcs, _SAME_PIXEL, mjd)
        )

    def _near(self, known: np.ndarray, asked: np.ndarray, reach: float, mjd: np.ndarray) -> np.ndarray:
        ours, theirs = (np.flatnonzero(np.isfinite(places).all(axis=1)) for places in (known, asked))
        found = np.zeros(len(asked), bool)
        if len(ours) and len(theirs):
            for index, near in zip(theirs, KDTree(known[ours]).query_ball_point(asked[theirs], reach), strict=True):
                rows = ours[near]
                found[index] = np.any(
                    np.isnan(self.mjd[rows]) | (np.abs(self.mjd[rows] - mjd[index]) <= self.days[rows])
                )
        return found
