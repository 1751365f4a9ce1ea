"""Finding the pixels that a pipeline filled with one value where it had no data."""

import math

import numpy as np
from scipy import ndimage

_SURE_RUN = 16  # equal pixels in a line
_SHORTEST_RUN = 5
_FALSE_ALARMS = 1e-3  # runs in an image that noise alone would make
_SAMPLE = 2**20  # pixels; more tell nothing new about the noise


def filled(pixels: np.ndarray) -> np.ndarray:
    """Where a noisy image is perfectly flat. Sparse counts, images without noise and saturated stars have no fill."""
    nothing = np.zeros(pixels.shape, bool)
    if not (flat := _runs(pixels, _SHORTEST_RUN)).any():
        return nothing
    rest = np.where(flat, np.nan, pixels)
    if not _is_noisy(rest):
        return nothing
    # Whole-number images repeat a value by chance, so they need a longer run.
    sure = np.where(_runs(pixels, _SURE_RUN), np.nan, pixels)
    chance = np.count_nonzero(sure[:, 1:] == sure[:, :-1]) / np.count_nonzero(np.isfinite(sure))
    length = 1 + math.ceil(math.log(_FALSE_ALARMS / (2 * pixels.size)) / math.log(min(max(chance, 1e-9), 0.99)))
    if length > 2 * _SURE_RUN:
        return nothing
    if length > _SHORTEST_RUN:
        flat = _runs(pixels, length)
    if chance < 0.2:  # the tips of a wedge are too narrow for a run
        flat = ndimage.binary_propagation(flat, mask=np.isin(pixels, np.unique(pixels[flat])))
    return _without_saturation(flat, pixels, rest)


def _runs(pixels: np.ndarray, length: int) -> np.ndarray:
    """The pixels in a run of at least `length` equal ones, along a row or a column."""
    found = np.zeros(pixels.shape, bool)
    for image, marks in ((pixels, found), (pixels.T, found.T)):
        equal, places = image[:, 1:] == image[:, :-1], image.shape[1] - length + 1
        if places < 1 or np.count_nonzero(equal) < length - 1:
            continue
        starts = equal[:, :places].copy(order="K")
        for step in range(1, length - 1):
            starts &= equal[:, step : step + places]
        for step in range(length):
            marks[:, step : step + places] |= starts
    return found


def _is_noisy(rest: np.ndarray) -> bool:
    """Whether the pixels that are not NaN form a solid area that goes up and down from one to the next."""
    steps = np.diff(rest[:: max(rest.size // _SAMPLE, 1)], axis=1)
    turns = np.sign(steps[:, 1:]) * np.sign(steps[:, :-1])
    solid = np.count_nonzero(np.isfinite(turns))
    known = np.count_nonzero(np.isfinite(rest[:: max(rest.size // _SAMPLE, 1)]))
    return bool(solid >= max(0.6 * known, 16) and np.count_nonzero(turns < 0) >= 0.2 * solid)


def _without_saturation(flat: np.ndarray, pixels: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """A flat patch brighter than nearly all else is a star's top, unless it lines half of an edge."""
    bright = flat & (pixels > np.nanquantile(rest[:: max(rest.size // _SAMPLE, 1)], 0.9))
    if not bright.any():
        return flat
    patches = ndimage.label(bright)[0]
    edges = (patches[0], patches[-1], patches[:, 0], patches[:, -1])
    borders = [patch for edge in edges for patch in np.flatnonzero(np.bincount(edge) >= len(edge) / 2)]
    return flat & (~bright | np.isin(patches, borders))
