"""Part of one frame, with its sky taken off and its noise measured."""

import math
from dataclasses import dataclass

import numpy as np
import sep
from scipy import ndimage

from keras_selfish.sky.files.fits import Image
from keras_selfish.sky.files.masks import FULL_SNR
from keras_selfish.sky.subtraction.filters import clipped_rms, fill, skewness
from keras_selfish.sky.subtraction.surfaces import cell_means, from_cells

Window = tuple[slice, slice]
_SKY_MESH, _NOISE_MESH = 64, 24
_LAG = 3  # pixels; resampling ties nearer neighbours together
_USUAL_SHOT = 0.02
_BRIGHT = 5.0  # times the noise


@dataclass(frozen=True)
class Plane:
    """In units of its noise."""

    pixels: np.ndarray  # masked ones are filled in
    usable: np.ndarray
    saturated: np.ndarray
    variance: np.ndarray  # of the sky alone; usually 1
    noise: float  # in the file's unit
    shot: float  # the variance that a unit of light adds

    @classmethod
    def cut(cls, image: Image, window: Window) -> "Plane":
        raw = np.ascontiguousarray(image.pixels[window], np.float32)
        usable = np.isfinite(raw) & ~(raw >= image.exposure.saturation)
        roughness, known = _roughness(np.where(usable, raw, np.nan))
        noise = clipped_rms(roughness[known]) or 1.0
        roughness /= np.float32(noise)
        scaled = np.where(usable, raw / np.float32(noise), np.float32(0))
        sky = sep.Background(scaled, mask=~usable, bw=_SKY_MESH, bh=_SKY_MESH)
        pixels = fill(scaled - sky.back(), usable)
        blank = known & (ndimage.uniform_filter(pixels, 2 * _LAG + 1) < 1.5)
        blank = blank if blank.sum() > 0.1 * known.sum() else known
        stated: np.ndarray = np.ones_like(pixels)
        slope = 0.0
        if image.variance is not None and blank.any():
            stated, slope = _without_sources(image.variance[window], pixels, usable, blank)
        variance = stated * _local_variance(np.square(roughness) / stated, blank)
        # The first measure took in the slopes of the stars.
        unit = math.sqrt(np.median(variance[blank][::16])) if blank.any() else 1.0
        pixels, variance, noise, level = pixels / unit, variance / unit**2, noise * unit, sky.globalback / unit

        gain = image.header.get("GAIN")
        if level > 10:  # the sky is still there, and shows how noise grows with light
            shot = 1 / level
        elif isinstance(gain, int | float) and gain > 0:
            shot = min(1.0, 1 / (gain * noise))
        else:  # for photons it equals the skewness of a pixel
            shot = max(_USUAL_SHOT, skewness(roughness[blank] / unit) * 1.5**1.5 / 0.75)
        if slope * unit > 0.1 * shot:  # a weight map leaves the sources' own noise out
            shot = slope * unit
        saturated = _saturated(pixels, usable, image.exposure.saturation / noise - level) | (np.isfinite(raw) & ~usable)
        return cls(pixels, usable, saturated, variance, noise, float(shot))


def _roughness(raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel less the mean of two neighbours, scaled to a pixel's noise; and where that is known."""
    found = np.full(raw.shape, np.nan, np.float32)
    found[_LAG:-_LAG] = (raw[_LAG:-_LAG] - raw[: -2 * _LAG] / 2 - raw[2 * _LAG :] / 2) / math.sqrt(1.5)
    known = np.isfinite(found)
    found[~known] = 0
    return found, known


def _local_variance(squares: np.ndarray, blank: np.ndarray) -> np.ndarray:
    variance = np.ones_like(squares)
    for _ in range(2):
        means, counts = cell_means(np.minimum(squares, 16 * variance), blank, _NOISE_MESH)
        if (empty := (counts < 0.2 * _NOISE_MESH**2) | (means <= 0)).all():
            break
        nearest = ndimage.distance_transform_edt(empty, return_distances=False, return_indices=True)
        logs = ndimage.median_filter(np.log(means[tuple(nearest)]), 3, mode="nearest")
        variance = np.exp(from_cells(logs, squares.shape, _NOISE_MESH, order=1))
    return variance


def _without_sources(
    given: np.ndarray, pixels: np.ndarray, usable: np.ndarray, blank: np.ndarray
) -> tuple[np.ndarray, float]:
    """A file's variance as that of the sky alone, and how much a unit of light adds to it."""
    ratio = np.where(usable, np.nan_to_num(given / np.nanmedian(given[blank]), nan=1), 1).astype(np.float32)
    smooth = sep.Background(ratio, mask=~blank, bw=_NOISE_MESH, bh=_NOISE_MESH).back().clip(0.05)
    bright = usable & (pixels > _BRIGHT)
    slope = max(0.0, float(np.median((ratio - smooth)[bright] / pixels[bright]))) if bright.sum() > 20 else 0.0
    return np.where(bright, smooth, np.maximum(ratio - np.float32(slope) * pixels, smooth / 4)), slope


def _saturated(pixels: np.ndarray, usable: np.ndarray, level: float) -> np.ndarray:
    """Masked pixels amid light near the `level`; or, if that is NaN, amid the frame's brightest."""
    if usable.all() or (math.isnan(level) and pixels.max() < FULL_SNR):
        return np.zeros_like(usable)
    if math.isnan(level):  # a bad column is thinner than a core
        cores = ndimage.binary_opening(~usable, np.ones((2, 2))) & (pixels > 0.25 * pixels.max())
    else:
        cores = ~usable & (pixels > 0.25 * level)
    return ndimage.binary_dilation(cores, iterations=8, mask=~usable)
