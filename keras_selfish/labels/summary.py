"""A data set in a few lines, so that a user sees whether it was read as meant."""

import numpy as np

from keras_selfish.data.dataset import INPUTS, Dataset
from keras_selfish.data.problems import some
from keras_selfish.labels import votes
from keras_selfish.labels.base import Labels


def summary(dataset: Dataset[Labels]) -> str:
    labels, gold = dataset.labels, dataset.gold
    shape = " × ".join(map(str, dataset.x.shape[1:]))
    holding = "with votes alone" if dataset.decoding.get(INPUTS, {}).get("form") == "votes" else f"of {shape} values"
    lines = [f"{len(dataset):,} rows {holding}, {gold.sum():,} of them gold. Ids: {some(dataset.ids[:3])}"]
    if (objects := len(np.unique(dataset.groups))) < len(dataset):
        lines.append(f"{objects:,} objects, {len(np.unique(dataset.groups[gold])):,} of them gold")
    return "\n".join([*lines, *labels.summary(gold), *(votes.summary(dataset.poll) if dataset.poll else ())])
