"""The commands that compute: the three steps, the closed loop and the demo."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from keras_selfish.cli.options import step_options, veto_option, worker_options
from keras_selfish.cli.running import conclude, working_loop
from keras_selfish.console import command

if TYPE_CHECKING:
    from keras_selfish.loop.closed import Loop
    from keras_selfish.tasks.records import Member


@click.command()
@step_options
def train(**inputs: Any) -> None:
    """Step 1: train the primary model."""
    with working_loop(**inputs) as loop:
        primaries, cache = _first_primaries(loop, ["train"]), loop.cache(1)
        count = (
            "1 primary model" if len(primaries) == 1 else f"{len(primaries)} primary models, one for each gold fold,"
        )
        size = f"{loop.recipe.primary_model(primaries[0]).count_params():,} parameters"
        conclude(
            [f"Trained {count} of {size}. Next: {command('evolve --split gold', loop.run.folder)}"],
            [path for index in range(len(primaries)) for path in cache.step("primary", index).results(".keras")],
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
        from keras_selfish.loop import steps

        primaries, recipe, cache = _first_primaries(loop, ["train", f"evolve {split}"]), loop.recipe, loop.cache(1)
        if split == "gold":
            steps.evolve_gold(recipe, cache, primaries)
            rows, following = sum(len(part.held_out) for part in recipe.splits), "train-e2l"
        else:
            steps.evolve_doubted(recipe, cache, primaries, None)
            rows, following = len(recipe.splits[0].doubted), "relabel"
        shape = " × ".join(map(str, recipe.cube_shape))
        conclude(
            [f"Evolved {rows:,} {split} rows into cubes of {shape}. Next: {command(following, loop.run.folder)}"],
            [cache.folder_of(f"{split}-cubes", index) for index in range(len(primaries))],
        )


@click.command()
@step_options
@worker_options
def train_e2l(**inputs: Any) -> None:
    """Step 3: train the evolution-to-label model."""
    with working_loop(**inputs) as loop:
        from keras_selfish.loop import steps

        primaries, recipe, cache = (
            _first_primaries(loop, ["train", "evolve gold", "train E2L"]),
            loop.recipe,
            loop.cache(1),
        )
        trained = steps.train_e2l(recipe, cache, primaries, steps.evolve_gold(recipe, cache, primaries))
        estimate = f" On held-out gold: {trained.assessment.summary}." * bool(trained.assessment.summary)
        conclude(
            [f"Trained E2L.{estimate} Next: {command('relabel', loop.run.folder)}"],
            cache.step("e2l").results(".keras"),
        )


@click.command()
@click.option("--super-epochs", type=click.IntRange(1), help="Run exactly this many.  [default: as the recipe says]")
@click.option("--purity", type=float, help="Transients: the share of accepted discoveries that should be real.")
@click.option("--threshold", type=float, help="Classes: change a label only at this confidence or more.")
@veto_option
@step_options
@worker_options
def relabel(
    super_epochs: int | None, purity: float | None, threshold: float | None, veto: Path | None, **inputs: Any
) -> None:
    """Repair the labels: run whichever steps are still missing."""
    flags = {
        "maps.purity": purity,
        "classes.threshold": threshold,
        "loop.super_epochs": super_epochs,
        "maps.veto_table": veto,
    }
    inputs["overrides"] |= {key: value for key, value in flags.items() if value is not None}
    if super_epochs:
        inputs["overrides"]["loop.stop_early"] = False
    with working_loop(**inputs) as loop:
        from keras_selfish.loop.fitted import SHARING
        from keras_selfish.loop.publish import publish

        found = publish(loop, loop.run_all()).findings
        conclude([*found.sentences, SHARING], found.paths)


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
    from keras_selfish.runs.inputs import DEMO_SKY

    context.invoke(relabel, folder=folder, seed=seed, config="demo", overrides={})
    click.echo("\nAgainst the simulation's truth, which the run never saw:")
    context.invoke(evaluate, folder=folder, truth=folder / DEMO_SKY / "truth.csv")


def _first_primaries(loop: "Loop", needed: list[str]) -> list["Member"]:
    """Say what the `needed` steps of the first super-epoch will cost, and take step 1."""
    from keras_selfish.loop import forecast, steps

    if missing := loop.cache(1).missing(needed):
        forecast.announce_steps(loop.recipe.cost(), loop.run.folder, missing)
    return steps.train(loop.recipe, loop.cache(1), None)
