"""What changes slowly across a frame: the sky, its noise, and polynomials through values measured on objects."""

import math

import numpy as np
from scipy import ndimage
from scipy.interpolate import make_interp_spline

from keras_selfish.sky.subtraction.filters import band_pass, clipped_rms, convolve, spread, squared_radii

POWERS = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))  # of x and y
_STIFF, _SUPPLE = 6.0, 1.5  # the reach of the two fits of the sky, in cells
_WINGS = 0.15  # of a source's light, which fall as the fourth power of the radius
_SEGMENTS = 9  # of a column


def terms(positions: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """(K, 6) of a quadratic, in coordinates that are 0 in the middle and reach 1 along the longer side."""
    x, y = ((positions - (np.array(shape[::-1]) - 1) / 2) / (max(shape) / 2)).T
    return np.column_stack([x**across * y**down for across, down in POWERS])


def quadratic(factors: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The image of the polynomial with these six factors."""
    y, x = ((np.arange(side) - (side - 1) / 2) / (max(shape) / 2) for side in shape)
    across, down = np.transpose(POWERS)
    return (factors * y[:, None] ** down).astype(np.float32) @ (x ** across[:, None]).astype(np.float32)


def fit_quadratics(
    precision: np.ndarray, pull: np.ndarray, places: np.ndarray, scatter: np.ndarray, prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The factors (6, M) of M quantities across the frame, and each object's weight, which is near 0 for an outlier.

    Each of K objects gives normal equations, `precision` (K, M, M) and `pull` (K, M), at its `terms` in `places`. Its
    true values `scatter` (M,) about the surface, so that no object outweighs the rest however bright it is. `prior`
    (6, M) is the standard deviation of each factor.
    """
    count, size = pull.shape
    precision, pull = precision * np.outer(scatter, scatter), pull * scatter
    strengths, axes = np.linalg.eigh(precision)
    strengths = strengths.clip(1e-9)
    # Rows of unit noise, in which the fit is plain least squares.
    rows = axes.transpose(0, 2, 1) * np.sqrt(strengths / (1 + strengths))[..., None]
    wanted = np.einsum("kmn,km->kn", axes, pull) / np.sqrt(strengths * (1 + strengths))
    design = (places[:, None, :, None] * rows[:, :, None]).reshape(count, size, -1)
    ridge, weights = np.diag(np.square(scatter / prior).ravel()), np.ones(count)
    for _ in range(6):
        weighted = (design * weights[:, None, None]).reshape(count * size, -1).T
        factors = np.linalg.solve(weighted @ design.reshape(count * size, -1) + ridge, weighted @ wanted.ravel())
        misfit = np.square(wanted - design @ factors).sum(axis=1)
        weights = 1 / (1 + np.square(misfit / (3 * max(np.median(misfit), size + 2))))
    return factors.reshape(-1, size) * scatter, weights


def cell_means(image: np.ndarray, known: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Over the `known` pixels in cells of about `side`; and how many those are."""
    down, across = (_edges(length, side)[:-1] for length in image.shape)
    sums, counts = (
        np.add.reduceat(np.add.reduceat(one, across, axis=1, dtype=np.float32), down, axis=0)
        for one in (image * known, known)
    )
    return sums / counts.clip(1), counts


def from_cells(cells: np.ndarray, shape: tuple[int, ...], side: int, order: int = 3) -> np.ndarray:
    """The spline through the cells, which goes on to the edge of the frame."""

    def along(length: int) -> np.ndarray:
        edges = _edges(length, side)
        middles = (edges[:-1] + edges[1:] - 1) / 2
        spline = make_interp_spline(middles, np.eye(len(middles)), k=min(order, len(middles) - 1))
        weights = spline(np.arange(length))
        return np.where(np.abs(weights) > 1e-7, weights, 0).astype(np.float32)  # denormal numbers are slow

    return along(shape[0]) @ cells.astype(np.float32) @ along(shape[1]).T


def background(difference: np.ndarray, usable: np.ndarray, fwhm: float) -> np.ndarray:
    """The smooth light and the stripes of a difference image, without its sources.

    A supple fit would take in the light of faint sources, so it is used only where the stiff one clearly fails.
    """
    kernel, side = band_pass(0.42 * fwhm, fwhm), max(8, round(2 * fwhm))
    margin = len(kernel) // 2
    # Odd reflection carries a gradient over the edge.
    band = convolve(np.pad(difference, margin, "reflect", reflect_type="odd"), kernel)[margin:-margin, margin:-margin]
    noise = clipped_rms(band[usable], 3)
    compact = np.abs(band) > 4 * noise
    wings = convolve(np.abs(band) * compact, _WINGS / fwhm**2 / (1 + squared_radii(round(8 * fwhm)) / fwhm**2) ** 2)
    sky = usable & ~ndimage.maximum_filter(compact, 2 * round(1.5 * fwhm) + 1) & (wings < 0.3 * noise)
    sky = sky if sky.sum() > 0.1 * usable.sum() else usable
    found = np.zeros_like(difference)
    for reach in (_STIFF, _SUPPLE, _SUPPLE):
        means, counts = cell_means(difference - found, sky, side)
        level, error = _local_quadratic(means, counts / side**2, reach)
        if reach == _SUPPLE:
            noise = spread((np.diff(means, 2) * np.sqrt(counts[:, 1:-1]))[counts[:, 1:-1] > 0]) / side / math.sqrt(6)
            level = _significant(level, 2.5 * noise * error)
        found += from_cells(level, difference.shape, side)
    found += _stripes(difference - found, usable)
    return found + _stripes((difference - found).T, usable.T).T


def _stripes(image: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """(1, W): the level of the columns that stand out along most of their length."""
    starts = np.linspace(0, len(image), _SEGMENTS, endpoint=False).astype(int)
    sums, counts = (np.add.reduceat(one, starts, dtype=np.float32) for one in (image * usable, usable))
    low, level, high = np.quantile(sums / counts.clip(1), [0.125, 0.5, 0.875], axis=0)
    noise = spread(level[level != 0])
    # Sources in a line raise some of its segments, but not nearly all.
    level = level.clip(np.minimum(0, 2 * (high - noise)), np.maximum(0, 2 * (low + noise)))
    return _significant(level, 3.5 * noise)[None]


def _significant(values: np.ndarray, threshold: np.ndarray | float) -> np.ndarray:
    return values * (1 - np.minimum(1, threshold / (np.abs(values) + 1e-20)) ** 4)


def _local_quadratic(values: np.ndarray, weights: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's value by a quadratic through those around it, and about the error of that for unit noise."""
    steps = np.arange(-math.ceil(3.5 * reach), math.ceil(3.5 * reach) + 1) / reach
    windows = [np.exp(-(steps**2) / 2) * steps**power for power in range(5)]

    def moments(image: np.ndarray, order: int) -> dict[tuple[int, int], np.ndarray]:
        across = [ndimage.correlate1d(image.astype(float), one, 1, mode="constant") for one in windows[: order + 1]]
        return {
            (x, y): ndimage.correlate1d(across[x], windows[y], 0, mode="constant")
            for x in range(order + 1)
            for y in range(order + 1 - x)
        }

    own, given = moments(weights, 4), moments(weights * values, 2)
    normal = np.stack([own[a + c, b + d] for a, b in POWERS for c, d in POWERS], -1).reshape(*values.shape, 6, 6)
    first = np.linalg.solve(normal + 0.003 * np.eye(6), np.eye(6)[:, :1])[..., 0]
    return np.sum(first * np.stack([given[power] for power in POWERS], -1), axis=-1), np.sqrt(first[..., 0])


def _edges(length: int, side: int) -> np.ndarray:
    return np.linspace(0, length, max(2, round(length / side)) + 1).round().astype(int)
