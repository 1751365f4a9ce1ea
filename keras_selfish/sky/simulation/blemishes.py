"""The artefacts of a simulated CCD: all that is in a science image, and neither in its template nor on the sky."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

KINDS = {"cosmic_ray": 0.5, "hot_pixel": 0.4, "bad_column": 0.05, "trail": 0.05}  # with the share of each
CLEARANCE = 5  # least pixels between a transient and an artefact's middle
_PER_PIXELS = 1000


@dataclass(frozen=True)
class Blemish:
    kind: str
    x: float  # of its middle
    y: float


def add_artefacts(
    image: np.ndarray, rate: float, noise: float, fwhm: float, transients: np.ndarray, rng: np.random.Generator
) -> tuple[list[Blemish], np.ndarray]:
    """Change `image` in place, by `rate` artefacts in 1,000 pixels. Also gives what a pipeline would mask."""
    found, masked = [], np.zeros(image.shape, bool)
    for _ in range(rng.poisson(rate * image.size / _PER_PIXELS)):
        kind = str(rng.choice(list(KINDS), p=list(KINDS.values())))
        x, y = rng.integers(0, image.shape[::-1]).tolist()
        if np.hypot(*(transients - [x, y]).T).min(initial=np.inf) < CLEARANCE:
            continue  # whoever scores a search could not tell which of the two it found
        if kind == "hot_pixel":
            image[y, x] += noise * log_uniform(rng, 10, 300)
        elif kind == "bad_column":
            reach = rng.integers(10, 60)
            column = np.s_[max(y - reach, 0) : y + reach + 1, x]
            image[column] += noise * rng.choice([-1, 1]) * log_uniform(rng, 3, 20)
            masked[column] = True
        elif kind == "trail":  # a satellite or a fast asteroid, which is seen through the air
            _add_track(image, x, y, rng.uniform(30, 120), 0, fwhm / 2.355, noise * log_uniform(rng, 2, 20), rng)
        else:  # most are a spot, some a straight track, and a few a curved worm
            length, bend = rng.exponential(3), rng.normal(0, 0.3) * (rng.random() < 0.3)
            _add_track(image, x, y, length, bend, rng.uniform(0.2, 0.5), noise * log_uniform(rng, 10, 300), rng)
        found.append(Blemish(kind, x, y))
    return found, masked


def _add_track(
    image: np.ndarray, x: int, y: int, length: float, bend: float, sigma: float, peak: float, rng: np.random.Generator
) -> None:
    """`bend` is in radians per pixel, and `sigma` is the track's width."""
    along = np.linspace(-length / 2, length / 2, 2 * math.ceil(5 * length) + 1)
    steps = np.exp(1j * (rng.uniform(0, np.pi) + bend * along)) * length / len(along)
    path = np.cumsum(steps) - np.sum(steps[: len(steps) // 2 + 1])
    reach = math.ceil(length / 2 + 4 * sigma) + 1
    edges = np.arange(-reach - 0.5, reach + 1)
    track = ndimage.gaussian_filter(np.histogram2d(path.imag, path.real, [edges, edges])[0], sigma)
    low_x, low_y = max(x - reach, 0), max(y - reach, 0)
    target = image[low_y : y + reach + 1, low_x : x + reach + 1]
    target += (peak / track.max()) * track[low_y - y + reach :, low_x - x + reach :][: len(target), : target.shape[1]]


def saturate(image: np.ndarray, level: float) -> np.ndarray:
    """Let the charge above `level` spill along each column, in place. Gives the pixels that are full."""
    for column in (image[:, x] for x in np.flatnonzero((image > level).any(axis=0))):
        for (core,) in ndimage.find_objects(ndimage.label(column > level)[0]):
            spill = round(float(np.sum(column[core] - level)) / level / 2)
            column[max(core.start - spill, 0) : core.stop + spill] = level
    return image >= level


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))
