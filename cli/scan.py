"""The `scan` command."""

import math
from pathlib import Path

import click

from keras_selfish.cli.options import out_option, veto_option
from keras_selfish.cli.running import conclude

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


@click.command()
@click.argument("frames", nargs=-1, required=True, metavar="FRAMES...")
@click.option("--template", metavar="FILE", help="The one template of all FRAMES, which are then science frames.")
@out_option
@click.option("--run", type=click.Path(file_okay=False, path_type=Path), help="A finished transient run, to judge by.")
@click.option("--catalog", type=_FILE, metavar="FILE", help="Sources that you have already, which are not listed.")
@veto_option
@click.option("--arcsec", type=click.FloatRange(0), default=2.0, show_default=True, help="The reach of a table's rows.")
@click.option(
    "--purity", type=click.FloatRange(0, 1, min_open=True, max_open=True), default=0.9, show_default=True,
    help="The share of accepted discoveries that should be real.",
)  # fmt: skip
@click.option("--reference-stars", type=_FILE, metavar="FILE", help="Stars for the zero points: ra, dec, mag and band.")
@click.option(
    "--zero-point", type=click.FloatRange(-50, 100), metavar="Z", help="The magnitude of a flux of 1 in the template."
)
@click.option("--targets", type=_FILE, metavar="FILE", help="Measure the flux at these places too, on every night.")
@click.option("--save-images", is_flag=True, help="Write each difference and its significance as FITS.")
@click.option("--register", is_flag=True, help="Find each template's offset from the stars, and not from its WCS.")
@click.option("--seed", type=click.IntRange(0), default=0, help="Seeds the injected sources.")
@click.option("--workers", type=click.IntRange(0), default=0, help="Search this many pairs at once, on Ray.")
@click.option("--ray-address", metavar="HOST:PORT", help="The Ray cluster to join.  [default: a local one]")
def scan(
    frames: tuple[str, ...],
    template: str | None,
    out: Path,
    run: Path | None,
    catalog: Path | None,
    veto: Path | None,
    arcsec: float,
    purity: float,
    reference_stars: Path | None,
    zero_point: float | None,
    targets: Path | None,
    save_images: bool,
    register: bool,
    seed: int,
    workers: int,
    ray_address: str | None,
) -> None:
    """Find new sources in whole frames, and measure their light curves.

    With --template, FRAMES are science frames, their folder, or a table with the column science. Without it, give each
    science frame and its template in turn, or a table with both columns. Give the command again to add a night or to
    change an option: only new frames are searched.
    """
    from keras_selfish.loop import scan as scanning
    from keras_selfish.loop.searching import Settings, stored_run
    from keras_selfish.sky.catalogs.known import KnownSources
    from keras_selfish.sky.catalogs.places import Targets
    from keras_selfish.sky.catalogs.reference import ReferenceStars
    from keras_selfish.tasks.scan.pairs import list_pairs
    from keras_selfish.tasks.scan.result import Choices

    for name, value in {"--zero-point": zero_point, "--purity": purity, "--arcsec": arcsec}.items():
        if value is not None and not math.isfinite(value):
            raise click.BadParameter("expected a number", param_hint=name)
    pairs = list_pairs(frames, template)
    choices = Choices(
        purity,
        arcsec,
        zero_point,
        KnownSources.read(catalog, timed=False) if catalog else None,
        KnownSources.read(veto, timed=True) if veto else None,
        ReferenceStars.read(reference_stars) if reference_stars else None,
        Targets.read(targets) if targets else None,
    )
    settings = Settings(register, seed, stored_run(run) if run else None)
    tables = [*filter(None, (catalog, veto, reference_stars, targets)), Path(frames[0])]
    found = scanning.scan(pairs, settings, choices, out, tables, save_images, workers, ray_address)
    conclude(found.sentences, found.paths)
