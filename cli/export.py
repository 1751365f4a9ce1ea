"""The `export` command."""

from pathlib import Path

import click

from keras_selfish.cli.options import out_option, run_option
from keras_selfish.cli.running import conclude, working_loop


def _parse_filters(_context: click.Context, _option: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    filters = {band.strip(): name.strip() for band, _, name in (pair.partition("=") for pair in pairs)}
    if not all(map(all, filters.items())):
        raise click.BadParameter("expected BAND=NAME, such as g=ztfg")
    return filters


@click.command()
@run_option
@out_option
@click.option("--audit", is_flag=True, help="Add the columns given_label, changed and confidence.")
@click.option(
    "--format", "form", type=click.Choice(["tns", "skyportal"]),
    help="For a scan: a report for the Transient Name Server, or light curves for SkyPortal. Nothing is sent.",
)  # fmt: skip
@click.option(
    "--filter", "filters", multiple=True, metavar="BAND=NAME", callback=_parse_filters,
    help="With --format: sncosmo's name for a band, such as g=ztfg. May be repeated.",
)  # fmt: skip
@click.option("--magsys", type=click.Choice(["ab", "vega"], False), help="With --format: the magnitudes' system.")
def export(folder: Path, out: Path, audit: bool, form: str | None, filters: dict[str, str], magsys: str | None) -> None:
    """Write the repaired data, in the form in which it came.

    That is your table with all its columns, class folders or an .npz file. A catalogue gains the accepted sources.
    """
    from keras_selfish.runs.out_folder import is_scan, output_folder

    if form or is_scan(folder):
        from keras_selfish.loop import scan_export

        if audit:
            raise click.UsageError("--audit applies only to a run's labels")
        found = scan_export.export(folder, out, form, filters, magsys)
        conclude(found.sentences, found.paths)
        return
    if filters or magsys:
        raise click.UsageError("--filter and --magsys apply only with --format")
    with output_folder(out, "export", [folder]) as ledger, working_loop(folder, create=False) as loop:
        from keras_selfish.loop import export as repaired

        found = repaired.export(loop, ledger, audit)
    conclude(found.sentences, found.paths)
