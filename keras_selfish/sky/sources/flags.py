"""What is odd about a candidate, from stamps (K, S, S) that are centred on it and in units of noise."""

import functools
import itertools
import math

import numpy as np

from keras_selfish.sky.subtraction.psf import Psf

NAMES = ("sharp", "masked", "edge", "dipole", "saturated", "veto")
RADIUS = 5  # of the stamps that `sharpness` takes
SHARP = 3.0
_BY_CHANCE = 16  # the chi squared that one of so many tracks may gain from noise
_NARROWER, _MARGIN = 0.85, 0.75  # how much sharper than the PSF a real source may look, in width and then in ratio


def sharpness(difference: np.ndarray, fwhm: float) -> np.ndarray:
    """By how many sigma the brightest pixel's surroundings are too dark for a point source.

    A median over the pixels around a star is a good part of its peak. Around a hot pixel or a track it is nothing.
    Where a star is hardly wider than a pixel that says little, so a straight track is also tried as a model.
    """
    middle, count = difference.shape[1] // 2, len(difference)
    core = difference[:, middle - 2 : middle + 3, middle - 2 : middle + 3].reshape(count, 25)
    lines, columns = np.divmod(core.argmax(axis=1), 5)
    peaks, scores = core.max(axis=1), []
    for reach in (1, 2) if fwhm > 3.2 else (1,):
        offsets = np.arange(-reach, reach + 1) + middle - 2
        around = difference[
            np.arange(count)[:, None, None],
            (lines[:, None] + offsets)[:, :, None],
            (columns[:, None] + offsets)[:, None],
        ]
        ratio = _least_ratio(round(fwhm, 1), reach)
        # The highest of several pixels is high partly by chance.
        shortfall = ratio * (peaks - 1.0) - np.median(around.reshape(count, len(offsets) ** 2), axis=1)
        scores.append(shortfall / math.hypot(ratio, 1.25 / len(offsets)))
    return np.max([*scores, _likeness_to_a_track(difference, fwhm)], axis=0)


def is_dipole(snr: np.ndarray) -> np.ndarray:
    """From stamps of the S/N of a point source: whether a dip beside the peak is nearly as deep."""
    middle = snr.shape[1] // 2
    return snr.min(axis=(1, 2), initial=0) < -np.maximum(3.5, 0.5 * snr[:, middle, middle])


def as_text(flags: dict[str, np.ndarray]) -> list[str]:
    names = [name for name in NAMES if name in flags]
    rows = zip(*(flags[name] for name in names), strict=True)
    return [" ".join(itertools.compress(names, own)) for own in rows]


def track_and_star(difference: np.ndarray, fwhm: float) -> tuple[np.ndarray, np.ndarray]:
    """The chi squared that the best thin track explains, and the best star."""
    flat = difference.reshape(len(difference), (2 * RADIUS + 1) ** 2).astype(np.float32)
    track, star = (np.square((flat @ bank.T).max(axis=1).clip(0)) for bank in (_tracks(), _stars(round(fwhm, 1))))
    return track, star


def _likeness_to_a_track(difference: np.ndarray, fwhm: float) -> np.ndarray:
    """On the scale of `sharpness`."""
    track, star = track_and_star(difference, fwhm)
    return SHARP * (track - star) / (_BY_CHANCE + 0.1 * star)


@functools.cache
def _tracks() -> np.ndarray:
    """Stamps of unit length, one pixel wide, that pass near the middle."""
    shapes = set()
    for angle, length, phase in itertools.product(
        np.linspace(0, np.pi, 24, endpoint=False), range(2, 8), (-0.3, 0, 0.3)
    ):
        steps = np.outer(np.arange(length) - length // 2, [np.cos(angle), np.sin(angle)]) + np.array([phase, -phase])
        for shift in itertools.product((-1, 0, 1), repeat=2):
            columns, lines = (np.rint(steps).astype(int) + shift + RADIUS).T
            shapes.add(frozenset((lines * (2 * RADIUS + 1) + columns).tolist()))
    bank = np.zeros((len(shapes), (2 * RADIUS + 1) ** 2), np.float32)
    for row, pixels in zip(bank, shapes, strict=True):
        row[list(pixels)] = len(pixels) ** -0.5
    return bank


@functools.cache
def _stars(fwhm: float) -> np.ndarray:
    places = np.arange(-1.5, 1.6, 0.25)
    psfs = (Psf(fwhm).wider(factor) for factor in (_NARROWER, 1.1, 1.45, 2))
    bank = np.array([psf.stamp(RADIUS, dx, dy).ravel() for psf in psfs for dx in places for dy in places], np.float32)
    return bank / np.linalg.norm(bank, axis=1, keepdims=True)


@functools.cache
def _least_ratio(fwhm: float, reach: int) -> float:
    psf = Psf(fwhm).wider(_NARROWER)
    images = (psf.stamp(reach, dx, dy) for dx, dy in ((0, 0), (0.5, 0), (0.5, 0.5)))
    return _MARGIN * min(float(np.median(image) / image.max()) for image in images)
