"""Repaired class labels."""

from pathlib import Path

import numpy as np

from keras_selfish.exports import own_copy
from keras_selfish.exports.labels import write_labels
from keras_selfish.exports.original import Original
from keras_selfish.exports.repair import Repair
from keras_selfish.labels.classes import UNLABELLED, ClassLabels


def write_classes(original: Original, given: ClassLabels, repaired: np.ndarray) -> list[Path]:
    """`repaired` indexes `given.names`, for each row of the run."""
    first = given.given if given.before is None else np.where(given.before >= UNLABELLED, given.before, given.given)
    values, before = ([None if one == UNLABELLED else given.names[one] for one in its] for its in (repaired, first))
    if original.source is not None:
        return write_labels(original, values, before)
    y = given.in_given_form(repaired)
    return own_copy.write_labels(Repair(original, values, before, ()), np.array(y.tolist()) if y.dtype == object else y)
