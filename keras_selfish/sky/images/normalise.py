"""Images in units of their own noise above their own sky, so that neither flux unit nor sky level matters."""

import numpy as np

from keras_selfish.sky.files.fill import filled

MAX_SIGMA = 1e6  # beyond any detector's range; keeps the squares of absurd pixels inside float32
_KEPT_SHARE = 0.75
_KEPT_VARIANCE = 0.3685  # of the 75% of a unit Gaussian that lies nearest to zero


def normalise(pixels: np.ndarray) -> np.ndarray:
    """(pixels - sky) / noise as float32. Masked pixels stay NaN, and an area of one fill value becomes NaN."""
    return normalise_with_noise(pixels)[0]


def normalise_with_noise(pixels: np.ndarray) -> tuple[np.ndarray, float]:
    """The noise is in the unit of `pixels`, and 0 if there is none to measure."""
    sigmas, _, noise = normalise_with_levels(pixels)
    return sigmas, noise


def normalise_with_levels(pixels: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The normalised image, then its sky and its noise."""
    known = pixels[np.isfinite(pixels)]
    if not len(known) or known.min() == known.max():
        return (pixels * 0).astype(np.float32), float(known[0]) if len(known) else np.nan, 0.0
    unit = float(np.abs(known).max())
    scaled = pixels.astype(np.float64) / unit
    scaled[filled(pixels)] = np.nan

    lowest = scaled == np.nanmin(scaled)  # a fill value may also be scattered over bad pixels
    if np.count_nonzero(lowest) >= max(min(pixels.shape), 8):
        rest = np.where(lowest, np.nan, scaled)
        sky, noise = _sky_and_noise(rest)
        if noise > 0 and np.nanmin(scaled) < sky - 6 * noise:
            scaled = rest

    sky, noise = _sky_and_noise(scaled)
    sigmas = np.clip((scaled - sky) / (noise or np.nanstd(scaled)), -MAX_SIGMA, MAX_SIGMA)
    return sigmas.astype(np.float32), sky * unit, noise * unit


def _sky_and_noise(pixels: np.ndarray) -> tuple[float, float]:
    """The noise is 0 for an image that has none to measure."""
    values = np.sort(pixels[np.isfinite(pixels)])
    sky = values[len(values) // 2]
    noise = _noise(pixels)
    if noise <= 1e-6 * (values[int(0.99 * len(values))] - sky):
        return sky, 0.0
    # Climb from the median to the mode, since galaxies can cover most of a cutout.
    for _ in range(6):
        low, high = np.searchsorted(values, [sky - 2 * noise, sky + 2 * noise])
        sky = values[low:high].mean() if high > low else sky
    return sky, noise


def _noise(pixels: np.ndarray) -> float:
    """From second differences, which smooth light hardly enters. They skip a pixel: resampling ties neighbours."""
    differences = [(image[4:] - 2 * image[2:-2] + image[:-4]).ravel() for image in (pixels, pixels.T)]
    squares = np.concatenate(differences) ** 2
    squares = squares[np.isfinite(squares)]
    kept = int(_KEPT_SHARE * len(squares))
    if kept < 8:
        return 0.0
    return float(np.sqrt(np.partition(squares, kept)[:kept].mean() / _KEPT_VARIANCE / 6))
