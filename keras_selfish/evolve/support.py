"""The support phase's settings and its pool of clean batches."""

import hashlib
from typing import Any, NamedTuple

import numpy as np

from keras_selfish import console
from keras_selfish.errors import InputError
from keras_selfish.evolve.learner import as_optimizer, check_count


class _Row(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    digest: bytes
    group: str | None


class Support:
    """Train on a batch of clean rows for `steps` steps before the selfish steps begin.

    `pool` disjoint batches are drawn from `x` and `y`; they are smaller than `batch_size` if rows are short. Each
    sample is given one by its content, and never one that holds the sample itself or a row of its group. If all of
    them do, it gets a batch of the other rows.

    Args:
        x: The clean rows.
        y: Their labels.
        optimizer: This phase's own Keras optimizer, or its name.
        steps: The steps on a batch.
        batch_size: The rows in a batch.
        pool: How many batches there are.
        groups: A name for each row, such as its object.
        l2: Coupled weight decay, which adds `l2 * weight` to each gradient. The optimizer's own is decoupled.
        seed: Picks the batches.

    Example:
        >>> from keras_selfish import Evolver, Support
        >>> import keras, numpy as np
        >>> model = keras.Sequential([keras.Input((4,)), keras.layers.Dense(1)])
        >>> x, y = np.random.default_rng(0).normal(size=(50, 4)), np.ones((50, 1))
        >>> support = Support(x[:40], y[:40], "sgd", steps=5)
        >>> Evolver(model, "mse", "sgd", steps=3, support=support).evolve(x[40:], y[40:]).shape
        (10, 9, 1)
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
        order = np.random.default_rng(check_count("support seed", seed, 0)).permutation(len(x))
        members = self._deal(x, names, batch_size, pool, order)
        self._groups_of: dict[bytes, set[str]] = {}
        for row, name in enumerate(names):
            if name is not None and name in self._holders:  # so a row is known even when it comes without its group
                self._holders.setdefault(digest := _digest(x[row]), set()).update(self._holders[name])
                self._groups_of.setdefault(digest, set()).add(name)
        self.batches = [(x[rows], y[rows]) for rows in members]
        self.pool, self._batch_size = len(members), batch_size
        for row in (row for rows in members for row in rows):
            if not (np.isfinite(x[row]).all() and np.isfinite(y[row]).all()):
                raise InputError(f"support row {row} holds NaN or infinity")
        self._reserve = [
            _Row(*row, _digest(row[0]), names[place])
            for rows, batch in zip(members, self.batches, strict=True)
            for place, row in zip(rows, zip(*batch, strict=True), strict=True)
        ]
        self._add_strangers(x, y, names, order)
        self._spares: dict[tuple[int, ...], int] = {}  # rows of the reserve -> their place in `batches`

    def assign(self, x: np.ndarray, groups: Any = None) -> np.ndarray:
        """For each sample, the index of its batch in `batches`, which grows if the pool cannot serve it."""
        chosen = np.empty(len(x), np.intp)
        for row, name in enumerate(_group_names(groups, len(x))):
            digest = _digest(x[row])
            barred = self._barred(digest, name)
            allowed = [batch for batch in range(self.pool) if batch not in barred]
            chosen[row] = (
                allowed[int.from_bytes(digest[:8], "little") % len(allowed)] if allowed else self._spare(digest, name)
            )
        return chosen

    def _spare(self, digest: bytes, name: str | None) -> int:
        """A batch with no copy of the sample and none of its group. It avoids its copies' groups too, where it can."""

        def outside(groups: set[str]) -> tuple[int, ...]:
            rows = [i for i, row in enumerate(self._reserve) if row.digest != digest and row.group not in groups]
            return tuple(rows[: self._batch_size])

        own = set() if name is None else {name}
        rows = outside(own | self._groups_of.get(digest, set())) or (outside(own) if own else ())
        if rows not in self._spares:
            if not rows:
                console.warn(
                    "Some samples skip the support phase, since every clean row is their copy or of their group."
                )
            self._spares[rows] = len(self.batches)
            x, y = self.batches[0]
            self.batches.append(
                (
                    np.array([self._reserve[i].x for i in rows], x.dtype).reshape(len(rows), *x.shape[1:]),
                    np.array([self._reserve[i].y for i in rows], y.dtype).reshape(len(rows), *y.shape[1:]),
                )
            )
        return self._spares[rows]

    def _add_strangers(self, x: np.ndarray, y: np.ndarray, names: list[str | None], order: np.ndarray) -> None:
        """Keep a batch's worth of rows that are unrelated to the pool, which a few large groups may have filled."""
        size = len(self._reserve) + self._batch_size
        for row in order:
            if len(self._reserve) == size:
                break
            digest, name = _digest(x[row]), names[row]
            if not self._barred(digest, name) and np.isfinite(x[row]).all() and np.isfinite(y[row]).all():
                self._reserve.append(_Row(x[row].copy(), y[row].copy(), digest, name))
        strangers = {row.group for row in self._reserve} - self._holders.keys()
        for row, name in enumerate(names):
            if name is not None and name in strangers:
                self._groups_of.setdefault(_digest(x[row]), set()).add(name)

    def _barred(self, digest: bytes, name: str | None) -> set[int]:
        return set().union(*(self._holders.get(key, ()) for key in (digest, name) if key is not None))

    def _deal(self, x: np.ndarray, names: list[str | None], size: int, pool: int, order: np.ndarray) -> list[list[int]]:
        """Deal shuffled rows to the emptiest batch, keeping each group and each repeated image in one batch."""
        members: list[list[int]] = [[] for _ in range(pool)]
        for row in order:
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
