"""Evolves a stream of shards, in this process or on Ray."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any, Protocol

import numpy as np

from keras_selfish import console
from keras_selfish.evolve.cluster import Actors, connect
from keras_selfish.evolve.evolver import Evolver
from keras_selfish.evolve.internals import MovedNameError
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
    with open_actors(evolver, workers, ray_address, "Evolving") as actors:
        yield actors or InProcess(evolver)


@contextmanager
def open_actors(evolver: Evolver | None, workers: int, ray_address: str | None, doing: str) -> Iterator[Actors | None]:
    if check_count("workers", workers, 0) == 0 and not ray_address:
        yield None
        return
    with ExitStack() as stack:
        try:
            ray = stack.enter_context(connect(ray_address or None, workers))
        except MovedNameError as error:
            console.warn(f"{doing} without workers: Ray cannot be kept to this machine, because {error}.")
            ray = None
        yield stack.enter_context(closing(Actors(ray, evolver, workers, doing))) if ray else None
