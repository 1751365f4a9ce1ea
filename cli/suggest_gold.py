"""The `suggest-gold` command."""

import dataclasses
import os
import tempfile
from pathlib import Path
from typing import Any

import click

from keras_selfish.cli.options import data_options
from keras_selfish.errors import InputError


@click.command("suggest-gold")
@data_options
@click.option("--count", type=click.IntRange(1), default=500, show_default=True, help="How many rows to pick.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="Seeds the draw.")
@click.option(
    "--out", type=click.Path(dir_okay=False, path_type=Path), default="gold.csv", show_default=True,
    help="The table to write. It must not exist yet.",
)  # fmt: skip
def suggest_gold(data: str, config: str | None, overrides: dict[str, Any], count: int, seed: int, out: Path) -> None:
    """Pick the rows to check first, to get gold."""
    from keras_selfish.labels import suggest
    from keras_selfish.readers.load import load
    from keras_selfish.runs.config import data_settings

    if os.path.lexists(out):
        raise InputError(f"{out} exists, and may hold your corrections. Choose another --out.")
    if out.suffix.lower() != ".csv":
        raise InputError(f"--out must end in .csv; received {out}")
    settings = data_settings(config, overrides)
    # The share of a folder that is gold by default was never checked, and stops being gold once there is a table.
    settings = dataclasses.replace(settings, gold_rows=max(settings.gold_rows, 0), backbone="")
    with tempfile.TemporaryDirectory(prefix="keras-selfish-") as scratch:
        dataset = load(data, settings, Path(scratch))
        rows = suggest.suggest_gold(dataset, count, seed)
        suggest.write_suggestions(out, dataset, rows, settings.pixel_origin)
    task = dataset.labels.how_to_check
    click.echo(f"Wrote {len(rows):,} of {len(dataset):,} rows to {out}.\n{task} Delete the rows that you do not check.")
    if settings.gold_table:
        click.echo(f"Then add them to {settings.gold_table}.")
    else:
        click.echo(f"Then give the table to relabel, with --set data.gold_table={out}")
