"""Convolution, and robust measures of noise."""

import math

import numpy as np
from scipy import fft, ndimage


def convolve(image: np.ndarray, kernel: np.ndarray, whole: bool = False) -> np.ndarray:
    """With zeros beyond the edge. The kernel has odd sides. The result has the image's shape, unless `whole`."""
    if kernel.size == 1:
        return image * np.float32(kernel.item())
    full = np.add(image.shape, kernel.shape) - 1
    size = [fft.next_fast_len(side, real=True) for side in full]
    spectrum = fft.rfft2(image.astype(np.result_type(image, np.float32), copy=False), size)
    spectrum *= fft.rfft2(kernel.astype(spectrum.real.dtype), size)
    top, left = (0, 0) if whole else np.array(kernel.shape) // 2
    return fft.irfft2(spectrum, size)[top : full[0] - top, left : full[1] - left]


def blur(image: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """The same with the image mirrored at its edge, where an object's light goes on."""
    if not (margin := len(kernel) // 2):
        return convolve(image, kernel)
    return convolve(np.pad(image, margin, "symmetric"), kernel)[margin:-margin, margin:-margin]


def squared_radii(radius: int) -> np.ndarray:
    return np.add.outer(*[np.square(np.arange(-radius, radius + 1.0))] * 2)


def bell(sigma: float, radius: int | None = None) -> np.ndarray:
    """A Gaussian kernel that sums to 1."""
    values = np.exp(-squared_radii(math.ceil(3.5 * sigma) if radius is None else radius) / (2 * sigma**2))
    return values / values.sum()


def band_pass(narrow: float, broad: float) -> np.ndarray:
    """The difference of two Gaussians, which passes what is compact."""
    outer = bell(broad)
    return bell(narrow, len(outer) // 2) - outer


def spread(values: np.ndarray) -> float:
    """A standard deviation about zero that outliers do not move."""
    return 1.4826 * float(np.median(np.abs(values))) if values.size else 0.0


def clipped_rms(values: np.ndarray, limit: float = 4.0) -> float:
    """More precise than `spread`, and also right for whole numbers, whose median deviation may be 0."""
    squares = np.square(values[:: max(1, len(values) // 200_000)], dtype=float)
    if not squares.any():
        return 0.0
    variance = np.quantile(squares, 0.8) / 1.64 or np.quantile(squares[squares > 0], 0.5)
    floor = squares[squares > 0].min()
    for _ in range(4):
        variance = squares[squares <= max(limit**2 * variance, floor)].mean()
    inside = math.erf(limit / math.sqrt(2))
    return math.sqrt(variance / (1 - limit * math.sqrt(2 / math.pi) * math.exp(-(limit**2) / 2) / inside))


def skewness(values: np.ndarray) -> float:
    """Of noise whose standard deviation is 1, and never negative. It is large where a sky has few photons."""
    calm = values[np.abs(values) < 6]
    return max(0.0, float(np.mean(calm * calm * calm))) if calm.size else 0.0


def fill(image: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Masked pixels take the mean of their usable neighbours, so that a convolution spreads no hole."""
    if usable.all():
        return image
    known = np.where(usable, image, np.float32(0))
    weights = ndimage.gaussian_filter(usable.astype(np.float32), 1.0)
    return np.where(usable, image, ndimage.gaussian_filter(known, 1.0) / (weights + np.float32(1e-3)))


def sample(image: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """At the pixels nearest to `positions` (..., 2), or the nearest on the edge."""
    columns, lines = np.moveaxis(np.rint(positions).astype(int).clip(0, np.subtract(image.shape[::-1], 1)), -1, 0)
    return image[lines, columns]
