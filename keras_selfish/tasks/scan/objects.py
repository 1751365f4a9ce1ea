"""The candidates of all nights, gathered into objects."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.special import expit

from keras_selfish.files import Arrays
from keras_selfish.sky.sources import flags, sightings
from keras_selfish.tasks.scan import evidence
from keras_selfish.tasks.scan.night import Night

DETECTED_SNR = 3.0  # at a place that is known already
_COLUMNS = ("position", "flux", "flux_err", "score", "host_flux", *(name for name in flags.NAMES if name != "veto"))
_HOPELESS = 1e-4  # no other nights can lift this score to a half
_SAMPLES = 2000  # places at which the nights' noise is compared
_BLENDED_FWHM = 2
_BEST_CENTROID = 0.1  # pixels


@dataclass(frozen=True)
class Objects:
    """Every candidate is a sighting of one object."""

    sightings: Arrays  # by column; `object` indexes the other fields
    best: np.ndarray  # each object's sighting with the highest score
    places: np.ndarray

    @classmethod
    def gather(cls, nights: Sequence[Night]) -> "Objects":
        found = _candidates(nights)
        # A cosmic ray on a real source, or beside it, is no sighting of it.
        apart = (found["sharp"] & (found["score"] < 0.5))[:, None] * 10.0
        leaders = sightings.gather(found["place"] + apart, found["night"], found["reach"])
        first = cls._led_by(found, leaders)
        # Nor is a faint peak nearby, on a night when there is no light at the object's own place.
        doubtful = (leaders != np.arange(len(leaders))) & (found["score"] < 0.5)
        for number, night in enumerate(nights):
            rows = np.flatnonzero(doubtful & (found["night"] == number))
            flux, error, *_ = night.measure(first.places[first.sightings["object"][rows]])
            strays = rows[flux < DETECTED_SNR * error]
            leaders[strays] = strays
        return cls._led_by(found, leaders)

    @classmethod
    def _led_by(cls, found: Arrays, leaders: np.ndarray) -> "Objects":
        best, objects = np.unique(leaders, return_inverse=True)
        weights = found["place_error"] ** -2
        sums = [np.bincount(objects, weights * axis, len(best)) for axis in found["place"].T]
        return cls(found | {"object": objects}, best, np.column_stack(sums) / np.bincount(objects, weights)[:, None])

    def __len__(self) -> int:
        return len(self.best)

    def of_best(self, name: str) -> np.ndarray:
        return self.sightings[name][self.best]

    @cached_property
    def counts(self) -> np.ndarray:
        return np.bincount(self.sightings["object"], minlength=len(self))

    @cached_property
    def total_snr(self) -> np.ndarray:
        return np.sqrt(np.bincount(self.sightings["object"], self.sightings["snr"] ** 2, len(self)))

    def scores(self, nights: Sequence[Night], scales: np.ndarray) -> np.ndarray:
        """`nights` are in order of time."""
        if len(nights) == 1:
            return self.of_best("score").astype(float)
        found = self.sightings
        log_odds = evidence.appearance(found["object"], found["score"], found["snr"], self.best)
        scores = expit(log_odds)
        rows = np.flatnonzero((scores > _HOPELESS) & ~(self.of_best("sharp") & (scores < 0.5)))
        best_night = self.of_best("night")[rows]
        flux, error, *_ = np.transpose([night.measure(self.places[rows]) for night in nights], (1, 2, 0)) / scales
        flux[np.arange(len(rows)), best_night] = np.nan
        curves = evidence.Curves(
            flux,
            error,
            _shared_noise(nights),
            best_night,
            self.of_best("flux")[rows] / scales[best_night],
            self.of_best("snr")[rows],
            self.of_best("host_flux")[rows] / scales[best_night],
            np.any([self.of_best(name)[rows] for name in ("dipole", "masked", "saturated", "edge")], axis=0),
        )
        alone, scores[rows] = scores.copy(), evidence.with_other_nights(log_odds[rows], curves)
        # The light that other nights show beside a brighter object is that object's.
        likely = np.flatnonzero(scores > 0.5)
        reach = _BLENDED_FWHM * np.median([night.pixel * night.number("fwhm") for night in nights])
        for index, near in zip(likely, KDTree(self.places).query_ball_point(self.places[likely], reach), strict=True):
            fainter = [other for other in near if self.total_snr[other] < self.total_snr[index]]
            scores[fainter] = np.minimum(scores[fainter], alone[fainter])
        return scores


def _shared_noise(nights: Sequence[Night]) -> np.ndarray:
    """The share of each night's variance that other nights have too: the template's, or more if the frames show it."""
    shares = np.array([night.number("template_share") for night in nights])
    for template in {night.template for night in nights}:
        members = [number for number, night in enumerate(nights) if night.template == template]
        if len(members) < 2 or (planes := nights[members[0]].planes) is None:
            continue
        places = nights[members[0]].places(np.random.default_rng(0).random((_SAMPLES, 2)) * planes.shape[:0:-1])
        measured = (nights[number].measure(places) for number in members)
        snr = np.array([one.flux / one.faint_error for one in measured]).clip(-3, 3)
        known, snr = np.isfinite(snr).astype(float), np.nan_to_num(snr)
        powers = snr**2 @ known.T
        correlations = snr @ snr.T / np.sqrt(powers * powers.T + 1) - 3 / np.sqrt(known @ known.T + 1)
        np.fill_diagonal(correlations, 0)
        # The allowance for chance must vanish for a copy, whose every peak returns.
        shares[members] = np.maximum(shares[members], correlations.max(axis=1) / (1 - 3 / np.sqrt(_SAMPLES)))
    return shares.clip(0, 1)


def _candidates(nights: Sequence[Night]) -> Arrays:
    """Best first."""
    parts = []
    for number, night in enumerate(nights):
        part = {name: night.found[name] for name in _COLUMNS}
        snr, count, fwhm = part["flux"] / part["flux_err"], len(part["flux"]), night.number("fwhm")
        part |= {"snr": snr, "night": np.full(count, number), "row": np.arange(count)}
        part["place"] = night.places(part["position"])
        part["place_error"] = night.pixel * np.hypot(0.6 * fwhm / snr.clip(1), _BEST_CENTROID)
        part["reach"] = np.full(count, night.pixel * max(sightings.MATCH_PIXELS, fwhm / 2))
        parts.append(part)
    found = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    order = np.lexsort((-found["snr"], -found["score"]))
    return {name: column[order] for name, column in found.items()}
