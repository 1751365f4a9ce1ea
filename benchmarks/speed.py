"""The Evolver beside its peers, on identical work: `python -m benchmarks.speed`. Needs the `benchmarks` extra.

Each library runs in fresh processes of its own, one after another, with every core at hand.
"""

import importlib
import multiprocessing
import os
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

import click
import numpy as np

from benchmarks.harness import print_table
from benchmarks.speed_work import Timing, Work

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
TOLERANCE = 0.02  # of the mean change in the output; rounding flips a few ReLUs and signs on the way


@dataclass(frozen=True)
class Race:
    title: str
    model: str
    optimizer: str
    steps: int
    samples: int  # for the Evolver
    torch_samples: int
    keras_samples: int
    repeats: int


RACES = {
    "adam": Race("LeNet, 10 steps, Adam", "lenet", "adam", 10, 512, 128, 16, 3),
    "sgd": Race("LeNet, 10 steps, SGD", "lenet", "sgd", 10, 1024, 128, 16, 3),
    # Here all who share the support phase need the same samples, over which its cost is spread.
    "transinet": Race("TransiNet, 64 px, width 16, 30 + 30 steps", "transinet", "adam", 30, 96, 96, 2, 1),
}


def run_in(pool: ProcessPoolExecutor, function: str, *arguments: Any) -> Any:
    return pool.submit(_call, function, *arguments)


def _call(function: str, *arguments: Any) -> Any:
    module, name = function.split(".")
    return getattr(importlib.import_module(f"benchmarks.speed_{module}"), name)(*arguments)


def contenders(race: Race, pools: dict[str, ProcessPoolExecutor]) -> Iterator[tuple[str, np.ndarray, Timing]]:
    """Each contender's name, the rows that its cubes are for, and its timing."""
    work: Work = run_in(
        pools["keras"], "keras.make_work", race.model, race.optimizer, race.steps, race.samples
    ).result()
    rows, fewer, fewest = np.arange(race.samples), np.arange(race.torch_samples), np.arange(race.keras_samples)
    yield "Evolver", rows, run_in(pools["keras"], "keras.time_evolver", work, rows, race.repeats).result()
    yield "Keras, literal loop", fewest, run_in(pools["keras"], "keras.time_literal_loop", work, fewest, 1).result()
    loops = {"PyTorch, fused loop": "torch.time_loop"}
    if race.model == "lenet":
        loops["PyTorch, vmap"] = "torch.time_vmap"
    for name, function in loops.items():
        yield name, fewer, run_in(pools["torch"], function, work, fewer, race.repeats, CORES).result()
        if CORES == 1:
            continue
        # Whole support batches go to a process, so that no trajectory is computed twice.
        owner = work.batch_of[fewer] if race.model == "transinet" else fewer
        shares = [share for core in range(CORES) if len(share := fewer[owner % CORES == core])]
        jobs = [run_in(pools["torches"], function, work, share, race.repeats, 1) for share in shares]
        timings = [job.result() for job in jobs]
        rate = sum(1 / timing.per_sample for timing in timings)
        yield f"{name}, a process per core", shares[0], Timing(timings[0].start_up, 1 / rate, timings[0].cubes)


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(RACES)))
def main(names: tuple[str, ...]) -> None:
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    fresh = multiprocessing.get_context("spawn")
    pools = {name: ProcessPoolExecutor(size, fresh) for name, size in (("keras", 1), ("torch", 1), ("torches", CORES))}
    table, worst = [], 0.0
    for race in (RACES[name] for name in names or RACES):
        for name, rows, timing in contenders(race, pools):
            if name == "Evolver":
                ours = timing
            expected = ours.cubes[rows]
            gap = np.abs(timing.cubes - expected).mean() / np.abs(expected - expected[:, :1]).mean()
            worst = np.maximum(worst, gap)
            speed = f"{1e3 * timing.per_sample:.4g}", f"{timing.per_sample / ours.per_sample:.1f}×"
            table.append([race.title * (timing is ours), name, f"{timing.start_up:.1f}", *speed, f"{gap:.0e}"])
            click.echo(" ".join(table[-1]), err=True)
    for pool in pools.values():
        pool.shutdown()
    print_table(["Work", "Way", "First call, s", "ms per sample", "Time over ours", "Gap to our cubes"], table)
    if not worst <= TOLERANCE:
        raise click.ClickException("A peer's cubes differ from ours, so the work was not identical.")


if __name__ == "__main__":
    main()
