"""The peaks of one subtracted block, and how well each possible cause explains each of them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.special import expit, log_ndtr, logsumexp

from keras_selfish.sky.files.world import inside
from keras_selfish.sky.images.heatmaps import find_peaks
from keras_selfish.sky.sources import flags
from keras_selfish.sky.sources.shapes import Shapes, fit_shapes
from keras_selfish.sky.subtraction.difference import Change, Difference
from keras_selfish.sky.subtraction.filters import clipped_rms, sample
from keras_selfish.sky.subtraction.psf import stamps
from keras_selfish.tasks.scan.judge import CAUSES

LEAST_SNR = 3.5
FLUX_FLOOR = 0.007  # share of any flux that is in doubt, since the far wings are never measured
_SPILL = 0.3  # share of a brighter peak's flux that may show beside it, before it falls as the fourth power
_ON_HOSTS = 0.4  # share of real sources
_HOST_SNR = 4.0  # in the template alone
_FALL = 0.5  # sources above an S/N grow fewer as this power of it
_WIDE_NOISE = 1.5  # times the usual
_RESIDUAL_POINTS = 0.05  # share of residuals that look like a point source
_VARIATION = 0.25  # of a variable star, in the logarithm of its flux


@dataclass(frozen=True)
class Detections:
    positions: np.ndarray  # (K, 2) in the block
    flux: np.ndarray  # in units of the science frame's noise
    error: np.ndarray
    host: np.ndarray  # the template's flux there
    causes: np.ndarray  # (K, C): the log density of such a peak, for a unit rate of each of `CAUSES`
    flags: dict[str, np.ndarray]


class Field:
    def __init__(self, difference: Difference, area: int) -> None:
        """`area` is the usable pixels of the whole frame, over which the rates of sources and artefacts are counted."""
        self.difference, self.fwhm, self._area = difference, difference.fwhm, area
        usable, self._width = difference.usable, difference.matching.fwhm
        self._peak_density = difference.peak_density()
        self._host_share = max(difference.template_share, 1e-3) ** 0.5
        static, change = ((one.flux / difference.noise)[usable][::3] for one in (difference.static, difference.change))
        # The template's flux, the science frame's, and their weighted mean, whose noise is unrelated to a peak's.
        self._levels = [_Levels(static + share * change) for share in (0, 1, difference.template_share)]
        self.hosts, self._stars, self._starlike = self._objects()
        self._host_area = max(0.02, len(self.hosts) * math.tau * self.fwhm**2 / usable.sum())

    def exposures(self, searched: np.ndarray) -> dict[str, float]:
        """How many peaks would show there at a unit rate, for the causes that are not counted by the frame."""
        difference, stars, height = self.difference, self._stars, LEAST_SNR / _WIDE_NOISE
        seen = expit(3 * np.log(_VARIATION * stars.flux / (LEAST_SNR * sample(difference.error, stars.positions))))
        # The chance that the residual in one beam passes the threshold is 0.012 where it is all of the error.
        beams = np.sum((difference.residual / difference.error)[searched] ** 4) / self._width**2
        return {
            "wide noise": float(searched.sum()) * self._peak_density * height * math.exp(-(height**2) / 2),
            "residual": 0.012 * float(beams),
            "variable": float(np.sum(seen * self._starlike * sample(searched, stars.positions))) / 2,
        }

    def detect(self, change: Change | None = None, near: np.ndarray | None = None, sign: int = 1) -> Detections:
        """The peaks of the difference, or with `sign` -1 its dips. With `near`, only the peaks at those places."""
        difference = self.difference
        change = change or difference.change
        snr = sign * change.flux / difference.error
        peaks, flux, spill, neighbours = self._peaks(snr, near)
        error = np.hypot(sample(difference.error, peaks), spill)
        shapes = fit_shapes(difference, sign * change.weighted, peaks, flux, error, neighbours)
        # Beside a mask, a peak is worth no more than the fit of it.
        error = np.maximum(error, flux * shapes.error / shapes.flux / 1.5)
        positions = shapes.positions.clip(0, np.subtract(snr.shape[::-1], 1))
        host = sample(difference.static.flux, peaks) - flux * (sign < 0)
        sharp, as_sharp = self._sharpness(sign * change.unblurred, shapes)
        as_line = self._as_line(snr, peaks, flux / error)
        causes = self._causes(peaks, flux, error, spill, host, shapes, as_sharp, as_line)
        reach, saturated = math.ceil(self.fwhm), difference.science.saturated | difference.template.saturated
        marks: dict[str, Any] = {
            "sharp": sharp,
            "masked": stamps(~difference.usable, positions, reach).any(axis=(1, 2)),
            "dipole": flags.is_dipole(stamps(snr, peaks, math.ceil(1.5 * self.fwhm) + 2)),
            "saturated": stamps(saturated, positions, 2 * reach).any(axis=(1, 2)),
        }
        unseen = (1 - sample(difference.response, positions)).clip(0) * marks["masked"]
        floor = np.hypot(difference.psf.doubt * np.hypot(0.4, 2 * unseen), FLUX_FLOOR)
        return Detections(positions, shapes.flux, np.hypot(shapes.error, floor * shapes.flux), host, causes, marks)

    def new_saturated(self) -> np.ndarray:
        """The middles of the saturated patches that light surrounds in the science frame and not in the template."""
        science, found = self.difference.science, []
        patches = ndimage.label(science.saturated)[0] if science.saturated.any() else np.zeros((1, 1), int)
        for number, box in enumerate(ndimage.find_objects(patches), 1):
            window = tuple(slice(max(0, one.start - 2), one.stop + 2) for one in box)
            patch = patches[window] == number
            rim = ndimage.binary_dilation(patch) & self.difference.usable[window]
            light = science.pixels[window][rim]
            if rim.any() and np.median(light) > 20 + 5 * np.median(self.difference.static.unblurred[window][rim]).clip(
                0
            ):
                depth = ndimage.distance_transform_edt(patch)  # a bleed trail is thinner than the core
                middle = np.argwhere(depth >= 0.8 * depth.max()).mean(axis=0)
                found.append((middle + [one.start for one in window])[::-1])
        return np.reshape(found, (-1, 2))

    def _peaks(self, snr: np.ndarray, near: np.ndarray | None) -> tuple[np.ndarray, ...]:
        """Their places and fluxes, how much of brighter ones may spill onto each, and each one's nearest neighbour."""
        difference, radius = self.difference, max(2, round(0.7 * self.fwhm))
        peaks = find_peaks(snr, LEAST_SNR, radius)[0].clip(0, np.subtract(snr.shape[::-1], 1))
        peaks = peaks[stamps(difference.usable, peaks, radius).any(axis=(1, 2))]
        full = self.new_saturated()
        full = full[sample(snr, full) > 0]
        peaks = np.vstack([full, peaks[nearest(full, peaks, 2 * self.fwhm) < 0]])
        others = np.vstack([peaks, find_peaks(-snr, 2 * LEAST_SNR, radius)[0]])
        strengths = np.abs(sample(snr, others) * sample(difference.error, others))
        if near is not None:
            peaks = peaks[nearest(near, peaks, self.fwhm) >= 0]
        flux = _peak_values(peaks, stamps(snr, peaks, 1)) * sample(difference.error, peaks)
        pairs = KDTree(peaks).sparse_distance_matrix(KDTree(others), 20 * self._width, output_type="ndarray")
        spills = (
            _SPILL * (strengths[pairs["j"]] - flux[pairs["i"]]).clip(0) / (1 + (pairs["v"] / self._width) ** 2) ** 2
        )
        apart, clear = pairs["v"] / self._width, np.abs(sample(snr, others)) > 1.5 * LEAST_SNR
        close = np.sort(pairs[(apart > 1.5) & (apart < 4.5) & clear[pairs["j"]]], order="v")[::-1]
        neighbours = np.full_like(peaks, np.nan)
        neighbours[close["i"]] = others[close["j"]]
        return peaks, flux, np.sqrt(np.bincount(pairs["i"], spills**2, len(peaks))), neighbours

    def _causes(
        self,
        peaks: np.ndarray,
        flux: np.ndarray,
        error: np.ndarray,
        spill: np.ndarray,
        host: np.ndarray,
        shapes: Shapes,
        as_sharp: np.ndarray,
        as_line: np.ndarray,
    ) -> np.ndarray:
        """Densities in a pixel and a unit of S/N, given what the template shows there."""
        difference, snr = self.difference, flux / error
        noise, left = sample(difference.noise, peaks), np.hypot(sample(difference.residual, peaks), spill)
        in_template, in_science, in_both = (
            levels.log_density((host + share * flux) / noise)
            for levels, share in zip(self._levels, (0, 1, difference.template_share), strict=True)
        )
        anywhere = np.log(_FALL / snr * (LEAST_SNR / snr) ** _FALL / self._area)
        apart = KDTree(self.hosts).query(peaks)[0] if len(self.hosts) else np.inf
        on_host = np.exp(-np.square(apart / self.fwhm) / 2) / self._host_area
        gaussian = _as_gaussian(snr, difference.skew)
        by_chance = math.log(self._peak_density) + in_both - in_template
        # What is left of an object has the tails of Student's t with 4 degrees of freedom.
        residual = -2.5 * np.log1p(np.square(flux / (left + 1e-9)) / 4) + np.log(0.375 * error / (left + 1e-9))
        # Light that peaks on the very edge may well come from beyond it.
        within = np.where(inside(shapes.positions - 1, tuple(np.subtract(difference.usable.shape, 2))), 1, 0.02)
        # And where the template is saturated, nothing says how bright the star was.
        within *= np.where(stamps(difference.template.saturated, peaks, math.ceil(self.fwhm)).any(axis=(1, 2)), 1e-6, 1)
        causes = {
            "real": anywhere + shapes.as_point + np.log(within * (1 - _ON_HOSTS + _ON_HOSTS * on_host)),
            "noise": by_chance + _log_peaks(gaussian),
            "wide noise": by_chance + _log_peaks(gaussian / _WIDE_NOISE) - math.log(_WIDE_NOISE),
            "residual": residual
            - 2 * math.log(self._width)
            + np.logaddexp(shapes.as_point + math.log(_RESIDUAL_POINTS), shapes.as_other),
            "variable": self._as_variable(shapes.positions, flux, error) + shapes.as_point,
            "sharp": anywhere + np.maximum(shapes.as_point, shapes.as_other) + as_sharp,
            "line": anywhere + np.maximum(shapes.as_point, shapes.as_other) + as_line,
            "misshapen": anywhere + shapes.as_other,
            "hole": anywhere + shapes.as_point + in_science - in_template + log_ndtr(-host / noise / self._host_share),
        }
        return np.column_stack([causes[name] for name in CAUSES])

    def _objects(self) -> tuple[np.ndarray, Shapes, np.ndarray]:
        """The template's objects: those that may be galaxies, all of them, and the chance that each is a star."""
        difference = self.difference
        noise = difference.noise * self._host_share
        peaks = find_peaks(difference.static.flux / noise, _HOST_SNR, math.ceil(self.fwhm))[0]
        peaks = peaks[sample(difference.usable, peaks)].clip(0, np.subtract(noise.shape[::-1], 1))
        flux, error = sample(difference.static.flux, peaks), sample(noise, peaks)
        # A fainter one could not vary enough to be seen.
        bright = flux > 2 * sample(difference.noise, peaks)
        shapes = fit_shapes(difference, difference.static.weighted, peaks[bright], flux[bright], error[bright])
        doubt = np.sqrt(shapes.size_error**2 + difference.psf.doubt**2 + difference.residual_share**2 + 0.02**2)
        as_star = -np.square(shapes.size.clip(0) / doubt) / 2 - np.log(2.5 * doubt)
        starlike, is_host = expit(as_star - math.log(2) - log_ndtr(shapes.size / doubt)), ~bright
        is_host[bright] = starlike < 0.85
        return peaks[is_host], shapes, starlike

    def _as_variable(self, positions: np.ndarray, flux: np.ndarray, error: np.ndarray) -> np.ndarray:
        """A star that has changed by a modest factor. One that has grown several times brighter is a discovery."""
        if not len(self._starlike):
            return np.full(len(flux), -np.inf)
        apart, star = KDTree(self._stars.positions).query(positions)
        light, doubt = self._stars.flux[star], self._stars.error[star]
        variance = self.fwhm**2 * (0.4 * ((error / flux) ** 2 + (doubt / light) ** 2) + 0.05**2)
        place = -(apart**2) / (2 * variance) - np.log(math.tau * variance)
        amount = -np.square(np.log1p(flux / light) / _VARIATION) / 2 + np.log(error / (light + flux) / _VARIATION / 2.5)
        return np.log(self._starlike[star] + 1e-30) + place + amount

    def _sharpness(self, unblurred: np.ndarray, shapes: Shapes) -> tuple[np.ndarray, np.ndarray]:
        """Whether each is narrower than a star can be, and its log likelihood as a track over that as a star."""
        difference, places = self.difference, shapes.positions
        model = shapes.flux[:, None, None] * difference.psf.images(places, flags.RADIUS)
        values = np.where(
            stamps(difference.usable, places, flags.RADIUS), stamps(unblurred, places, flags.RADIUS), model
        )
        light = sample(difference.static.unblurred, places).clip(0) + model.max(axis=(1, 2)) / 2
        variance = sample(difference.science.variance, places) + difference.science.shot * light
        values = values / (difference.pixel_noise * np.sqrt(variance))[:, None, None]
        width = self.fwhm * (1 if difference.psf.stars else 0.85)
        sharp = flags.sharpness(values, width) > flags.SHARP
        track, star = flags.track_and_star(values, width)
        gain = (track - star) / (2 + 0.01 * star) - 3  # the best of many tracks gains that much by chance
        return sharp, np.where(sharp, np.maximum(gain, 15), gain)

    def _as_line(self, snr: np.ndarray, peaks: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """The log likelihood that light goes on in some direction, as along a trail, a spike or a bad column."""
        angles = np.linspace(0, math.tau, 48, endpoint=False)
        steps = np.linspace(1.25, 3.75, 5)[:, None] * np.stack([np.cos(angles), np.sin(angles)], -1)[:, None]
        places = peaks[:, None, None] + self._width * steps
        arms, level = sample(snr, places) * inside(places, snr.shape), 0.7 * heights[:, None, None]
        # A neighbour may light up part of an arm by chance, so the gain is capped, and every gap counts against it.
        gain = 1.5 * np.mean(2 * np.minimum(arms, level + 1) * level - level**2, axis=2)
        gaps = np.square((0.7 * level - arms).clip(0)).sum(axis=2) / 2
        return logsumexp(np.minimum(gain, 10) - gaps / (1 + np.square(0.05 * heights[:, None])), axis=1) - math.log(
            len(angles)
        )


class _Levels:
    """How often each value occurs across a block."""

    def __init__(self, values: np.ndarray) -> None:
        self._scale = clipped_rms(values, 3) or 1.0
        counts, edges = np.histogram(np.arcsinh(values / self._scale).clip(-12, 12), 240, (-12, 12))
        self._middles = (edges[1:] + edges[:-1]) / 2
        # Neighbouring pixels are alike, so a level is never taken as rarer than a few of them.
        self._logs = np.log((ndimage.gaussian_filter1d(counts.astype(float), 1) + 1) / len(values) / 0.1)

    def log_density(self, values: np.ndarray) -> np.ndarray:
        logs = np.interp(np.arcsinh(values / self._scale), self._middles, self._logs)
        return logs - np.log(np.hypot(values, self._scale))


def nearest(known: np.ndarray, positions: np.ndarray, reach: float) -> np.ndarray:
    """For each of `positions`, the index of the nearest of `known` within `reach`, or -1."""
    if not len(known) or not len(positions):
        return np.full(len(positions), -1)
    distances, indices = KDTree(known).query(positions)
    return np.where(distances <= reach, indices, -1)


def _log_peaks(heights: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(heights**2 - 1, 1)) - heights**2 / 2


def _as_gaussian(snr: np.ndarray, skew: float) -> np.ndarray:
    """The height that is as rare in Gaussian noise as this one is in skewed noise (Wilson and Hilferty 1931)."""
    skew = max(skew, 1e-6)
    return 6 / skew * (np.cbrt(1 + skew * snr / 2) - 1) + skew / 6


def _peak_values(positions: np.ndarray, patches: np.ndarray) -> np.ndarray:
    """The value at each peak's place between the pixels, as of a Gaussian through its neighbours."""
    logs = np.log(patches.clip(1e-3 * np.abs(patches[:, 1:2, 1:2]) + 1e-12))
    gain = np.zeros(len(positions))
    for offset, (before, at, after) in zip(
        (positions - np.rint(positions)).T, (logs[:, 1].T, logs[:, :, 1].T), strict=True
    ):
        gain += offset * (after - before) / 2 + offset**2 * (after - 2 * at + before) / 2
    return patches[:, 1, 1].clip(1e-9) * np.exp(gain.clip(0, 0.3))
