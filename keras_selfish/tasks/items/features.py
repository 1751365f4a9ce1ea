"""What the core reads of a data set's rows."""

import numpy as np

from keras_selfish.core.gradients import Gradients
from keras_selfish.data.dataset import Dataset
from keras_selfish.data.rows import ComputedRows, Rows, chunks

_PICTURES_AT_ONCE = 256


def features_of(data: Dataset) -> Rows:
    """(N, D): the rows themselves, or the fixed features of pictures."""
    if len(data.x.shape) == 2:
        return data.x
    gradients = Gradients.for_shape(data.x.shape[1:])

    def read(rows: np.ndarray) -> np.ndarray:
        return np.concatenate([gradients(data.x[part]) for part in (rows[:0], *chunks(rows, _PICTURES_AT_ONCE))])

    return ComputedRows((len(data), read(np.arange(1)).shape[1]), read)
