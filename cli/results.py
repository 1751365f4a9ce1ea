"""The commands that work on a run that has labels."""

from collections import Counter
from pathlib import Path

import click

from keras_selfish import console
from keras_selfish.cli.options import run_option
from keras_selfish.cli.running import conclude, working_loop
from keras_selfish.errors import InputError

_EXISTING_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


@click.command()
@click.option("--id", "ids", multiple=True, metavar="ID", help="Also draw this row, and open it first. Repeatable.")
@run_option
def report(ids: tuple[str, ...], folder: Path) -> None:
    """Draw a run or a scan: report.html and the plots."""
    from keras_selfish.runs.out_folder import is_scan

    if is_scan(folder):
        if ids:
            raise InputError("--id is for runs. `keras-selfish serve` shows every candidate of a scan.")
        _rewrite_scan(folder)
        return
    with working_loop(folder, create=False) as loop:
        from keras_selfish.loop.publish import publish

        found = publish(loop, loop.finished(), ids).findings
        conclude(found.sentences, found.paths)


@click.command()
@click.argument("file", type=_EXISTING_FILE)
@run_option
def review(file: Path, folder: Path) -> None:
    """Give a run or a scan the verdicts that were saved from its report.html."""
    from keras_selfish.runs.out_folder import is_scan

    if is_scan(folder):
        from keras_selfish.loop import scan

        if not scan.store_verdicts(folder, scan.read_verdicts(file)):
            conclude([f"{file} changes none of the scan's verdicts."], [])
        _rewrite_scan(folder)
        return
    with working_loop(folder, create=False) as loop:
        from keras_selfish.runs.rounds import add_verdicts

        loop.run.ledger.release([file])
        verdicts, kept_in = add_verdicts(loop.run, file, loop.outputs(loop.finished()))
        if kept_in is None:
            conclude([f"{file} changes none of the run's verdicts. Nothing was written."], [])
            return
        counts = ", ".join(f"{count:,} {action}" for action, count in Counter(v.action for v in verdicts).items())
        conclude([f"Read the verdicts: {counts}. `{console.command('relabel', folder)}` trains on them."], [kept_in])


@click.command()
@click.option("--truth", type=_EXISTING_FILE, required=True, help="The right labels, by id.")
@run_option
def evaluate(truth: Path, folder: Path) -> None:
    """Score the run against known truth."""
    with working_loop(folder, create=False) as loop:
        from keras_selfish.loop import publish

        loop.run.ledger.release([truth])
        found = publish.evaluate(loop, truth)
        conclude(found.sentences, found.paths)


def _rewrite_scan(folder: Path) -> None:
    from keras_selfish.loop.scan import rewrite

    found = rewrite(folder)
    conclude(found.sentences, found.paths)
