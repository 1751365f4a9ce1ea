"""Small data sets, and reports on them, for the tests of the page, of verdicts and of suggestions."""

import dataclasses

import numpy as np

from keras_selfish.data.content import Content
from keras_selfish.data.dataset import Dataset
from keras_selfish.labels.classes import ClassLabels
from keras_selfish.labels.masks import MaskLabels
from keras_selfish.labels.sources import SourceLabels
from keras_selfish.report.cards.classes import ClassCard
from keras_selfish.report.content import MapEntry, NoiseMatrix, Report
from keras_selfish.report.rows import RowGallery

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


def row_gallery(card, data, confidence=None, **more):
    """By default each row is less sure than the one before."""
    confidence = np.linspace(0.99, 0.6, len(data)) if confidence is None else np.array(confidence)
    doubt = np.where(card.changed, confidence, 1 - confidence)
    return RowGallery(data=data, unreviewed=data, card=card, confidence=confidence, doubt=doubt, **more)


def with_cells(data, **columns):
    content = Content.of_columns({name: np.array(cells, object) for name, cells in columns.items()})
    return dataclasses.replace(data, content=content)


def class_report(data, labels, confidence=None, frames=5, **more):
    """Each history goes straight from the run's class to the given one. A kept row's rival is the next class."""
    names, given, labels = data.labels.names, data.labels.given, np.array(labels)
    share, one_hot = np.linspace(0, 1, frames)[:, None], np.eye(len(names))

    def histories(rows):
        return {row: (1 - share) * one_hot[labels[row]] + share * one_hot[given[row]] for row in rows.tolist()}

    rivals = np.where(labels == given, (given + 1) % len(names), labels)
    card = ClassCard(names, given, labels, rivals, lambda rows: {row: one_hot[labels[row]] for row in rows}, histories)
    counts = np.zeros((len(names), len(names)))
    np.add.at(counts, (labels[given >= 0], given[given >= 0]), 1)
    gallery = row_gallery(card, data, confidence, **more)
    return Report("pets", ["Changed some labels."], classes=names, diagnostic=NoiseMatrix(counts), gallery=gallery)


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
