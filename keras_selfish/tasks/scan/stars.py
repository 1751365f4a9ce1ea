"""The stars that the nights of one template share. They tie the nights' positions and fluxes together."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from keras_selfish import console
from keras_selfish.sky.sources.sightings import MATCH_PIXELS
from keras_selfish.tasks.scan.night import Night

_LEAST_SNR, _GOOD_SNR = 10, 30
_FEWEST = 3
_VOTERS = 50


def align(nights: Sequence[Night]) -> None:
    """Set each night's `shift`, so that its stars fall on those of the others. A WCS is seldom right to a pixel."""
    bright = {night: _stars(night)[0][:_VOTERS] for night in nights}
    anchor = max(nights, key=lambda night: len(bright[night]))
    found = {night: _shift(bright[night], bright[anchor], night.pixel) for night in nights}
    if not (shifts := {night: shift for night, shift in found.items() if shift is not None}):
        return
    values = np.array(list(shifts.values()))
    agree = np.linalg.norm(values[:, None] - values, axis=2) < MATCH_PIXELS * anchor.pixel
    usual = np.median(values[agree[agree.sum(axis=1).argmax()]], axis=0)
    for night, shift in shifts.items():
        night.shift = shift - usual
        if night.wcs and (pixels := np.linalg.norm(night.shift) / night.pixel) > MATCH_PIXELS:
            console.warn(f"The WCS of {night.name} is {pixels:.0f} pixels off the other nights', and is corrected.")


@dataclass(frozen=True)
class Ensemble:
    """Stars on the flux scale of the template, as measured on the nights of one band."""

    places: np.ndarray
    mags: np.ndarray  # -2.5 log10 of each star's flux
    gains: np.ndarray  # for each night, 2.5 log10 of its flux over the template's
    gain_errors: np.ndarray  # NaN where only the subtraction gave the gain

    @classmethod
    def of(cls, nights: Sequence[Night]) -> "Ensemble":
        """A star is measured with the PSF of its night's candidates, so that PSF's faults cancel in the gain."""
        places, mags, good = _matched(nights)
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            subtracted = np.nan_to_num(2.5 * np.log10([night.number("flux_ratio") for night in nights]))
            shared = np.where(good & (good.sum(axis=0) > 1), mags, np.nan)
            counts = np.isfinite(shared).sum(axis=1)
            tied, gains, errors = counts >= _FEWEST, subtracted.copy(), np.full(len(nights), np.nan)
            for _ in range(10 if tied.any() else 0):  # Tukey's median polish
                each = np.nanmedian(shared + gains[:, None], axis=0) - shared[tied]
                gains[tied] = np.nanmedian(each, axis=1)
                spread = 1.48 * np.nanmedian(np.abs(each - gains[tied, None]), axis=1)
                errors[tied] = 1.25 * spread / np.sqrt(counts[tied])
                gains[tied] -= np.median((gains - subtracted)[tied])
            return cls(places, np.nanmedian(mags + gains[:, None], axis=0), gains, errors)


def _stars(night: Night) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Place, flux and S/N, brightest first."""
    flux, snr = night.found["stars/flux"], night.found["stars/flux"] / night.found["stars/flux_err"]
    order = np.argsort(-flux)
    order = order[snr[order] >= _LEAST_SNR]
    return night.places(night.found["stars/position"][order]), flux[order], snr[order]


def _shift(ours: np.ndarray, theirs: np.ndarray, pixel: float) -> np.ndarray | None:
    """The step that most pairs of stars agree on; None if chance could do as well."""
    steps = (ours[:, None] - theirs).reshape(-1, 3)
    steps = steps[np.linalg.norm(steps, axis=1) < 0.1]
    if len(steps) < _FEWEST:
        return None
    voters = max(KDTree(steps).query_ball_point(steps, 1.5 * pixel), key=len)
    return np.median(steps[voters], axis=0) if len(voters) >= max(_FEWEST, min(len(ours), len(theirs)) / 4) else None


def _matched(nights: Sequence[Night]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every star's place; and for each night and star, its magnitude and whether that is precise."""
    places, measured = np.empty((0, 3)), []
    for night in nights:
        own, flux, snr = _stars(night)
        distances, numbers = KDTree(places).query(own, distance_upper_bound=MATCH_PIXELS * night.pixel)
        new = np.isinf(distances)
        numbers[new] = len(places) + np.arange(new.sum())
        places = np.concatenate([places, own[new]])
        measured.append((numbers, flux, snr))
    mags, good = np.full((len(nights), len(places)), np.nan), np.zeros((len(nights), len(places)), bool)
    for row, (numbers, flux, snr) in enumerate(measured):
        mags[row, numbers], good[row, numbers] = -2.5 * np.log10(flux), snr >= _GOOD_SNR
    return places, mags, good
