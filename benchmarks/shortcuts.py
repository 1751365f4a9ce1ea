"""What each inexact shortcut costs in label quality: one super-epoch of the paper's recipe on part of MNIST."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from benchmarks.class_cases import Case
from benchmarks.harness import out_option, percent, print_table, remembered, scored_run, set_flags

CASE = Case("mnist", "symmetric", 0.5, 1000)
COMMON = {"data.max_rows": 5000, "train.epochs": 4, "evolve.steps": 6}
SHORTCUTS = {
    "none": {},
    "evolve.last_layers=2": {"evolve.last_layers": 2},
    "evolve.frame_stride=3": {"evolve.frame_stride": 3},
    "evolve.dtype=float16": {"evolve.dtype": "float16"},
}


def run(out: Path, name: str) -> dict[str, Any]:
    folder, flags = out / "shortcuts", set_flags(COMMON | SHORTCUTS[name])
    result = scored_run(folder, *CASE.write(out, 0), "--config", "paper", "--super-epochs", 1, *flags)
    return result | {"cube_bytes": sum(path.stat().st_size for path in folder.rglob("cubes-*.npy"))}


@click.command(help=__doc__)
@out_option
def main(out: Path) -> None:
    results = {name: remembered(out / f"shortcut-{name}.json", partial(run, out, name)) for name in SHORTCUTS}
    rows = [
        (
            f"`{name}`",
            percent(result["evaluation"]["selfish_evolution"]["clean"]),
            *(f"{result[key] / results['none'][key]:.2f}×" for key in ("cpu_seconds", "cube_bytes")),
        )
        for name, result in results.items()
    ]
    print_table(("Shortcut", "% clean", "CPU time of the run", "Size of the cubes"), rows)


if __name__ == "__main__":
    main()
