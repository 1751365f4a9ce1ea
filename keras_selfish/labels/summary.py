"""A data set in a few lines, so that a user sees whether it was read as meant."""

import numpy as np

from keras_selfish.data.dataset import UNLABELLED, ClassLabels, Dataset, SourceLabels
from keras_selfish.data.problems import quoted, some

_CLASSES_SHOWN = 20


def summary(dataset: Dataset) -> str:
    labels, gold = dataset.labels, dataset.gold
    shape = " × ".join(map(str, dataset.x.shape[1:]))
    lines = [f"{len(dataset):,} rows of {shape} values, {gold.sum():,} of them gold. Ids: {some(dataset.ids[:3])}"]
    if (objects := len(np.unique(dataset.groups))) < len(dataset):
        lines.append(f"{objects:,} objects, {len(np.unique(dataset.groups[gold])):,} of them gold")
    if isinstance(labels, ClassLabels):
        lines += _classes(labels, gold)
    elif isinstance(labels, SourceLabels):
        blank = ~np.isin(np.arange(len(dataset)), labels.rows)
        lines.append(f"{len(labels.rows):,} catalogued sources, {gold[labels.rows].sum():,} of them gold")
        lines.append(f"{blank.sum():,} cutouts with nothing catalogued, {(blank & gold).sum():,} of them gold")
    else:
        lines.append(f"Image-like labels of {' × '.join(map(str, labels.shape))} values")
    return "\n".join(lines)


def _classes(labels: ClassLabels, gold: np.ndarray) -> list[str]:
    labelled = labels.given != UNLABELLED
    counts, in_gold = (np.bincount(labels.given[rows], minlength=len(labels.names)) for rows in (labelled, gold))
    shown = [f"{quoted(name)} {counts[k]:,} ({in_gold[k]:,})" for k, name in enumerate(labels.names[:_CLASSES_SHOWN])]
    more = ", ..." if len(labels.names) > len(shown) else ""
    lines = [f"{len(labels.names):,} classes, with their rows (and gold rows): {', '.join(shown)}{more}"]
    if not labelled.all():
        lines.append(f"{(~labelled).sum():,} rows have no label, and will get one")
    if lacking := [name for name, count in zip(labels.names, in_gold, strict=True) if not count]:
        lines.append(f"Gold has no row of {some(lacking)}; rows with those labels will keep them")
    return lines
