"""Repaired labels in an .npz file."""

import shutil
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from keras_selfish import limits
from keras_selfish.data.rows import ComputedRows, Rows
from keras_selfish.data.scaling import dtype_of, unscaled
from keras_selfish.exports.original import Original
from keras_selfish.labels.masks import MaskLabels
from keras_selfish.readers import streams
from keras_selfish.readers.streams import Stream


def write_own_copy(original: Original, y: Rows) -> Path:
    """From the rows that the run keeps."""
    data, path = original.data, original.stage / "data.npz"
    x = streams.stream_of(data.as_read)
    arrays: dict[str, Stream | np.ndarray] = {"x": x, "y": streams.stream_of(y), "gold": data.gold, "id": data.ids}
    if len(np.unique(data.groups)) < len(data):
        arrays["object"] = data.groups
    if data.pred_probs is not None:
        arrays["pred_probs"] = streams.stream_of(data.pred_probs)
    if data.content and data.content.pictures is None:
        del arrays["x"]
    limits.check_disk(original.stage, x.nbytes, "the arrays")
    streams.write_npz(path, arrays)
    return path


def write_with(original: Original, y: Stream | np.ndarray) -> Path:
    """The user's file with another `y`. Its other arrays are copied unread."""
    assert original.source
    arrays, path = {"y": y}, original.stage / original.source.name
    if original.settings.gold_table:
        arrays["gold"] = np.isin(original.table["id"], original.data.ids[original.data.gold])
    limits.check_disk(original.stage, original.source.stat().st_size, "the arrays")
    with zipfile.ZipFile(original.source) as old:
        compression = old.getinfo("y.npy").compress_type
        streams.write_npz(path, arrays, compression)
        with zipfile.ZipFile(path, "a", compression) as new:
            for name in old.namelist():
                if name.removesuffix(".npy") not in arrays:
                    with old.open(name) as source, new.open(name, "w", force_zip64=True) as target:
                        shutil.copyfileobj(source, target)
    return path


def write_masks(original: Original, given: MaskLabels, corrected: Rows) -> Path:
    shape = (len(corrected), *given.shape)
    repaired = ComputedRows(shape, lambda rows: given.in_given_form(corrected[rows]))
    if original.source is None:
        return write_own_copy(original, repaired)
    y = streams.open_npz(original.source, "y")
    stored = dtype_of(unscaled(given.maps))

    def blocks() -> Iterator[np.ndarray]:
        rows = np.array([original.row_of.get(id_, -1) for id_ in original.table["id"]])
        for block in [y.whole()] if y.transposed else y.blocks():
            own, rows, block = rows[: len(block)], rows[len(block) :], block.copy()
            if (used := own >= 0).any():
                new = repaired[own[used]]
                # The run holds at most four bytes of a value, so what it left alone is taken from the file.
                block[used] = np.where(new == block[used].astype(stored), block[used], new)
            yield block

    return write_with(original, Stream(y.name, y.shape, y.dtype, blocks))
