"""What the core reads of a data set's rows."""

import numpy as np

from keras_selfish.core.gradients import Gradients
from keras_selfish.data.dataset import Dataset
from keras_selfish.data.rows import ComputedRows, Rows, chunks

_PICTURES_AT_ONCE = 256
_SMALL_SIDES, _MOST_CHANNELS = range(8, 65), 4
_FEW_PICTURES = 5000  # from more, a network learns better features


def suits_core(data: Dataset, asked: bool = False) -> bool:
    """Whether the core is the default for these rows; or if it was `asked` for, whether it can read them at all."""
    if not data.labels.takes_features or len(data.x.shape) not in (2, 4):
        return False
    if len(data.x.shape) == 2:
        return True
    *sides, channels = data.x.shape[1:]
    if asked or data.labels.needs_features or data.poll is not None:
        return min(sides) >= _SMALL_SIDES.start
    return all(side in _SMALL_SIDES for side in sides) and channels <= _MOST_CHANNELS and len(data) <= _FEW_PICTURES


def features_of(data: Dataset) -> Rows:
    """(N, D): the rows themselves, or the fixed features of pictures."""
    if len(data.x.shape) == 2:
        return data.x
    gradients = Gradients.for_shape(data.x.shape[1:])

    def read(rows: np.ndarray) -> np.ndarray:
        return np.concatenate([gradients(data.x[part]) for part in (rows[:0], *chunks(rows, _PICTURES_AT_ONCE))])

    return ComputedRows((len(data), read(np.arange(1)).shape[1]), read)
