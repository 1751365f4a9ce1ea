"""Reads a tf.data.Dataset once, into arrays whose rows can be taken in any order."""

import sys
import tempfile
from collections.abc import Mapping
from typing import Any

import numpy as np

from keras_selfish import limits
from keras_selfish.errors import InputError
from keras_selfish.labels.class_names import MULTI_LABEL

_ORDER_PROBE = 8  # elements that are read twice, to see that they come in a fixed order


def is_tf_dataset(value: Any) -> bool:
    tensorflow = sys.modules.get("tensorflow")
    return tensorflow is not None and isinstance(value, tensorflow.data.Dataset)


def has_labels(dataset: Any) -> bool:
    return _pair(dataset.element_spec)[1] is not None


def drain(dataset: Any, rows: int | None, with_labels: bool) -> tuple[np.ndarray, np.ndarray | None]:
    """x, mapped from a temporary file, and y if it is wanted. `rows` is the number of samples, where known."""
    import tensorflow as tf

    if dataset.cardinality() == tf.data.INFINITE_CARDINALITY:
        raise InputError("The tf.data.Dataset never ends; pass it without repeat()")
    x_spec, y_spec = _pair(dataset.element_spec)
    if not isinstance(x_spec, tf.TensorSpec) or not (x_spec.dtype.is_numeric or x_spec.dtype.is_bool):
        raise InputError(f"The tf.data.Dataset must yield x or (x, y), with x one numeric tensor; it yields {x_spec}")
    if with_labels and not isinstance(y_spec, tf.TensorSpec):
        raise InputError(f"y is None, so the tf.data.Dataset must yield (x, y); its y is {y_spec}")
    probe = [_pair(element)[0] for element in dataset.take(_ORDER_PROBE).as_numpy_iterator()]
    if not probe:
        raise InputError("The tf.data.Dataset is empty")
    x_shapes, ys = [], []
    with tempfile.TemporaryFile() as spool:
        for count, element in enumerate(dataset.as_numpy_iterator()):
            x, y = _pair(element)
            if count < len(probe) and x.tobytes() != probe[count].tobytes():
                raise InputError(
                    "The tf.data.Dataset gives other rows each time it is read, so rows cannot be matched with gold. "
                    "Pass it without shuffling and random augmentation."
                )
            limits.check_count("The tf.data.Dataset", count + 1, limits.MAX_ROWS, "rows or more")
            spool.write(x.tobytes())
            x_shapes.append(x.shape)
            if with_labels:
                ys.append(np.asarray(y))
        spool.flush()
        batched = _is_batched(dataset, x_shapes, ys, rows)
        row_shapes = {shape[batched:] for shape in x_shapes}
        if len(row_shapes) > 1 or not spool.tell():
            raise InputError(f"The samples of the tf.data.Dataset must have one shape: {sorted(row_shapes)[:3]}")
        stored = np.memmap(spool, probe[0].dtype, "r").reshape(-1, *row_shapes.pop())
    if len({y.shape[batched:] for y in ys}) > 1:
        raise InputError(f"The labels of the tf.data.Dataset differ in shape; {MULTI_LABEL}")
    if not with_labels:
        return stored, None
    labels = np.concatenate(ys) if batched else np.stack(ys)
    if y_spec.dtype == tf.string:
        labels = np.char.decode(labels.astype(bytes), "utf-8", "replace")
    return stored, labels


def _pair(element: Any) -> tuple[Any, Any]:
    if isinstance(element, Mapping) and "image" in element:  # as TFDS yields them
        return element["image"], element.get("label")
    return (element[0], element[1]) if isinstance(element, tuple) and len(element) > 1 else (element, None)


def _is_batched(dataset: Any, shapes: list[tuple[int, ...]], ys: list[np.ndarray], rows: int | None) -> bool:
    """tf.data does not say, and `drop_remainder` gives a batch the fixed shape of one sample."""
    first, declared = shapes[0], _pair(dataset.element_spec)[0].shape
    if len(first) < 2 or (ys and ys[0].shape[:1] != first[:1]):
        return False
    if rows is not None:
        return sum(shape[0] for shape in shapes) == rows
    if len(first) > 3 or (declared.rank and declared[0] is None and declared[1] is not None):
        return True
    from keras_selfish.evolve.internals import last_batching

    if (batched := last_batching(dataset)) is not None:
        return batched
    # A generator's vectors are batches of labels, unless each is one-hot.
    return any(y.ndim == 1 and (y.dtype.kind not in "buif" or np.count_nonzero(y) != 1 or y.sum() != 1) for y in ys)
