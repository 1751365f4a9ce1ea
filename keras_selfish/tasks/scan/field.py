"""One block of a pair of frames, subtracted and ready to search, with or without things added to it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import sep
from scipy import ndimage
from scipy.spatial import KDTree

from keras_selfish.sky.files.fits import Image
from keras_selfish.sky.images.heatmaps import find_peaks
from keras_selfish.sky.sources import flags
from keras_selfish.sky.subtraction import psf
from keras_selfish.sky.subtraction.difference import Matching, convolve, design_filters, fill, match, spread
from keras_selfish.sky.subtraction.psf import Psf, stamps

LEAST_SNR = 3.5
_SKY_MESH = 64
_LEAST_OWN_OBJECTS = 10
_USUAL_SHOT = 0.02  # variance per unit of signal, in units of the sky's noise, where the file cannot tell
_FLUX_ERROR = 0.01  # from the PSF's shape


@dataclass(frozen=True)
class Plane:
    """Part of one frame, less its sky and in units of its noise."""

    pixels: np.ndarray  # masked ones are filled in
    usable: np.ndarray
    saturated: np.ndarray
    variance: np.ndarray  # 1 on usual sky
    noise: float  # in the file's unit
    shot: float

    @classmethod
    def cut(cls, image: Image, window: tuple[slice, slice]) -> "Plane":
        raw = np.ascontiguousarray(image.pixels[window], np.float32)
        saturated = raw >= image.exposure.saturation
        usable = np.isfinite(raw) & ~saturated
        unit = spread(raw[usable] - np.median(raw[usable])) or 1.0 if usable.any() else 1.0
        scaled = np.where(usable, raw / np.float32(unit), np.float32(0))
        sky = sep.Background(scaled, mask=~usable, bw=_SKY_MESH, bh=_SKY_MESH)
        noise = sky.globalrms or 1.0
        pixels = fill((scaled - sky.back()) / np.float32(noise), usable)
        gain = image.header.get("GAIN")
        if sky.globalback > 10 * noise:  # the sky is still there, and shows how noise grows with light
            shot = noise / sky.globalback
        else:
            shot = min(1.0, 1 / (gain * noise * unit)) if isinstance(gain, int | float) and gain > 0 else _USUAL_SHOT
        if image.variance is None:
            variance = 1 + np.float32(shot) * ndimage.uniform_filter(pixels, 2).clip(0)
        else:
            given = image.variance[window]
            usual = np.median(given[usable & np.isfinite(given)]) if usable.any() else 1
            variance = np.where(usable, np.nan_to_num(given / usual, nan=1), 1).astype(np.float32)
        return cls(pixels, usable, saturated, variance, noise * unit, float(shot))


@dataclass(frozen=True)
class Detections:
    positions: np.ndarray  # (K, 2) in the block
    flux: np.ndarray  # in units of the science frame's noise
    error: np.ndarray
    features: np.ndarray  # (K, F) of their shapes and surroundings
    flags: dict[str, np.ndarray]


def shared_objects(science: Plane, template: Plane) -> np.ndarray:
    """Strongest first. What only one frame shows is neither a star to measure nor a help in matching."""
    found = psf.compact_peaks(science.pixels, 1000)
    seen = ndimage.maximum_filter(ndimage.gaussian_filter(template.pixels, 1.5), 3)
    there = stamps(seen, found, 0)[:, 0, 0] > 2.5 * spread(seen[::3, ::3])
    return found[there & stamps(science.usable & template.usable, found, 2).all(axis=(1, 2))]


class Field:
    def __init__(
        self,
        science: Plane,
        template: Plane,
        its_psf: Psf,
        broadening: float,
        objects: np.ndarray,
        fallback: Matching | None,
    ) -> None:
        """`fallback` serves a block with too few `objects` for a kernel of its own."""
        self.science, self.template, self.psf, self.broadening = science, template, its_psf, broadening
        self.usable = science.usable & template.usable
        own = len(objects) >= _LEAST_OWN_OBJECTS
        self.matching = (
            match(science.pixels, template.pixels, self.usable, objects, its_psf.fwhm, broadening)
            if own or not fallback
            else fallback
        )
        self._static = convolve(template.pixels, self.matching.on_template)
        raw = convolve(science.pixels, self.matching.on_science) - self._static
        # The two skies were measured apart, and each took in some light of large galaxies.
        self._static = (
            self._static
            + sep.Background(
                np.ascontiguousarray(raw, np.float32), mask=~self.usable, bw=_SKY_MESH // 2, bh=_SKY_MESH // 2
            ).back()
        )
        filters = design_filters(self._difference(science.pixels), self.usable, self.matching, self.psf)
        self._whitening, self._profile = filters.whitening, filters.profile
        self._matched = filters.profile[::-1, ::-1] / np.square(filters.profile).sum()
        self.radius = math.ceil(1.5 * self.psf.fwhm) + 1
        self.host = self._flux_map(self._static)[1]
        self._weights = np.square(self.psf.stamp(self.radius)) / np.square(self.psf.stamp(self.radius)).sum()
        shares = np.array(
            [np.square(self._flux_map(self._in_box(kernel))[1]).sum() for kernel in vars(self.matching).values()]
        )
        self.science_share = float(shares[0] / shares.sum())
        variance = self.science_share * science.variance + (1 - self.science_share) * template.variance
        self._variance = convolve(variance - 1, self._weights).clip(-0.9) + 1
        flux = self._flux_map(self._difference(science.pixels))[1]
        self.sky_error = spread((flux / np.sqrt(self._variance))[self.usable]) or 1.0

    def error_at(self, positions: np.ndarray) -> np.ndarray:
        """Of the flux of a faint source."""
        return self.sky_error * np.sqrt(stamps(self._variance, positions, 0)[:, 0, 0])

    def planes(self) -> list[np.ndarray]:
        """The flux, its error and the difference, in the science file's unit."""
        difference = self._difference(self.science.pixels)
        planes = self._flux_map(difference)[1], self.sky_error * np.sqrt(self._variance), difference
        return [np.where(self.usable, plane * self.science.noise, np.nan) for plane in planes]

    def hosts(self) -> np.ndarray:
        """Places of the template's objects, but for those that are plainly stars."""
        positions, heights = find_peaks(self.host / self.sky_error, 3, self.radius)
        return positions[(heights < 15) | (self._host_breadth(positions) > 1.12)]

    def residual(self, science: np.ndarray) -> np.ndarray:
        """What has changed, unless that needs the science frame to be blurred: a cosmic ray must stay sharp."""
        return self._difference(science) if self.matching.on_science.size == 1 else science * self.usable

    def detect(self, added: np.ndarray | None = None, near: np.ndarray | None = None, sign: int = 1) -> Detections:
        """The peaks of the difference, or with `sign` -1 its dips. With `near`, only the peaks at those places."""
        science = self.science.pixels if added is None else self.science.pixels + added
        white, flux = self._flux_map(sign * self._difference(science))
        snr = flux / (self.sky_error * np.sqrt(self._variance))
        positions = find_peaks(snr, LEAST_SNR, max(2, round(0.7 * self.psf.fwhm)))[0]
        positions = positions.clip(0, np.subtract(snr.shape[::-1], 1))
        positions = positions[stamps(self.usable, positions, 1).any(axis=(1, 2))]
        if near is not None:
            positions = positions[nearest(near, positions, self.radius + 2) >= 0]
        patches = stamps(flux, positions, 2)
        values = _peak_values(positions, patches)
        error = self.error_at(positions)
        if added is not None:  # the variance plane knows nothing of added light
            shot = self.science.shot * stamps(added, positions, self.radius).clip(0) * self._weights
            error = np.hypot(error, self.sky_error * np.sqrt(self.science_share * shot.sum(axis=(1, 2))))
        residual = self.residual(science)
        level = spread(residual[::3, ::3][self.usable[::3, ::3]]) * self.error_at(positions) / self.sky_error
        sharpness = flags.sharpness(
            sign * stamps(residual, positions, flags.RADIUS) / level[:, None, None],
            self.psf.fwhm * (1 if self.psf.stars else 0.85),
        )
        around, reach = stamps(snr, positions, self.radius + 1), math.ceil(self.psf.fwhm)
        marks: dict[str, Any] = {
            "sharp": sharpness > flags.SHARP,
            "masked": stamps(~self.usable, positions, reach).any(axis=(1, 2)),
            "dipole": flags.is_dipole(around),
            "saturated": stamps(self.science.saturated | self.template.saturated, positions, 2 * reach).any(
                axis=(1, 2)
            ),
        }
        features = self._features(
            positions, values, error, stamps(white, positions, self.radius), patches, snr, sharpness
        )
        return Detections(positions, values, np.hypot(error, _FLUX_ERROR * values), features, marks)

    def _features(
        self,
        positions: np.ndarray,
        flux: np.ndarray,
        error: np.ndarray,
        white: np.ndarray,
        patches: np.ndarray,
        snr_map: np.ndarray,
        sharpness: np.ndarray,
    ) -> np.ndarray:
        snr, middle, size = flux / error, len(self._profile) // 2, self.radius
        offsets = np.arange(-size, size + 1)
        lines, columns = (middle + offsets - (positions - np.rint(positions))[:, axis, None] for axis in (1, 0))
        grid = np.broadcast_arrays(lines[:, :, None], columns[:, None])
        model = flux[:, None, None] * ndimage.map_coordinates(self._profile, grid, order=3)
        noise = (error / self.sky_error)[:, None, None]
        misfit = (white - model) / np.hypot(noise, 0.06 * model.max(axis=(1, 2), keepdims=True))
        core = np.hypot(*np.meshgrid(offsets, offsets)) <= max(1.5, 0.8 * self.psf.fwhm)
        peak = patches[:, 2, 2]
        across = (patches[:, 2, 0] + patches[:, 2, 4]) / (2 * peak), (patches[:, 0, 2] + patches[:, 4, 2]) / (2 * peak)
        slanted = (patches[:, 0, 0] + patches[:, 4, 4] - patches[:, 0, 4] - patches[:, 4, 0]) / (4 * peak)
        wide, near = stamps(snr_map, positions, 3 * size), stamps(snr_map, positions, size + 1)
        host = stamps(self.host, positions, size)
        return np.column_stack(
            [
                snr.clip(max=60),
                np.square(misfit[:, core]).mean(axis=1),
                np.square(misfit).mean(axis=(1, 2)),
                misfit.max(axis=(1, 2)),
                misfit.min(axis=(1, 2)),
                misfit[:, ~core].mean(axis=1),
                across[0] + across[1],
                np.hypot(across[0] - across[1], slanted),
                sharpness.clip(-3, 6),
                near.min(axis=(1, 2)) / snr,
                np.median(np.abs(wide).reshape(len(wide), wide.shape[1] ** 2), axis=1) / snr,
                wide.min(axis=(1, 2)) / snr,
                host[:, size, size] / flux,
                host.max(axis=(1, 2)) / flux,
                np.where(host[:, size, size] > 5 * error, self._host_breadth(positions), 2),
                stamps(~self.usable, positions, size).mean(axis=(1, 2)),
            ]
        )

    def _host_breadth(self, positions: np.ndarray) -> np.ndarray:
        """The template's light in a ring over that in the middle, relative to a star's."""
        ring = (
            np.abs(
                np.hypot(*np.ogrid[-self.radius : self.radius + 1, -self.radius : self.radius + 1])
                - 0.75 * self.psf.fwhm
            )
            < 0.7
        )
        star = self._flux_map(convolve(self._in_box(self.psf.stamp(3 * self.radius)), self.matching.on_science))[1]
        middle = np.array([[len(star) // 2] * 2])
        ratios = [
            (one[:, ring].mean(axis=1) / one.max(axis=(1, 2)).clip(1e-9))
            for one in (stamps(self.host, positions, self.radius), stamps(star, middle, self.radius))
        ]
        return 1 + (ratios[0] - ratios[1]) / (1 - ratios[1])

    def _difference(self, science: np.ndarray) -> np.ndarray:
        return (convolve(science, self.matching.on_science) - self._static) * self.usable

    def _flux_map(self, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The whitened image, and the flux of a point source at each pixel."""
        white = convolve(image, self._whitening)
        return white, convolve(white, self._matched)

    def _in_box(self, kernel: np.ndarray) -> np.ndarray:
        return np.pad(kernel, len(self._whitening)).astype(np.float32)


def nearest(known: np.ndarray, positions: np.ndarray, reach: float) -> np.ndarray:
    """For each of `positions`, the index of the nearest of `known` within `reach`, or -1."""
    if not len(known) or not len(positions):
        return np.full(len(positions), -1)
    distances, indices = KDTree(known).query(positions)
    return np.where(distances <= reach, indices, -1)


def _peak_values(positions: np.ndarray, patches: np.ndarray) -> np.ndarray:
    """The flux at each peak's place between the pixels, as of a Gaussian through its neighbours."""
    logs = np.log(patches.clip(1e-3 * np.abs(patches[:, 2:3, 2:3]) + 1e-12))
    gain = np.zeros(len(positions))
    for offset, (before, at, after) in zip(
        (positions - np.rint(positions)).T, (logs[:, 2, 1:4].T, logs[:, 1:4, 2].T), strict=True
    ):
        gain += offset * (after - before) / 2 + offset**2 * (after - 2 * at + before) / 2
    return patches[:, 2, 2].clip(1e-9) * np.exp(gain.clip(0, 0.3))
