"""`keras-selfish simulate`."""

from pathlib import Path
from typing import Any

import click

from keras_selfish.sky.settings import SkySettings


@click.command(context_settings={"show_default": True})
@click.option(
    "--out", "folder", type=click.Path(file_okay=False, path_type=Path), default="sky", help="The folder to write."
)
@click.option("--rows", default=SkySettings.rows, help="Pairs of cutouts.")
@click.option("--epochs", default=SkySettings.epochs, help="Rows per object.")
@click.option("--size", default=SkySettings.size, help="Pixels along a cutout's side.")
@click.option("--gold-share", default=SkySettings.gold_share, help="Share of objects that are gold.")
@click.option("--missed-rate", default=SkySettings.missed_rate, help="Share of other transients left uncatalogued.")
@click.option("--blank-share", default=SkySettings.blank_share, help="Share of cutouts that hold no transient.")
@click.option("--multiple-share", default=SkySettings.multiple_share, help="Share of objects with further transients.")
@click.option("--min-snr", default=SkySettings.min_snr, help="Matched-filter S/N of the faintest sources.")
@click.option("--max-snr", default=SkySettings.max_snr, help="The same, of the brightest.")
@click.option("--seed", default=SkySettings.seed, help="Seeds all that is random.")
def simulate(folder: Path, **options: Any) -> None:
    """Simulate a sky whose catalogue misses some supernovae."""
    from keras_selfish.sky.simulate import simulate as write_sky

    settings = SkySettings(**options)
    catalog = write_sky(folder, settings)
    click.echo(f"Simulated {settings.rows:,} pairs of cutouts of {settings.fields:,} objects.")
    click.echo(f"Wrote {catalog}, for --data, and {folder / 'truth.csv'}, for evaluate --truth.")
