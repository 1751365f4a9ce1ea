"""The labelled rows that are most like a given one."""

import math

import numpy as np

from keras_selfish.data.rows import Rows, chunks
from keras_selfish.data.scaling import block_rows

_MOST_VALUES = 2 * 10**7  # of the rows that are searched
_MOST_ROWS = 30_000


def most_similar(x: Rows, rows: np.ndarray, pool: np.ndarray, count: int) -> list[np.ndarray]:
    """For each of `rows`, others from `pool`, by the cosine of centred inputs. A large pool is cut at its end."""
    pool = np.sort(pool[: min(_MOST_ROWS, max(100, _MOST_VALUES // math.prod(x.shape[1:])))])
    if not len(pool) or not len(rows):
        return [pool[:0] for _ in rows]

    def flat(some: np.ndarray) -> np.ndarray:
        return np.concatenate([x[part].reshape(len(part), -1) for part in chunks(some, block_rows(x.shape))])

    others = flat(pool)
    centre = others.mean(axis=0)
    others -= centre
    others /= np.linalg.norm(others, axis=1, keepdims=True) + 1e-12
    found = []
    for part in chunks(rows, 128):
        for row, likeness in zip(part, (flat(part) - centre) @ others.T, strict=True):
            best = np.argpartition(-likeness, min(count, len(pool) - 1))[: count + 1]
            nearest = pool[best[np.argsort(-likeness[best], kind="stable")]]
            found.append(nearest[nearest != row][:count])
    return found
