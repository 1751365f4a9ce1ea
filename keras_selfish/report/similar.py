"""The labelled rows that are most like a given one."""

import math

import numpy as np

from keras_selfish.data.rows import Rows, chunks
from keras_selfish.data.scaling import block_rows

_MOST_VALUES = 2 * 10**7  # of the rows that are searched
_MOST_ROWS = 30_000


class Neighbours:
    """Among `pool`, by the cosine of centred inputs. A large pool is cut at its end."""

    def __init__(self, x: Rows, pool: np.ndarray) -> None:
        self._x = x
        self._pool = np.sort(pool[: min(_MOST_ROWS, max(100, _MOST_VALUES // max(1, math.prod(x.shape[1:]))))])
        others = self._flat(self._pool) if len(self._pool) else np.zeros((1, 0))
        self._centre = others.mean(axis=0)
        others -= self._centre
        self._others = others / (np.linalg.norm(others, axis=1, keepdims=True) + 1e-12)

    def of(self, rows: np.ndarray, count: int) -> list[np.ndarray]:
        pool, found = self._pool, []
        if not self._others.any():  # as for votes that came without features
            return [pool[:0] for _ in rows]
        for part in chunks(rows, 128):
            for row, likeness in zip(part, (self._flat(part) - self._centre) @ self._others.T, strict=True):
                best = np.argpartition(-likeness, min(count, len(pool) - 1))[: count + 1]
                nearest = pool[best[np.argsort(-likeness[best], kind="stable")]]
                found.append(nearest[nearest != row][:count])
        return found

    def _flat(self, rows: np.ndarray) -> np.ndarray:
        parts = chunks(rows, block_rows(self._x.shape))
        return np.concatenate([self._x[part].reshape(len(part), -1) for part in parts])
