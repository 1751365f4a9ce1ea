"""Forced photometry: the flux at a fixed place on every night, whether or not anything is seen there."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from keras_selfish.sky.sources import flags
from keras_selfish.tasks.scan.night import Night
from keras_selfish.tasks.scan.objects import DETECTED_SNR, Objects
from keras_selfish.tasks.scan.zero_points import Calibration

LIMIT_SNR = 5.0
_OWN_CENTROID_SNR = 20  # above this, a sighting's own position is surer than the WCS that would place it


@dataclass(frozen=True)
class Photometry:
    """Of K places on N nights, on the common flux scale. Each array is (K, N)."""

    covered: np.ndarray  # whether the frame holds the place
    flux: np.ndarray
    error: np.ndarray
    limits: np.ndarray  # the flux that would stand out by LIMIT_SNR
    zero_points: np.ndarray
    marks: dict[str, np.ndarray]
    spoiled: np.ndarray  # by a cosmic ray or a hot pixel

    @classmethod
    def measure(
        cls, nights: Sequence[Night], calibration: Calibration, objects: Objects, places: np.ndarray, own: np.ndarray
    ) -> "Photometry":
        """`own` is the object at each place, or -1 for a target."""
        flux, error, faint, covered = np.transpose([night.measure(places) for night in nights], (1, 2, 0))
        covered, spoiled, found = covered > 0, np.zeros(flux.shape, bool), objects.sightings
        marks = {name: np.zeros(flux.shape, bool) for name in flags.NAMES if name in found}
        marks["masked"] = covered & np.isnan(flux)
        for row, near in enumerate(KDTree(found["place"]).query_ball_point(places, 2 * found["reach"].max(initial=0))):
            for index in near:
                at, is_own = (row, found["night"][index]), found["object"][index] == own[row]
                if not is_own and np.linalg.norm(found["place"][index] - places[row]) > found["reach"][index]:
                    continue
                for name, values in marks.items():
                    values[at] |= found[name][index]
                spoiled[at] |= not is_own and found["sharp"][index] and found["score"][index] < 0.5
                if is_own and (found["snr"][index] > _OWN_CENTROID_SNR or np.isnan(flux[at])):
                    flux[at], error[at], covered[at] = found["flux"][index], found["flux_err"][index], True
        zero_points = np.broadcast_to(calibration.common_zero_points, flux.shape)
        flux, error, limits = np.array([flux, error, np.where(spoiled, np.nan, LIMIT_SNR * faint)]) / calibration.scales
        return cls(covered, flux, error, limits, zero_points, marks, spoiled)

    @cached_property
    def detected(self) -> np.ndarray:
        return (self.flux >= DETECTED_SNR * self.error) & ~self.spoiled

    def points(self, row: int, nights: Sequence[Night]) -> list[dict[str, Any]]:
        """By column of photometry.csv, for each night that holds the place."""
        flux, error, zero_points, detected = self.flux[row], self.error[row], self.zero_points[row], self.detected[row]
        with np.errstate(all="ignore"):
            columns = {
                "id": [night.name for night in nights],
                "mjd": [round(night.number("mjd"), 6) for night in nights],
                "band": [night.text("band") for night in nights],
                "flux": [float(f"{value:.6g}") for value in flux],
                "flux_err": [float(f"{value:.6g}") for value in error],
                "zero_point": zero_points.round(4).tolist(),
                "mag": np.where(detected, zero_points - 2.5 * np.log10(flux), np.nan).round(4).tolist(),
                "mag_err": np.where(detected & np.isfinite(zero_points), 1.0857 * error / flux, np.nan)
                .round(4)
                .tolist(),
                "limit_mag": (zero_points - 2.5 * np.log10(self.limits[row])).round(3).tolist(),
                "detected": detected.tolist(),
                "flags": flags.as_text({name: values[row] for name, values in self.marks.items()}),
            }
        return [{name: cells[night] for name, cells in columns.items()} for night in np.flatnonzero(self.covered[row])]
