"""Rows as they were given, with nothing that a model says of them."""

import hashlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from keras_selfish.data.dataset import Dataset
from keras_selfish.labels.masks import MaskLabels
from keras_selfish.labels.sources import SourceLabels
from keras_selfish.report import pictures
from keras_selfish.report.content import MapEntry, Role

_ROWS_IN_KEY = 8


def plain_entry(data: Dataset, row: int, role: Role) -> MapEntry:
    """Of a whole cutout or mask."""
    return _ENTRIES[data.labels.kind](data, row, role)


def storage_key(name: str, data: Dataset) -> str:
    """Follows the name and the rows, and neither the labels nor any result."""
    digest = hashlib.sha256(ascii((name, data.labels.kind, data.ids.tolist())).encode())
    for row in pictures.thin(len(data), _ROWS_IN_KEY):
        digest.update(np.ascontiguousarray(data.as_read[np.array([row])]).data)
    return digest.hexdigest()[:16]


def _cutout_entry(data: Dataset[SourceLabels], row: int, role: Role) -> MapEntry:
    height, width = data.labels.sizes[row]
    x, blank = data.x[np.array([row])][0][:height, :width], np.zeros((height, width), bool)
    sources = data.labels.of_row(row)
    return MapEntry(str(data.ids[row]), x, blank, blank, None, math.nan, blank[:0], False, sources=sources, role=role)


def _mask_entry(data: Dataset[MaskLabels], row: int, role: Role) -> MapEntry:
    x, mask = (rows[np.array([row])][0] for rows in (data.x, data.labels.maps))
    return MapEntry(str(data.ids[row]), x, mask, mask, None, math.nan, mask[:0], False, role=role)


_ENTRIES: dict[str, Callable[[Any, int, Role], MapEntry]] = {
    SourceLabels.kind: _cutout_entry,
    MaskLabels.kind: _mask_entry,
}
