"""Label noise. Each function spoils exactly the share that it is asked to, rounded to whole rows or objects."""

import numpy as np

from keras_selfish.errors import InputError
from keras_selfish.labels.classes import UNLABELLED


def symmetric(labels: np.ndarray, rate: float, classes: int, rng: np.random.Generator) -> np.ndarray:
    """A copy of the class indices in which the share `rate` is another class, each as likely."""
    rows = _rows_to_spoil(labels, rate, classes, rng)
    return _shifted(labels, rows, rng.integers(1, classes, len(rows)), classes)


def pair_flip(labels: np.ndarray, rate: float, classes: int, rng: np.random.Generator) -> np.ndarray:
    """A copy of the class indices in which the share `rate` is the next class; after the last comes the first."""
    return _shifted(labels, _rows_to_spoil(labels, rate, classes, rng), 1, classes)


def missed(objects: np.ndarray, rate: float, rng: np.random.Generator) -> np.ndarray:
    """Given the object of each source, a mask of the sources that are left out: all of a share `rate` of objects."""
    distinct = np.unique(objects)
    return np.isin(objects, _share(distinct, rate, rng))


def _rows_to_spoil(labels: np.ndarray, rate: float, classes: int, rng: np.random.Generator) -> np.ndarray:
    if classes < 2:
        raise InputError(f"Label noise needs at least two classes; received {classes}")
    return _share(np.flatnonzero(labels != UNLABELLED), rate, rng)


def _share(values: np.ndarray, rate: float, rng: np.random.Generator) -> np.ndarray:
    if not 0 <= rate <= 1:
        raise InputError(f"The noise rate must be from 0 to 1; received {rate}")
    return rng.permutation(values)[: round(rate * len(values))]


def _shifted(labels: np.ndarray, rows: np.ndarray, shifts: np.ndarray | int, classes: int) -> np.ndarray:
    noisy = labels.copy()
    noisy[rows] = (labels[rows].astype(np.int64) + shifts) % classes
    return noisy
