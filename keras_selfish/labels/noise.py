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


def times_ten(numbers: np.ndarray, rate: float, rng: np.random.Generator) -> np.ndarray:
    """A copy in which the share `rate` of the numbers other than 0 is ten times too large."""
    noisy, rows = numbers.copy(), _share(np.flatnonzero(np.nan_to_num(numbers)), rate, rng)
    noisy[rows] = _times(numbers[rows], 10)
    return noisy


def gross_errors(numbers: np.ndarray, rate: float, rng: np.random.Generator) -> np.ndarray:
    """The same, with a fifth each ten times too large, too small, in pounds for kilograms, -999 and swapped."""
    noisy, rows = numbers.copy(), _share(np.flatnonzero(np.nan_to_num(numbers)), rate, rng)
    large, small, unit, stand_ins, swapped = np.array_split(rows, 5)
    for part, factor in ((large, 10), (small, 0.1), (unit, 2.20462)):
        noisy[part] = _times(numbers[part], factor)
    noisy[stand_ins], noisy[swapped] = -999, numbers[np.roll(swapped, 1)]
    return noisy


def missed_tags(tags: np.ndarray, rate: float, rng: np.random.Generator) -> np.ndarray:
    """A copy of the (N, tags) flags without the share `rate` of those that are set."""
    noisy = tags.copy()
    noisy.flat[_share(np.flatnonzero(tags > 0), rate, rng)] = 0
    return noisy


def moved_tags(tags: np.ndarray, rate: float, rng: np.random.Generator) -> np.ndarray:
    """The same, and as many others are added."""
    noisy = missed_tags(tags, rate, rng)
    noisy.flat[rng.permutation(np.flatnonzero(tags == 0))[: np.sum(noisy != tags)]] = 1
    return noisy


def missed(objects: np.ndarray, rate: float, rng: np.random.Generator) -> np.ndarray:
    """Given the object of each source, a mask of the sources that are left out: all of a share `rate` of objects."""
    distinct = np.unique(objects)
    return np.isin(objects, _share(distinct, rate, rng))


def _times(numbers: np.ndarray, factor: float) -> list[float]:
    """Without the stray last digits of a binary product, which would give the row away."""
    return [float(f"{number * factor:.14g}") for number in numbers.tolist()]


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
