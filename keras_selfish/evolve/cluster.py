"""Evolution on Ray, with one long-lived actor per device."""

import itertools
import logging
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

import numpy as np

from keras_selfish import backend, console
from keras_selfish.errors import InputError, SelfishError
from keras_selfish.evolve import internals
from keras_selfish.evolve.actor import Actor, DriverSettings
from keras_selfish.evolve.evolver import Evolver
from keras_selfish.evolve.replica import Snapshot

RETRIES = 3  # of a shard whose worker died
SHARDS_PER_ACTOR = 2  # in flight: one running, and the next at hand
NOTICE_SECONDS, PATIENCE_SECONDS = 15, 120  # of waiting for room on a cluster
ONE_GPU = {"num_gpus": 1, "num_cpus": 0}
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
            stack.enter_context(mock.patch.dict(os.environ, RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0"))
            stack.enter_context(internals.ray_kept_on_loopback(starts_cluster=address is None))
        options: dict[str, Any] = {"address": address}
        if address is None:
            devices = {"num_cpus": max(workers, backend.usable_cores()), "num_gpus": len(backend.gpus())}
            options = {"address": "local", "include_dashboard": False, **devices}
        stack.callback(ray.shutdown)
        try:
            ray.init(**options, logging_level=logging.ERROR, log_to_driver=False)
        except (ConnectionError, ValueError) as error:
            raise InputError(f"cannot join a Ray cluster at {address or 'this machine'}: {error}") from error
        yield ray


class Actors:
    def __init__(self, ray: Any, evolver: Evolver | None, workers: int, doing: str = "Evolving") -> None:
        self._ray, self._evolver, self._versions = ray, evolver, itertools.count()
        nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        if any(node.get("GPU", 0) >= 1 for node in nodes) and not self._gpus_work():
            console.warn(
                "TensorFlow cannot use the GPUs that Ray counts, so workers use CPUs. Install keras-selfish[gpu]."
            )
            nodes = [{**node, "GPU": 0} for node in nodes]
        count, share = divide_devices(nodes, workers)
        self._actors = self._place(count, share)
        count, device = len(self._actors), "a GPU" if "num_gpus" in share else "the CPU"
        console.say(f"{doing} on {count} Ray worker{'s' * (count > 1)}. {'Each' if count > 1 else 'It'} uses {device}.")

    def map(self, shards: Iterable[tuple[np.ndarray, np.ndarray, Any]]) -> Iterator[np.ndarray]:
        assert self._evolver
        # In a list the snapshot travels as a reference, which an actor fetches only when it is new or was restarted.
        snapshot = next(self._versions), [self._ray.put(Snapshot(self._evolver))]
        return self._in_turn(lambda actor, shard: actor.evolve.remote(*snapshot, shard), shards)

    def apply(self, function: Callable[[Any], np.ndarray], batches: Iterable[Any]) -> Iterator[np.ndarray]:
        return self._in_turn(lambda actor, batch: actor.apply.remote(function, batch), batches)

    def _in_turn(self, start: Callable[[Any, Any], Any], shards: Iterable[Any]) -> Iterator[np.ndarray]:
        pending: deque[Any] = deque()
        for actor, shard in zip(itertools.cycle(self._actors), shards):
            pending.append(start(actor, shard))
            if len(pending) == SHARDS_PER_ACTOR * len(self._actors):
                yield self._collect(pending.popleft())
        while pending:
            yield self._collect(pending.popleft())

    def close(self) -> None:
        for actor in self._actors:
            self._ray.kill(actor)

    def _gpus_work(self) -> bool:
        (scout,) = self._place(1, ONE_GPU)
        try:
            return bool(self._ray.get(scout.can_use_gpu.remote()))
        finally:
            self._ray.kill(scout)

    def _place(self, count: int, share: dict[str, int]) -> list[Any]:
        """As many of `count` actors as the cluster finds room for. Ray itself would wait for ever, and say nothing."""
        kind = self._ray.remote(max_restarts=-1, max_task_retries=RETRIES, **share)(Actor)
        actors = [kind.remote(DriverSettings.here()) for _ in range(count)]
        answers = {actor.is_placed.remote(): actor for actor in actors}
        placed, waiting = self._ray.wait(list(answers), num_returns=count, timeout=NOTICE_SECONDS)
        if waiting:
            console.say(f"The Ray cluster is busy: {len(waiting)} of {count} workers are waiting for room.")
            placed, waiting = self._ray.wait(list(answers), num_returns=count, timeout=PATIENCE_SECONDS)
        for answer in waiting:
            self._ray.kill(answers[answer])
        if not placed:
            raise SelfishError(
                f"The Ray cluster is busy: it had no room for a worker in {NOTICE_SECONDS + PATIENCE_SECONDS:.0f} s. "
                "`ray status` shows what holds it. Try again later."
            )
        return [answers[answer] for answer in placed]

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


def divide_devices(nodes: list[dict[str, float]], workers: int) -> tuple[int, dict[str, int]]:
    """How many actors to start, and what each asks of Ray. With `workers=0`, one per GPU, or else per machine."""
    gpus = sum(int(node.get("GPU", 0)) for node in nodes)
    cores = [int(node["CPU"]) for node in nodes if node.get("CPU", 0) >= 1]
    devices, kind = (gpus, "GPUs") if gpus else (sum(cores), "CPU cores")
    workers = workers or gpus or len(cores)
    if not 0 < workers <= devices:
        raise InputError(f"{workers} workers were asked for, but the Ray cluster has {devices} {kind}")
    if gpus:
        return workers, ONE_GPU
    share = max(size for size in range(1, max(cores) + 1) if sum(n // size for n in cores) >= workers)
    return workers, {"num_cpus": share}
