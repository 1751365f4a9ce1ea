"""What the benchmarks share: where the data is, running the command as a user would, and keeping results."""

import os
import subprocess
import sys
import tarfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import click

from keras_selfish import files

DATA = Path(os.environ.get("KERAS_SELFISH_DATA", "../shared/data"))

out_option = click.option(
    "--out", type=click.Path(path_type=Path), default="runs/benchmarks", show_default=True,
    help="Runs and results are kept here, so that a benchmark can be resumed.",
)  # fmt: skip


def real_data(name: str, out: Path) -> Path:
    """The folder of a public data set, unpacked into `out` if it comes as an archive."""
    if (DATA / name).is_dir():
        return DATA / name
    if not (DATA / f"{name}.tar.gz").exists():
        raise click.ClickException(f"{DATA} has no {name}. Set KERAS_SELFISH_DATA; docs/development.md says how.")
    if not (out / name).exists():
        with tarfile.open(DATA / f"{name}.tar.gz") as archive:
            archive.extractall(out / "unpacking", filter="data")
        (out / "unpacking" / name).rename(out / name)
    return out / name


def command(*arguments: object) -> dict[str, float]:
    """Run `keras-selfish`, and return its wall time, CPU time and peak memory."""
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "keras_selfish.cli.main", *map(str, arguments)], stdout=sys.stderr
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise click.ClickException(f"keras-selfish {arguments[0]} failed.")
    return {
        "seconds": time.perf_counter() - start,
        "cpu_seconds": usage.ru_utime + usage.ru_stime,
        "peak_gb": usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9,
    }


def scored_run(run: Path, data: Path, truth: Path, *arguments: object) -> dict[str, Any]:
    """Relabel from the start and evaluate: the cost, the run's own metrics, and its scores against truth."""
    cost = command("relabel", "--run", run, "--data", data, "--restart", *arguments)
    command("evaluate", "--run", run, "--truth", truth)
    return {**cost, **{name: files.read_json(run / f"{name}.json") for name in ("metrics", "evaluation")}}


def remembered(path: Path, compute: Callable[[], Any]) -> Any:
    if not path.exists():
        files.write_json(path, compute())
    return files.read_json(path)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        click.echo("| " + " | ".join(map(str, row)) + " |")
    click.echo()


def percent(share: float | None, digits: int = 1) -> str:
    return "–" if share is None else f"{100 * share:.{digits}f}"


def set_flags(settings: Mapping[str, object]) -> list[str]:
    return [text for key, value in settings.items() for text in ("--set", f"{key}={value}")]
