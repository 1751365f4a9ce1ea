"""A run's verdicts on disk. Beside each table is what its rows looked like, so that no verdict reaches another row."""

import hashlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from keras_selfish import console, files
from keras_selfish.data.dataset import Dataset
from keras_selfish.data.problems import some
from keras_selfish.data.rows import Rows
from keras_selfish.data.scaling import unscaled
from keras_selfish.data.tables import read_table
from keras_selfish.errors import InputError
from keras_selfish.labels.base import Labels, Position, Verdict


def read_stored(path: Path) -> list[Verdict]:
    table = read_table(path)
    table.require("id", "verdict")

    def positions(prefix: str) -> list[Position | None]:
        if prefix + "x" not in table:
            return [None] * len(table)
        pairs = zip(table.numbers(prefix + "x").tolist(), table.numbers(prefix + "y").tolist(), strict=True)
        return [None if np.isnan(pair).any() else pair for pair in pairs]

    labels, ruled_out = ([label or None for label in table.get(name)] for name in ("label", "not_label"))
    return list(map(Verdict, table["id"], table["verdict"], labels, positions(""), positions("from_"), ruled_out))


def read_for(path: Path, data: Dataset[Labels]) -> tuple[list[Verdict], dict[str, np.ndarray]]:
    """The verdicts that are on rows of `data`, and by id the masks that they accepted."""
    stored, seen, masks = read_stored(path), {}, {}
    with suppress(InputError, FileNotFoundError):
        arrays = files.read_arrays(path.with_suffix(".npz"))
        seen = dict(zip(arrays.get("ids", ()), arrays.get("digests", ()), strict=True))
        masks = dict(zip(arrays.get("mask_ids", ()), arrays.get("masks", ()), strict=True))
    # A run of format 1 kept only the numbers of a DataFrame.
    forms = [data.as_read, *[unscaled(data.x)] * bool(data.content)]
    same = {name for raw in forms for name, digest in _digests(data, seen, raw).items() if digest == seen[name]}
    fitting = [one for one in stored if one.id in same and data.labels.admits(one)]
    if len(fitting) < len(stored):
        others = dict.fromkeys(one.id for one in stored if not (one.id in same and data.labels.admits(one)))
        console.warn(
            f"The verdicts on {some(others)} were given on other rows than the data now has, so they are not used. "
            f"They are kept in {path}."
        )
    return fitting, {name: mask for name, mask in masks.items() if name in same}


def write_rows_seen(path: Path, data: Dataset[Labels], ids: Iterable[str], masks: Mapping[str, np.ndarray]) -> None:
    digests = _digests(data, ids, data.as_read)
    arrays = {
        "ids": list(digests),
        "digests": list(digests.values()),
        "mask_ids": list(masks),
        "masks": [*masks.values()],
    }
    files.write_arrays(path.with_suffix(".npz"), {name: np.array(values) for name, values in arrays.items()})


def row_digest(data: Dataset[Labels], row: int, stored: np.ndarray) -> str:
    """Of a row's input as it was read, whatever its number type and whatever the other rows are."""
    values = np.asarray(data.labels.unpadded(row, stored), np.float32)
    return hashlib.sha256(np.ascontiguousarray(values).data).hexdigest()[:24]


def _digests(data: Dataset[Labels], ids: Iterable[str], raw: Rows) -> dict[str, str]:
    rows = np.flatnonzero(np.isin(data.ids, list(ids)))
    return {str(data.ids[row]): row_digest(data, row, raw[np.array([row])][0]) for row in rows.tolist()}
