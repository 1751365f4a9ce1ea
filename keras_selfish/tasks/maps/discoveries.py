"""The files of a transient run. Candidates come as their dataset rows (K,), 0-based pixels (K, 2) and scores (K,)."""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from keras_selfish import console, files
from keras_selfish.data.dataset import Dataset
from keras_selfish.data.rows import Rows, chunks
from keras_selfish.data.scaling import block_rows
from keras_selfish.data.sizes import row_shape, split_by_size
from keras_selfish.data.tables import write_table
from keras_selfish.labels.sources import SourceLabels
from keras_selfish.sky import sightings
from keras_selfish.sky.writing import file_stems, text_card, write_image

REGION_RADIUS = 5  # pixels
_REGION_HEADER = "# Region file format: DS9 version 4.1"
# astropy's writer leaves an id that starts with # unquoted, and its reader then drops the row as a comment.
_ECSV_HEADER = """\
# %ECSV 1.0
# ---
# datatype:
# - {name: id, datatype: string, description: the cutout}
# - {name: x, unit: pix, datatype: float64, description: 0-based}
# - {name: y, unit: pix, datatype: float64, description: 0-based}
# - {name: ra, unit: deg, datatype: float64, description: ICRS}
# - {name: dec, unit: deg, datatype: float64, description: ICRS}
# - {name: score, datatype: float64}
# - {name: accepted, datatype: bool}
# - {name: group, datatype: int64, description: shared by sightings of one object}
# - {name: verdict, datatype: string, description: how a person accepted it}
id x y ra dec score accepted group verdict
"""


class _Entry(NamedTuple):
    id: str
    x: float
    y: float
    ra: float
    dec: float
    score: float
    accepted: bool
    group: int
    verdict: str


class Placed(NamedTuple):
    entry: _Entry
    row: int
    pixel_size: float  # in degrees


def place(
    dataset: Dataset[SourceLabels],
    rows: np.ndarray,
    positions: np.ndarray,
    scores: np.ndarray,
    accepted: np.ndarray,
    verdicts: Sequence[str],
) -> list[Placed]:
    """The candidates, best first, with their places on the sky and their groups."""
    labels, order = dataset.labels, np.argsort(-scores, kind="stable")
    rows, positions = rows[order], np.reshape(positions, (-1, 2))[order]
    sky, pixel = sightings.locate(labels, rows, positions)
    columns = _columns(dataset, rows, positions, sky, scores[order])
    columns += [accepted[order].astype(bool).tolist(), sightings.group(labels, rows, sky, pixel).tolist()]
    entries = map(_Entry._make, zip(*columns, [verdicts[index] for index in order], strict=True))
    return list(map(Placed._make, zip(entries, rows.tolist(), pixel.tolist(), strict=True)))


def as_columns(placed: list[Placed]) -> dict[str, list[Any]]:
    return {name: [one.entry[index] for one in placed] for index, name in enumerate(_Entry._fields)}


def write_discoveries(folder: Path, dataset: Dataset, placed: list[Placed]) -> Path:
    """Write `discoveries.csv`, whose path is returned, with the same list as ECSV and as DS9 regions."""
    entries = [one.entry for one in placed]
    write_table(folder / "discoveries.csv", _Entry._fields, entries)
    files.write_text(folder / "discoveries.ecsv", _ECSV_HEADER + "".join(map(_ecsv_line, entries)))
    _write_regions(folder, dataset, placed)
    return folder / "discoveries.csv"


def write_doubtful(folder: Path, dataset: Dataset, rows: np.ndarray, positions: np.ndarray, scores: np.ndarray) -> Path:
    """Write `doubtful.csv`: catalogued sources that the model does not see, lowest score first."""
    order = np.argsort(scores, kind="stable")
    rows, positions = rows[order], np.reshape(positions, (-1, 2))[order]
    sky, _ = sightings.locate(dataset.labels, rows, positions)
    columns = _columns(dataset, rows, positions, sky, scores[order])
    write_table(folder / "doubtful.csv", _Entry._fields[: len(columns)], zip(*columns, strict=True))
    return folder / "doubtful.csv"


def write_label_images(folder: Path, dataset: Dataset, rows: np.ndarray, maps: Rows) -> Path:
    """Write `labels/ID.fits` for each of `rows`, from `maps` (N, H, W, 1), and return that folder."""
    labels, target = dataset.labels, folder / "labels"
    names = [f"{stem}.fits" for stem in file_stems(dataset.ids.tolist())]
    target.mkdir(parents=True, exist_ok=True)
    with console.progress("Writing labels", len(rows), "images") as bar:
        for block in (block for part in split_by_size(dataset.x, rows) for block in _blocks(dataset, part)):
            for row, heat, wcs in zip(block, maps[block], labels.wcs[block], strict=True):
                height, width = labels.sizes[row]
                header = str(wcs) + text_card("ID", str(dataset.ids[row]))
                write_image(target / names[row], heat[:height, :width, 0], header)
                bar.update()
    return target


def _blocks(dataset: Dataset, rows: np.ndarray) -> Iterator[np.ndarray]:
    return chunks(rows, block_rows((len(rows), *row_shape(dataset.x, rows[0]))))


def _columns(dataset: Dataset, rows: np.ndarray, positions: np.ndarray, sky: np.ndarray, scores: np.ndarray) -> list:
    # Scores keep every digit that they have: rounding would tie the best candidates.
    exact = [float(str(score)) for score in scores]
    return [dataset.ids[rows].tolist(), *positions.astype(float).round(3).T.tolist(), *sky.round(8).T.tolist(), exact]


def _ecsv_line(entry: _Entry) -> str:
    name = "".join(char if char.isprintable() else repr(char)[1:-1] for char in entry.id).replace('"', '""')
    values = ('""' if math.isnan(value) else str(value) for value in entry[1:-1])
    return f'"{name}" {" ".join(values)} "{entry.verdict}"\n'


def _write_regions(folder: Path, dataset: Dataset, placed: list[Placed]) -> None:
    """One file for all that has RA and Dec. Pixels mean something only in their own cutout, so each gets a file."""
    stems = file_stems(dataset.ids.tolist())
    on_sky = []
    in_pixels: dict[str, list[str]] = {}
    for entry, row, size in placed:
        if math.isnan(entry.ra):
            circle = f"circle({entry.x + 1:.3f},{entry.y + 1:.3f},{REGION_RADIUS})"
            in_pixels.setdefault(f"{stems[row]}.reg", []).append(circle + _region_style(entry))
        else:
            circle = f'circle({entry.ra:.8f},{entry.dec:.8f},{REGION_RADIUS * size * 3600:.3f}")'
            on_sky.append(circle + _region_style(entry))
    note = ["# Cutouts without a WCS each have a file in regions/, in image coordinates."] if in_pixels else []
    files.write_text(folder / "discoveries.reg", "\n".join([_REGION_HEADER, *note, "icrs", *on_sky, ""]))
    for name, circles in in_pixels.items():
        files.write_text(folder / "regions" / name, "\n".join([_REGION_HEADER, "image", *circles, ""]))


def _region_style(entry: _Entry) -> str:
    # The format has no escapes, and DS9 hands text to Tcl.
    text = re.sub(r"[^A-Za-z0-9_.+-]", "_", entry.id)[:80]
    colour, tag = ("green", "accepted") if entry.accepted else ("yellow", "candidate")
    return f" # color={colour} text={{{text} {entry.score:.2f}}} tag={{{tag}}}"
