"""The commands that compute: the three steps, the closed loop and the demo."""

from pathlib import Path
from typing import Any

import click

from keras_selfish.cli.options import step_options, worker_options
from keras_selfish.cli.running import conclude, working_loop


@click.command()
@step_options
def train(**inputs: Any) -> None:
    """Step 1: train the primary model."""
    with working_loop(**inputs) as loop:
        loop.announce(step="train")
        steps = [loop.super_epoch(1).train(index) for index in range(len(loop.splits))]
        count = "1 primary model" if len(steps) == 1 else f"{len(steps)} primary models, one for each gold fold,"
        size = f"{loop.networks.primary.model.count_params():,} parameters"
        conclude(
            [f"Trained {count} of {size}. Next: keras-selfish evolve --split gold"],
            [step.folder / "primary.keras" for step in steps],
        )


@click.command()
@click.option("--split", type=click.Choice(["gold", "train"]), default="gold", show_default=True, help="Which rows.")
@step_options
@worker_options
def evolve(split: str, **inputs: Any) -> None:
    """Step 2: write evolution cubes.

    `relabel` makes the train cubes on the fly, so store them only to study them.
    """
    with working_loop(**inputs) as loop:
        loop.announce(step=f"evolve {split}")
        first = loop.super_epoch(1)
        steps = [(first.evolve_gold if split == "gold" else first.evolve_train)(i) for i in range(len(loop.splits))]
        rows = sum(len(part.held) for part in loop.splits) if split == "gold" else len(loop.splits[0].train)
        shape = " × ".join(map(str, loop.networks.cube_shape))
        following = "train-e2l" if split == "gold" else "relabel"
        conclude(
            [f"Evolved {rows:,} {split} rows into cubes of {shape}. Next: keras-selfish {following}"],
            [step.folder for step in steps],
        )


@click.command()
@step_options
@worker_options
def train_e2l(**inputs: Any) -> None:
    """Step 3: train the evolution-to-label model."""
    with working_loop(**inputs) as loop:
        loop.announce(step="train E2L")
        first = loop.super_epoch(1)
        conclude(
            [f"Trained E2L. On held-out gold: {first.assessment.summary}. Next: keras-selfish relabel"],
            [first.train_e2l().folder / "e2l.keras"],
        )


@click.command()
@click.option("--super-epochs", type=click.IntRange(1), help="Run exactly this many.  [default: as the recipe says]")
@click.option("--purity", type=float, help="Transients: the share of accepted discoveries that should be real.")
@click.option("--threshold", type=float, help="Classes: change a label only at this confidence or more.")
@step_options
@worker_options
def relabel(super_epochs: int | None, purity: float | None, threshold: float | None, **inputs: Any) -> None:
    """Repair the labels: run whichever steps are still missing."""
    flags = {"maps.purity": purity, "classes.threshold": threshold, "loop.super_epochs": super_epochs}
    inputs["overrides"] |= {key: value for key, value in flags.items() if value is not None}
    if super_epochs:
        inputs["overrides"]["loop.stop_early"] = False
    with working_loop(**inputs) as loop:
        from keras_selfish.loop.publish import publish

        found = publish(loop, loop.run_all())
        conclude(found.sentences, found.paths)


@click.command()
@click.option(
    "--run", "folder", type=click.Path(file_okay=False, path_type=Path), default="runs/demo", show_default=True,
    help="The run folder.",
)  # fmt: skip
@click.option("--seed", type=int, help="Seeds the training.  [default: 0]")
@click.pass_context
def demo(context: click.Context, folder: Path, seed: int | None) -> None:
    """Recover missed supernovae on a small simulated sky."""
    from keras_selfish.cli.results import evaluate
    from keras_selfish.runs.folder import DEMO_SKY

    context.invoke(relabel, folder=folder, seed=seed, config="demo", overrides={})
    click.echo("\nAgainst the simulation's truth, which the run never saw:")
    context.invoke(evaluate, folder=folder, truth=folder / DEMO_SKY / "truth.csv")
