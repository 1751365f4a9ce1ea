"""PSF photometry of a new source in one pair of cutouts, both in units of their noise.

The science image is fitted as the source plus blurred and shifted copies of the template. So the error of the flux
includes the doubt about how much of the light is the host's.
"""

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from keras_selfish.sky.sources import flags
from keras_selfish.sky.sources.hosted import hosted_flux
from keras_selfish.sky.subtraction.psf import NARROWEST, USUAL_BETA, WIDEST, Psf, stamps

_REACH = 20  # pixels around a source that are fitted
_BLURS = (0.7, 1.2, 1.9, 3.0)
_COPIES = 1 + len(_BLURS)  # of the template, whose factors add up to the flux ratio
_NEIGHBOURS, _NEIGHBOUR_SNR = 2, 4.0
_SHOT = 0.03  # variance per unit of signal where there is no variance plane: a sky of about 1,000 electrons
_MODEL_ERROR = 0.02
_HOST_ERROR = 0.04  # of the host's light under a source, which no blurred template matches exactly
_PSF_ERROR = 0.01  # of a flux that is measured with a stated PSF
_HOST_SNR = 5.0
_DEEPEST = 2.0  # the largest flux ratio that is credible: templates are seldom shallower than science images
_RESIDUAL_SHARE = 0.1  # of a subtracted star's light that may be left in one pixel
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
    sharpness: float  # see `flags.sharpness`; what a subtracted star leaves behind does not count
    dipole: bool
    ratio: tuple[float, float]  # as in `Seeing`, with its error


class _Fit(NamedTuple):
    factors: np.ndarray  # of the bases, and then the flux and the last step in shape
    covariance: np.ndarray
    shape: np.ndarray  # x, y and the logarithm of the FWHM
    rest: np.ndarray
    weights: np.ndarray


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
        """Other new sources are fitted too, or their light would be taken for this one's or the host's."""
        bases = self._bases
        for _ in range(_NEIGHBOURS + 1):
            fit = self._fit(bases, seeing, steps)
            squares = (np.square(fit.rest) * fit.weights)[fit.weights > 0]
            level = max(1.0, float(np.median(squares)) / 0.455) if len(squares) else 1.0
            others = self._significance(fit.rest * np.sqrt(self._weights / level), seeing.fwhm)
            others[np.hypot(self._x - fit.shape[0], self._y - fit.shape[1]) < seeing.fwhm] = 0
            if others.max() < _NEIGHBOUR_SNR:
                break
            line, column = np.unravel_index(others.argmax(), others.shape)
            profile, *slopes = self._with_slopes(np.array([column, line, fit.shape[2]]), seeing.beta)
            bases = np.column_stack([bases, profile, *slopes[:2]])
        count, place = self._bases.shape[1], self._position[None]
        change = (self._science.ravel() - self._bases @ fit.factors[:count]) * self._valid.ravel() / math.sqrt(level)
        profile = self._profile(fit.shape, seeing.beta)
        weight = np.average(self._weights, weights=profile + 1e-30)
        around = stamps(change.reshape(self._science.shape), place, flags.RADIUS) * max(math.sqrt(weight), 1 / 1.5)
        snr = stamps(self._significance(change, seeing.fwhm), place, math.ceil(1.5 * seeing.fwhm) + 1)
        static = (self._bases[:, :_COPIES] @ fit.factors[:_COPIES]).clip(0)
        clean = change / np.sqrt(1 + _SHOT * static + np.square(_RESIDUAL_SHARE * static))
        return Flux(
            value=fit.factors[-4],
            error=math.hypot(math.sqrt(fit.covariance[-4, -4] * level), _HOST_ERROR * self._host(fit, profile)),
            fwhm=math.exp(fit.shape[2]),
            misfit=squares.sum(),
            sharp=flags.sharpness(around, seeing.narrowest)[0] > flags.SHARP,
            sharpness=flags.sharpness(
                stamps(clean.reshape(self._science.shape), place, flags.RADIUS), seeing.narrowest
            )[0],
            dipole=flags.is_dipole(snr)[0],
            ratio=(fit.factors[:_COPIES].sum(), math.sqrt(fit.covariance[:_COPIES, :_COPIES].sum())),
        )

    def on_lone_host(self, found: Flux, seeing: Seeing) -> Flux:
        """`found`, with a better flux if the source lies on most of the light that the template shows.

        Nothing else then ties the template's copies down, and the source fits their light with less noise.
        """
        template, weights = (one.reshape(self._science.shape) for one in (self._bases[:, 0], self._weights))
        snr = self._significance(template, seeing.fwhm)
        power = np.square(snr) * (snr > _HOST_SNR)
        distance = np.hypot(self._x - self._position[0], self._y - self._position[1])
        on_host = power[distance < max(1, seeing.fwhm / 2)].any() and min(template.shape) > 1
        if not on_host or power[distance < 2 * seeing.fwhm].sum() < power.sum() / 2:
            return found
        pair, psf = np.dstack([self._science, template]), Psf(seeing.fwhm, seeing.beta)
        if seeing.ratio_scatter > seeing.ratio:  # unknown, so a star that brightened looks like a deeper exposure
            profile = psf.at(self._x - self._position[0], self._y - self._position[1])
            most = _DEEPEST * np.sum(profile * template) / np.sum(profile**2)
            return dataclasses.replace(found, error=math.hypot(found.error, min(abs(found.value), most)))
        ratio = seeing.ratio, seeing.ratio_scatter
        value, error = hosted_flux(pair, weights, self._position, psf, max(seeing.scatter, 0.01), ratio)
        return dataclasses.replace(found, value=value, error=error)

    def _fit(self, bases: np.ndarray, seeing: Seeing, steps: int) -> _Fit:
        """Gauss-Newton steps on the place and the width, which lean on what is known where the light is faint."""
        wanted, weights, count, flux = self._science.ravel(), self._weights, bases.shape[1], 0.0
        start = shape = np.array([*self._position, math.log(seeing.fwhm)])
        doubt = np.array([_PLACE_ERROR, _PLACE_ERROR, max(seeing.scatter, 0.01)])
        in_ratio = (np.arange(count + 4) < _COPIES) / seeing.ratio_scatter
        for _ in range(steps + 1):
            profile, *slopes = self._with_slopes(shape, seeing.beta)
            design = np.column_stack([bases, profile, *(flux * slope for slope in slopes)])
            normal = (design.T * weights) @ design
            normal += np.diag([*(1e-6 * np.diag(normal)[:count] + 1e-6), 1e-9, *doubt**-2]) + np.outer(
                in_ratio, in_ratio
            )
            known = (
                np.r_[np.zeros(count + 1), (start - shape) / doubt**2] + in_ratio * seeing.ratio / seeing.ratio_scatter
            )
            covariance = np.linalg.inv(normal)
            factors = covariance @ ((design.T * weights) @ wanted + known)
            flux, shape, rest = factors[count], shape + factors[-3:].clip(-0.5, 0.5), wanted - design @ factors
            # Left free, a wide source would take up what the template leaves of a host.
            shape = np.clip(shape, start - _FARTHEST * doubt, start + _FARTHEST * doubt)
            shape[2] = np.clip(shape[2], math.log(NARROWEST), math.log(WIDEST))
            # A cosmic ray must not bend the fit of the template.
            away = profile < 0.02 * profile.max()
            weights = self._weights / np.maximum(1, np.square(rest) * self._weights * away / 9)
        return _Fit(factors, covariance, shape, rest, weights)

    def _host(self, fit: _Fit, profile: np.ndarray) -> float:
        """The flux that the template's light would add to the source's, if it were not subtracted."""
        light = self._bases[:, :_COPIES] @ fit.factors[:_COPIES]
        return float(profile @ light / (profile @ profile + 1e-30))

    def _significance(self, pixels: np.ndarray, fwhm: float) -> np.ndarray:
        """Of a point source at each place, in flattened pixels with a noise of 1."""
        sigma = fwhm / 2.355
        return _blur(pixels.reshape(self._science.shape), sigma) * 2 * math.sqrt(math.pi) * sigma

    def _with_slopes(self, shape: np.ndarray, beta: float) -> list[np.ndarray]:
        profile = self._profile(shape, beta)
        return [profile, *((self._profile(shape + 1e-3 * nudge, beta) - profile) * 1e3 for nudge in np.eye(3))]

    def _profile(self, shape: np.ndarray, beta: float) -> np.ndarray:
        return Psf(math.exp(shape[2]), beta).at(self._x - shape[0], self._y - shape[1]).ravel()


def forced_flux(
    difference: np.ndarray, variance: np.ndarray, psf: np.ndarray, position: tuple[float, float]
) -> tuple[float, float]:
    """The flux at `position` in a difference image, and its error. `psf` is a centred image; 0 marks a masked pixel."""
    offsets = np.indices(difference.shape) - np.reshape(position[::-1], (2, 1, 1))
    profile = ndimage.map_coordinates(psf.astype(float), offsets + len(psf) // 2) * (difference != 0)
    power = np.sum(np.square(profile)) + 1e-30
    flux = float(np.sum(profile * difference) / power)
    return flux, math.hypot(math.sqrt(np.sum(np.square(profile) * variance)) / power, _PSF_ERROR * flux)


def expected_error(science: np.ndarray, psf: Psf, position: np.ndarray) -> float:
    """Of the flux of a faint source at `position`, from the sky's noise and the light that is there."""
    lines, columns = np.ogrid[: len(science), : science.shape[1]]
    profile, signal = psf.at(columns - position[0], lines - position[1]), _blur(science, 0.6).clip(0)
    host = np.sum(profile * signal) / np.sum(profile**2)
    return math.hypot(np.sum(profile**2 / (1 + _SHOT * signal)) ** -0.5, _HOST_ERROR * host)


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
