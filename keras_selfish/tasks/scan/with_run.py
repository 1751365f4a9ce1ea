"""A finished transient run as the judge of a frame's detections."""

import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from keras_selfish.data.dataset import Dataset
from keras_selfish.errors import InputError
from keras_selfish.files import Arrays
from keras_selfish.labels.sources import CHANNELS, SourceLabels
from keras_selfish.readers.preparation import Preparation
from keras_selfish.tasks.scan.search import Reader

_SAME_PLACE = 2.5  # pixels


def as_reader(preparation: Preparation, calibration: Arrays, apply: Callable[[Dataset, Path], Any]) -> Reader:
    """`apply` gives the run's outputs for new rows."""
    if preparation.channels != CHANNELS:
        raise InputError("The run did not learn from science and template images, so it cannot search frames.")
    height, width = preparation.raw_shape[:2]

    def strengths(pairs: np.ndarray, places: np.ndarray) -> np.ndarray:
        rows, blank, found = np.arange(len(pairs)), np.full(len(pairs), ""), np.zeros(len(pairs))
        sizes, valid = np.tile([height, width], (len(rows), 1)), (pairs != 0).all(axis=-1)
        labels = SourceLabels(rows[:0], np.empty((0, 2)), sizes, blank, blank, valid, has_catalogue=False)
        data = Dataset(rows.astype(str), pairs.astype(np.float32), labels, rows < 0, rows, channels=CHANNELS)
        with tempfile.TemporaryDirectory(prefix="keras-selfish-") as scratch:
            for one in apply(data, Path(scratch)).ours.found.candidates:
                if math.dist(one.position, places[one.row]) <= _SAME_PLACE:
                    found[one.row] = max(found[one.row], one.strength)
        return found

    return Reader((height, width), float(calibration["traits/seeing"][0]), strengths)
