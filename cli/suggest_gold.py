"""The `suggest-gold` command."""

import dataclasses
import os
import shlex
import tempfile
from pathlib import Path
from typing import Any

import click

from keras_selfish.cli.options import data_options
from keras_selfish.errors import InputError


@click.command("suggest-gold")
@data_options
@click.option("--count", type=click.IntRange(1), help="How many rows to pick. By default up to 500, to suit the data.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="Seeds the draw.")
@click.option(
    "--out", type=click.Path(dir_okay=False, path_type=Path), default="gold.csv", show_default=True,
    help="The table to write, which must not exist yet. The page for checking goes beside it.",
)  # fmt: skip
def suggest_gold(
    data: str, config: str | None, overrides: dict[str, Any], count: int | None, seed: int, out: Path
) -> None:
    """Pick the rows to check first, to get gold."""
    from keras_selfish.data.splits import random_stream
    from keras_selfish.labels import suggest
    from keras_selfish.readers.load import load
    from keras_selfish.report.checking import is_checking_page, write_checking_page
    from keras_selfish.report.content import GoldTable
    from keras_selfish.runs.config import data_settings

    if os.path.lexists(out):
        raise InputError(f"{out} exists, and may hold your corrections. Choose another --out.")
    if out.suffix.lower() != ".csv":
        raise InputError(f"--out must end in .csv; received {out}")
    page, saved = out.with_suffix(".html"), f"{out.stem}-checked.csv"
    if os.path.lexists(page) and not is_checking_page(page):
        raise InputError(f"{page} exists, and suggest-gold did not write it. Choose another --out.")
    settings = data_settings(config, overrides)
    # The share of a folder that is gold by default was never checked, and stops being gold once there is a table.
    settings = dataclasses.replace(settings, gold_rows=max(settings.gold_rows, 0), backbone="")

    def use(table: object) -> str:
        if settings.gold_table:
            return f"Then add its rows to {settings.gold_table}."
        return f"Then give the table to relabel, with --set {shlex.quote(f'data.gold_table={table}')}"

    with tempfile.TemporaryDirectory(prefix="keras-selfish-") as scratch:
        dataset = load(data, settings, Path(scratch))
        rows = suggest.suggest_gold(dataset, count or suggest.default_count(dataset), seed)
        shuffled = suggest.in_fair_order(dataset, rows, random_stream(seed, "checking"))
        write_checking_page(page, dataset, data, shuffled, GoldTable(saved, use(saved), settings.pixel_origin))
        suggest.write_suggestions(out, dataset, rows, settings.pixel_origin)  # last, since it bars a second try
    click.echo(f"Wrote {len(rows):,} of {len(dataset):,} rows to {out} and {page}.")
    click.echo(f"Check them in the page, which saves {saved}. {use(saved)}")
    click.echo(f"Or work in {out}. {dataset.labels.how_to_check} Delete the rows that you do not check. {use(out)}")
