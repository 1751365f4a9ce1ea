"""What a super-epoch will cost, from the shapes and a short trial on untrained models."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from keras_selfish import console
from keras_selfish.data.splits import Split
from keras_selfish.errors import InputError
from keras_selfish.limits import check_disk
from keras_selfish.tasks.base import Member
from keras_selfish.tasks.networks import Networks

_TRAINING_PER_FORWARD = 3.5  # a training step against inference on the same rows
_COPIES_IN_MEMORY = 10  # of the weights: the first, the live, the evolving, and the slots and gradients of each
_COPIES_ON_DISK = 3  # the weights and two slots
_TRIAL_SECONDS = 0.3
_REPEATED_TRIAL_SECONDS = 20
_SLOW_TRIAL_SECONDS = 60
_SUPER_EPOCH = ("train", "evolve gold", "train E2L", "relabel")


@dataclass(frozen=True)
class Forecast:
    seconds: dict[str, float]  # by step
    disk_bytes: dict[str, int]
    extra_seconds: float  # of training in a super-epoch after the first, if the data proves hard

    def announce(self, folder: Path, super_epochs: int, step: str | None, at_most: bool, begun: bool) -> None:
        steps = [step] if step else _SUPER_EPOCH * super_epochs
        disk_bytes = sum(self.disk_bytes[name] for name in steps)
        work = "This step" if step else f"{'Up to ' * at_most}{super_epochs} super-epoch{'s' * (super_epochs > 1)}"
        check_disk(folder, disk_bytes, work)
        seconds = sum(self.seconds[name] for name in steps)
        duration = describe_duration(seconds)
        console.say(f"{work}: expect roughly {duration} and {math.ceil(disk_bytes / 1e6):,} MB of disk.")
        extra = self.extra_seconds * (super_epochs - (not begun))
        if not step and extra > seconds / 2:
            console.say(f"Data that is hard to learn trains longer: up to {describe_duration(seconds + extra)}.")


def forecast(networks: Networks, splits: list[Split], workers: int) -> Forecast:
    task, config = networks.task, networks.config
    weight_bytes = 4 * networks.primary.model.count_params()
    if _COPIES_IN_MEMORY * weight_bytes > psutil.virtual_memory().total:
        raise InputError(
            f"The model needs about {_COPIES_IN_MEMORY * weight_bytes / 1e9:.0f} GB of memory to train and evolve, "
            f"and this machine has {psutil.virtual_memory().total / 1e9:.0f} GB. Lower model.width."
        )
    train = splits[0].train
    evolver = networks.ready_evolver(Member(splits[0], {}))
    forward = _seconds_per_row(lambda rows: networks.primary.predict(task.data.x, rows), train[:1024])
    evolution = _seconds_per_row(
        lambda rows: evolver.evolve(task.data.x[rows], task.targets(rows, None), task.data.groups[rows]),
        train[: networks.shard_rows],
    )
    gold_cubes = task.variants_per_row * sum(len(split.held) for split in splits)
    train_cubes = len(splits) * len(train)
    primary_samples = sum(task.primary_workload(split) for split in splits)
    e2l_samples = task.e2l_workload(gold_cubes) * config.e2l.folds  # the folds together see all but one share
    cube_bytes = np.dtype(config.evolve.dtype).itemsize * math.prod(networks.cube_shape)
    frame_bytes = 4 * math.prod(networks.cube_shape[1:])
    return Forecast(
        seconds={
            "train": _TRAINING_PER_FORWARD * forward * primary_samples,
            "evolve gold": evolution * gold_cubes / workers,
            "train E2L": _TRAINING_PER_FORWARD * forward * e2l_samples,
            "evolve train": evolution * train_cubes / workers,
            "relabel": (evolution / workers + forward) * train_cubes,
        },
        disk_bytes={
            "train": _COPIES_ON_DISK * weight_bytes * len(splits),
            "evolve gold": cube_bytes * gold_cubes,
            "train E2L": (cube_bytes + frame_bytes) * gold_cubes + weight_bytes,
            "evolve train": cube_bytes * train_cubes,
            "relabel": 2 * frame_bytes * train_cubes,
        },
        extra_seconds=_TRAINING_PER_FORWARD * forward * sum(map(task.extra_workload, splits)),
    )


def describe_duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{10 * math.ceil(max(seconds, 1) / 10)} seconds"


def _seconds_per_row(work: Callable[[np.ndarray], object], rows: np.ndarray) -> float:
    """Time ever more rows until the clock has something to measure. The first call compiles, which is needed anyway."""

    def timed(count: int) -> float:
        start = time.perf_counter()
        work(rows[:count])
        return time.perf_counter() - start

    count, seconds = 1, timed(1)
    if seconds < _SLOW_TRIAL_SECONDS:
        seconds = 0.0
    while seconds == 0 or (seconds < _TRIAL_SECONDS and count < len(rows)):
        count = min(4 * count, len(rows))
        seconds = timed(count)
        if _TRIAL_SECONDS < seconds < _REPEATED_TRIAL_SECONDS:  # a new support batch is paid for only once
            seconds = timed(count)
    return seconds / count
