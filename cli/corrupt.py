"""The `corrupt` command."""

from pathlib import Path
from typing import Any

import click

from keras_selfish.cli.options import data_options


@click.command()
@data_options
@click.option(
    "--noise", type=click.Choice(["symmetric", "pair-flip", "missed"]), required=True,
    help="Any other class, the next class, or (for image-like labels) objects left out.",
)  # fmt: skip
@click.option("--rate", type=click.FloatRange(0, 1), required=True, help="The share to spoil, outside gold.")
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), required=True, help="The folder to write.")
@click.option("--gold", type=click.IntRange(0), help="Make this many rows gold.  [default: the data's own]")
@click.option("--paired", is_flag=True, help="Spoil gold's class labels too, and put the right ones in gold_label.")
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
    seed: int,
) -> None:
    """Add known noise to right labels, and write the truth apart."""
    from keras_selfish.runs.config import data_settings
    from keras_selfish.tasks import corrupt as library

    made = library.corrupt(data, data_settings(config, overrides), noise, rate, out, gold, seed, paired)
    what = "objects were left out" if noise == "missed" else "labels were made wrong"
    state = "have their right label in gold_label" if paired else "are untouched"
    click.echo(f"{made.spoiled:,} of {made.total:,} {what}; {made.gold_rows:,} gold rows {state}.")
    click.echo(f"Wrote {made.data}, and the truth to {made.truth}.")
    if not made.gold_rows and noise == "missed":
        click.echo("With no gold, a run's estimates rest on stand-ins. To keep some rows complete, add --gold N.")
