"""Each stage on our choice of CPU kernels, over the better of oneDNN on and off: `python -m benchmarks.speed_kernels`.

Set ONEDNN_MAX_CPU_ISA=AVX2 to see what a processor without AVX-512 gets. The settings take turns, each in a process of
its own, and the median CPU time of each counts.
"""

import functools
import multiprocessing
import os
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import click
import numpy as np

from benchmarks.harness import print_table

SIDES = (8, 16, 32, 64, 128, 256, 512)
BATCHES = (1, 2, 8, 16, 128)
TASKS = ("transients", "their E2L", "photographs", "digits")
STAGES = ("training", "inference", "evolution")
MOST_PIXELS = 2**19  # in a batch
LEAST_SECONDS = 0.05  # of a turn
TURNS, MOST_SECONDS = 3, 0.7  # either is enough for a case
DOUBTFUL, MOST_TURNS = 1.2, 11  # a ratio that nears the tolerance is measured for longer
TOLERANCE = 1.3
HOPELESS = 10  # a setting that is this many times slower, and takes half a second, is not tried on larger images


def _start(setting: str) -> None:
    from keras_selfish import backend

    os.environ["TF_ENABLE_ONEDNN_OPTS"] = "0" if setting == "off" else "1"
    backend.start_quietly()
    if setting == "on":
        from keras_selfish.models import onednn

        onednn.fewest_rows = lambda graph: 0


@functools.lru_cache(1)
def _networks(task: str, side: int) -> tuple[Any, Any]:
    """The default recipe's primary, as a trainer and an evolver."""
    import keras

    from keras_selfish.evolve.evolver import Evolver
    from keras_selfish.models.classifiers import small_cnn
    from keras_selfish.models.finder import corrector, finder
    from keras_selfish.models.lenet import lenet
    from keras_selfish.settings import Training
    from keras_selfish.tasks.training import Trainer

    keras.utils.set_random_seed(0)
    if task == "their E2L":
        return Trainer(corrector((side, side, 8)), keras.losses.BinaryCrossentropy(from_logits=True), Training()), None
    if task == "transients":
        model, loss = finder((side, side, 2), subtract=True), keras.losses.BinaryCrossentropy(from_logits=True)
        return Trainer(model, loss, Training(optimizer="adamw")), Evolver(model, loss, "adam", 4, last_layers=1)
    model = lenet((side, side, 1)) if task == "digits" else small_cnn((side, side, 3), 10)
    loss = keras.losses.CategoricalCrossentropy()
    return Trainer(model, loss, Training(optimizer="muon")), Evolver(model, loss, "sgd", 4, last_layers=2)


@functools.lru_cache(1)
def _work(task: str, side: int, stage: str, batch: int) -> Callable[[], object]:
    import dataclasses

    from keras_selfish.evolve.support import Support
    from keras_selfish.tasks.training import Lesson

    trainer, evolver = _networks(task, side)
    trainer.settings = dataclasses.replace(trainer.settings, batch_size=batch)
    rng = np.random.default_rng(0)
    x, y = (rng.random((batch, *shape[1:]), "f") for shape in (trainer.model.input_shape, trainer.model.output_shape))
    if stage == "training":
        steps = int(np.clip(MOST_PIXELS // (8 * batch * side**2), 1, 8))
        work = functools.partial(trainer.fit, Lesson("", np.arange(steps * batch), lambda *_: (x, y), 1))
    elif stage == "inference":
        work = functools.partial(trainer.predict, x)
    else:

        def work() -> object:
            if task != "transients":  # new rows each time, or the support phase would be remembered
                evolver.support = Support(rng.permutation(x.ravel()).reshape(x.shape), y, "sgd", 2, batch, pool=1)
            return evolver.evolve(x, y)

    work()
    return work


def _turn(*case: Any) -> float:
    """The mean, since a short call's CPU time misses what its threads have not reported yet."""
    work, calls, start = _work(*case), 0, time.process_time()
    while (spent := time.process_time() - start) < LEAST_SECONDS:
        work()
        calls += 1
    return spent / calls


@click.command(help=__doc__)
@click.argument("sides", nargs=-1, type=int)
@click.option("--stage", "stages", multiple=True, type=click.Choice(STAGES), default=STAGES)
@click.option("--task", "tasks", multiple=True, type=click.Choice(TASKS), default=TASKS)
def main(sides: tuple[int, ...], stages: tuple[str, ...], tasks: tuple[str, ...]) -> None:
    fresh = multiprocessing.get_context("spawn")
    pools = {setting: ProcessPoolExecutor(1, fresh, _start, (setting,)) for setting in ("ours", "off", "on")}
    given_up = set()

    def ratio(task: str, side: int, stage: str, batch: int) -> float:
        names = [name for name in pools if (name, task, stage, batch) not in given_up]
        turns: list[list[float]] = []
        while True:
            turns.append([pools[name].submit(_turn, task, side, stage, batch).result() for name in names])
            times = dict(zip(names, np.median(turns, axis=0), strict=True))
            best = min(seconds for name, seconds in times.items() if name != "ours")
            has_enough = len(turns) >= TURNS or np.sum(turns) > MOST_SECONDS
            if len(turns) == MOST_TURNS or (has_enough and times["ours"] < DOUBTFUL * best):
                break
        if times.get("on", 0) > max(0.5, HOPELESS * best):
            given_up.add(("on", task, stage, batch))
        shown = ", ".join(f"{name} {1e3 * seconds:.1f} ms" for name, seconds in times.items())
        click.echo(f"{task}, {side} px, {stage}, batch {batch}: {shown}: {times['ours'] / best:.2f}", err=True)
        return times["ours"] / best

    tried = {"training": BATCHES, "inference": BATCHES, "evolution": (1, 16)}  # which works in blocks of a fixed size
    table, worst = [], 0.0
    for task in tasks:
        for side in (side for side in sides or SIDES if task != "digits" or 16 <= side <= 32):
            batches = [batch for batch in BATCHES if batch * side**2 <= MOST_PIXELS]
            ratios = {
                stage: max(ratio(task, side, stage, batch) for batch in batches if batch in tried[stage])
                for stage in stages
                if (task, stage) != ("their E2L", "evolution")
            }
            table.append([task, side, *(f"{ratios[stage]:.2f}" if stage in ratios else "" for stage in stages)])
            worst = max([worst, *ratios.values()])
    print_table(["Model for", "px", *stages], table)
    if worst > TOLERANCE:
        raise click.ClickException(f"A stage takes {worst:.2f} times as long as under the better setting.")


if __name__ == "__main__":
    main()
