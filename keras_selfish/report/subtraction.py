"""A pair of cutouts on one scale, and their difference, for a person to look at. No score rests on it."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

_SMOOTHING = 1.0  # px; the fit is on smoothed images, in which the template's noise hardly biases it
_BLURS = (1.0, 2.0)  # px
_SPARED = 4.0  # px around a candidate, which must not be fitted away
_SPARED_WEIGHT = 0.03  # enough for a bright star there to show its shift
_MODEL_ERROR = 0.03  # share of an object's light that no fit explains
_SHAPE_SCATTER = 1.0  # of the terms for seeing and shift
_RATIO_SCATTER = 0.05  # of the flux ratio about a usual one, as a share
_FEWEST_PAIRS = 10
_WELL_MEASURED = 0.05


@dataclass(frozen=True)
class Matched:
    """In units of the science image's noise, but for the difference, which is in its uncertainty."""

    science: np.ndarray
    template: np.ndarray
    difference: np.ndarray
    ratio: float  # what the template was multiplied by
    ratio_error: float


def match_pair(
    pair: np.ndarray, spared: Iterable[tuple[float, float]], usual: tuple[float, float] | None = None
) -> Matched:
    """Fit the template to the science image in flux, seeing and position. Masked pixels are 0.

    A cutout may hold nothing to compare but the candidate's host. The `usual_ratio` of other pairs then decides.
    """
    science, template = pair[..., 0], pair[..., -1]
    seen = (science != 0) & (template != 0)
    seen = seen if seen.any() else ~seen

    def smooth(image: np.ndarray, sigma: float = _SMOOTHING) -> np.ndarray:
        return ndimage.gaussian_filter(image * seen, sigma) / (ndimage.gaussian_filter(1.0 * seen, sigma) + 1e-9)

    blurred = [smooth(template, sigma) for sigma in _BLURS]
    slopes = [ndimage.correlate1d(blurred[0], [-0.5, 0, 0.5], axis) for axis in (0, 1)]
    bases = np.array([template, *(one - template for one in blurred), *slopes, np.ones_like(template)])
    design, wanted = np.array([smooth(base)[seen] for base in bases]), smooth(science)[seen]
    y, x = np.nonzero(seen)
    counts = np.ones(len(x))
    for across, up in spared:
        counts[np.hypot(x - across, y - up) <= _SPARED] = _SPARED_WEIGHT

    ratio, scatter = usual or (1.0, 3.0)
    expected = np.array([ratio, 0, 0, 0, 0, 0])
    firmness = np.diag(1 / np.square([scatter, *[_SHAPE_SCATTER * ratio] * 4, 10]))
    variance = 1 + ratio**2 + 4 * np.pi * np.square(_MODEL_ERROR * np.maximum(wanted, 0))
    weights = counts / variance
    for _ in range(5):
        covariance = np.linalg.pinv((design * weights) @ design.T + firmness)
        factors = covariance @ ((design * weights) @ wanted + firmness @ expected)
        weights = counts / variance / (1 + np.square(wanted - factors @ design) * 4 * np.pi / variance / 9)

    difference = (science - np.tensordot(factors, bases, 1)) * seen
    noise = max(1.4826 * np.median(np.abs(difference[seen])), 0.5)
    ratio = float(factors[0]) if factors[0] > 0 else ratio
    uncertainty = np.hypot(noise, _MODEL_ERROR * ratio * np.maximum(blurred[0], 0))
    return Matched(science, ratio * template, difference / uncertainty, ratio, float(np.sqrt(covariance[0, 0])))


def usual_ratio(matches: Iterable[Matched]) -> tuple[float, float] | None:
    """The median and the scatter of the flux ratios that are well measured; None if they are too few."""
    ratios = np.array([one.ratio for one in matches if one.ratio_error < _WELL_MEASURED * one.ratio])
    if len(ratios) < _FEWEST_PAIRS:
        return None
    middle = float(np.median(ratios))
    return middle, max(1.4826 * float(np.median(np.abs(ratios - middle))), _RATIO_SCATTER * middle)
