"""Data that comes as arrays or as a tf.data.Dataset."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from keras_selfish.data.content import TEXT, Content
from keras_selfish.data.dataset import INPUTS, Dataset
from keras_selfish.data.problems import Problems
from keras_selfish.data.rows import Rows
from keras_selfish.data.scaling import ScaledRows, Scaling, check_numeric, finite_range
from keras_selfish.data.tables.cells import parse_flag, value_text
from keras_selfish.errors import InputError
from keras_selfish.labels import kinds
from keras_selfish.labels.base import Labels
from keras_selfish.labels.masks import MaskLabels
from keras_selfish.readers import checks, features, foreign, frames, pred_probs, sparse
from keras_selfish.readers.columns import gathering
from keras_selfish.readers.images import is_image_name, layout_of
from keras_selfish.readers.pictures import Pictures
from keras_selfish.readers.preparation import Preparation
from keras_selfish.readers.tf_data import drain, has_labels, is_tf_dataset
from keras_selfish.readers.votes import joining
from keras_selfish.readers.votes.ballots import Ballots

_ROW = "row {}".format


def from_arrays(
    x: Any,
    y: Any,
    gold: Any,
    ids: Any = None,
    groups: Any = None,
    scale: bool = True,
    like: Preparation | None = None,
    probabilities: Any = None,
    gold_label: Any = None,
    task: str = "auto",
    votes: Ballots | None = None,
) -> Dataset[Labels]:
    """The caller's arrays are neither copied nor changed. `scale=False` keeps the values and shape of x.

    With `like`, these are new rows for a fitted run, and need no labels. The result is for `features.with_features`.
    """
    x, y = foreign.with_labels_apart(x, y)
    gold, gold_label, probabilities = map(foreign.as_frame, (gold, gold_label, probabilities))
    if votes and x is None and probabilities is None:
        x, y, gold_label, ids, votes = joining.alone(votes, y, gold_label, ids)
    index = next((one for one in map(frames.index_of, (x, y, probabilities)) if one is not None), None)
    if index is not None:
        frames.warn_if_reordered(index, y=y, gold=gold, gold_label=gold_label, ids=ids, groups=groups)
    indexed = index is not None and ids is None
    ids = frames.ids_of(index) if indexed else ids
    gold = frames.gold_by_index(gold, index)
    scores = None if probabilities is None else pred_probs.from_object(probabilities, x, index, ids)
    if is_tf_dataset(x):
        y = None if y is None else kinds.label_array(y, task)
        mask = None if gold is None else _as_array(gold, "gold")
        rows = len(y) if y is not None and y.ndim else mask.size if mask is not None and mask.dtype == bool else None
        x, own_y = drain(x, rows, with_labels=y is None and (not (like or votes) or has_labels(x)))
        y = own_y if y is None else y
    if y is None and not (like or votes):
        raise InputError("y is None; that needs votes, or x to be a tf.data.Dataset of (x, y) pairs")
    headers = [str(header) for header in getattr(y, "columns", ())]
    task = kinds.KINDS[like.kind].flag if like else task
    pictures = foreign.picture_cells(x)
    y, problems, content = (
        None if y is None else kinds.label_array(y, task),
        Problems(),
        None if pictures else _content_of(x, like),
    )
    if pictures:
        x = pictures_of(pictures, _ROW, like)
    elif content:
        x = features.no_features(len(content.identity))
    elif x is None and scores is not None and scores.values.ndim > 0:
        x = features.no_features(len(scores.values))
    elif x is None and votes:
        x = features.no_features(len(y) if ids is None else len(ids))
    else:
        x = _as_array(x, "x")
        check_numeric("x", x.shape, x.dtype)
    if y is not None:
        checks.check_length("y", len(y) if y.ndim else 0, len(x))
    gold = gold_mask(gold, len(x), "gold")
    cells = [] if y is None or y.ndim > 2 else kinds.label_cells(y, "y", task)
    pairs: list[str] = []
    if gold_label is not None:
        if (y is None and not votes) or (y is not None and y.ndim > 2):
            raise InputError("gold_label is for class labels, numbers or tags. Mark other checked rows in gold.")
        checked = kinds.label_array(gold_label, task)
        checks.check_length("gold_label", len(checked) if checked.ndim else 0, len(x))
        pairs = kinds.paired_cells(checked, "gold_label", cells or (list(votes.cells) if votes else []), task)
        gold = gold | np.array([bool(text) for text in pairs])
    names = row_texts(np.arange(len(x)) if ids is None else ids, len(x), "ids")
    objects = [""] * len(x) if groups is None else row_texts(groups, len(x), "groups")
    checks.check_ids(names, _ROW, problems)
    checks.check_objects(objects, gold, _ROW, problems)
    inputs = features.scaled_input(x, scale, like, "x", problems) if 0 not in x.shape else x
    given: Any = None
    poll = None
    if votes:
        table = joining.as_table(names, gold, cells, pairs)
        texts = content.whole(TEXT).tolist() if content and TEXT in content.columns else []
        given, poll = joining.join(votes, table, texts, problems, task, like, y)
    elif y is not None and y.ndim > 2:
        check_numeric("y", y.shape, y.dtype)
        given = mask_labels(y, inputs.shape if scale and not like else None, "y", problems)
    elif y is not None:
        given = kinds.read_labels(cells, pairs, gold, _ROW, problems, task, like, array=y, headers=headers)
    problems.raise_if_any()
    data = Dataset(np.array(names), inputs, given, gold, checks.number_objects(objects), content=content)
    data = dataclasses.replace(data, decoding={frames.IDS_FROM_INDEX: True}) if indexed else data
    data = with_pred_probs(joining.with_poll(data, poll), scores, given if cells or votes else None, like)
    return like.labelled(data, "y") if like else data


def with_pred_probs(
    data: Dataset, scores: pred_probs.Scores | None, classes: Labels | None, like: Preparation | None
) -> Dataset:
    if scores is None:
        return data
    labels = classes or (kinds.KINDS[like.kind].absent(len(data), like.scheme) if like else data.labels)
    if "classes" not in (scheme := labels.scheme(data.gold)):
        return dataclasses.replace(data, pred_probs=labels.predictions(scores.values, scores.headers, scores.name))
    names, given = scheme["classes"], labels.strata()
    values, order = pred_probs.probabilities(
        scores, names, given, like.decoding.get(pred_probs.ORDER) if like else None
    )
    return dataclasses.replace(
        data, pred_probs=values, decoding=data.decoding | ({pred_probs.ORDER: order} if order else {})
    )


def pictures_of(cells: Sequence[Any], where: Callable[[int], str], like: Preparation | None, side: int = 0) -> Pictures:
    layout = layout_of(like.raw_shape, like.raw_dtype, "x") if like and like.form == "arrays" else None
    return Pictures(cells, where, side, layout)


def _content_of(x: Any, like: Preparation | None) -> Content | None:
    """None for an array, which the model reads as it is."""
    if sparse.is_sparse(x):
        return Content.of_sparse(sparse.tidy(x, "x"))
    if gathering.is_frame(x):
        if not len(x) or (content := gathering.of_frame(x)) is None:
            raise InputError(f"x must have rows, and a column of features; its shape is {x.shape}")
        return content
    if (texts := _texts_in(x)) is not None:
        if all(map(is_image_name, texts[:20])):
            raise InputError(
                "x holds the names of image files. Pass their pixels, or give the command a table of them."
            )
        return gathering.of_texts(texts)
    if like and like.form in ("columns", "sparse") and x is not None and (x := _as_array(x, "x")).ndim == 2:
        from pandas import DataFrame
        from scipy.sparse import csr_array

        names = [plan["name"] for plan in like.decoding[INPUTS].get("columns", ())]
        if len(names) == x.shape[1] or (like.form == "sparse" and x.dtype.kind in "buif"):
            return _content_of(DataFrame(x, columns=names) if names else csr_array(x.astype(np.float32)), like)
    return None


def _texts_in(x: Any) -> list[str] | None:
    if frames.index_of(x) is not None:
        x = x.astype(object).where(x.notna(), None).tolist()
    elif hasattr(x, "numpy") and getattr(x.dtype, "name", "") == "string":  # a tensor
        x = x.numpy()
    if isinstance(x, np.ndarray) and x.dtype.kind in "OUST" and x.ndim and x.size == len(x):
        x = x.ravel().tolist()
    if not isinstance(x, list | tuple) or not any(isinstance(one, str | bytes) for one in x):
        return None
    return list(map(value_text, x))


def mask_labels(y: Rows, x_shape: tuple[int, ...] | None, name: str, problems: Problems) -> MaskLabels:
    shape = tuple(y.shape[1:])
    if len(shape) > 3 or (x_shape is not None and (len(x_shape) != 4 or x_shape[1:3] != shape[:2])):
        raise InputError(
            f"{name} has shape {y.shape}; image-like labels must be (N, H, W[, C]), with the height and width of x"
        )
    finite_range(y, name, problems)
    return MaskLabels(ScaledRows(y, Scaling((*shape, 1)[:3])), shape)


def gold_mask(gold: Any, rows: int, name: str) -> np.ndarray:
    """From None, a mask of booleans or of 0 and 1, or row indices."""
    mask = np.zeros(rows, bool)
    values = np.empty(0) if gold is None else _as_array(list(gold) if isinstance(gold, set) else gold, name)
    if values.ndim == 0 or values.size != len(values):
        raise InputError(f"{name} must be a boolean mask or a list of row indices; its shape is {values.shape}")
    values = values.ravel()
    if len(values) and (values.dtype.kind not in "uif" or (len(values) == rows and np.isin(values, (0, 1)).all())):
        checks.check_length(name, len(values), rows)
        try:
            return np.array([parse_flag(value_text(value)) for value in values], bool)
        except ValueError as error:
            raise InputError(f"{name} holds a value that {error}") from None
    if len(values) > 2 and np.isin(values, (0, 1)).all():
        checks.check_length(name, len(values), rows)
    if len(wrong := values[~((values >= 0) & (values < rows) & (values == np.floor(values)))]):
        raise InputError(f"{name} must be a boolean mask, or row indices from 0 to {rows - 1}; it holds {wrong[0]}")
    mask[values.astype(np.int64)] = True
    return mask


def row_texts(values: Any, rows: int, name: str) -> list[str]:
    values = _as_array(values, name, object if isinstance(values, list | tuple) else None)
    if values.ndim == 0 or values.size != len(values):
        raise InputError(f"{name} must hold one value for each row; its shape is {values.shape}")
    checks.check_length(name, len(values), rows)
    return [value_text(value) for value in values.ravel()]


def _as_array(values: Any, name: str, dtype: Any = None) -> np.ndarray:
    if hasattr(values, "toarray"):
        raise InputError(f"{name} is a sparse matrix; pass {name}.toarray()")
    try:
        return np.asarray(values, dtype)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} must be an array with rows of one shape ({error})") from error
