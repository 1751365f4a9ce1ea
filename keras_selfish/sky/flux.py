"""PSF photometry of a new source in one pair of cutouts, both in units of their noise.

The science image is fitted as the source plus blurred and shifted copies of the template. So the error of the flux
includes the doubt about how much of the light is the host's.
"""

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from keras_selfish.sky import flags
from keras_selfish.sky.psf import NARROWEST, USUAL_BETA, WIDEST, Psf, stamps

_REACH = 20  # pixels around a source that are fitted
_BLURS = (0.7, 1.3, 2.4)
_SHOT = 0.03  # variance per unit of signal where there is no variance plane: a sky of about 1,000 electrons
_MODEL_ERROR = 0.01
_PLACE_ERROR = 0.5  # pixels, of the position that a heat map gives
_FARTHEST = 2.0  # sigma from the place and width that are expected
_BETAS = (2.5, USUAL_BETA, 6.0, 20.0)
_MEASURED_SOURCES = 80


@dataclass(frozen=True)
class Seeing:
    """What the point sources of a data set look like, and how its two images compare."""

    fwhm: float = 2.5
    scatter: float = 0.3  # of its logarithm, from cutout to cutout
    beta: float = USUAL_BETA
    ratio: float = 1.0  # of an object's flux in the science image to that in the template
    ratio_scatter: float = 1e6

    @property
    def narrowest(self) -> float:
        return max(NARROWEST, self.fwhm * math.exp(-1.3 * self.scatter))


@dataclass(frozen=True)
class Flux:
    value: float  # in units of the science image's noise
    error: float
    fwhm: float
    misfit: float  # chi squared
    sharp: bool
    dipole: bool
    ratio: tuple[float, float]  # as in `Seeing`, with its error


class Cutout:
    """The part of a pair around one place."""

    def __init__(
        self, pair: np.ndarray, valid: np.ndarray, variance: np.ndarray | None, position: tuple[float, float]
    ) -> None:
        corner = np.clip(np.rint(position).astype(int) - _REACH, 0, None)
        window = np.s_[corner[1] : corner[1] + 2 * _REACH + 1, corner[0] : corner[0] + 2 * _REACH + 1]
        self._science, template = np.moveaxis(pair[window].astype(float), -1, 0)
        self._valid, self._position = valid[window], np.subtract(position, corner)
        seen = self._valid.astype(float)
        blurred = [_blur(template * seen, sigma) / (_blur(seen, sigma) + 1e-3) for sigma in _BLURS]
        slopes = np.gradient(blurred[0]) if min(template.shape) > 1 else ()
        self._bases = np.reshape([template, *blurred, *slopes, seen], (-1, template.size)).T
        signal = _blur(self._science, 0.6).clip(0)
        known = variance is not None and variance[window].any()
        noise = np.maximum(variance[window], 0.2) if variance is not None and known else 1 + _SHOT * signal
        self._weights = (seen / (noise + np.square(_MODEL_ERROR * signal))).ravel()
        self._x, self._y = np.arange(template.shape[1]), np.arange(template.shape[0])[:, None]

    def measure(self, seeing: Seeing, steps: int = 4) -> Flux:
        """Gauss-Newton steps on the place and the width, which lean on what is known where the light is faint."""
        wanted, weights, count = self._science.ravel(), self._weights, self._bases.shape[1]
        start = shape = np.array([*self._position, math.log(seeing.fwhm)])
        firmness = np.array([_PLACE_ERROR, _PLACE_ERROR, max(seeing.scatter, 0.01)]) ** -2.0
        flux, scale = 0.0, (np.arange(count + 4) <= len(_BLURS)).astype(float)  # which factors add up to the ratio
        for _ in range(steps + 1):
            profile, *nudged = (self._profile(shape + 1e-3 * nudge, seeing.beta) for nudge in np.eye(4, 3, -1))
            design = np.column_stack([self._bases, profile, *((one - profile) * 1e3 * flux for one in nudged)])
            normal = (design.T * weights) @ design
            normal += np.diag([*(1e-6 * np.diag(normal)[:count] + 1e-3), 1e-9, *firmness])
            inverse = np.linalg.inv(normal + np.outer(scale, scale) / seeing.ratio_scatter**2)
            known = (
                np.r_[np.zeros(count + 1), firmness * (start - shape)] + scale * seeing.ratio / seeing.ratio_scatter**2
            )
            factors = inverse @ ((design.T * weights) @ wanted + known)
            flux, shape = factors[count], shape + factors[-3:].clip(-0.5, 0.5)
            # Left free, a wide source would take up what the template leaves of a host.
            shape = np.clip(shape, start - _FARTHEST / np.sqrt(firmness), start + _FARTHEST / np.sqrt(firmness))
            shape[2] = np.clip(shape[2], math.log(NARROWEST), math.log(WIDEST))
            rest = wanted - design @ factors
            # Another source or a cosmic ray must not bend the fit of the template.
            weights = self._weights / np.maximum(
                1, np.square(rest) * self._weights * (profile < 0.02 * profile.max()) / 9
            )
        squares = np.square(rest) * weights
        level = max(1.0, float(np.median(squares[weights > 0])) / 0.455) if (weights > 0).any() else 1.0
        difference = (wanted - self._bases @ factors[:count]).reshape(self._science.shape) * self._valid
        noise, place = (
            math.sqrt(level / max(1e-9, np.average(self._weights, weights=profile + 1e-30))),
            self._position[None],
        )
        sharpness = flags.sharpness(
            stamps(difference, place, flags.RADIUS) / min(noise, 1.5 * math.sqrt(level)), seeing.narrowest
        )
        sigma = seeing.fwhm / 2.355
        snr = stamps(
            _blur(difference, sigma) * 3.545 * sigma / math.sqrt(level), place, math.ceil(1.5 * seeing.fwhm) + 1
        )
        error, ratio = math.sqrt(inverse[count, count] * level), (scale @ factors, math.sqrt(scale @ inverse @ scale))
        return Flux(
            flux, error, math.exp(shape[2]), squares.sum(), sharpness[0] > flags.SHARP, flags.is_dipole(snr)[0], ratio
        )

    def _profile(self, shape: np.ndarray, beta: float) -> np.ndarray:
        return Psf(math.exp(shape[2]), beta).at(self._x - shape[0], self._y - shape[1]).ravel()


def learn_seeing(sources: Iterable[Cutout], usual: Seeing) -> Seeing:
    """From the brighter of some known sources; `usual` if too few are bright."""
    bright: list[tuple[Cutout, Flux]] = []
    ratios = []
    for _, cutout in zip(range(3 * _MEASURED_SOURCES), sources, strict=False):
        found = cutout.measure(Seeing(usual.fwhm, 0.6), steps=6)
        ratios += [found.ratio[0]] * bool(found.ratio[0] > 12 * found.ratio[1])
        if found.value > 6 * found.error and len(bright) < _MEASURED_SOURCES:
            bright.append((cutout, found))
    if len(bright) < 5:
        return usual
    brightest = sorted(bright, key=lambda one: one[1].error / one[1].value)[:25]
    misfits = np.array([[one.measure(Seeing(its.fwhm, 0.6, beta)).misfit for beta in _BETAS] for one, its in brightest])
    # The usual wings stand unless the sources speak clearly against them.
    costs = (misfits - misfits[:, [1]]).clip(-10, 10).sum(axis=0) + 2 * np.not_equal(_BETAS, USUAL_BETA)
    beta = _BETAS[int(costs.argmin())]
    logs = np.log([one.measure(Seeing(its.fwhm, 0.6, beta)).fwhm for one, its in bright])
    scatter = 1.4826 * np.median(np.abs(logs - np.median(logs)))
    seeing = Seeing(math.exp(np.median(logs)), max(0.03, float(scatter)), beta)
    if len(ratios) < 10:
        return seeing
    middle = float(np.median(ratios))
    spread = max(0.05 * middle, 1.2 * float(np.quantile(np.abs(np.subtract(ratios, middle)), 0.75)))
    return dataclasses.replace(seeing, ratio=middle, ratio_scatter=spread)


def _blur(image: np.ndarray, sigma: float) -> np.ndarray:
    return ndimage.gaussian_filter(image, sigma, mode="constant")
