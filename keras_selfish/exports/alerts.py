"""The repaired sources of alerts, as a table. Packets belong to their survey, and are not written again."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from keras_selfish.data.tables import write_table
from keras_selfish.exports.original import Original
from keras_selfish.labels.sources import SAME_SOURCE, SourceLabels
from keras_selfish.sky.sources import sightings


def write_alert_table(original: Original, anchors: np.ndarray, sources_of: Callable[[int], np.ndarray]) -> Path:
    """A line for each source, or for an alert with none. `real` says whether the alert's own source is among them."""
    labels: SourceLabels = original.data.labels

    def lines() -> Iterator[list[Any]]:
        for row, id_ in enumerate(original.data.ids.tolist()):
            sources = sources_of(row).astype(float)
            real = (np.linalg.norm(sources - anchors[row, :2], axis=1) <= SAME_SOURCE).any()
            sky, _ = sightings.locate(labels, np.full(len(sources), row), sources)
            for place in np.c_[sources.round(2), sky.round(7)].tolist() or [[None] * 4]:
                yield [id_, labels.objects[row], real, *place]

    write_table(path := original.stage / "alerts.csv", ["id", "object", "real", "x", "y", "ra", "dec"], lines())
    return path
