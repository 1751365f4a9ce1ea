"""The oracle for the simulated sky: a matched filter that knows each cutout's static sky and PSF."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.signal import fftconvolve

from keras_selfish.sky.images.heatmaps import find_peaks
from keras_selfish.sky.simulation.scenes import Visit, point_source, visits
from keras_selfish.sky.simulation.simulate import SkySettings

KERNEL = 25  # pixels along a side
Significance = Callable[[Visit], np.ndarray]


class Candidate(NamedTuple):
    id: str
    x: float
    y: float
    score: float  # S/N


def known_significance(visit: Visit) -> np.ndarray:
    """The S/N of a point source at each pixel. Counts are Poisson, so the static sky is also the variance."""
    psf = point_source(visit.seeing, KERNEL // 2, KERNEL // 2, KERNEL)
    signal = fftconvolve((visit.science - visit.static) / visit.static, psf, mode="same")
    return signal / np.sqrt(fftconvolve(1 / visit.static, psf**2, mode="same"))


def fitted_significance(visit: Visit) -> np.ndarray:
    """The same for a filter that knows the static sky's shape, but must fit its brightness and level, as we must."""
    psf, weights = point_source(visit.seeing, KERNEL // 2, KERNEL // 2, KERNEL), 1 / visit.static
    bases = np.stack([visit.static - visit.static.min(), np.ones_like(weights)])
    inverse = np.linalg.inv(np.einsum("kij,lij->kl", bases * weights, bases))
    fitted = np.tensordot(inverse @ np.einsum("kij,ij->k", bases * weights, visit.science), bases, 1)
    overlaps = np.array([fftconvolve(basis * weights, psf, mode="same") for basis in bases])
    power = fftconvolve(weights, psf**2, mode="same") - np.einsum("kij,kl,lij->ij", overlaps, inverse, overlaps)
    return fftconvolve((visit.science - fitted) * weights, psf, mode="same") / np.sqrt(np.maximum(power, 1e-12))


def matched_filter(settings: SkySettings, significance: Significance, floor: float = 2.0) -> list[Candidate]:
    """Every peak above `floor` in the sky that `settings` describes, catalogued or not, best first."""
    candidates = [
        Candidate(visit.id, float(x), float(y), float(score))
        for visit in visits(settings)
        for (x, y), score in zip(*find_peaks(significance(visit), floor, radius=3), strict=True)
    ]
    return sorted(candidates, key=lambda candidate: -candidate.score)
