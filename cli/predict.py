"""The `predict` command."""

from pathlib import Path
from typing import Any

import click

from keras_selfish.cli.options import data_option, out_option, overrides_option, run_option, worker_options
from keras_selfish.cli.running import conclude


@click.command()
@run_option
@data_option("The new rows, with or without labels.")
@out_option
@overrides_option
@worker_options
def predict(
    folder: Path, data: str, out: Path, overrides: dict[str, Any], workers: int, ray_address: str | None
) -> None:
    """Label new rows with a finished run.

    Given labels are repaired, and rows without one get one. --set takes the keys of [data], for a table with other
    column names.
    """
    from keras_selfish.backend import own_process
    from keras_selfish.loop import predict as new_rows
    from keras_selfish.loop.publish import publish_prediction
    from keras_selfish.readers.embeddings.compute import spread_over
    from keras_selfish.readers.fingerprint import fingerprint
    from keras_selfish.runs.out_folder import output_folder
    from keras_selfish.tasks.recipe import Resources

    with own_process(), output_folder(out, "predict", [folder, data]) as ledger:
        fitted = new_rows.open_fitted(folder)
        settings = new_rows.settings_for_new_rows(fitted, overrides)
        read = new_rows.source_reader(fitted, data, settings)
        with (
            spread_over(workers, ray_address),
            Resources(fitted.model, workers, ray_address) as resources,
            new_rows.prediction(fitted, read, resources) as made,
        ):
            if ledger.groups:
                ledger.release(fingerprint(data, settings, need_labels=False).paths)
            found = publish_prediction(ledger, *made)
    conclude(found.sentences, found.paths)
