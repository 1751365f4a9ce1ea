"""The difference of two matched frames, and the flux of a point source at each pixel of it, with its error.

The difference is weighted by the inverse of its own measured noise spectrum. That allows for either frame being the
noisier, and for noise that resampling has correlated. Everything is in units of the science frame's noise.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from keras_selfish.sky.subtraction import kernel, surfaces
from keras_selfish.sky.subtraction.filters import (
    band_pass,
    blur,
    clipped_rms,
    convolve,
    sample,
    skewness,
    squared_radii,
)
from keras_selfish.sky.subtraction.kernel import Matching
from keras_selfish.sky.subtraction.plane import Plane
from keras_selfish.sky.subtraction.psf import stamps
from keras_selfish.sky.subtraction.psf_model import PsfModel

_SPECTRUM_FLOOR = 0.02  # of its peak: an emptier frequency is not amplified further
_SHARPENING_FLOOR = 0.05  # the same for the kernel's power, where it is undone
_HIDDEN_ERROR = 0.3  # share of the light under a mask that may be left over
_LEAST_RESPONSE = 0.02


@dataclass(frozen=True)
class Change:
    """Four views of what the science frame has and the template lacks."""

    difference: np.ndarray
    weighted: np.ndarray  # on the science frame's pixels: its sum with a shape is the matched filter for that shape
    flux: np.ndarray
    unblurred: np.ndarray  # in which a cosmic ray stays sharp, at the price of larger residuals on stars


class Difference:
    def __init__(self, science: Plane, template: Plane, psf: PsfModel, matching: Matching, objects: np.ndarray) -> None:
        """`objects` (K, 2) are places where both frames show something."""
        self.science, self.template, self.psf = science, template, psf
        self.usable, self.fwhm = science.usable & template.usable, psf.fwhm
        static = blur(template.pixels, matching.on_template)
        blurred = blur(science.pixels, matching.on_science)
        correction, scales = kernel.drift(static, blurred, self.usable, objects, matching.fwhm)
        static, scale = static + correction, max(float(np.median(scales)), 1e-3)
        self.matching = matching = replace(matching, on_template=scale * matching.on_template)
        self.scales = scales / scale  # of the flux ratio, at the objects
        expected = blur(static, _inverse(matching.on_science))
        sky = surfaces.background(blurred - static, self.usable, matching.fwhm)
        unblurred = (science.pixels - sky - expected) * self.usable
        # A masked pixel is taken not to have changed, and `response` makes up for what a source loses by that.
        difference = blur(expected + unblurred, matching.on_science) - static

        middle = (np.array([self.usable.shape[::-1]]) // 2).astype(float)
        self._star = psf.images(middle, math.ceil(5 * self.fwhm))[0].astype(float)
        whitening = _whitening(difference, self.usable, matching.fwhm)
        seen = convolve(whitening, matching.on_science, whole=True)
        self._weighting = convolve(seen[::-1, ::-1], whitening, whole=True)
        self.precision = convolve(seen[::-1, ::-1], seen, whole=True)  # the kernel of the noise's inverse covariance
        weights = convolve(self._star, self.precision)
        self.strength = float(np.sum(weights * self._star))
        weights /= self.strength
        covered = convolve(self.usable, (weights * self._star)[::-1, ::-1])
        self.response = covered.clip(_LEAST_RESPONSE) * self._response_to_the_local_psf(weights)
        self.change, self.static = self._view(difference, unblurred), self._view(static, expected)

        self.science_share, self.template_share = self._shares(whitening)
        light = ndimage.uniform_filter(expected, 3).clip(0)
        self._measure_noise(light + sky.clip(0), np.square(weights) / np.square(weights).sum(), covered)
        self._measure_residuals(light, objects)
        self.error = np.hypot(self.noise, self.residual)

    def with_light(self, added: np.ndarray) -> Change:
        """As if the science frame also held `added`."""
        added = added * self.usable
        difference = self.change.difference + blur(added, self.matching.on_science)
        return self._view(difference, self.change.unblurred + added)

    def peak_density(self) -> float:
        """Noise has this many peaks in a pixel, times (z² - 1) exp(-z²/2), for each unit of their height z."""
        power = np.square(np.abs(fft.fft2(self._star))) * spectrum(self.precision, len(self._star))
        squares = np.square(2 * np.pi * fft.fftfreq(len(power)))
        return math.sqrt((power.sum(axis=0) @ squares) * (power.sum(axis=1) @ squares)) / power.sum() / math.tau**1.5

    def excess_noise(self) -> float:
        """The measured error of a flux over what the two frames' own skies lead one to expect."""
        stars = self._star, convolve(self._star, self.matching.on_science)
        errors = []
        for plane, star in zip((self.science, self.template), stars, strict=True):
            flux = convolve(plane.pixels, star / np.square(star).sum())[::2, ::2][self.usable[::2, ::2]]
            errors.append(clipped_rms(flux - np.median(flux), 3))
        return self.sky_error / (math.hypot(errors[0], self.matching.flux_ratio * errors[1]) or 1.0)

    def _measure_noise(self, light: np.ndarray, shares: np.ndarray, covered: np.ndarray) -> None:
        """`shares` are those of a source's pixels in the variance of its flux."""
        science, template = self.science, self.template
        variance = science.variance + science.shot * light
        # In a crowded field, only the difference shows how large the noise of a pixel is.
        scaled = (self.change.unblurred / np.sqrt(variance))[self.usable]
        self.pixel_noise = clipped_rms(scaled) or 1.0
        variance *= self.science_share
        variance += self.template_share * (template.variance + template.shot / self.matching.flux_ratio * light)
        noise = np.sqrt(convolve(variance * self.usable, shares[::-1, ::-1]).clip(_LEAST_RESPONSE)) / self.response
        self.sky_error = _sky_error(self.change.flux / noise, self.usable, self.matching.fwhm)
        self.noise = noise * np.float32(self.sky_error)  # of the flux of a faint source
        self.noise *= _excess_at_edges(self.change.flux / self.noise, covered, self.usable)
        # What a unit of a source's own flux adds to the variance of that flux, and the skewness of the flux's noise
        self.shot = self.sky_error**2 * self.science_share * science.shot * float(np.sum(shares * self._star))
        self.skew = skewness(scaled[::2] / self.pixel_noise) * float(np.sum(shares**1.5))

    def _measure_residuals(self, light: np.ndarray, objects: np.ndarray) -> None:
        """What is likely to be left of the template's objects: a share of their compact light, and of any hidden."""
        science, matching, radius = self.science, self.matching, len(self._star) // 2
        compact = band_pass(0.3 * self.fwhm, 1.5 * self.fwhm)
        texture, unit = (np.abs(convolve(one, compact)) for one in (self.static.unblurred, self._star))
        reach = (1 + squared_radii(2 * radius) / matching.fwhm**2) ** -1.5  # of a star's wings and spikes
        floor = 2 * np.median(texture[::3, ::3])  # the template's noise is no structure
        structure = convolve((texture - floor).clip(0), reach / np.sum(unit * reach[radius:-radius, radius:-radius]))
        self.residual_share = self._residual_share(structure, objects)
        side = 2 * math.ceil(0.3 * matching.fwhm) + 1
        hidden = ndimage.maximum_filter(~self.template.usable | science.saturated, side, mode="constant", cval=True)
        hidden |= ~science.usable & (matching.on_science.size > 1)
        lost = convolve(hidden * (light - 3 * matching.flux_ratio).clip(0), reach)
        self.residual = np.hypot(self.residual_share * structure, _HIDDEN_ERROR * lost / self.response.clip(0.2))

    def _view(self, difference: np.ndarray, unblurred: np.ndarray) -> Change:
        weighted = convolve(difference, self._weighting)
        flux = convolve(weighted, self._star[::-1, ::-1] / self.strength) / self.response
        return Change(difference, weighted, flux, unblurred)

    def _response_to_the_local_psf(self, weights: np.ndarray) -> np.ndarray:
        """One filter serves the whole frame. Where the PSF differs, it takes in more or less of a source's flux."""
        shape = self.usable.shape
        grid = np.stack(np.meshgrid(*(np.linspace(0, side - 1, 5).round() for side in shape[::-1])), -1).reshape(-1, 2)
        taken = np.tensordot(self.psf.images(grid, len(weights) // 2), weights)
        return np.exp(surfaces.quadratic(np.linalg.lstsq(surfaces.terms(grid, shape), np.log(taken))[0], shape))

    def _shares(self, whitening: np.ndarray) -> tuple[float, float]:
        """Of the two frames, in the variance of a flux. Each frame's noise is taken as white."""
        weights = convolve(convolve(self._star, self.matching.on_science), convolve(whitening, whitening, whole=True))
        own, other = (
            np.square(convolve(weights, one[::-1, ::-1])).sum()
            for one in (self.matching.on_science, self.matching.on_template)
        )
        return float(own / (own + other)), float(other / (own + other))

    def _residual_share(self, structure: np.ndarray, objects: np.ndarray) -> float:
        """How much of an object's light is left over, by the likelihood of the fluxes on and around the objects."""
        steps = self.matching.fwhm * np.array([[0, 0], [0.7, 0], [-0.7, 0], [0, 0.7], [0, -0.7]])
        flux, noise, light = (
            sample(one, objects[:, None] + steps) for one in (self.change.flux, self.noise, structure)
        )
        tried = np.geomspace(0.004, 1, 40)
        variance = noise**2 + np.square(tried[:, None, None] * light)
        cost = np.log(variance) / 2 + 2.5 * np.log1p(flux**2 / variance / 4)
        cost = np.minimum(cost, np.log(np.abs(flux) + noise) + 3)  # a new source on or beside it says nothing
        cost = np.sum(cost * stamps(self.usable, objects, 0)[:, 0], axis=(1, 2)) / 2
        return float(tried[np.argmin(cost + np.log(tried / 0.01) ** 2 / 2)])


def spectrum(symmetric: np.ndarray, side: int) -> np.ndarray:
    """Of a centred kernel, on a grid of that side."""
    places = (np.arange(len(symmetric)) - len(symmetric) // 2) % side
    folded = np.zeros((side, side))
    np.add.at(folded, (places[:, None], places), symmetric)
    return fft.fft2(folded).real.clip(0)


def _sky_error(flux: np.ndarray, usable: np.ndarray, fwhm: float) -> float:
    """Away from the peaks that noise cannot have made, whose wings would widen it."""
    first = clipped_rms(flux[usable], 3) or 1.0
    quiet = usable & ~ndimage.maximum_filter(np.abs(flux) > 4.5 * first, 2 * round(1.5 * fwhm) + 1)
    return (clipped_rms(flux[quiet], 3.5) if quiet.sum() > 0.2 * usable.sum() else 0) or first


def _excess_at_edges(snr: np.ndarray, covered: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Smooth noise that an edge or a mask cuts off is no longer smooth, and the filter makes more of it."""
    excess, zones = np.ones_like(snr), np.digitize(np.abs(1 - covered), [0.003, 0.03, 0.15, 0.3])
    for zone in range(1, 5):
        if len(values := snr[(zones == zone) & usable]) > 200:
            excess[zones == zone] = max(1.0, clipped_rms(values, 3))
    return excess


def _whitening(difference: np.ndarray, usable: np.ndarray, fwhm: float) -> np.ndarray:
    """The kernel that makes the noise white."""
    side = min(2 * max(16, math.ceil(3 * fwhm)) + 1, (min(difference.shape) - 1) // 2 * 2 + 1)
    noise = clipped_rms(difference[usable]) or 1.0
    step = max(side // 2, round(math.sqrt(difference.size / 900)))
    tiles, known = (sliding_window_view(one, (side, side))[::step, ::step] for one in (difference, usable))
    edge = np.sin(np.pi / 2 * (np.minimum(np.arange(side), np.arange(side)[::-1]) / (0.35 * side)).clip(max=1)) ** 2
    window = np.outer(edge, edge).astype(np.float32)
    tiles = tiles.clip(-4 * noise, 4 * noise) * known * window
    # Sources and residuals would pass for noise at the very frequencies that matter.
    loudness = np.square(tiles).sum(axis=(2, 3)) / (known * window**2).sum(axis=(2, 3)).clip(1)
    quiet = loudness <= 1.3 * np.median(loudness[loudness > 0]) if loudness.any() else loudness == 0
    power = np.square(np.abs(fft.fft2(tiles[quiet]))).sum(axis=0) / max(1.0, (known[quiet] * window**2).sum())
    power = ndimage.gaussian_filter(power.astype(float), 1.0, mode="wrap")
    return fft.fftshift(fft.ifft2(1 / np.sqrt(power + _SPECTRUM_FLOOR * power.max() + 1e-12)).real)


def _inverse(spreading: np.ndarray) -> np.ndarray:
    """The kernel that undoes `spreading`, as far as noise allows."""
    if spreading.size == 1:
        return spreading
    transfer = fft.fft2(fft.ifftshift(spreading))
    undone = transfer.conj() * (1 + _SHARPENING_FLOOR) / (np.square(np.abs(transfer)) + _SHARPENING_FLOOR)
    return fft.fftshift(fft.ifft2(undone).real)
