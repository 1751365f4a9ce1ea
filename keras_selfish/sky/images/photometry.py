"""Keeping the flux ratio of science and template, where their files share a calibration.

Scaling each image by its own noise loses that ratio. If a cutout holds nothing but the host, a transient on the nucleus
then looks just like a deeper exposure.
"""

import numpy as np
from scipy import fft, ndimage

from keras_selfish.sky.files.exposure import Exposure

_BRIGHT = 2.0  # sigma per pixel, after smoothing
_LEAST_SNR = 20  # of a flux that is compared
_FEWEST_PAIRS = 20
_STEADIER = 0.8  # how much less the ratio must scatter in the files' units than in units of noise
_LARGEST_FACTOR = 5
_WIENER = 1e-4  # the power under which a PSF's frequencies are not restored


def template_scale(science: Exposure, template: Exposure) -> float:
    """What a flux of 1 in the template is in the science image, by their zero points. NaN if they cannot tell."""
    if science.band and template.band and science.band != template.band:
        return np.nan
    return 10 ** (0.4 * (science.zero_point - template.zero_point))


def matched_template(template: np.ndarray, own_psf: np.ndarray, wanted_psf: np.ndarray) -> np.ndarray:
    """The template with another PSF, by a Wiener filter. Both PSFs are centred images with odd sides."""
    margin = max(*own_psf.shape, *wanted_psf.shape) // 2
    padded = np.pad(np.nan_to_num(template, posinf=0, neginf=0), margin, "edge")

    def transform(psf: np.ndarray) -> np.ndarray:
        grown = np.pad(psf, [(0, more) for more in np.subtract(padded.shape, psf.shape)])
        return fft.rfft2(np.roll(grown, [-(side // 2) for side in psf.shape], (0, 1)))

    own, wanted = transform(own_psf), transform(wanted_psf)
    kernel = wanted * own.conj() * (1 + _WIENER) / (np.abs(own) ** 2 + _WIENER)
    return fft.irfft2(fft.rfft2(padded) * kernel, padded.shape)[margin:, margin:][: len(template), : template.shape[1]]


def flux_ratio(pixels: np.ndarray) -> float:
    """Science over template, summed around what the template shows, of a normalised pair. NaN if that is too faint."""
    science, template = np.moveaxis(np.nan_to_num(pixels), -1, 0)
    around = ndimage.maximum_filter(ndimage.gaussian_filter(template, 1) > _BRIGHT, 3)
    fluxes = science[around].sum(), template[around].sum()
    return float(fluxes[0] / fluxes[1]) if min(fluxes) > _LEAST_SNR * np.sqrt(around.sum()) else np.nan


def common_depth(flux_ratios: np.ndarray, noises: np.ndarray) -> float | None:
    """The usual log ratio of template to science noise, given the noise (N, 2) of each image in its file's unit.

    None unless the pairs themselves show a shared calibration.
    """
    with np.errstate(all="ignore"):
        depths, ratios = _depths(noises), np.log(flux_ratios)
    known = np.isfinite(depths) & np.isfinite(ratios)
    if known.sum() < _FEWEST_PAIRS or _scatter(ratios[known] - depths[known]) >= _STEADIER * _scatter(ratios[known]):
        return None
    return float(np.median(depths[known]))


def template_factors(noises: np.ndarray, depth: float | None) -> np.ndarray:
    """What to multiply each normalised template by: 1 at the common `depth`, so that the files' units do not matter."""
    if depth is None:
        return np.ones(len(noises))
    depths, reach = _depths(noises), np.log(_LARGEST_FACTOR)
    return np.exp(np.where(np.isfinite(depths), depths - depth, 0).clip(-reach, reach))


def _depths(noises: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.log(noises[:, 1]) - np.log(noises[:, 0])


def _scatter(values: np.ndarray) -> float:
    return float(np.median(np.abs(values - np.median(values))))
