"""How many samples a fast engine works on at once."""

from typing import NamedTuple

from keras_selfish import backend

CACHE_BYTES = 4 * 2**20  # about a core's share of the last-level cache
MOST_SAMPLES = 128
FEW_STREAMS = 4
HEADROOM = 2  # for gradients and copies
FEWEST_IN_BLOCK = 8  # spreads the cost of a call from Python, and lets inference share each weight that it loads


class Sizes(NamedTuple):
    lanes: int  # samples that step together
    block: int  # samples in a call, a multiple of the lanes
    streams: int  # calls at once
    threaded: bool  # whether a call spreads over cores, as it must when memory allows only a few at once


def plan_sizes(state: int, passing: int, shared: int, budget: int) -> Sizes:
    """Fit `budget` bytes, though one sample always runs.

    A sample that is evolving takes `state` bytes and one that is only inferred `passing`. Lanes share `shared` bytes.
    Only `streams` depends on the number of cores, since the other sizes affect rounding.
    """
    on_gpu = bool(backend.gpus())
    room = budget // (HEADROOM * (1 if on_gpu else FEW_STREAMS))
    # More lanes spill out of the cache, but with too few, loading the shared matrices costs more than using them.
    wanted = MOST_SAMPLES if on_gpu else max(CACHE_BYTES, 6 * shared) // state
    lanes = _power_of_two(min(wanted, room // max(state, passing), MOST_SAMPLES))
    block = max(lanes, _power_of_two(min(FEWEST_IN_BLOCK, room // passing)))
    fitting = 1 if on_gpu else max(1, budget // (HEADROOM * max(lanes * state, block * passing)))
    return Sizes(lanes, block, min(fitting, backend.usable_cores()), fitting < FEW_STREAMS)


def _power_of_two(most: int) -> int:
    return 1 << max(1, most).bit_length() - 1
