"""Repaired labels in an .npz file."""

import shutil
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from keras_selfish import limits
from keras_selfish.data.rows import ComputedRows, Rows
from keras_selfish.data.scaling import dtype_of, unscaled
from keras_selfish.data.tables.cells import is_number
from keras_selfish.exports import own_copy
from keras_selfish.exports.edits import Typed
from keras_selfish.exports.original import Original
from keras_selfish.exports.repair import Repair
from keras_selfish.labels.masks import MaskLabels
from keras_selfish.readers import streams
from keras_selfish.readers.streams import Stream


def write_labels(repair: Repair) -> Path:
    """Rows whose label stays keep their values of `y`, and `y` its type where that can hold the new ones."""
    original, cells = repair.original, repair.new_cells()
    assert original.source
    rows = np.array([-1 if row is None else row for row in repair.rows_of(original.table)])
    if "y" in streams.npz_names(original.source):
        old = streams.open_npz(original.source, "y").whole()
        y = _edited(old, original.table["label"], cells, repair.tags)
        changed = np.isin(range(len(rows)), list(cells))
    else:
        y, old = (
            repair.as_array([None if row < 0 else its[row] for row in rows]) for its in (repair.values, repair.given)
        )
        changed = np.append(repair.changed, False)[rows]
    return _write_with(original, y, own_copy.audit_arrays(original, old, changed, rows))


def _edited(y: np.ndarray, texts: list[str], cells: dict[int, Typed], tags: Sequence[str]) -> np.ndarray:
    first, lines = {text: line for line, text in reversed(list(enumerate(texts)))}, list(cells)
    values = [cell.value for cell in cells.values()]
    if y.size > len(y) and tags:
        new = np.array([[tag in value for tag in tags] for value in values])
    elif first.keys() >= set(cells.values()):
        new = y[[first[cell] for cell in cells.values()]]
    elif y.size > len(y) and all(cell.isdecimal() and int(cell) < y.shape[1] for cell in cells.values()):
        new = np.eye(y.shape[1], dtype=y.dtype)[list(map(int, values))]
    elif y.size == len(y) and y.dtype.kind in "uif" and all(is_number(str(value)) for value in values):
        new = np.array(values).astype(float)
        y = y if y.dtype.kind == "f" or (new.astype(y.dtype) == new).all() else y.astype(float)
    else:  # such as a class that only the gold table has
        whole = np.array([cells.get(line, text) for line, text in enumerate(texts)], str)
        whole = np.char.encode(whole) if y.dtype.kind == "S" else whole
        return whole.reshape(y.shape) if y.size == len(y) else whole
    y = y.copy()
    y[lines] = new.reshape(len(lines), *y.shape[1:])
    return y


def _write_with(original: Original, y: Stream | np.ndarray, audit: dict[str, np.ndarray]) -> Path:
    """The user's file with another `y`. Its other arrays are copied unread."""
    assert original.source
    arrays, path = {"y": y}, original.stage / original.source.name
    own = streams.npz_names(original.source)
    arrays |= {own_copy.unused_name(name, own): values for name, values in audit.items()}
    if original.settings.gold_table:
        arrays["gold"] = np.isin(original.table["id"], original.data.ids[original.data.gold])
    limits.check_disk(original.stage, original.source.stat().st_size, "the arrays")
    with zipfile.ZipFile(original.source) as old:
        compression = old.infolist()[0].compress_type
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
        return own_copy.write_arrays(original, repaired)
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

    return _write_with(original, Stream(y.name, y.shape, y.dtype, blocks), {})
