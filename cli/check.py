"""The `check` command."""

import tempfile
from pathlib import Path
from typing import Any

import click

from keras_selfish.cli.options import backbone_option, data_options


@click.command()
@data_options
@backbone_option
def check(data: str, config: str | None, overrides: dict[str, Any]) -> None:
    """List every problem in a data set, without training."""
    from keras_selfish.backend import start_quietly
    from keras_selfish.labels.summary import summary
    from keras_selfish.readers.load import load
    from keras_selfish.runs.config import data_settings

    if overrides.get("data.backbone"):
        start_quietly()
    with tempfile.TemporaryDirectory(prefix="keras-selfish-") as scratch:
        dataset = load(data, data_settings(config, overrides), Path(scratch), need_gold=True)
        click.echo(f"{data} is ready to use.\n{summary(dataset)}")
