"""`keras-selfish simulate`."""

from pathlib import Path
from typing import Any

import click

from keras_selfish.sky.settings import SkySettings

_OF_CUTOUTS = ("rows", "size", "gold_share", "missed_rate", "blank_share", "multiple_share")


@click.command(context_settings={"show_default": True})
@click.option(
    "--out", "folder", type=click.Path(file_okay=False, path_type=Path), default="sky", help="The folder to write."
)
@click.option("--rows", default=SkySettings.rows, help="Pairs of cutouts.")
@click.option("--epochs", default=SkySettings.epochs, help="Rows per object, or science frames.")
@click.option("--size", default=SkySettings.size, help="Pixels along a cutout's side.")
@click.option("--gold-share", default=SkySettings.gold_share, help="Share of objects that are gold.")
@click.option("--missed-rate", default=SkySettings.missed_rate, help="Share of other transients left uncatalogued.")
@click.option("--blank-share", default=SkySettings.blank_share, help="Share of cutouts that hold no transient.")
@click.option("--multiple-share", default=SkySettings.multiple_share, help="Share of objects with further transients.")
@click.option("--min-snr", default=SkySettings.min_snr, help="Matched-filter S/N of the faintest sources.")
@click.option("--max-snr", default=SkySettings.max_snr, help="The same, of the brightest.")
@click.option("--artefacts", default=SkySettings.artefacts, help="Cosmic rays and the like, in 1,000 pixels.")
@click.option("--variable-share", default=SkySettings.variable_share, help="Share of stars that vary.")
@click.option("--astrometric-error", default=SkySettings.astrometric_error, help="Rms pixels between the two images.")
@click.option("--fwhm", default=SkySettings.fwhm, help="Of the science images, in pixels. 0 draws it from 3 to 5.5.")
@click.option("--template-fwhm", default=SkySettings.template_fwhm, help="0 draws it from 3.25 to 4.25.")
@click.option("--template-depth", default=SkySettings.template_depth, help="In visits. 0 draws it from 5 to 20.")
@click.option("--frame-size", default=SkySettings.frame_size, help="Write whole frames of this side, not cutouts.")
@click.option("--transients", default=SkySettings.transients, help="In each whole frame.")
@click.option("--seed", default=SkySettings.seed, help="Seeds all that is random.")
def simulate(folder: Path, **options: Any) -> None:
    """Simulate a sky whose catalogue misses some supernovae."""
    from keras_selfish.runs.out_folder import new_data_set
    from keras_selfish.sky.simulation.simulate import simulate as write_sky
    from keras_selfish.sky.simulation.simulate_frames import simulate_frames

    settings, context = SkySettings(**options), click.get_current_context()
    for name in _OF_CUTOUTS if settings.frame_size else ("transients",):
        if context.get_parameter_source(name) is not click.core.ParameterSource.DEFAULT:
            when = "does not apply" if settings.frame_size else "applies only"
            raise click.UsageError(f"--{name.replace('_', '-')} {when} with --frame-size")
    if settings.frame_size:
        with new_data_set(folder, "simulate") as staged:
            *frames, template = (folder / path.name for path in simulate_frames(staged, settings))
        click.echo(f"Simulated {settings.transients:,} transients in a field of {settings.frame_size:,} pixels a side.")
        last = f" to {frames[-1].name}" * (len(frames) > 1)
        click.echo(f"Wrote {frames[0]}{last}, {template} and {folder / 'truth.csv'}.")
        return
    with new_data_set(folder, "simulate") as staged:
        catalog = folder / write_sky(staged, settings).name
    click.echo(f"Simulated {settings.rows:,} pairs of cutouts of {settings.fields:,} objects.")
    click.echo(f"Wrote {catalog}, for --data, and {folder / 'truth.csv'}, for evaluate --truth.")
