"""A Dataset in a folder, which can be moved and needs none of the original files."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np

from keras_selfish import files, limits
from keras_selfish.data.dataset import ClassLabels, Dataset, MaskLabels, SourceLabels
from keras_selfish.data.problems import reading
from keras_selfish.data.rows import FileRows, Rows, write_rows
from keras_selfish.data.scaling import ScaledRows, blocks_of, dtype_of

_MARKER = "dataset.json"
_ARRAYS = "dataset.npz"


def save(dataset: Dataset, folder: Path) -> None:
    """Rows that `load` has put in `folder` stay where they are. The marker of a finished folder is written last."""
    forget(folder)
    arrays = {name: getattr(dataset, name) for name in ("ids", "gold", "groups", "reviewed")}
    marker: dict[str, Any] = {"x": _save_rows(dataset.x, folder, "x")}
    labels = dataset.labels
    if isinstance(labels, ClassLabels):
        arrays["given"], marker["classes"] = labels.given, labels.names
    elif isinstance(labels, MaskLabels):
        marker["maps"], marker["map_shape"] = _save_rows(labels.maps, folder, "maps"), labels.shape
    else:
        arrays |= {name: getattr(labels, name) for name in ("rows", "positions", "sizes", "objects")}
        marker |= {name: _save_rows(getattr(labels, name), folder, name) for name in ("wcs", "valid")}
    files.write_arrays(folder / _ARRAYS, arrays)
    files.write_json(folder / _MARKER, marker)


def forget(folder: Path) -> None:
    """Mark the folder as unfinished, before its files are replaced."""
    (folder / _MARKER).unlink(missing_ok=True)


def open_dataset(folder: Path) -> Dataset | None:
    """None if `save` has not finished there."""
    if not (folder / _MARKER).is_file():
        return None
    with reading(f"The decoded data in {folder}", "of this format"):
        marker, arrays = files.read_json(folder / _MARKER), files.read_arrays(folder / _ARRAYS)
        labels: ClassLabels | MaskLabels | SourceLabels
        if "classes" in marker:
            labels = ClassLabels(arrays["given"], marker["classes"])
        elif "maps" in marker:
            labels = MaskLabels(_open_rows(marker["maps"], folder), tuple(marker["map_shape"]))
        else:
            wcs, valid = _open_rows(marker["wcs"], folder), _open_rows(marker["valid"], folder)
            labels = SourceLabels(arrays["rows"], arrays["positions"], arrays["sizes"], wcs, arrays["objects"], valid)
        x = _open_rows(marker["x"], folder)
        return Dataset(arrays["ids"], x, labels, arrays["gold"], arrays["groups"], arrays["reviewed"])


def _save_rows(rows: Rows, folder: Path, name: str) -> dict[str, Any]:
    if isinstance(rows, ScaledRows):
        scaling = {field.name: getattr(rows, field.name) for field in dataclasses.fields(rows)[1:]}
        return _save_rows(rows.stored, folder, name) | {"scaling": scaling}
    if isinstance(rows, FileRows) and rows.path.parent.resolve() == folder.resolve():
        return {"file": rows.path.name}
    dtype = dtype_of(rows)
    if dtype.kind == "U":
        dtype = max((block.dtype for block in blocks_of(rows)), key=lambda found: found.itemsize)
    limits.check_disk(folder, math.prod(rows.shape) * dtype.itemsize)
    return {"file": write_rows(folder / f"saved-{name}.npy", rows.shape, dtype, blocks_of(rows)).path.name}


def _open_rows(entry: dict[str, Any], folder: Path) -> Rows:
    stored = FileRows(folder / Path(entry["file"]).name)
    if (scaling := entry.get("scaling")) is None:
        return stored
    offset, unit = np.array(scaling["offset"]), np.array(scaling["unit"])
    return ScaledRows(stored, tuple(scaling["row_shape"]), offset, unit, scaling["channels_first"])
