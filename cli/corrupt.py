"""The `corrupt` command."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from keras_selfish.cli.options import data_options


@click.command()
@data_options
@click.option(
    "--noise", type=click.Choice(["symmetric", "pair-flip", "missed", "decimal"]), required=True,
    help="symmetric: any other class or tag, or gross errors in numbers. pair-flip: the next class. "
    "missed: objects or tags left out. decimal: numbers ten times too large.",
)  # fmt: skip
@click.option("--rate", type=click.FloatRange(0, 1), required=True, help="The share to spoil, outside gold.")
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), required=True, help="The folder to write.")
@click.option("--gold", type=click.IntRange(0), help="Make this many rows gold.  [default: the data's own]")
@click.option("--paired", is_flag=True, help="Spoil gold's labels too, and put the right ones in gold_label.")
@click.option("--annotators", type=click.IntRange(2), help="Write votes.csv, with this many annotators' noisy votes.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="Seeds the noise and the draw.")
def corrupt(
    data: str,
    config: str | None,
    overrides: dict[str, Any],
    noise: str,
    rate: float,
    out: Path,
    gold: int | None,
    paired: bool,
    annotators: int | None,
    seed: int,
) -> None:
    """Add known noise to right labels, and write the truth apart."""
    from keras_selfish.runs.config import data_settings
    from keras_selfish.runs.out_folder import new_data_set
    from keras_selfish.tasks import corrupt as library

    staging = partial(new_data_set, command="corrupt", inputs=[data])
    settings = data_settings(config, overrides)
    made = library.corrupt(data, settings, noise, rate, out, gold, seed, paired, staging, annotators or 0)
    spoiled = f"votes in {out / 'votes.csv'}" if annotators else "labels"
    what = "objects were left out" if made.of_objects else f"{spoiled} were made wrong"
    state = "have their right label in gold_label" if paired else "are untouched"
    click.echo(f"{made.spoiled:,} of {made.total:,} {what}; {made.gold_rows:,} gold rows {state}.")
    click.echo(f"Wrote {made.data}, and the truth to {made.truth}.")
    if not made.gold_rows and made.of_objects:
        click.echo("With no gold, a run's estimates rest on synthetic gold. To keep some rows complete, add --gold N.")
