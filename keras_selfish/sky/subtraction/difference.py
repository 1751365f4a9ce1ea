"""The difference of two frames on one grid, and the best filter for a point source in it.

The sharper frame is convolved to match the other, by a kernel that is fitted on their objects (Alard and Lupton 1998).
The difference is then whitened by its own measured noise spectrum, which allows for either frame being the noisier,
and for noise that resampling has correlated.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, linalg, ndimage, signal

from keras_selfish.sky.subtraction.psf import Psf, stamps

_FITTED_OBJECTS = 60
_BASIS = (
    (0.2, 4),
    (0.42, 3),
    (0.8, 2),
    (1.5, 0),
)  # Gaussians: sigma over the FWHM, and the degree of their polynomials
_MODEL_ERROR = 0.005  # share of an object's light that no kernel explains
_TOLERANCE = 0.02  # and the share beyond which it is at odds with the others
_LAGS = 3  # pixels over which noise may be correlated
_PRIOR_PULL = 0.3  # in units of the noise power
_SPECTRUM_FLOOR = 0.02  # of its peak: an emptier frequency is not amplified further


@dataclass(frozen=True)
class Matching:
    """`science ⊗ on_science` less `template ⊗ on_template` leaves what has changed."""

    on_science: np.ndarray
    on_template: np.ndarray

    @property
    def flux_ratio(self) -> float:
        """Science over template."""
        return float(self.on_template.sum() / self.on_science.sum())


@dataclass(frozen=True)
class Filters:
    whitening: np.ndarray  # turns the difference into an image with white noise of 1
    profile: np.ndarray  # a source of unit flux in that image


def convolve(image: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    if kernel.size == 1:
        return image * np.float32(kernel.item())
    return signal.fftconvolve(image, kernel.astype(np.float32), "same")


def spread(values: np.ndarray) -> float:
    """A standard deviation about zero that outliers do not move."""
    return 1.4826 * float(np.median(np.abs(values))) if values.size else 0.0


def fill(image: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Masked pixels take the mean of their usable neighbours, so that a convolution spreads no hole."""
    if usable.all():
        return image
    known = np.where(usable, image, np.float32(0))
    weights = ndimage.gaussian_filter(usable.astype(np.float32), 1.0)
    return np.where(usable, image, ndimage.gaussian_filter(known, 1.0) / (weights + np.float32(1e-3)))


def match(
    science: np.ndarray, template: np.ndarray, usable: np.ndarray, objects: np.ndarray, fwhm: float, broadening: float
) -> Matching:
    """Both are in units of their noise, and the template's objects are `broadening` times as wide.

    `objects` (K, 2) are places where both show something."""
    one = np.ones((1, 1))
    if broadening > 1.03:
        return Matching(_fit_kernel(science, template, usable, objects, (fwhm, fwhm * broadening)), one)
    return Matching(one, _fit_kernel(template, science, usable, objects, (fwhm * broadening, fwhm)))


def design_filters(difference: np.ndarray, usable: np.ndarray, matching: Matching, psf: Psf) -> Filters:
    side = min(2 * max(16, math.ceil(4 * psf.fwhm)) + 1, (min(difference.shape) - 1) // 2 * 2 + 1)
    noise = spread(difference[usable]) or 1.0
    clipped = np.where(usable, difference.clip(-3.5 * noise, 3.5 * noise), 0)
    step = max(side // 2, round(math.sqrt(difference.size / 600)))
    tiles, known = (sliding_window_view(one, (side, side))[::step, ::step] for one in (clipped, usable))
    window = np.outer(*[signal.windows.tukey(side, 0.7)] * 2)
    power = np.square(np.abs(fft.fft2(tiles * window))).sum(axis=(0, 1)) / max(1.0, (known * window**2).sum())
    power = ndimage.gaussian_filter(power, 1.0, mode="wrap")
    whitening = fft.fftshift(fft.ifft2(1 / np.sqrt(power + _SPECTRUM_FLOOR * power.max() + 1e-12)).real)
    source = signal.fftconvolve(psf.stamp(side // 2), matching.on_science, "same")
    return Filters(whitening, signal.fftconvolve(source, whitening, "same"))


def _fit_kernel(
    sharp: np.ndarray, broad: np.ndarray, usable: np.ndarray, objects: np.ndarray, widths: tuple[float, float]
) -> np.ndarray:
    """`widths` are the two FWHM. What the objects leave open stays as for the Gaussian that would bridge those."""
    radius, half = math.ceil(2.4 * widths[1]) + 2, math.ceil(2.2 * widths[1]) + 2
    bases, objects = _basis(radius, widths[1]), objects[:_FITTED_OBJECTS]
    whole = stamps(usable, objects, half + radius // 2).mean(axis=(1, 2)) > 0.98
    objects = objects[whole] if whole.any() else objects
    flat = bases[:, ::-1, ::-1].reshape(len(bases), -1).T.astype(np.float32)
    patches = (sliding_window_view(one, bases.shape[1:]) for one in stamps(sharp, objects, half + radius))
    design = np.array([one.reshape(-1, len(flat)) @ flat for one in patches], float)  # (objects, pixels, bases)
    levels = stamps(broad, objects, half).reshape(len(objects), -1).astype(float)
    known = stamps(usable, objects, half).reshape(levels.shape)
    bridge = signal.windows.gaussian(2 * radius + 1, math.sqrt(max(0.01, widths[1] ** 2 - widths[0] ** 2)) / 2.355)
    guess = np.tensordot(bases, np.outer(bridge, bridge) / bridge.sum() ** 2)
    sky_noise = _noise_covariance(sharp, usable, bases)
    variance = 1 + 0.02 * np.abs(levels)
    light = np.square(levels.clip(0)) * known
    expected = known / (variance + np.square(_MODEL_ERROR * levels))
    # The brightest objects may be saturated or variable, so none outweighs the next few.
    says = (expected * light).sum(axis=1, keepdims=True) + 1e-9
    weights = expected = expected * np.minimum(1, np.sort(says.ravel())[-min(len(says), 5)] / says)
    for _ in range(5):
        # Each object may stand on a sky of its own.
        shares = weights / (weights.sum(axis=1, keepdims=True) + 1e-30)
        design -= np.einsum("op,opb->ob", shares, design)[:, None]
        wanted = levels - (shares * levels).sum(axis=1, keepdims=True)
        weighted = (design * weights[..., None]).reshape(-1, len(bases))
        normal, overlap = weighted.T @ design.reshape(weighted.shape), weighted.T @ wanted.ravel()
        prior = guess * (guess @ overlap) / (guess @ normal @ guess + 1e-30)
        # The sharp frame's own noise would pass for detail that the other lacks, and blur the kernel.
        powers, axes = linalg.eigh(normal, sky_noise * weights.sum())
        pull = _PRIOR_PULL * axes.T @ (sky_noise * weights.sum()) @ prior
        factors = axes @ ((axes.T @ overlap + pull) / (np.maximum(powers - 1, 0) + _PRIOR_PULL))
        squares = np.square(wanted - design @ factors) / (variance + np.square(_TOLERANCE * levels)) * known
        squares /= np.median(squares[known]) / 0.455 + 1e-12
        # A variable star is at odds as a whole, and a cosmic ray in a few pixels.
        at_odds = (squares * light).sum(axis=1, keepdims=True) / (light.sum(axis=1, keepdims=True) + 1e-9)
        weights = expected / (1 + squares / 16) / np.maximum(1, at_odds / (2 * np.median(at_odds) + 1)) ** 2
    kernel = np.tensordot(factors, bases, 1)
    return kernel if kernel.sum() > 0 else np.ones((1, 1))


def _noise_covariance(image: np.ndarray, usable: np.ndarray, kernels: np.ndarray) -> np.ndarray:
    """Between the image's convolutions with each of the `kernels`, from how neighbouring pixels of its sky differ."""
    light = ndimage.uniform_filter(image, 9)
    steep = ndimage.maximum_filter(light, 5) - ndimage.minimum_filter(light, 5)
    steep[~ndimage.minimum_filter(usable, 2 * _LAGS + 1)] = np.inf
    places = np.argwhere(steep <= np.quantile(steep[::2, ::2], 0.4, method="lower"))[:, ::-1]
    patches = stamps(image, places[:: max(1, len(places) // 20_000)], _LAGS)
    halves = np.square(1.4826 * np.median(np.abs(patches - patches[:, _LAGS, _LAGS, None, None]), axis=0)) / 2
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
        bell = np.exp(-(x**2 + y**2) / (2 * sigma**2))
        kernels += [
            bell * (x / sigma) ** i * (y / sigma) ** j for i in range(degree + 1) for j in range(degree + 1 - i)
        ]
    _, sizes, axes = np.linalg.svd(np.reshape(kernels, (len(kernels), -1)), full_matrices=False)
    return axes[sizes > 1e-3 * sizes[0]].reshape(-1, *x.shape)
