"""The `check` command."""

import json
import logging
import re
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

from keras_selfish.cli.options import backbone_option, data_options
from keras_selfish.errors import InputError


@click.command()
@data_options
@backbone_option
@click.option("--strict", is_flag=True, help="Fail on warnings too.")
@click.option("--json", "as_json", is_flag=True, help="Print the findings as one JSON object.")
def check(data: str, config: str | None, overrides: dict[str, Any], strict: bool, as_json: bool) -> None:
    """List every problem in a data set, without training."""
    from keras_selfish import console

    errors: list[str] = []
    facts: dict[str, Any] = {"rows": None, "gold_rows": None, "kind": None, "summary": []}
    with console.collect_warnings() as warnings, ExitStack() as stack:
        said = stack.enter_context(console.diverted()) if as_json else []
        try:
            facts = _read(data, config, overrides)
        except InputError as error:
            if not as_json:
                raise
            errors = re.sub(r"\A[\d,]+ problems:\n  ", "", str(error)).split("\n  ")
    passed = not errors and not (strict and warnings)
    if as_json:
        notes = [record.getMessage() for record in said if record.levelno < logging.WARNING]
        findings = {"data": data, "ok": passed, "errors": errors, "warnings": warnings, "notes": notes}
        click.echo(json.dumps(findings | facts, indent=2))
        raise click.exceptions.Exit(0 if passed else InputError.exit_code)
    click.echo("\n".join([f"{data} is ready to use."] * passed + facts["summary"]))
    if not passed:
        raise InputError(f"{data} has {len(warnings):,} warning{'s' * (len(warnings) > 1)}, and --strict allows none.")


def _read(data: str, config: str | None, overrides: dict[str, Any]) -> dict[str, Any]:
    from keras_selfish.backend import own_process
    from keras_selfish.labels.summary import summary
    from keras_selfish.readers.load import load
    from keras_selfish.runs.config import data_settings

    with own_process(), tempfile.TemporaryDirectory(prefix="keras-selfish-") as scratch:
        dataset = load(data, data_settings(config, overrides), Path(scratch), need_gold=True)
        counts = {"rows": len(dataset), "gold_rows": int(dataset.gold.sum())}
        return counts | {"kind": dataset.labels.kind, "summary": summary(dataset).splitlines()}
