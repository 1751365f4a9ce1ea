"""Small data sets, and reports on them, for the tests of the page, of verdicts and of suggestions."""

import numpy as np

from keras_selfish.data.dataset import Dataset
from keras_selfish.labels.classes import ClassLabels
from keras_selfish.labels.masks import MaskLabels
from keras_selfish.labels.sources import SourceLabels
from keras_selfish.report.content import ClassEntry, MapEntry

HEIGHT, WIDTH = 24, 32


def _dataset(ids, x, labels, gold=(), groups=None):
    rows = np.arange(len(ids))
    return Dataset(np.array(ids), x, labels, np.isin(rows, gold), rows if groups is None else np.array(groups))


def class_data(given, names=("cat", "dog", "fox"), ids=None, **more):
    ids = ids or [f"r{row}" for row in range(len(given))]
    return _dataset(ids, np.zeros((len(ids), 4), np.float32), ClassLabels(np.array(given), list(names)), **more)


def source_data(count, sources=(), **more):
    """`sources` are (row, x, y), by row."""
    table = np.array(sources, float).reshape(-1, 3)
    empty = np.full(count, "")
    sizes, valid = np.tile([HEIGHT, WIDTH], (count, 1)), np.ones((count, HEIGHT, WIDTH), bool)
    labels = SourceLabels(table[:, 0].astype(int), table[:, 1:], sizes, empty, empty, valid)
    return _dataset([f"r{row}" for row in range(count)], np.zeros((count, HEIGHT, WIDTH, 2)), labels, **more)


def mask_data(maps, **more):
    return _dataset([f"r{row}" for row in range(len(maps))], maps, MaskLabels(maps, maps.shape[1:]), **more)


def sources_in(dataset):
    labels = dataset.labels
    return [(row, x, y) for row, (x, y) in zip(labels.rows.tolist(), labels.positions.tolist(), strict=True)]


def class_entry(name, given, proposed, confidence=0.9, classes=3, frames=5, shape=(8, 8, 1), **more):
    """Its history goes straight from the proposed class to the given one."""
    share = np.linspace(0, 1, frames)[:, None]
    history = (1 - share) * np.eye(1, classes, proposed) + share * np.eye(1, classes, given or 0)
    return ClassEntry(name, np.random.default_rng(0).random(shape), given, proposed, confidence, history, **more)


def source_entry(name, position, score=0.9, size=(HEIGHT, WIDTH), frames=5, **more):
    """A source that only the science image has, and that fades through the cube."""
    y, x = np.indices(size)
    spot = np.exp(-((x - position[0]) ** 2 + (y - position[1]) ** 2) / 4)
    pair = np.random.default_rng(0).normal(size=(*size, 2)) + spot[..., None] * [30, 0]
    cube = np.linspace(1, 0, frames)[:, None, None] * spot
    return MapEntry(name, pair, np.zeros(size), spot, position, score, cube, **more)


def mask_entry(name, size=(HEIGHT, WIDTH), inputs=3, outputs=1, frames=5):
    rng = np.random.default_rng(0)
    given, corrected = rng.random((2, *size, outputs))
    return MapEntry(name, rng.random((*size, inputs)), given, corrected, None, 0.8, rng.random((frames, *size)))
