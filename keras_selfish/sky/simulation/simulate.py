"""A simulated sky in the transient table's format, with its truth in a separate file."""

import csv
from contextlib import suppress
from pathlib import Path

import numpy as np

from keras_selfish import console, files, limits
from keras_selfish.data.tables import write_table
from keras_selfish.errors import InputError
from keras_selfish.sky.files.writing import BLOCK, cards, check_replaceable, write_image
from keras_selfish.sky.settings import SkySettings
from keras_selfish.sky.simulation.scenes import visits

__all__ = ["SkySettings", "simulate"]

_CATALOG = ("id", "science", "template", "x", "y", "gold", "object")
_TRUTH = ("id", "x", "y", "snr", "flux", "seeing")
_ARTEFACTS = ("id", "kind", "x", "y")


def simulate(folder: Path, settings: SkySettings | None = None) -> Path:
    """Write `cutouts/`, `truth.csv` and, last, `catalog.csv`, whose path is returned."""
    settings = settings or SkySettings()
    gold, missed = _draw_labels(settings)
    catalog_path = folder / "catalog.csv"
    check_replaceable(catalog_path, ",".join(_CATALOG) + "\nsn00000-0,")
    check_replaceable(folder / "truth.csv", ",".join(_TRUTH))
    blemished = settings.artefacts or settings.variable_share
    if blemished:
        check_replaceable(folder / "artefacts.csv", ",".join(_ARTEFACTS))
    limits.check_disk(folder, settings.rows * 2 * (4 * settings.size**2 + 2 * BLOCK), "the cutouts")
    catalog_path.unlink(missing_ok=True)  # an older table must not outlive its images
    artefacts = []
    with (
        files.atomic(catalog_path) as catalog_scratch,
        files.atomic(folder / "truth.csv") as truth_scratch,
        catalog_scratch.open("w", newline="") as catalog_file,
        truth_scratch.open("w", newline="") as truth_file,
        console.progress("Simulating", settings.rows, "cutouts") as bar,
    ):
        catalog, truth = (csv.writer(file, lineterminator="\n") for file in (catalog_file, truth_file))
        catalog.writerow(_CATALOG)
        truth.writerow(_TRUTH)
        for visit in visits(settings):
            names = [f"cutouts/{visit.id}_{role}.fits" for role in ("science", "template")]
            wcs = cards(visit.wcs)
            write_image(folder / names[0], visit.science, wcs)
            write_image(folder / names[1], visit.template, wcs)
            listed = [(f"{s.x:.3f}", f"{s.y:.3f}") for s in visit.sources if not missed[visit.field, s.number]]
            for x, y in listed or [("", "")]:
                catalog.writerow([visit.id, *names, x, y, int(gold[visit.field]), visit.object])
            present = [[f"{value:.3f}" for value in (s.x, s.y, s.snr, s.flux)] for s in visit.sources]
            for values in present or [[""] * 4]:
                truth.writerow([visit.id, *values, f"{visit.seeing:.3f}"])
            artefacts += [[visit.id, one.kind, round(one.x, 3), round(one.y, 3)] for one in visit.blemishes]
            bar.update()
        if blemished:
            write_table(folder / "artefacts.csv", _ARTEFACTS, artefacts)
        else:
            with suppress(InputError):  # the user's own file stays
                check_replaceable(folder / "artefacts.csv", ",".join(_ARTEFACTS) + "\nsn")
                (folder / "artefacts.csv").unlink(missing_ok=True)
    return catalog_path


def _draw_labels(settings: SkySettings) -> tuple[np.ndarray, np.ndarray]:
    """Which fields are gold (F,), and which of their up to three transients the catalogue misses (F, 3)."""
    rng = np.random.default_rng([settings.seed, 1])
    gold = rng.permutation(settings.fields) < round(settings.gold_share * settings.fields)
    others = np.count_nonzero(~gold)
    missed = np.zeros((settings.fields, 3), bool)
    for number in range(3):
        missed[~gold, number] = rng.permutation(others) < round(settings.missed_rate * others)
    return gold, missed
