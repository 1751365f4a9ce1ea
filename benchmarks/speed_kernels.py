"""Each stage under our choice of CPU kernels, and with oneDNN off: `python -m benchmarks.speed_kernels`.

Set ONEDNN_MAX_CPU_ISA=AVX2 to see what a processor without AVX-512 gets. The two settings take turns, each in a process
of its own, and the least CPU time of each counts.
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
BATCHES = (1, 2, 16, 128)
STAGES = ("training", "inference", "evolution")
MOST_PIXELS = 2**19  # in a batch
LEAST_SECONDS = 0.1  # of a turn
TURNS = 3
TOLERANCE = 1.3


def _start(onednn: str | None) -> None:
    from keras_selfish import backend

    if onednn is not None:
        os.environ["TF_ENABLE_ONEDNN_OPTS"] = onednn
    backend.start_quietly()


@functools.lru_cache(1)
def _networks(task: str, side: int) -> tuple[Any, Any]:
    """The default recipe's primary, as a trainer and an evolver."""
    import keras

    from keras_selfish.evolve.evolver import Evolver
    from keras_selfish.models.classifiers import small_cnn
    from keras_selfish.models.finder import finder
    from keras_selfish.models.lenet import lenet
    from keras_selfish.settings import Training
    from keras_selfish.tasks.training import Trainer

    keras.utils.set_random_seed(0)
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
    work, times = _work(*case), []
    while sum(times) < LEAST_SECONDS:
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


@click.command(help=__doc__)
@click.argument("sides", nargs=-1, type=int)
@click.option("--stage", "stages", multiple=True, type=click.Choice(STAGES), default=STAGES)
def main(sides: tuple[int, ...], stages: tuple[str, ...]) -> None:
    fresh = multiprocessing.get_context("spawn")
    pools = [ProcessPoolExecutor(1, fresh, _start, (onednn,)) for onednn in (None, "0")]

    def ratio(*case: Any) -> float:
        ours, off = np.min([[pool.submit(_turn, *case).result() for pool in pools] for _ in range(TURNS)], axis=0)
        click.echo(f"{case}: {1e3 * ours:.1f} ms, and {1e3 * off:.1f} ms with oneDNN off: {ours / off:.2f}", err=True)
        return ours / off

    table, worst = [], 0.0
    for task in ("transients", "photographs", "digits"):
        for side in (side for side in sides or SIDES if task != "digits" or 16 <= side <= 32):
            batches = [batch for batch in BATCHES if batch * side**2 <= MOST_PIXELS]
            ratios = [[ratio(task, side, stage, batch) for batch in batches] for stage in stages]
            table.append([task, side, *(f"{min(each):.2f} to {max(each):.2f}" for each in ratios)])
            worst = max(worst, np.max(ratios))
    print_table(["Model for", "px", *stages], table)
    if worst > TOLERANCE:
        raise click.ClickException(f"A stage takes {worst:.2f} times as long as with oneDNN off.")


if __name__ == "__main__":
    main()
