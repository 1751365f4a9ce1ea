"""What a super-epoch of networks will cost, from the shapes and a short trial on untrained models."""

import dataclasses
import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import keras
import numpy as np
import psutil

from keras_selfish.errors import InputError
from keras_selfish.tasks.recipe import Recipe
from keras_selfish.tasks.records import Cost
from keras_selfish.tasks.training import Lesson, Trainer

_COPIES_IN_MEMORY = 10  # of the weights: the first, the live, the evolving, and the slots and gradients of each
_COPIES_ON_DISK = 3  # the weights and two slots
_TRIAL_SECONDS = 0.3
_REPEATED_TRIAL_SECONDS = 20
_SLOW_TRIAL_SECONDS = 60
_MOST_TRIAL_BATCHES = 64
# In what `_pace` measures, which follows this machine's speed at running Python.
_ONCE_PACES, _STEP_PACES, _E2L_STEP_PACES, _ROW_FILE_PACES = 300, 25, 0.15, 0.5


@dataclass(frozen=True)
class Workload:
    """For one primary model."""

    samples: int  # that it trains on
    examples: int  # of held-out gold
    e2l_samples: float  # the cost of training E2L once, in training samples of the primary
    e2l_steps: float  # and its steps, which cost time however small they are
    forwards: int = 1  # passes of the primary over a row, beside its evolution
    extra_samples: int = 0  # in a later super-epoch, if the data proves hard to learn
    row_files: int = 0  # that the results are written to


@dataclass(frozen=True)
class Speeds:
    """Seconds for one row."""

    training: float
    forward: float = 0.0
    evolution: float = 0.0


def check_memory(model: keras.Model) -> None:
    needed, there = _COPIES_IN_MEMORY * 4 * model.count_params(), psutil.virtual_memory().total
    if needed > there:
        raise InputError(
            f"The model needs about {needed / 1e9:.0f} GB of memory to train and evolve, "
            f"and this machine has {there / 1e9:.0f} GB. Lower model.width."
        )


def time_training(trainer: Trainer, lesson: Lesson) -> Speeds:
    if not trainer.settings.epochs:
        return Speeds(0.0)
    size = min(trainer.settings.batch_size, len(lesson.items))

    def train(batches: np.ndarray) -> None:
        items = np.resize(lesson.items, size * len(batches))
        trainer.fit(dataclasses.replace(lesson, name="timing", items=items, epochs=1, rate_scale=0.0))

    return Speeds(seconds_per_row(train, np.arange(_MOST_TRIAL_BATCHES)) / size)


def seconds_per_row(work: Callable[[np.ndarray], object], rows: np.ndarray) -> float:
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


def add_up(recipe: Recipe, loads: list[Workload], speeds: Speeds, model: keras.Model) -> Cost:
    config, cube_shape, pace = recipe.config, recipe.cube_shape, _pace()
    first, doubted = loads[0], recipe.splits[0].doubted
    # Larger cutouts cost in proportion to their pixels.
    common = math.prod(recipe.data.x.shape[1:])
    rows = sum(len(its) * math.prod(part.data.x.shape[1:]) / common for part, its in recipe.by_size(doubted))
    gold_cubes, train_cubes = sum(load.examples for load in loads), round(len(loads) * rows)
    evolution, reading = speeds.evolution / max(1, recipe.resources.workers), speeds.forward * first.forwards
    e2l = config.e2l.folds * (speeds.training * first.e2l_samples + pace * _E2L_STEP_PACES * first.e2l_steps)
    weight_bytes, frame_bytes = 4 * model.count_params(), 4 * math.prod(cube_shape[1:])
    cube_bytes = np.dtype(config.evolve.dtype).itemsize * math.prod(cube_shape)
    seconds = {
        "train": speeds.training * sum(load.samples for load in loads),
        "evolve gold": evolution * gold_cubes,
        "train E2L": e2l + reading * gold_cubes,
        "evolve train": evolution * train_cubes,
        "relabel": (evolution + reading) * train_cubes,
    }
    return Cost(
        seconds={step: value + pace * _STEP_PACES * len(loads) for step, value in seconds.items()},
        disk_bytes={
            "train": _COPIES_ON_DISK * weight_bytes * len(loads),
            "evolve gold": cube_bytes * gold_cubes,
            "train E2L": (cube_bytes + frame_bytes) * gold_cubes + weight_bytes,
            "evolve train": cube_bytes * train_cubes,
            "relabel": 2 * frame_bytes * train_cubes,
        },
        extra_seconds=speeds.training * sum(load.extra_samples for load in loads),
        once_seconds=pace * (_ONCE_PACES + _ROW_FILE_PACES * first.row_files),
    )


def _pace() -> float:
    start = time.perf_counter()
    sum(len(str(number)) for number in range(1_000_000))
    return (time.perf_counter() - start) / 10
