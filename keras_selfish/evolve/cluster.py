"""Evolution on Ray, with one long-lived actor per device."""

import itertools
import logging
import os
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

import numpy as np
import tensorflow as tf

from keras_selfish import console
from keras_selfish.errors import InputError, SelfishError
from keras_selfish.evolve.evolver import Evolver
from keras_selfish.evolve.fast.sizes import usable_cores
from keras_selfish.evolve.replica import Replica, Snapshot

RETRIES = 3  # of a shard whose worker died
SHARDS_PER_ACTOR = 2  # in flight: one running, and the next at hand
LOOPBACK = ("localhost", "127.0.0.1")


@contextmanager
def connect(address: str | None, workers: int) -> Iterator[Any]:
    """Yield the `ray` module, joined to the cluster at `address` or to a new one on loopback."""
    try:
        import ray
    except ImportError as error:
        raise InputError("workers need Ray: pip install ray") from error
    if ray.is_initialized():  # the caller's own connection, and theirs to close
        yield ray
        return
    with ExitStack() as stack:
        stack.enter_context(mock.patch.dict(os.environ, RAY_USAGE_STATS_ENABLED="0"))
        if address is None or address.rpartition(":")[0] in LOOPBACK:
            # Otherwise Ray finds its own address by opening a socket towards a public DNS server, and listens there.
            stack.enter_context(mock.patch.dict(os.environ, RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0"))
            stack.enter_context(mock.patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False))
        options: dict[str, Any] = {"address": address}
        if address is None:
            # Ray's API server asks cloud metadata services where it is, even with the dashboard and statistics off.
            stack.enter_context(mock.patch("ray._private.node.Node.start_api_server"))
            options = {"address": "local", "num_cpus": max(workers, usable_cores()), "include_dashboard": False}
        stack.callback(ray.shutdown)
        try:
            ray.init(**options, logging_level=logging.ERROR, log_to_driver=False)
        except (ConnectionError, ValueError) as error:
            raise InputError(f"cannot join a Ray cluster at {address or 'this machine'}: {error}") from error
        yield ray


class Actors:
    def __init__(self, ray: Any, evolver: Evolver, workers: int) -> None:
        self._ray, self._evolver, self._versions = ray, evolver, itertools.count()
        nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        count, share = divide_devices(nodes, workers)
        actor = ray.remote(max_restarts=-1, max_task_retries=RETRIES, **share)(Actor)
        self._actors = [actor.remote() for _ in range(count)]
        console.say(f"Evolving on {count} Ray worker{'s' * (count > 1)}.")

    def map(self, shards: Iterable[tuple[np.ndarray, np.ndarray, Any]]) -> Iterator[np.ndarray]:
        # In a list the snapshot travels as a reference, which an actor fetches only when it is new or was restarted.
        snapshot = next(self._versions), [self._ray.put(Snapshot(self._evolver))]
        pending: deque[Any] = deque()
        for actor, shard in zip(itertools.cycle(self._actors), shards):
            pending.append(actor.evolve.remote(*snapshot, shard))
            if len(pending) == SHARDS_PER_ACTOR * len(self._actors):
                yield self._collect(pending.popleft())
        while pending:
            yield self._collect(pending.popleft())

    def close(self) -> None:
        for actor in self._actors:
            self._ray.kill(actor)

    def _collect(self, result: Any) -> np.ndarray:
        try:
            return np.array(self._ray.get(result))  # a copy, since Ray's own is read-only and pins its store
        except self._ray.exceptions.RayTaskError as error:
            if isinstance(error.cause, SelfishError):
                raise error.cause from None
            raise
        except (self._ray.exceptions.RayActorError, self._ray.exceptions.OutOfMemoryError) as error:
            raise SelfishError(
                f"Ray workers kept dying on one shard; if memory ran out, use fewer workers or less of it: {error}"
            ) from error


class Actor:
    def __init__(self) -> None:
        if tf.config.list_physical_devices("GPU"):
            tf.config.experimental.enable_op_determinism()  # a redone shard must equal the lost one
        self._version = -1
        self._replica: Replica | None = None

    def evolve(self, version: int, reference: list[Any], shard: tuple[np.ndarray, np.ndarray, Any]) -> np.ndarray:
        if version != self._version:
            import ray

            snapshot = ray.get(reference[0])
            self._replica = self._replica or Replica(snapshot)
            self._evolver, self._version = self._replica.follow(snapshot), version
        return self._evolver.evolve(*shard)


def divide_devices(nodes: list[dict[str, float]], workers: int) -> tuple[int, dict[str, int]]:
    """How many actors to start, and what each asks of Ray. With `workers=0`, one per GPU, or else per machine."""
    gpus = sum(int(node.get("GPU", 0)) for node in nodes)
    cores = [int(node["CPU"]) for node in nodes if node.get("CPU", 0) >= 1]
    devices, kind = (gpus, "GPUs") if gpus else (sum(cores), "CPU cores")
    workers = workers or gpus or len(cores)
    if not 0 < workers <= devices:
        raise InputError(f"{workers} workers were asked for, but the Ray cluster has {devices} {kind}")
    if gpus:
        return workers, {"num_gpus": 1, "num_cpus": 0}
    share = max(size for size in range(1, max(cores) + 1) if sum(n // size for n in cores) >= workers)
    return workers, {"num_cpus": share}
