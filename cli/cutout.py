"""`keras-selfish cutout`."""

from pathlib import Path
from typing import Any

import click

from keras_selfish.errors import InputError
from keras_selfish.sky.settings import CutSettings


def _parse_columns(_context: click.Context, _option: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    names = ("x", "y", "ra", "dec", "gold", "object")
    columns = {ours.strip(): theirs.strip() for ours, _, theirs in (pair.partition("=") for pair in pairs)}
    if not all(ours in names and theirs for ours, theirs in columns.items()):
        raise click.BadParameter(f"expected NAME=HEADER, where NAME is one of {', '.join(names)}")
    return columns


@click.command(context_settings={"show_default": True})
@click.argument("science")
@click.argument("template")
@click.option("--catalog", type=click.Path(dir_okay=False, path_type=Path), help="Known sources: x,y or ra,dec.")
@click.option(
    "--out", "folder", type=click.Path(file_okay=False, path_type=Path), default="cut", help="The folder to write."
)
@click.option("--size", default=CutSettings.size, help="Pixels along a cutout's side.")
@click.option("--tile", is_flag=True, help="Cover the frame, instead of cutting around each source.")
@click.option("--overlap", default=CutSettings.overlap, help="Pixels that neighbouring tiles share.")
@click.option("--per-source", default=CutSettings.per_source, help="Randomly centred cutouts of each source.")
@click.option("--blanks", default=CutSettings.blanks, help="Further cutouts, away from every source.")
@click.option("--all-gold", is_flag=True, help="The catalogue is complete, so every cutout is gold.")
@click.option("--register", is_flag=True, help="Find the template's offset from the stars instead of its WCS.")
@click.option("--pixel-origin", default=CutSettings.pixel_origin, help="The catalogue's x and y of the first pixel.")
@click.option(
    "--column", "columns", multiple=True, metavar="NAME=HEADER", callback=_parse_columns,
    help="Map a column of the catalogue. May be repeated.",
)  # fmt: skip
@click.option("--seed", default=CutSettings.seed, help="Seeds the centring.")
def cutout(
    science: str, template: str, catalog: Path | None, folder: Path, columns: dict[str, str], **options: Any
) -> None:
    """Cut a SCIENCE frame and its TEMPLATE into pairs of cutouts.

    Each is a FITS file; 'file.fits[SCI]' selects an HDU. The template is reprojected if the grids differ.
    """
    from keras_selfish.runs.out_folder import new_data_set
    from keras_selfish.sky.files.fits import split_spec
    from keras_selfish.sky.images.cutout import cut_frames, read_sources_table

    settings = CutSettings(**options)
    if columns and not catalog:
        raise click.UsageError("--column applies only with --catalog")
    table = read_sources_table(catalog, columns) if catalog else None
    if catalog and catalog.resolve() == (folder / "catalog.csv").resolve():
        raise InputError(f"{catalog} would be overwritten; choose another --out")
    with new_data_set(folder, "cutout", [split_spec(science)[0]]) as staged:
        cutouts, sources = cut_frames(science, template, table, staged, settings)
    click.echo(f"Cut {cutouts:,} pairs, which hold {sources:,} catalogued sources.")
    click.echo(f"Wrote {folder / 'catalog.csv'}, for --data.")
