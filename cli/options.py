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


def _setting_option(flag: str, key: str, **details: Any) -> Decorator:
    """A flag that stands for one setting. It is eager, so that it is known when the overrides are gathered."""

    def note(context: click.Context, _option: click.Parameter, value: str | None) -> None:
        context.meta.setdefault("settings", {}).update({key: value} if value else {})

    return click.option(flag, is_eager=True, expose_value=False, callback=note, **details)


def _parse_overrides(context: click.Context, _option: click.Parameter, assignments: tuple[str, ...]) -> dict[str, Any]:
    from keras_selfish.runs.config import parse_overrides

    return parse_overrides(assignments) | context.meta.get("settings", {})


overrides_option = click.option(
    "--set", "overrides", multiple=True, metavar="SECTION.KEY=VALUE", callback=_parse_overrides,
    help="Change one setting. May be repeated.",
)  # fmt: skip


backbone_option = _setting_option(
    "--backbone", "data.backbone", metavar="auto|NAME|FOLDER",
    help="Embed photographs or text with a pretrained network. Nothing is downloaded without it.",
)  # fmt: skip

_task_option = _setting_option(
    "--task", "data.task", type=click.Choice(["auto", "classes", "multilabel", "regression"]),
    help="Whether a label is a class, several tags or a number.  [default: auto]",
)  # fmt: skip

_votes_option = _setting_option(
    "--votes",
    "data.votes",
    metavar="FILE",
    help="Several annotators' labels: id,annotator,label, or a column for each.",
)

_caution_option = _setting_option(
    "--caution", "classes.caution", type=click.Choice(["auto", "high", "low"]),
    help="high changes only labels that look like slips; low takes overlap for noise too.  [default: auto]",
)  # fmt: skip


def data_option(description: str, required: bool = True) -> Decorator:
    """Votes need no data, and then stand in for it."""

    def or_votes(context: click.Context, option: click.Parameter, value: str | None) -> str | None:
        if required and not (value := value or context.meta.get("settings", {}).get("data.votes")):
            raise click.MissingParameter(ctx=context, param=option)
        return value

    return _together(click.option("--data", metavar="SOURCE", callback=or_votes, help=description), _votes_option)


def _source_options(required: bool) -> Decorator:
    return _together(
        data_option("A table, .npz, folder, alerts or tfds:NAME.", required),
        click.option("--config", metavar="NAME|FILE", help="A recipe (default, paper, paper-gpu, demo) or TOML file."),
        _task_option,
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
    _caution_option,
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
