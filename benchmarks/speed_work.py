"""The work that every contender in the speed benchmark is given, as plain arrays."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Arrays = dict[str, np.ndarray]  # by "layer/weight", in Keras's layout
WARM_STEPS = 5  # batch steps that fill the optimizer's slots beforehand
ADAM_RATE, SGD_RATE = 1e-4, 1e-2
SUPPORT_STEPS, SUPPORT_BATCH, SUPPORT_POOL, SUPPORT_BETA_1, SUPPORT_L2 = 30, 8, 4, 0.99, 0.1


@dataclass
class Work:
    model: str  # "lenet", or "transinet", which has a support phase
    optimizer: str  # "adam" or "sgd"
    steps: int
    x: np.ndarray
    y: np.ndarray
    weights: Arrays
    slots: list[Arrays]  # Adam's momenta and velocities, which both phases start from
    clean: tuple[np.ndarray, np.ndarray]  # what the support batches are drawn from
    batches: list[tuple[np.ndarray, np.ndarray]]
    batch_of: np.ndarray


@dataclass
class Timing:
    start_up: float  # seconds of tracing, compiling and a first small call
    per_sample: float  # seconds
    cubes: np.ndarray


def measure(evolve: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, repeats: int, began: float) -> Timing:
    """The fastest of `repeats` runs on `rows`, after a first call on one of them."""
    cubes = evolve(rows[:1])
    start_up, times = time.perf_counter() - began, []
    for _ in range(repeats):
        start = time.perf_counter()
        cubes = evolve(rows)
        times.append(time.perf_counter() - start)
    return Timing(start_up, min(times) / len(rows), cubes)
