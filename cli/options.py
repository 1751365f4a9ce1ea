"""Options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def _together(*options: Decorator) -> Decorator:
    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _note_backbone(context: click.Context, _option: click.Parameter, name: str | None) -> None:
    context.meta["backbone"] = {"data.backbone": name} if name else {}


def _parse_overrides(context: click.Context, _option: click.Parameter, assignments: tuple[str, ...]) -> dict[str, Any]:
    from keras_selfish.runs.config import parse_overrides

    return parse_overrides(assignments) | context.meta.get("backbone", {})


overrides_option = click.option(
    "--set", "overrides", multiple=True, metavar="SECTION.KEY=VALUE", callback=_parse_overrides,
    help="Change one setting. May be repeated.",
)  # fmt: skip


# Eager, so that it is known when the overrides are gathered.
backbone_option = click.option(
    "--backbone", metavar="auto|NAME|FOLDER", is_eager=True, expose_value=False, callback=_note_backbone,
    help="Embed photographs or text with a pretrained network. Nothing is downloaded without it.",
)  # fmt: skip


def _source_options(required: bool) -> Decorator:
    return _together(
        click.option("--data", required=required, metavar="SOURCE", help="A table, .npz, folder, alerts or tfds:NAME."),
        click.option("--config", metavar="NAME|FILE", help="A recipe (default, paper, paper-gpu, demo) or TOML file."),
        overrides_option,
    )


data_options = _source_options(required=True)

run_option = click.option(
    "--run", "folder", type=click.Path(file_okay=False, path_type=Path), default="runs/default", show_default=True,
    help="The run folder.",
)  # fmt: skip

out_option = click.option(
    "--out", type=click.Path(file_okay=False, path_type=Path), required=True, help="The folder to write to."
)

veto_option = click.option(
    "--veto", type=click.Path(exists=True, dir_okay=False, path_type=Path), metavar="FILE",
    help="Transients: a table of known variables and asteroids, which are flagged.",
)  # fmt: skip

step_options = _together(
    run_option,
    _source_options(required=False),
    backbone_option,
    click.option("--seed", type=int, help="Seeds all that is random.  [default: 0]"),
    click.option(
        "--model", type=click.Path(exists=True, dir_okay=False, path_type=Path), metavar="FILE.keras",
        help="Your own primary model, untrained or trained.",
    ),
    click.option("--restart", is_flag=True, help="Discard what the run has computed, and start it again."),
)  # fmt: skip

worker_options = _together(
    click.option("--workers", type=click.IntRange(0), default=0, help="Embed and evolve on this many Ray actors."),
    click.option("--ray-address", metavar="HOST:PORT", help="The Ray cluster to join.  [default: a local one]"),
)
