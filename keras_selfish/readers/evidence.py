"""What a model may assume of a Dataset's features: their nature, their source, and which rows have none."""

import re
from collections import Counter

import numpy as np

from keras_selfish.data.dataset import INPUTS, Dataset
from keras_selfish.data.scaling import blocks_of, scaling_of, unscaled
from keras_selfish.readers.columns import encoding

EMBEDDING_WIDTH = 128  # from which on a series of numbers is taken for an embedding, or for pixels
_SHARE_BESIDE = 0.25  # of an embedding's variance, that all columns beside it have together


def is_table(data: Dataset) -> bool:
    """Whether the features are a table's columns, which only hint at a label, and not content that shows it.

    Content is text, pictures and embeddings. Neither the order nor the scale of the columns plays a part.
    """
    inputs = data.decoding.get(INPUTS, {})
    if "columns" not in inputs:
        narrow = len(data.x.shape) == 2 and inputs.get("width", data.x.shape[1]) < EMBEDDING_WIDTH
        return narrow and inputs.get("form") not in ("photos", "pred_probs", "votes")
    plans = inputs["columns"]
    if all(plan["kind"] == "text" for plan in plans) or any(plan.get("main") for plan in plans):
        return False
    series = Counter(re.sub(r"\d+", "", plan["name"]) for plan in plans if plan["kind"] == "number")
    return max(series.values(), default=0) < max(EMBEDDING_WIDTH, len(plans) / 2)


def lacks_features(data: Dataset) -> bool:
    """Whether the rows have nothing but their votes."""
    return bool(data.decoding.get(INPUTS, {}).get("form") == "votes")


def source_columns(data: Dataset) -> np.ndarray:
    """(D,) the number of the column that each feature was made from. A category, a date or a text gives several."""
    plans = data.decoding.get(INPUTS, {}).get("columns")
    if not plans:
        return np.arange(data.x.shape[1])
    widths = {number: encoding.width_of(plan) for number, plan in enumerate(plans) if plan["kind"] != "text"}
    texts = [number for number in range(len(plans)) if number not in widths]
    embedded = (data.x.shape[1] - sum(widths.values())) // max(1, len(texts))
    for number in texts:
        scales = data.encoder.get(f"ngrams-{number}/scales")
        widths[number] = embedded if scales is None else len(scales)
    return np.repeat(list(widths), list(widths.values()))


def content_units(data: Dataset) -> np.ndarray:
    """(D,) factors that undo the standardising of an embedding in `x`, and keep any columns beside it small."""
    units = np.broadcast_to(scaling_of(data.x).unit, data.x.shape[1:]).astype(float)
    plans = data.decoding.get(INPUTS, {}).get("columns")
    if not plans:
        return units
    names = [re.sub(r"\d+", "", plan["name"]) for plan in plans]
    series = Counter(names).most_common(1)[0][0]
    embedded = np.array([plan["kind"] == "text" for plan in plans])
    embedded = (embedded if embedded.any() else np.array(names) == series)[source_columns(data)]
    units[~embedded] = np.sqrt(_SHARE_BESIDE * np.square(units[embedded]).sum() / max(4, (~embedded).sum()))
    return units


def empty_rows(data: Dataset) -> np.ndarray:
    """(N,) which rows show nothing: every cell missing or blank, a picture of one colour, or an embedding of zeros."""
    inputs, content = data.decoding.get(INPUTS, {}), data.content
    if content and "columns" in inputs:
        empty = encoding.Columns(content, "x", str).empty_rows(inputs["columns"])
        if all(plan["kind"] == "text" for plan in inputs["columns"]):  # with no known word
            empty |= np.concatenate([~block.any(axis=1) for block in blocks_of(unscaled(data.x))])
        return empty
    if is_table(data):  # zeros are measurements too
        return np.zeros(len(data), bool)
    if content and content.sparse is not None:
        return np.asarray(np.diff(content.sparse.indptr) == 0)
    rows = data.x if content is None or content.pictures is None else content.pictures
    if len(rows.shape) == 2:
        return np.concatenate([(block == block[:, :1]).all(axis=1) for block in blocks_of(unscaled(rows))])
    pixels = (block.reshape(len(block), -1, block.shape[-1] if block.ndim > 3 else 1) for block in blocks_of(rows))
    return np.concatenate([(block == block[:, :1]).all(axis=(1, 2)) for block in pixels])
