"""Large arrays in a folder, each described by an entry of JSON values."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from keras_selfish import limits
from keras_selfish.data.grouped import GroupedRows
from keras_selfish.data.rows import FileRows, Rows, write_rows
from keras_selfish.data.scaling import ScaledRows, Scaling, blocks_of, dtype_of


def save_rows(rows: Rows, folder: Path, name: str) -> dict[str, Any]:
    """Rows that a reader has put in `folder` stay where they are."""
    if isinstance(rows, ScaledRows):
        return save_rows(rows.stored, folder, name) | {"scaling": rows.scaling.to_json()}
    if isinstance(rows, GroupedRows):
        parts = [save_rows(part, folder, f"{name}-{number}") for number, part in enumerate(rows.parts)]
        return {"parts": parts, "members": [members.tolist() for members in rows.members]}
    if isinstance(rows, FileRows) and rows.path.parent.resolve() == folder.resolve():
        return {"file": rows.path.name}
    dtype = dtype_of(rows)
    if dtype.kind == "U":
        dtype = max((block.dtype for block in blocks_of(rows)), key=lambda found: found.itemsize)
    limits.check_disk(folder, math.prod(rows.shape) * dtype.itemsize)
    return {"file": write_rows(folder / f"saved-{name}.npy", rows.shape, dtype, blocks_of(rows)).path.name}


def open_rows(entry: Mapping[str, Any], folder: Path) -> Rows:
    stored: Rows
    if "parts" in entry:
        members = [np.array(rows) for rows in entry["members"]]
        stored = GroupedRows([open_rows(part, folder) for part in entry["parts"]], members, sum(map(len, members)))
    else:
        stored = FileRows(folder / Path(entry["file"]).name)
    return ScaledRows(stored, Scaling.from_json(entry["scaling"])) if "scaling" in entry else stored
