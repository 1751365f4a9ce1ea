"""Known truth, for scoring a run. Nothing that trains or relabels may call this.

Rows are matched by id. Gold rows that a file leaves out keep their own labels, and ids that the data lacks are passed
over.
"""

import dataclasses
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from keras_selfish import console
from keras_selfish.data.dataset import Dataset
from keras_selfish.data.problems import Problems, quoted, some
from keras_selfish.data.scaling import check_numeric
from keras_selfish.data.tables import read_table
from keras_selfish.data.tables.cells import is_number
from keras_selfish.errors import InputError
from keras_selfish.labels.classes import ClassLabels
from keras_selfish.labels.kinds import label_cells
from keras_selfish.labels.masks import MaskLabels
from keras_selfish.labels.sources import SourceLabels
from keras_selfish.labels.values import ValueLabels
from keras_selfish.readers import arrays, streams
from keras_selfish.readers.inventory import is_npz
from keras_selfish.sky.catalogs.positions import read_positions


def read_true_classes(path: Path, dataset: Dataset[ClassLabels]) -> np.ndarray:
    """(N,) class indices. A true class that the data lacks gets an index beyond its class names."""
    given = dataset.labels
    truth = _true_cells(path, "classes")
    _check_covered(path, dataset, {id_ for id_, text in truth.items() if text})
    index = {name: number for number, name in enumerate(given.names)}
    numbers = {float(name): number for name, number in index.items() if is_number(name)}
    true = given.given.copy()
    unknown: dict[str, int] = {}
    for row, id_ in enumerate(dataset.ids.tolist()):
        if text := truth.get(id_, ""):
            number = index.get(text, numbers.get(float(text)) if is_number(text) else None)
            true[row] = unknown.setdefault(text, len(index) + len(unknown)) if number is None else number
    if unknown:
        console.warn(f"{path} has classes that the data lacks, whose rows count as wrong: {some(unknown)}")
    return true


def read_true_values(path: Path, dataset: Dataset[ValueLabels], rows: np.ndarray) -> np.ndarray:
    """The numbers or tags of these rows."""
    truth, ids, problems = _true_cells(path, dataset.labels.flag), dataset.ids[rows].tolist(), Problems()
    values = dataset.labels.values_of(
        [truth.get(id_, "") for id_ in ids], lambda at: f"{path}, id {quoted(ids[at])}", problems
    )
    problems.raise_if_any()
    if missing := [
        id_ for id_, found in zip(ids, dataset.labels.present(values), strict=True) if not found or id_ not in truth
    ]:
        raise InputError(f"{path} has no truth for {len(missing):,} of the ids in the data: {some(missing)}")
    return values


def _true_cells(path: Path, task: str) -> dict[str, str]:
    if is_npz(path):
        y = streams.open_npz(path, "y")
        ids, texts = _npz_ids(path, y), label_cells(y.whole(), y.name, task)
    else:
        table = read_table(path)
        by_file = "file" in table and "id" not in table
        ids, texts = [name.replace("\\", "/") for name in table["file"]] if by_file else table["id"], table["label"]
    truth = dict.fromkeys(ids, "")
    for id_, text in zip(ids, texts, strict=True):
        if text and truth[id_] not in ("", text):
            raise InputError(f"{path} gives id {quoted(id_)} two labels")
        truth[id_] = text or truth[id_]
    return truth


def read_true_sources(path: Path, dataset: Dataset[SourceLabels]) -> SourceLabels:
    table, problems, given = read_table(path), Problems(), dataset.labels
    if "x_image" not in table:
        table.require("id", "x", "y")
    pixels, _ = read_positions(table, 0, problems)
    problems.raise_if_any()
    listed = np.isin(dataset.ids, table["id"])
    if not listed.any():
        _check_covered(path, dataset, set())
    if (unlisted := dataset.ids[~listed & ~dataset.gold]).size:
        console.warn(f"{path} has no row for {some(unlisted)}; these cutouts count as blank.")
    row_of = {id_: row for row, id_ in enumerate(dataset.ids.tolist())}
    rows = np.array([row_of.get(id_, -1) for id_ in table["id"]], np.int64)
    found, from_gold = (rows >= 0) & ~np.isnan(pixels[:, 0]), (dataset.gold & ~listed)[given.rows]
    rows = np.concatenate([rows[found], given.rows[from_gold]])
    order = np.argsort(rows, kind="stable")
    positions = np.concatenate([pixels[found], given.positions[from_gold]])
    return dataclasses.replace(given, rows=rows[order], positions=positions[order])


def read_true_masks(path: Path, dataset: Dataset[MaskLabels]) -> np.ndarray:
    """(N, H, W, C) in the units of the labels."""
    y, given = streams.open_npz(path, "y"), dataset.labels
    check_numeric(y.name, y.shape, y.dtype)
    if (*y.shape[1:], 1)[:3] != given.maps.shape[1:] or len(y.shape) > 4:
        raise InputError(f"{y.name} has labels of shape {y.shape[1:]}, but the data has {given.shape}")
    row_of = {id_: row for row, id_ in enumerate(dataset.ids.tolist())}
    ids = _npz_ids(path, y)
    _check_covered(path, dataset, set(ids))
    rows = np.array([row_of.get(id_, -1) for id_ in ids])
    maps = np.array(given.maps[np.arange(len(dataset))], np.float32)
    for block in [y.whole()] if y.transposed else y.blocks():
        own, rows = rows[: len(block)], rows[len(block) :]
        maps[own[own >= 0]] = block[own >= 0].reshape(-1, *maps.shape[1:])
    return maps


def _npz_ids(path: Path, y: streams.Stream) -> Sequence[str]:
    ids = streams.open_npz(path, "id").whole() if "id" in streams.npz_names(path) else np.arange(y.shape[0])
    return arrays.row_texts(ids, y.shape[0], f"id in {path}")


def _check_covered(path: Path, dataset: Dataset, ids: Collection[str]) -> None:
    if missing := [id_ for id_ in dataset.ids[~dataset.gold].tolist() if id_ not in ids]:
        raise InputError(f"{path} has no truth for {len(missing):,} of the ids in the data: {some(missing)}")
