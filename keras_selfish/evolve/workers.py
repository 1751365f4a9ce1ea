"""Evolves a stream of shards, in this process or on Ray."""

from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from typing import Any, Protocol

import numpy as np

from keras_selfish.evolve.cluster import Actors, connect
from keras_selfish.evolve.evolver import Evolver
from keras_selfish.evolve.learner import check_count

Shard = tuple[np.ndarray, np.ndarray, Any]  # x, y, groups


class Workers(Protocol):
    def map(self, shards: Iterable[Shard]) -> Iterator[np.ndarray]:
        """Yield each shard's cubes, in order, reading only a few shards ahead."""


class InProcess:
    def __init__(self, evolver: Evolver) -> None:
        self._evolver = evolver

    def map(self, shards: Iterable[Shard]) -> Iterator[np.ndarray]:
        return (self._evolver.evolve(*shard) for shard in shards)


@contextmanager
def open_workers(evolver: Evolver, workers: int = 0, ray_address: str | None = None) -> Iterator[Workers]:
    """With no `workers` and no `ray_address`, evolve in this process and leave Ray unimported."""
    if check_count("workers", workers, 0) == 0 and not ray_address:
        yield InProcess(evolver)
        return
    with connect(ray_address or None, workers) as ray, closing(Actors(ray, evolver, workers)) as actors:
        yield actors
