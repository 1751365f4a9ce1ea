"""How many samples a fast engine works on at once."""

import os
from typing import NamedTuple

import tensorflow as tf

CACHE_BYTES = 4 * 2**20  # about a core's share of the last-level cache
MOST_SAMPLES = 128
FEWEST_IN_BLOCK = 8  # spreads the cost of a call from Python, and lets inference share each weight that it loads


class Sizes(NamedTuple):
    lanes: int  # samples that step together
    block: int  # samples in a call, a multiple of the lanes
    streams: int  # calls at once


def plan_sizes(state: int, passing: int, shared: int, budget: int) -> Sizes:
    """Fit `budget` bytes, though one sample always runs.

    A sample that is evolving takes `state` bytes and one that is only inferred `passing`. Lanes share `shared` bytes.
    """
    on_gpu = bool(tf.config.list_logical_devices("GPU"))
    streams = 1 if on_gpu else max(1, min(usable_cores(), budget // (2 * state)))
    room = budget // (2 * streams)
    # More lanes spill out of the cache, but with too few, loading the shared matrices costs more than using them.
    wanted = MOST_SAMPLES if on_gpu else max(CACHE_BYTES, 6 * shared) // state
    lanes = _power_of_two(min(wanted, room // max(state, passing), MOST_SAMPLES))
    return Sizes(lanes, max(lanes, _power_of_two(min(FEWEST_IN_BLOCK, room // passing))), streams)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _power_of_two(most: int) -> int:
    return 1 << max(1, most).bit_length() - 1
