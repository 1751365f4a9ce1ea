"""The `scan` command."""

from pathlib import Path

import click

from keras_selfish.cli.options import out_option, veto_option
from keras_selfish.cli.running import conclude, output_ledger

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


@click.command()
@click.argument("frames", nargs=-1, required=True, metavar="SCIENCE TEMPLATE [SCIENCE TEMPLATE]...")
@out_option
@click.option("--run", type=click.Path(file_okay=False, path_type=Path), help="A finished transient run, to judge by.")
@click.option("--catalog", type=_FILE, metavar="FILE", help="Sources that you have already, which are not listed.")
@veto_option
@click.option(
    "--arcsec", type=click.FloatRange(0), default=2.0, show_default=True, help="The reach of those two tables."
)
@click.option(
    "--purity", type=click.FloatRange(0, 1, min_open=True, max_open=True), default=0.9, show_default=True,
    help="The share of accepted discoveries that should be real.",
)  # fmt: skip
@click.option("--register", is_flag=True, help="Find each template's offset from the stars, and not from its WCS.")
@click.option("--seed", type=click.IntRange(0), default=0, help="Seeds the injected sources.")
@click.option("--workers", type=click.IntRange(0), default=0, help="Search this many pairs at once, on Ray.")
@click.option("--ray-address", metavar="HOST:PORT", help="The Ray cluster to join.  [default: a local one]")
def scan(
    frames: tuple[str, ...],
    out: Path,
    run: Path | None,
    catalog: Path | None,
    veto: Path | None,
    arcsec: float,
    purity: float,
    register: bool,
    seed: int,
    workers: int,
    ray_address: str | None,
) -> None:
    """Find new sources in whole frames.

    Give each science frame and its template in turn, or one table with the columns science and template. No catalogue
    or gold is needed: without --run, each pair is judged by sources that are injected into it.
    """
    from keras_selfish.loop import scan as scanning
    from keras_selfish.tasks.scan.outputs import Tables

    ledger, pairs = output_ledger(out), scanning.list_pairs(frames)
    ledger.release(map(Path, frames))
    settings = scanning.Settings(purity, register, seed, scanning.stored_run(run) if run else None)
    found = scanning.scan(pairs, settings, Tables(catalog, veto, arcsec), ledger, workers, ray_address)
    conclude(found.sentences, found.paths)
