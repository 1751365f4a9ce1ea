"""Whether new rows are like those that a run learnt from, by a few statistics of each row."""

import numpy as np

from keras_selfish import console
from keras_selfish.data.problems import some
from keras_selfish.data.rows import Rows, chunks
from keras_selfish.data.scaling import block_rows
from keras_selfish.data.sizes import row_shape, split_by_size
from keras_selfish.files import Arrays

_SAMPLE_ROWS = 2000
_COMPONENTS = 32
_GRID = 4  # an image's layout is its mean in so many bands each way
_USUAL_SHARE = 0.99
_NOTABLE_SHARE = 0.1
_BY_CHANCE = 1e-4
_FAR_BEYOND = 3  # times the greatest distance among the run's own rows


def describe(x: Rows) -> Arrays:
    """Half of a sample shapes the measure, and the other half shows which distances are usual."""
    rows, values = _sample(x)
    order = np.random.default_rng(0).permutation(len(rows))
    shaping, testing = values[order[::2]], values[order[1::2]]
    centre, spread = shaping.mean(axis=0), values.std(axis=0)
    spread = np.maximum(spread, 0.05 * spread.mean() + 1e-9)
    _, lengths, axes = np.linalg.svd((shaping - centre) / spread, full_matrices=False)
    kept = min(_COMPONENTS, max(1, len(shaping) // 10))
    usual = {
        "centre": centre,
        "spread": spread,
        "axes": axes[:kept],
        "widths": lengths[:kept] / np.sqrt(len(shaping)) + 0.1,
    }
    # The axes lean towards the rows that shaped them, and those rows must count as usual too.
    halves = [np.sort(_distances(half, usual), axis=0) for half in (testing, shaping[: len(testing)])]
    return usual | {"distances": np.maximum(*halves)}


def warn_if_unlike(x: Rows, ids: np.ndarray, usual: Arrays) -> None:
    from scipy import stats  # slow to import

    rows, values = _sample(x)
    known, distances = usual["distances"], _distances(values, usual)
    place = min(len(known) - 1, int(_USUAL_SHARE * len(known)))
    unusual = (distances > known[place] + 1e-6).any(axis=1)
    # The limits come from a sample too, so the share of usual rows beyond them is only roughly known.
    beyond = known.shape[1] * (len(known) - place)
    chance = stats.betabinom.sf(unusual.sum() - 1, len(rows), beyond, max(1, len(known) + 1 - beyond))
    far = (distances > _FAR_BEYOND * known[-1].max()).any(axis=1)
    if unusual.mean() >= _NOTABLE_SHARE and chance < _BY_CHANCE:
        amount = f"{unusual.mean():.0%} of the new rows are"
    elif far.any():
        amount, unusual = "Some new rows are", far
    else:
        return
    console.warn(
        f"{amount} unlike those that the run learnt from, such as {some(ids[rows[unusual]].tolist(), 3)}. Their labels "
        "and confidences may be wrong. Check that they are of the same kind, and in the same units."
    )


def _sample(x: Rows) -> tuple[np.ndarray, np.ndarray]:
    chosen = np.sort(np.random.default_rng(0).permutation(len(x))[:_SAMPLE_ROWS])
    parts = split_by_size(x, chosen)
    blocks = [block for part in parts for block in chunks(part, block_rows((0, *row_shape(x, part[0]))))]
    return np.concatenate(blocks), np.concatenate([_statistics(x[block]) for block in blocks])


def _statistics(rows: np.ndarray) -> np.ndarray:
    """Features stand for themselves. Images give their level, contrast, roughness and layout, at any size."""
    values = np.arcsinh(rows.astype(np.float64))  # a few bright stars must not set the scale
    size = np.log(values.reshape(len(rows), -1).std(axis=1, keepdims=True) + 1e-4)
    if rows.ndim not in (3, 4) or min(rows.shape[1:3]) < _GRID:
        return np.concatenate([values.reshape(len(rows), -1), size], axis=1)
    images = values.reshape(*rows.shape[:3], -1)
    roughness = [np.log(np.abs(np.diff(images, axis=axis)).mean(axis=(1, 2)) + 1e-4) for axis in (1, 2)]
    cells = [cell for band in np.array_split(images, _GRID, axis=1) for cell in np.array_split(band, _GRID, axis=2)]
    return np.concatenate(
        [size, images.std(axis=(1, 2)), *roughness, *(cell.mean(axis=(1, 2)) for cell in cells)], axis=1
    )


def _distances(values: np.ndarray, usual: Arrays) -> np.ndarray:
    """(N, 2): along the main axes of the run's rows, and away from them."""
    offsets = (values - usual["centre"]) / usual["spread"]
    along = offsets @ usual["axes"].T
    away = offsets - along @ usual["axes"]
    return np.sqrt(np.stack([np.square(along / usual["widths"]).mean(axis=1), np.square(away).mean(axis=1)], axis=1))
