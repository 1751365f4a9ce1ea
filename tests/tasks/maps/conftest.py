import numpy as np
import pytest

from keras_selfish.data.dataset import Dataset
from keras_selfish.labels.sources import CHANNELS, SourceLabels


@pytest.fixture(scope="session")
def catalogue():
    """Makes a data set from a list of each row's (x, y) sources."""

    def make(sources, gold=0, shape=(24, 24), x=None, valid=None):
        count = len(sources)
        labels = SourceLabels(
            rows=np.repeat(np.arange(count), [len(own) for own in sources]),
            positions=np.array([one for own in sources for one in own], float).reshape(-1, 2),
            sizes=np.tile(shape, (count, 1)),
            wcs=np.full(count, ""),
            objects=np.full(count, ""),
            valid=np.ones((count, *shape), bool) if valid is None else valid,
        )
        x = np.zeros((count, *shape, 2), np.float32) if x is None else x
        return Dataset(
            np.arange(count).astype(str), x, labels, np.arange(count) < gold, np.arange(count), channels=CHANNELS
        )

    return make
