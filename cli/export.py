"""The `export` command."""

from pathlib import Path

import click

from keras_selfish.cli.options import out_option, run_option
from keras_selfish.cli.running import conclude, working_loop


@click.command()
@run_option
@out_option
@click.option("--audit", is_flag=True, help="Add the columns given_label, changed and confidence.")
def export(folder: Path, out: Path, audit: bool) -> None:
    """Write the repaired data, in the form in which it came.

    That is your table with all its columns, class folders or an .npz file. A catalogue gains the accepted sources.
    """
    from keras_selfish.runs.out_folder import output_folder

    with output_folder(out, "export", [folder]) as ledger, working_loop(folder, create=False) as loop:
        from keras_selfish.loop import export as repaired

        found = repaired.export(loop, ledger, audit)
    conclude(found.sentences, found.paths)
