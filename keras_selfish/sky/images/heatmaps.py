"""From source positions to heat maps, and back. Positions are (x, y) in 0-based pixels."""

import numpy as np
from scipy import ndimage


def render(positions: np.ndarray, shape: tuple[int, ...], sigma: float) -> np.ndarray:
    """An (H, W) map with a Gaussian on each position, scaled so that its brightest pixel is 1."""
    heat = np.zeros(shape[:2], np.float32)
    for x, y in np.reshape(positions, (-1, 2)):
        np.maximum(heat, np.outer(_profile(y, shape[0], sigma), _profile(x, shape[1], sigma)), out=heat)
    return heat


def find_peaks(heat: np.ndarray, floor: float, radius: int = 2) -> tuple[np.ndarray, np.ndarray]:
    """Sub-pixel positions (K, 2) and heights (K,) of the peaks above `floor` in an (H, W) map, highest first.

    A peak is the highest pixel within `radius` along both axes. A flat top counts once, at its middle.
    """
    heat = np.where(np.isfinite(heat), heat, min(floor, 0)).astype(np.float64)
    tops = (heat > floor) & (heat == ndimage.maximum_filter(heat, 2 * radius + 1, mode="nearest"))
    rows, columns = np.nonzero(tops)
    heights = heat[rows, columns]
    x = columns + _vertex(heat, rows, columns)
    y = rows + _vertex(heat.T, columns, rows)

    plateau = ndimage.label(tops, np.ones((3, 3)))[0][rows, columns] - 1
    area = np.bincount(plateau)
    positions = np.stack([np.bincount(plateau, x) / area, np.bincount(plateau, y) / area], axis=1)
    heights = np.bincount(plateau, heights) / area
    order = np.argsort(-heights, kind="stable")
    return positions[order], heights[order]


def _profile(centre: float, length: int, sigma: float) -> np.ndarray:
    nearest = (centre - round(centre)) ** 2
    return np.exp((nearest - (np.arange(length) - centre) ** 2) / (2 * sigma**2))


def _vertex(heat: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """How far along its row each peak lies from its pixel's centre, by a parabola through three pixels."""
    if heat.shape[1] < 3:
        return np.zeros(len(rows))
    middle = np.clip(columns, 1, heat.shape[1] - 2)
    values = heat[rows[:, None], middle[:, None] + [-1, 0, 1]]
    # Through the logarithms the parabola is exact for a Gaussian.
    positive = (values > 0).all(axis=1)
    values[positive] = np.log(values[positive])
    left, centre, right = values.T
    curvature = left - 2 * centre + right
    curved = curvature < -1e-12
    offset = middle - columns + (left - right) / np.where(curved, 2 * curvature, 1)
    return np.where(curved, np.clip(offset, -0.5, 0.5), 0)
