"""The support phase's settings and its pool of clean batches."""

import hashlib
from typing import Any

import numpy as np

from keras_selfish.errors import InputError
from keras_selfish.evolve.learner import as_optimizer, check_count


class Support:
    """Train on a batch of clean rows for `steps` steps before the selfish steps begin.

    `pool` disjoint batches are drawn from `x` and `y`; they are smaller than `batch_size` if rows are short. Each
    sample is given one by its content, and never one that holds the sample itself or a row of its group.
    `l2` is coupled weight decay (it adds `l2 * weight` to each gradient); the optimizer's `weight_decay` is decoupled.
    """

    def __init__(
        self,
        x: Any,
        y: Any,
        optimizer: Any,
        steps: int = 30,
        batch_size: int = 8,
        pool: int = 4,
        groups: Any = None,
        l2: float = 0.0,
        seed: int = 0,
    ) -> None:
        self.optimizer = as_optimizer(optimizer)
        self.steps = check_count("support steps", steps, 1)
        batch_size = check_count("support batch_size", batch_size, 1)
        pool = check_count("support pool", pool, 1)
        if not isinstance(l2, int | float | np.floating) or not 0 <= l2 < np.inf:
            raise InputError(f"support l2 must be a number of at least 0; got {l2!r}")
        self.l2 = float(l2)
        x, y = np.asarray(x), as_labels(y, len(x))
        if not len(x):
            raise InputError("the support phase needs at least one clean row; got none")
        names = _group_names(groups, len(x))

        # Which batches a content digest or a group name rules out.
        self._holders: dict[bytes | str, set[int]] = {}
        members = self._deal(x, names, batch_size, pool, check_count("support seed", seed, 0))
        for row, name in enumerate(names):
            if name is not None and name in self._holders:  # so a row is known even when it comes without its group
                self._holders.setdefault(_digest(x[row]), set()).update(self._holders[name])
        self.batches = [(x[rows], y[rows]) for rows in members]
        for row in (row for rows in members for row in rows):
            if not (np.isfinite(x[row]).all() and np.isfinite(y[row]).all()):
                raise InputError(f"support row {row} holds NaN or infinity")

    def assign(self, x: np.ndarray, groups: Any = None) -> np.ndarray:
        """For each sample, the index of its batch in `batches`."""
        pool = len(self.batches)
        chosen = np.empty(len(x), np.intp)
        for row, name in enumerate(_group_names(groups, len(x))):
            digest = _digest(x[row])
            barred = self._barred(digest, name)
            allowed = [batch for batch in range(pool) if batch not in barred]
            if not allowed:
                raise InputError(
                    f"every support batch holds row {row} or its group: the support phase needs a pool of at least 2 "
                    "and clean rows from at least that many groups"
                )
            chosen[row] = allowed[int.from_bytes(digest[:8], "little") % len(allowed)]
        return chosen

    def _barred(self, digest: bytes, name: str | None) -> set[int]:
        return set().union(*(self._holders.get(key, ()) for key in (digest, name) if key is not None))

    def _deal(self, x: np.ndarray, names: list[str | None], size: int, pool: int, seed: int) -> list[list[int]]:
        """Deal shuffled rows to the emptiest batch, keeping each group and each repeated image in one batch."""
        members: list[list[int]] = [[] for _ in range(pool)]
        for row in np.random.default_rng(seed).permutation(len(x)):
            digest, name = _digest(x[row]), names[row]
            homes = self._barred(digest, name)
            batch = min(homes or range(pool), key=lambda batch: len(members[batch]))
            if len(homes) > 1 or len(members[batch]) == size:
                continue
            members[batch].append(int(row))
            self._holders.update({key: {batch} for key in (digest, name) if key is not None})
            if all(len(rows) == size for rows in members):
                break
        return [rows for rows in members if rows]


def as_labels(y: Any, rows: int) -> np.ndarray:
    y = np.asarray(y)
    if y.dtype.kind not in "biuf" or y.shape[:1] != (rows,):
        raise InputError(f"y must hold numbers, for each of the {rows} rows of x; got {y.dtype} of shape {y.shape}")
    return y.astype(np.float32, copy=False)


def _group_names(groups: Any, rows: int) -> list[str | None]:
    if groups is None:
        return [None] * rows
    if len(groups) != rows:
        raise InputError(f"groups must have an entry for each of the {rows} rows of x; got {len(groups)}")
    return [None if group is None else str(group) for group in groups]


def _digest(sample: np.ndarray) -> bytes:
    return hashlib.sha256(np.ascontiguousarray(sample, np.float32).data).digest()
