"""Matching the PSF and the flux scale of two frames, by a kernel that is fitted on their objects.

The sharper frame is convolved (Alard and Lupton 1998). What then still changes across the frame, in scale, place, width
and elongation, is fitted as quadratics, and put right in the template.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, linalg, ndimage

from keras_selfish.sky.subtraction import surfaces
from keras_selfish.sky.subtraction.filters import bell, blur, clipped_rms, convolve, squared_radii
from keras_selfish.sky.subtraction.psf import stamps

_FITTED_OBJECTS = 60
# Gaussians: sigma over the FWHM, and the degree of their polynomials
_BASIS = ((0.2, 4), (0.42, 3), (0.8, 2), (1.5, 0))
_MODEL_ERROR = 0.005  # share of an object's light that no kernel explains
_TOLERANCE = 0.02  # and the share beyond which it is at odds with the others
_LAGS = 3  # pixels over which noise may be correlated
_PRIOR_PULL = 0.3  # in units of the noise power
# Derivatives along y and x, in units of the FWHM, and how far the share of each may change across a frame
_DRIFTS = (((0, 0), 0.005), ((0, 1), 0.05), ((1, 0), 0.05), ((0, 2), 0.01), ((1, 1), 0.01), ((2, 0), 0.01))


@dataclass(frozen=True)
class Matching:
    """`science ⊗ on_science` less `template ⊗ on_template` leaves what has changed. `on_science` sums to 1."""

    on_science: np.ndarray
    on_template: np.ndarray
    fwhm: float  # of the broader frame

    @property
    def flux_ratio(self) -> float:
        """Science over template."""
        return float(self.on_template.sum())


def match(
    science: np.ndarray, template: np.ndarray, usable: np.ndarray, objects: np.ndarray, fwhm: float, broadening: float
) -> Matching:
    """Both are in units of their noise, and the template's objects are `broadening` times as wide.

    `objects` (K, 2) are places where both show something."""
    one = np.ones((1, 1))
    if broadening > 1.03:
        kernel = _fit_kernel(science, template, usable, objects, (fwhm, fwhm * broadening))
        return Matching(kernel / kernel.sum(), one / kernel.sum(), fwhm * broadening)
    return Matching(one, _fit_kernel(template, science, usable, objects, (fwhm * broadening, fwhm)), fwhm)


def drift(
    static: np.ndarray, target: np.ndarray, usable: np.ndarray, objects: np.ndarray, fwhm: float
) -> tuple[np.ndarray, np.ndarray]:
    """What to add to the matched template `static`, for a kernel that changes across the frame; and by what factor
    that changes the flux ratio at each object."""
    if len(objects) < 4:
        return np.zeros_like(static), np.ones(1)
    sigma, half = max(0.6, 0.2 * fwhm), math.ceil(1.5 * fwhm) + 1
    point = np.pad([[1.0]], math.ceil(4 * sigma) + 1)
    kernels = [ndimage.gaussian_filter(point, sigma, order) * fwhm ** sum(order) for order, _ in _DRIFTS]
    kernels = [point, *(one - one.sum() * point for one in kernels[1:])]
    # Smoothing keeps the template's noise out of the derivatives, and the next two undo it where there is light.
    curvature = kernels[3] + kernels[5]
    kernels += [convolve(curvature, one) for one in (curvature, kernels[1], kernels[2])]
    kernels[-3:] = [one - one.sum() * point for one in kernels[-3:]]
    room = np.array([*(size for _, size in _DRIFTS), 3e-4, 1e-3, 1e-3])
    design = _convolved_stamps(static, objects, half, np.array(kernels))
    levels, wanted, known = (
        stamps(one, objects, half).reshape(len(objects), -1) for one in (static, target - static, usable)
    )
    weights = known / (2 + 0.05 * np.abs(levels) + np.square(_MODEL_ERROR * levels))
    weights /= 1 + np.square(wanted / (5 + 0.3 * levels.max(axis=1, keepdims=True).clip(0))) ** 2
    design = _less_sky(design, weights)
    weighted = (design * weights[..., None]).transpose(0, 2, 1)
    scatter = 0.12 * room
    scatter[0], room[0] = 0.01, min(0.1, 0.005 * max(1, len(objects) / 10) ** 2)  # a few stars cannot map a cloud
    prior = np.outer([1, 1, 1, 0.4, 0.4, 0.4], room)
    places = surfaces.terms(objects, static.shape)
    factors, _ = surfaces.fit_quadratics(
        weighted @ design, (weighted @ wanted[..., None])[..., 0], places, scatter, prior
    )
    found = np.zeros_like(static)
    for term, kernel in zip(np.eye(len(prior)), np.tensordot(factors, kernels, 1), strict=True):
        found += surfaces.quadratic(term, static.shape) * blur(static, kernel)
    return found, 1 + places @ factors[:, 0]


def _fit_kernel(
    sharp: np.ndarray, broad: np.ndarray, usable: np.ndarray, objects: np.ndarray, widths: tuple[float, float]
) -> np.ndarray:
    """`widths` are the two FWHM. What the objects leave open stays as for the Gaussian that would bridge those."""
    radius, half = math.ceil(3 * widths[1]) + 2, math.ceil(3 * widths[1]) + 3
    bases = _basis(radius, widths[1])
    whole = stamps(usable, objects, half).mean(axis=(1, 2)) > 0.98
    objects = (objects[whole] if whole.sum() >= 3 else objects)[:_FITTED_OBJECTS]
    design = _convolved_stamps(sharp, objects, half, bases)
    levels = stamps(broad, objects, half).reshape(len(objects), -1).astype(float)
    known = stamps(usable, objects, half).reshape(levels.shape)
    guess = np.tensordot(bases, bell(math.sqrt(max(0.01, widths[1] ** 2 - widths[0] ** 2)) / 2.355, radius))
    known = known * _agreement(design @ guess, levels, (squared_radii(half) <= widths[1] ** 2).ravel())
    sky_noise = _noise_covariance(sharp, usable, bases)
    variance = 1 + 0.02 * np.abs(levels)
    light = np.square(levels.clip(0)) * known
    expected = known / (variance + np.square(_MODEL_ERROR * levels))
    # The brightest objects may be saturated or variable, so none outweighs the next few.
    says = (expected * light).sum(axis=1, keepdims=True) + 1e-9
    weights = expected = expected * np.minimum(1, np.sort(says.ravel())[-min(len(says), 5)] / says)
    for _ in range(5):
        design, wanted = _less_sky(design, weights), _less_sky(levels[..., None], weights)[..., 0]
        weighted = (design * weights[..., None]).reshape(-1, len(bases))
        normal, overlap = weighted.T @ design.reshape(weighted.shape), weighted.T @ wanted.ravel()
        prior = guess * (guess @ overlap) / (guess @ normal @ guess + 1e-30)
        # The sharp frame's own noise would pass for detail that the other lacks, and blur the kernel.
        powers, axes = linalg.eigh(normal, sky_noise * weights.sum())
        noise = np.clip(1.3 * powers[0], 1e-3, 1)  # less than it seems in a crowded field, whose sky is all stars
        pull = _PRIOR_PULL * noise * axes.T @ (sky_noise * weights.sum()) @ prior
        factors = axes @ ((axes.T @ overlap + pull) / (np.maximum(powers - noise, 0) + _PRIOR_PULL * noise))
        squares = np.square(wanted - design @ factors) / (variance + np.square(_TOLERANCE * levels))
        squares /= np.median(squares[known > 0]) / 0.455 + 1e-12
        # A variable star is at odds as a whole, and a cosmic ray in a few pixels.
        at_odds = (squares * light).sum(axis=1, keepdims=True) / (light.sum(axis=1, keepdims=True) + 1e-9)
        weights = expected / (1 + squares / 16) / np.maximum(1, at_odds / (2 * np.median(at_odds) + 1)) ** 2
    kernel = np.tensordot(factors, bases, 1)
    return kernel if kernel.sum() > 0 else np.ones((1, 1))


def _agreement(blurred: np.ndarray, levels: np.ndarray, core: np.ndarray) -> np.ndarray:
    """A weight for each pixel of each object, which is 0 where one frame has far more light than the other.

    It rests on the median flux ratio, which no one object can move, as it could a first fit by least squares.
    """
    own, other = (one[:, core].sum(axis=1).clip(1e-3) for one in (blurred, levels))
    logs, errors = np.log(other / own), np.sqrt(core.sum() * (own**-2 + other**-2) + 0.07**2)
    order = np.argsort(logs)
    middle = order[np.searchsorted(np.cumsum(errors[order] ** -2), np.sum(errors**-2) / 2)]
    ratio = math.exp(logs[middle])
    peaks = np.minimum(ratio * blurred[:, core].max(axis=1), levels[:, core].max(axis=1)).clip(0)
    alike = np.abs(levels - ratio * blurred) < 6 * math.hypot(1, ratio) + 0.8 * peaks[:, None]
    # A new source beside an object has wings too, which would reach the pixels that are left.
    alike &= ((np.abs(logs - logs[middle]) < 4 * errors) & ((~alike).sum(axis=1) < core.sum() / 2))[:, None]
    return alike if alike.any() else np.ones_like(alike)


def _less_sky(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each object may stand on a sky of its own."""
    return values - (weights / (weights.sum(axis=1, keepdims=True) + 1e-30))[:, None] @ values


def _convolved_stamps(image: np.ndarray, objects: np.ndarray, half: int, kernels: np.ndarray) -> np.ndarray:
    """(objects, pixels, kernels)"""
    reach = kernels.shape[1] - 1
    side = reach + 2 * half + 1
    size = (fft.next_fast_len(side, real=True),) * 2
    spectra = fft.rfft2(kernels.astype(np.float32), size)
    found = [
        fft.irfft2(one * spectra, size)[:, reach:side, reach:side].reshape(len(kernels), -1).T
        for one in fft.rfft2(stamps(image, objects, half + reach // 2), size)
    ]
    return np.array(found, float)


def _noise_covariance(image: np.ndarray, usable: np.ndarray, kernels: np.ndarray) -> np.ndarray:
    """Between the image's convolutions with each of the `kernels`, from how neighbouring pixels of its sky differ."""
    middle = tuple(slice(max(0, side // 2 - 200), side // 2 + 200) for side in image.shape)
    if usable[middle].mean() > 0.5:
        image, usable = image[middle], usable[middle]
    light = ndimage.uniform_filter(image, 9)
    steep = ndimage.maximum_filter(light, 5) - ndimage.minimum_filter(light, 5)
    steep[~ndimage.minimum_filter(usable, 2 * _LAGS + 1)] = np.inf
    places = np.argwhere(steep <= np.quantile(steep[::2, ::2], 0.4, method="lower"))[:, ::-1]
    patches = stamps(image, places[:: max(1, len(places) // 8000)], _LAGS)
    steps = (patches - patches[:, _LAGS, _LAGS, None, None]).reshape(len(patches), -1)
    halves = np.square([clipped_rms(one, 3) for one in steps.T]).reshape(patches.shape[1:]) / 2
    apart = np.hypot(*np.ogrid[-_LAGS : _LAGS + 1, -_LAGS : _LAGS + 1]) >= _LAGS
    by_lag = np.where(apart, 0, np.median(halves[apart]) - (halves + halves[::-1, ::-1]) / 2)
    flat = kernels.reshape(len(kernels), -1)
    powers, axes = np.linalg.eigh(flat @ ndimage.convolve(kernels, by_lag[None], mode="constant").reshape(flat.shape).T)
    return axes * np.maximum(powers, 0.01 * by_lag.max() + 1e-6) @ axes.T


def _basis(radius: int, fwhm: float) -> np.ndarray:
    """Orthonormal kernels that span the smooth ones, and a shift of a pixel or so."""
    y, x = np.mgrid[-radius : radius + 1, -radius : radius + 1].astype(float)
    kernels = [(x == 0) & (y == 0)]
    for share, degree in _BASIS:
        sigma = share * max(3.0, fwhm)
        gaussian = np.exp(-(x**2 + y**2) / (2 * sigma**2)) * (1 - ((x**2 + y**2) / radius**2) ** 2).clip(0) ** 2
        kernels += [
            gaussian * (x / sigma) ** i * (y / sigma) ** j for i in range(degree + 1) for j in range(degree + 1 - i)
        ]
    _, sizes, axes = np.linalg.svd(np.reshape(kernels, (len(kernels), -1)), full_matrices=False)
    return axes[sizes > 1e-3 * sizes[0]].reshape(-1, *x.shape)
