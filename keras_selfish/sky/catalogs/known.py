"""A table of sources that are known already, and which candidates it holds."""

from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from keras_selfish.data.problems import Problems
from keras_selfish.data.tables import read_table
from keras_selfish.errors import InputError
from keras_selfish.sky.catalogs.positions import has_positions, read_positions
from keras_selfish.sky.files import world
from keras_selfish.sky.files.exposure import as_mjd

_SAME_NIGHT = 0.05  # days: an asteroid is at its place only then


class KnownSources:
    """By RA and Dec, or by pixels of the frame. A row with an `mjd` holds for that time alone."""

    def __init__(self, path: Path, arcsec: float) -> None:
        table, problems = read_table(path), Problems()
        if not has_positions(table):
            raise InputError(f"{path} has no positions; expected the columns ra and dec, or x and y")
        self.path, self._arcsec = path, arcsec
        self._pixels, self._sky = read_positions(table, 0, problems)
        times = table.numbers("mjd", problems) if "mjd" in table else np.full(len(table), np.nan)
        self._mjd = np.array(list(map(as_mjd, times)))
        problems.raise_if_any()

    def holds(self, sky: np.ndarray, frame_positions: np.ndarray, mjd: np.ndarray, pixels: float = 2.0) -> np.ndarray:
        on_sky = self._near(
            world.unit_vectors(self._sky), world.unit_vectors(sky), np.radians(self._arcsec / 3600), mjd
        )
        return on_sky | self._near(self._pixels, frame_positions, pixels, mjd)

    def uncheckable(self, sky: np.ndarray, frame_positions: np.ndarray) -> int:
        """How many candidates lack the kind of position that the table gives."""
        pairs = ((self._sky, sky), (self._pixels, frame_positions))
        checked = [np.isfinite(theirs[:, 0]) for ours, theirs in pairs if np.isfinite(ours).any()]
        return int(np.sum(~np.any(checked, axis=0))) if checked else 0

    def _near(self, known: np.ndarray, asked: np.ndarray, reach: float, mjd: np.ndarray) -> np.ndarray:
        ours, theirs = (np.flatnonzero(np.isfinite(places).all(axis=1)) for places in (known, asked))
        found = np.zeros(len(asked), bool)
        if len(ours) and len(theirs):
            for index, near in zip(theirs, KDTree(known[ours]).query_ball_point(asked[theirs], reach), strict=True):
                times = self._mjd[ours[near]]
                found[index] = np.any(np.isnan(times) | (np.abs(times - mjd[index]) <= _SAME_NIGHT))
        return found
