"""The flux of a source on a star or galaxy that is alone in its cutout, given the flux ratio of the two images.

Each image is convolved with the other's PSF, and their difference is whitened (Zackay, Ofek and Gal-Yam 2016). So
either image may be the sharper one, and no PSF is preferred for smoothing the template's noise. The widths of both
PSFs are fitted with the flux. Convolutions are products of cosine transforms, which mirror a cutout at its edges.
"""

import math

import numpy as np
from scipy import fft, ndimage, optimize

from keras_selfish.sky.images.heatmaps import find_peaks
from keras_selfish.sky.subtraction.psf import NARROWEST, USUAL_BETA, Psf

_PLACE_ERROR, _SHIFT_ERROR = 0.5, 0.3  # pixels: of the position that is given, and between the two images
_WIDTHS = np.geomspace(0.4, 2, 25)  # that are tried for the host, over the science image's FWHM
_STAR_WIDTH = 1.7  # a broader host is a galaxy
_WIDTH_ERROR = 0.2  # of the logarithm of the template's FWHM
_HOST_ERROR = 0.04  # of the host's light under the source, since no PSF is quite a Moffat profile


def hosted_flux(
    pair: np.ndarray, weights: np.ndarray, position: np.ndarray, psf: Psf, scatter: float, ratio: tuple[float, float]
) -> tuple[float, float]:
    """The flux and its error. `pair` (H, W, 2) is in units of noise, and `weights` (H, W) are 0 where it is masked.

    `scatter` is the doubt in the logarithm of the PSF's width. `ratio` is that of a constant star's flux in the science
    image to its flux in the template, with its error.
    """
    reach = math.ceil(2.5 * psf.fwhm) + 3
    left, top = corner = np.clip(np.rint(position).astype(int) - reach, 0, None)
    window = np.s_[top : top + 2 * reach + 1, left : left + 2 * reach + 1]
    pair, weights, position = pair[window], weights[window], position - corner
    nearest = tuple(ndimage.distance_transform_edt(weights == 0, return_distances=False, return_indices=True))
    science, template = np.moveaxis(pair[nearest], -1, 0)
    lines, columns = np.ogrid[: len(science), : science.shape[1]]
    frequency = np.pi * np.hypot(lines / len(science), columns / science.shape[1])
    roots, (factor, factor_error) = np.sqrt(weights), ratio

    def profile(place: np.ndarray, fwhm: float) -> np.ndarray:
        return Psf(fwhm, psf.beta).at(columns - place[0], lines - place[1])

    # A compact host shows the template's PSF. Under a galaxy, the science image's is the best guess.
    peaks = np.vstack([position, find_peaks(ndimage.gaussian_filter(template, psf.fwhm / 3, mode="nearest"), 0)[0]])
    near = peaks[np.hypot(*(peaks - position).T) <= psf.fwhm]
    peak = near[min(1, len(near) - 1)]
    width = _WIDTHS[np.argmax([_fit(profile(peak, psf.fwhm * one), template)[1] for one in _WIDTHS])]
    its_fwhm = max(NARROWEST, psf.fwhm * (width if width < _STAR_WIDTH else 1))
    host = factor * _fit(profile(position, its_fwhm), template)[0]
    light = _fit(profile(position, psf.fwhm), science)[0]
    # The flux, a level, the source's place, the logarithms of both widths, and the template's shift.
    expected = np.array([light - host, 0, *position, math.log(psf.fwhm), math.log(its_fwhm), 0, 0])
    doubt = np.array([np.inf, np.inf, _PLACE_ERROR, _PLACE_ERROR, scatter, _WIDTH_ERROR, _SHIFT_ERROR, _SHIFT_ERROR])

    def residuals(values: np.ndarray) -> np.ndarray:
        (flux, level), place, log_widths, shift = values.reshape(4, 2)
        own_width, its_width = np.exp(log_widths.clip(-1, 4))
        # The host's core comes out of both images first, or the edges would cut off more of it in one of them.
        core = profile(peak, its_width)
        star = _fit(core, template)[0]
        others = template - star * core
        others = factor * (others - np.tensordot(shift[::-1], np.gradient(others), 1))
        rest = science - level - flux * profile(place, own_width) - factor * star * profile(peak + shift, own_width)
        own, its = _transfer(frequency, own_width), _transfer(frequency, its_width)
        crossed = its * fft.dctn(rest, norm="ortho") - own * fft.dctn(others, norm="ortho")
        white = (fft.idctn(crossed / np.hypot(its, factor * own), norm="ortho") * roots).ravel()
        # A cosmic ray or another new source must not bend the fit.
        return np.r_[white / (1 + np.square(white / 4)) ** 0.25, (values - expected) / doubt]

    found = optimize.least_squares(residuals, expected, x_scale="jac", ftol=1e-3, max_nfev=4)
    level = max(1.0, float(np.median(np.square(found.fun[: weights.size][weights.ravel() > 0]))) / 0.455)
    variance = np.linalg.pinv(found.jac.T @ found.jac, hermitian=True)[0, 0] * level
    return float(found.x[0]), math.hypot(math.sqrt(variance), _HOST_ERROR * host, factor_error / factor * host)


def _fit(profile: np.ndarray, image: np.ndarray) -> tuple[float, float]:
    """The flux of a profile on a constant level, and its S/N."""
    centred = profile - profile.mean()
    norm = float(np.linalg.norm(centred)) + 1e-30
    snr = float(np.sum(centred * image)) / norm
    return snr / norm, snr


def _transfer(frequency: np.ndarray, fwhm: float) -> np.ndarray:
    """The Fourier transform of a Moffat profile, which has this closed form at the usual β of 3.5."""
    scaled = frequency * fwhm / (2 * math.sqrt(2 ** (1 / USUAL_BETA) - 1))
    return (1 + scaled + scaled**2 / 3) * np.exp(-scaled) + 1e-30
