"""Scan folders of the first format, which kept each pair's candidates, but no planes, stars, WCS or options.

Such a scan can be vetted and exported, with photometry of its sightings alone. Scanning it again gives the rest.
"""

import math
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from keras_selfish import files
from keras_selfish.data.tables import read_table
from keras_selfish.errors import InputError
from keras_selfish.files import Arrays
from keras_selfish.sky.catalogs.known import KnownSources
from keras_selfish.sky.files import world
from keras_selfish.sky.sources import injection
from keras_selfish.tasks.scan.night import Night
from keras_selfish.tasks.scan.pairs import Pair
from keras_selfish.tasks.scan.result import Choices

_PURITY, _ARCSEC, _SAME_PIXEL, _SAME_DATE = 0.9, 1.0, 0.01, 1e-4


class FirstNight(Night):
    """It knows the places of its own candidates, and no others."""

    @classmethod
    def of(cls, name: str, found: Arrays, number: int) -> "FirstNight":
        count = len(found["flux"])
        added = {
            "mjd": found["mjd"][0] if count else math.nan,
            "band": found["band"][0] if count else "",
            "header_zero_point": found["frame_zero_point"],
            "fwhm": found["psf"][0],
            "psf_stars": found["psf"][1],
            "host_flux": np.zeros(count),
            "injected/score": found["injected/found"].astype(float),
            "stars/position": np.empty((0, 2)),
            **{f"stars/{column}": np.empty(0) for column in ("flux", "flux_err")},
            **dict.fromkeys(("wcs", "instrument", "unit", "template_band"), ""),
            **{"template_zero_point": math.nan, "template_share": 0.5, "flux_ratio": 1.0},
        }
        return cls(name, found | {key: np.array(value) for key, value in added.items()}, None, number)

    @property
    def is_on_sky(self) -> bool:
        return bool(np.isfinite(self.found["ra"]).any())

    @cached_property
    def pixel(self) -> float:
        return math.radians(self.found["pixel_size"][0]) if self.is_on_sky else super().pixel

    def places(self, positions: np.ndarray) -> np.ndarray:
        if not self.is_on_sky:
            return super().places(positions)
        nearest = KDTree(self.found["position"]).query(positions)[1]
        return world.unit_vectors(np.column_stack([self.found["ra"], self.found["dec"]])[nearest])


def recover(folder: Path, searches: dict[str, Arrays]) -> tuple[list[Pair], Choices]:
    """From its results: which of the `searches`, newest first, are its frames', and what its two tables held."""
    table, figures = read_table(folder / "discoveries.csv"), files.read_json(folder / "metrics.json")["frames"]
    ids, listed = np.array(table["id"], str), np.column_stack([table.numbers("x"), table.numbers("y")])
    vetoed = np.array(["veto" in marks for marks in table["flags"]], bool)
    pairs, catalog, veto = [], [], []
    for name, its in figures.items():
        key = next((key for key, found in searches.items() if _gave(found, its, listed[ids == name])), None)
        if key is None:
            raise InputError(f"The search of {name} is damaged or missing in {folder}. Scan its frames again.")
        found = searches[key]
        rows = np.column_stack([found["position"], found["ra"], found["dec"], found["mjd"]])
        pairs.append(Pair(name, "", "", key=key))
        catalog.append(rows[~_among(found["position"], listed[ids == name])] * [1, 1, 1, 1, np.nan])
        veto.append(rows[_among(found["position"], listed[(ids == name) & vetoed])])
    return pairs, Choices(_PURITY, _ARCSEC, catalog=_known("--catalog", catalog), veto=_known("--veto", veto))


def _gave(found: Arrays, figures: dict, listed: np.ndarray) -> bool:
    if "injected/found" not in found:
        return False
    tested = injection.completeness(found["injected/snr"], found["injected/found"])
    return tested["bins"] == figures["completeness"]["bins"] and bool(_among(listed, found["position"]).all())


def _among(positions: np.ndarray, others: np.ndarray) -> np.ndarray:
    return KDTree(others).query(positions)[0] < _SAME_PIXEL


def _known(name: str, parts: list[np.ndarray]) -> KnownSources | None:
    rows = np.concatenate(parts)
    return (
        KnownSources(name, rows[:, :2], rows[:, 2:4], rows[:, 4], np.full(len(rows), _SAME_DATE)) if len(rows) else None
    )
