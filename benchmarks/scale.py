"""Time and peak memory of whole `relabel` runs, at some number of rows and at ten times as many.

Training is kept light and in proportion to the rows, so that reading, evolving and writing carry the weight.
"""

import csv
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path

import click
import numpy as np
from PIL import Image

from benchmarks.harness import command, out_option, print_table, remembered, set_flags
from keras_selfish.data.tables import write_table
from keras_selfish.sky.simulation.simulate import SkySettings, simulate

FACTOR = 10
FITS_SETTINGS = {
    **{"model.width": 4, "model.depth": 2, "gold.folds": 1, "gold.held_share": 0.5, "e2l.width": 4},
    **{"train.epochs": 1, "e2l.epochs": 1, "maps.epoch_samples": 0, "maps.e2l_epoch_samples": 0, "evolve.steps": 2},
}
IMAGE_SETTINGS = {"model.width": 4, "train.epochs": 1, "classes.warm_up_steps": 50, "classes.min_steps": 0}


def fits_table(folder: Path, rows: int) -> Path:
    return simulate(folder, SkySettings(rows=rows, size=48))


def image_table(folder: Path, rows: int) -> Path:
    """Colour noise, tinted by its class, with a third of the labels drawn at random."""
    rng, records = np.random.default_rng(0), []
    folder.mkdir(parents=True)
    for row in range(rows):
        truth, gold = row % 3, row < rows // 10
        pixels = rng.integers(200, size=(48, 48, 3)) + 50 * np.eye(3)[truth]
        Image.fromarray(pixels.astype(np.uint8)).save(folder / f"{row}.jpg")
        records.append((f"{row}.jpg", truth if gold or rng.random() > 1 / 3 else rng.integers(3), gold))
    write_table(folder / "catalog.csv", ["file", "label", "gold"], records)
    return folder / "catalog.csv"


def repeated(table: Path, times: int) -> Path:
    """Every row `times` times, under new names. Each is decoded and stored apart."""
    with table.open(encoding="utf-8-sig", newline="") as file:
        records = list(csv.DictReader(file))
    header = list(dict.fromkeys(["id", *records[0]]))
    rows = (
        {**record, "id": f"{copy}-{record.get('id', row)}", "object": f"{copy}-{record.get('object') or row}"}
        for copy in range(times)
        for row, record in enumerate(records)
    )
    write_table(table.with_name(f"times-{times}.csv"), header, ([row[name] for name in header] for row in rows))
    return table.with_name(f"times-{times}.csv")


def measure(folder: Path, write: Callable[[Path, int], Path], rows: int, settings: dict[str, object]) -> list[dict]:
    shutil.rmtree(folder, ignore_errors=True)
    table, flags = write(folder / "data", rows), ["--super-epochs", 1, *set_flags(settings)]
    return [command("relabel", "--run", folder / f"run-{n}", "--data", repeated(table, n), *flags) for n in (1, FACTOR)]


@click.command(help=__doc__)
@out_option
def main(out: Path) -> None:
    table = []
    for name, *job in (("FITS", fits_table, 1000, FITS_SETTINGS), ("images", image_table, 4000, IMAGE_SETTINGS)):
        small, large = remembered(out / f"scale-{name}.json", partial(measure, out / f"scale-{name}", *job))
        cells = [
            f"{small[key]:.{digits}f} → {large[key]:.{digits}f} ({large[key] / small[key]:.2f}×)"
            for key, digits in (("seconds", 0), ("cpu_seconds", 0), ("peak_gb", 2))
        ]
        table.append((name, f"{job[1]:,} → {FACTOR * job[1]:,}", *cells))
    print_table(("Path", "Rows", "Seconds", "CPU seconds", "Peak GB"), table)


if __name__ == "__main__":
    main()
