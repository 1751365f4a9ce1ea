"""What every command on a run does first and last."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from keras_selfish.loop.closed import Loop


@contextmanager
def working_loop(folder: Path, workers: int = 0, ray_address: str | None = None, **inputs: Any) -> Iterator["Loop"]:
    """The loop of a new or existing run. Inputs are checked before TensorFlow starts, so that errors come at once."""
    from keras_selfish.backend import own_process, start_quietly
    from keras_selfish.readers.embeddings.compute import spread_over
    from keras_selfish.runs.folder import open_run

    if (inputs.get("data") or "").startswith("tfds:"):
        start_quietly()
    with own_process(), spread_over(workers, ray_address), open_run(folder, **inputs) as run:
        from keras_selfish.loop.closed import Loop
        from keras_selfish.tasks.recipe import Resources

        with Resources(run.model, workers, ray_address) as resources:
            yield Loop(run, resources) if inputs.get("create", True) else Loop.latest_finished(run, resources)


def conclude(sentences: Iterable[str], paths: Iterable[Path]) -> None:
    for sentence in sentences:
        click.echo(sentence)
    for path in paths:
        click.echo(f"Wrote {path}")
