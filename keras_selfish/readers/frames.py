"""What the index of a pandas object says about ids and gold."""

import dataclasses
import sys
from typing import Any

import numpy as np

from keras_selfish import console
from keras_selfish.data.dataset import Dataset
from keras_selfish.data.problems import some
from keras_selfish.data.tables.cells import value_text
from keras_selfish.errors import InputError

IDS_FROM_INDEX = "ids_from_index"  # in `Dataset.decoding`


def index_of(value: Any) -> Any:
    """None unless it is a DataFrame or a Series."""
    pandas = sys.modules.get("pandas")
    return value.index if pandas and isinstance(value, pandas.DataFrame | pandas.Series) else None


def ids_of(index: Any) -> list[str] | None:
    ids = ["/".join(map(value_text, one)) if isinstance(one, tuple) else value_text(one) for one in index]
    if len(set(ids)) == len(ids) and all(ids):
        return ids
    console.warn("The index has repeated or missing entries, so the rows are numbered from 0 instead.")
    return None


def numbered_as(data: Dataset, earlier: Dataset | None) -> Dataset:
    """A run that began by numbering its rows, as all of format 1 did, goes on so whatever the index."""
    numbers = np.arange(len(data)).astype(str)
    if earlier is None or IDS_FROM_INDEX in earlier.decoding or IDS_FROM_INDEX not in data.decoding:
        return data
    if not np.array_equal(earlier.ids, numbers[: len(earlier)]):
        return data
    decoding = {key: value for key, value in data.decoding.items() if key != IDS_FROM_INDEX}
    return dataclasses.replace(data, ids=numbers, decoding=decoding)


def warn_if_reordered(index: Any, **others: Any) -> None:
    for name, other in others.items():
        theirs = index_of(other)
        if theirs is not None and len(theirs) == len(index) and not theirs.equals(index) and theirs.isin(index).all():
            console.warn(
                f"{name} has the index of x in another order. Rows are matched by position; "
                f"to match them by index, pass {name}.loc[x.index]."
            )


def gold_by_index(gold: Any, index: Any) -> Any:
    """A mask if `gold` holds entries of `index`, which may be None; else `gold` as it is."""
    pandas = sys.modules.get("pandas")
    if gold is None or pandas is None:
        return gold
    is_index = isinstance(gold, pandas.Index)
    if index is None:
        if is_index:
            console.warn("gold is a pandas index, but x and y have none, so its entries are taken as row numbers.")
        return gold
    if not is_index and (not hasattr(gold, "__len__") or np.ndim(np.array(list(gold), object)) != 1):
        return gold
    entries = gold if is_index else pandas.Index(list(gold))
    known, mask = entries.isin(index), index.isin(entries)
    if is_index or (entries.dtype.kind not in "buif" and len(entries) != len(index) and entries.dtype != "boolean"):
        if not known.all():
            raise InputError(f"gold has entries that the index of x lacks: {some(entries[~known])}")
        if mask.sum() > entries.nunique():
            raise InputError("gold has entries that the index of x repeats; pass gold as a boolean mask")
        return mask
    if entries.dtype.kind not in "ui" or not known.all() or (len(entries) == len(index) and entries.max() <= 1):
        return gold
    if entries.min() < 0 or entries.max() >= len(index):
        return gold_by_index(entries, index)
    if not mask[entries.to_numpy()].all():
        console.warn(
            "The numbers in gold are taken as row numbers, but they are also entries of the index, of other rows. "
            "If you mean those, pass a boolean mask, or x.index[mask] itself."
        )
    return gold
