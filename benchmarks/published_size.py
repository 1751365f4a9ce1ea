"""What the `paper-gpu` recipe costs: its real models and steps, on a few simulated cutouts of 256 px.

The models are all but untrained, which changes no cost. It needs about 16 GB of memory.
"""

import resource
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np

from benchmarks.harness import out_option, print_table, remembered
from keras_selfish.backend import start_quietly
from keras_selfish.runs.folder import open_run
from keras_selfish.sky.simulation.simulate import SkySettings, simulate


def measure(out: Path, samples: int) -> dict[str, str]:
    start_quietly()
    from keras_selfish.loop.closed import Loop
    from keras_selfish.tasks.records import Member, Notes
    from keras_selfish.tasks.training import Lesson, Trainer, pack, slots_of

    figures = {}

    def timed(name: str, work: Callable[[], Any]) -> Any:
        start = time.process_time()
        result = work()
        figures[name] = f"{time.process_time() - start:.0f} CPU seconds"
        click.echo(f"{name}: {figures[name]}", err=True)
        return result

    sky = simulate(out / "published-size-sky", SkySettings(rows=120, size=256, blank_share=0))
    with open_run(out / "published-size", data=str(sky), config="paper-gpu", restart=True) as run:
        loop = Loop(run)
    task, data, split = loop.recipe, loop.data, loop.recipe.splits[0]
    train = split.doubted

    def lesson(x: np.ndarray, rows: np.ndarray) -> Lesson:
        return Lesson("one step", np.arange(len(x)), lambda *_: (x, task.targets(rows, None)), 1)

    batch = train[: run.config.train.batch_size]
    timed("Building the primary, and one training step", lambda: task.primary.trainer.fit(lesson(data.x[batch], batch)))
    trainer = task.primary.trainer
    state = task.primary.state(pack(slots_of(trainer.optimizer)), task.support_rows(split.held_out)).copy
    task.primary.hold(state)
    evolver = task.primary.ready_evolver(np.asarray)
    # Rows of one support batch, so that they share its trajectory as the rows of a large shard do.
    batch_of = evolver.support.assign(data.x[train], data.groups[train])
    rows = train[batch_of == np.bincount(batch_of).argmax()][:samples]
    x, y = data.x[rows], task.targets(rows, None)
    cubes = timed(f"One support trajectory and {len(rows)} cubes", partial(evolver.evolve, x, y, data.groups[rows]))
    inputs = task.e2l_inputs(Member(split, Notes(), state), rows, y, cubes)
    e2l = Trainer(task.build_e2l(inputs.shape[1:]), task.e2l_loss, run.config.e2l)
    timed(f"One training step of E2L on {len(rows)} cubes", lambda: e2l.fit(lesson(inputs, rows)))
    errors = np.abs(cubes - run.config.maps.target_scale * y[:, None]).mean(axis=(0, 2, 3, 4))
    return figures | {
        "Engine": evolver.engine,
        "Parameters of the primary and of E2L": f"{evolver.model.count_params():,} and {e2l.model.count_params():,}",
        "One cube": f"{' × '.join(map(str, cubes.shape[1:]))}, {cubes[0].nbytes / 1e6:.0f} MB",
        "L1 error at the start and after each phase": ", ".join(
            f"{error:.3g}" for error in errors[[0, run.config.support.steps, -1]]
        ),
        "Peak memory": f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB",
    }


@click.command(help=__doc__)
@out_option
@click.option("--samples", default=3, show_default=True)
def main(out: Path, samples: int) -> None:
    print_table(("What", "Measured"), remembered(out / "published-size.json", partial(measure, out, samples)).items())


if __name__ == "__main__":
    main()
