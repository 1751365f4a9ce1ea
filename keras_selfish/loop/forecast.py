"""Saying what a run will cost before it begins, and refusing what cannot fit."""

import math
from pathlib import Path

from keras_selfish import console
from keras_selfish.limits import check_disk
from keras_selfish.loop.cache import Cache
from keras_selfish.tasks.records import Cost

_SUPER_EPOCH = ["train", "evolve gold", "train E2L", "relabel"]


def announce_steps(cost: Cost, folder: Path, steps: list[str]) -> None:
    _announce("This step", cost, folder, steps, 0.0)


def announce_super_epochs(cost: Cost, folder: Path, upcoming: Cache, count: int, at_most: bool) -> None:
    steps, begun = upcoming.missing(_SUPER_EPOCH) + _SUPER_EPOCH * (count - 1), upcoming.number > 1
    work = f"{'Up to ' * at_most}{count} super-epoch{'s' * (count > 1)}"
    seconds = _announce(work, cost, folder, steps, cost.once_seconds)
    extra = cost.extra_seconds * (count - (not begun))
    if extra > seconds / 2:
        console.say(f"Data that is hard to learn trains longer: up to {describe_duration(seconds + extra)}.")


def describe_duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    step = 10 if seconds > 20 else 2
    return f"{step * math.ceil(max(seconds, 1) / step)} seconds"


def _announce(work: str, cost: Cost, folder: Path, steps: list[str], besides: float) -> float:
    disk_bytes, seconds = sum(cost.disk_bytes[name] for name in steps), sum(cost.seconds[name] for name in steps)
    check_disk(folder, disk_bytes, work)
    duration = describe_duration(seconds + besides)
    console.say(f"{work}: expect roughly {duration} and {math.ceil(disk_bytes / 1e6):,} MB of disk.")
    return seconds + besides
