"""The class probabilities that the user's own model gave, from any framework."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from keras_selfish import console
from keras_selfish.data.problems import quoted, some
from keras_selfish.data.tables import Table, read_table
from keras_selfish.data.tables.cells import column_name, is_number, name_finder, value_text, without_zeros
from keras_selfish.errors import InputError
from keras_selfish.readers import class_order, streams
from keras_selfish.readers.columns.gathering import ROLES, is_frame

ORDER = "pred_probs_order"  # in `Dataset.decoding`
_ROUNDING = 0.02


@dataclass(frozen=True)
class Scores:
    """As they came."""

    name: str
    values: np.ndarray
    headers: Sequence[str] = ()
    rows_by_index: Sequence[int] | None = None  # the order of the rows, if an index that may only count is meant


def from_object(value: Any, x: Any = None, index: Any = None, ids: Any = None) -> Scores:
    """A DataFrame's rows are matched to those of `x` by an `id` column, or else by `index` or `ids`."""
    headers: list[str] = []
    rows, guess = None, None
    if is_frame(value):
        rows, is_sure = _rows_of_frame(value, x, index, ids)
        rows, guess = (rows, None) if is_sure else (None, rows)
        named = [column_name(str(name)) not in ROLES for name in value.columns]
        value = value.loc[:, named] if any(named) else value
        value = value.select_dtypes(["number", "bool"]) if len(value.select_dtypes("number").columns) else value
        headers = list(map(value_text, value.columns))
    try:
        value = value.detach().cpu().float() if hasattr(value, "detach") else value  # PyTorch
        values = np.asarray(value, np.float32)
    except (TypeError, ValueError) as error:
        raise InputError(f"pred_probs must hold a number for each row and class ({error})") from None
    return Scores("pred_probs", values if rows is None else values[rows], headers, guess)


def _rows_of_frame(frame: Any, x: Any, index: Any, ids: Any) -> tuple[list[int] | None, bool]:
    """Each row's place in the frame, and whether it was surely meant so: an index of 0, 1, 2 may only count."""
    candidates = [_id_column(x), None if ids is None else _texts(ids), None if index is None else _texts(index)]
    wanted = [one for one in candidates if one is not None and len(set(one)) == len(one)]
    if (own := _id_column(frame)) is not None:
        known = set(own)
        if not wanted and known != set(map(str, range(len(own)))):
            return None, True
        wanted = wanted or [list(map(str, range(len(own))))]
        return _rows_by_id("pred_probs", own, max(wanted, key=lambda one: len(known.intersection(one)))), True
    own = _texts(frame.index)
    fitting = [one for one in wanted[::-1] if len(set(own)) == len(own) and set(own).issuperset(one)]
    if not fitting or fitting[0] == own:
        return None, True
    return _rows_by_id("pred_probs", own, fitting[0]), len(own) > len(fitting[0]) or own != _texts(range(len(own)))


def _id_column(frame: Any) -> list[str] | None:
    names = [name for name in frame.columns if column_name(str(name)) == "id"] if is_frame(frame) else []
    return _texts(frame[names[0]]) if names else None


def _texts(values: Any) -> list[str]:
    return ["/".join(map(value_text, one)) if isinstance(one, tuple) else value_text(one) for one in values]


def _rows_by_id(name: str, own: Sequence[str], wanted: Sequence[str]) -> list[int]:
    find = name_finder(own, without_zeros)
    if missing := [id_ for id_ in wanted if find(id_) is None]:
        raise InputError(f"{name} has no row for the ids {some(missing)}")
    if len(set(own)) < len(own):
        raise InputError(f"{name} has several rows for one id; keep one for each")
    return [find(id_) or 0 for id_ in wanted]


def from_file(path: Path, ids: Sequence[str], keep: np.ndarray, encoding: str) -> Scores:
    """For the rows that `keep` marks among `ids`. A table with an `id` column may have them in any order."""
    if path.suffix.lower() in (".npy", ".npz"):
        stream = streams.open_npy(path) if path.suffix.lower() == ".npy" else streams.open_npz(path, "pred_probs")
        if stream.dtype.kind not in "buif":
            raise InputError(f"{stream.name} must hold numbers; its type is {stream.dtype}")
        scores = Scores(stream.name, stream.whole())
    else:
        table = read_table(path, encoding=encoding, every_column=True)
        key = _key_of(table, ids)
        names = [name for name in table.columns if name not in (*ROLES, key) and table.headers[name]]
        names = [name for name in names if any(is_number(cell.replace(",", ".")) for cell in table[name][:100])]
        if not names:
            raise InputError(
                f"{path} needs a column for each class or tag, under its name; for numbers, one column named prediction"
            )
        names.sort(key=table.places.__getitem__)
        scores = Scores(
            str(path), np.column_stack([table.numbers(n) for n in names]), [table.headers[n] for n in names]
        )
        for row, column in np.argwhere(np.isnan(scores.values))[:1].tolist():
            raise InputError(f"{table.where(row)}: the column {quoted(scores.headers[column])} has no number")
        if key:
            rows = _rows_by_id(
                str(path),
                [cell.replace("\\", "/") if key != "id" else cell for cell in table[key]],
                np.array(ids)[keep].tolist(),
            )
            only_counts = key != "id" and len(rows) == len(table) and list(ids) == _texts(range(len(table)))
            if only_counts and rows != sorted(rows):
                return Scores(scores.name, scores.values, scores.headers, rows)
            return Scores(scores.name, scores.values[rows], scores.headers)
    if len(scores.values) != len(ids):
        raise InputError(f"{scores.name} has {len(scores.values):,} rows, but the data has {len(ids):,}")
    return Scores(scores.name, scores.values[keep], scores.headers)


def _key_of(table: Table, ids: Sequence[str]) -> str:
    """The column that holds the rows' ids: `id`, or one of any other name that has them all."""
    if "id" in table:
        return "id"
    wanted = set(ids)
    return next(
        (
            name
            for name in table.columns
            if wanted.issubset(cell.replace("\\", "/") for cell in table[name]) and len(wanted) > 2
        ),
        "",
    )


def probabilities(
    scores: Scores, classes: list[str], given: np.ndarray, earlier: list[int] | None = None
) -> tuple[np.ndarray, list[int] | None]:
    """(N, classes) float32 in the order of `classes`, whose rows sum to 1.

    Also each class's column, where only the labels showed it. New rows get that as `earlier`.
    """
    name, values = scores.name, scores.values.astype(np.float32)
    if values.ndim not in (1, 2) or len(values) != len(given):
        raise InputError(f"{name} must have the shape ({len(given)}, {len(classes)}); it has {values.shape}")
    values, headers = values.reshape(len(values), -1), scores.headers
    if named := class_order.by_name(headers, classes):
        # Other columns may be classes that no row has, or may be no probabilities at all.
        whole = np.allclose(values.sum(axis=1), 1, _ROUNDING)
        values, named = (values, named) if whole else (values[:, named], list(range(len(classes))))
    if len(bad := np.flatnonzero(~(values < np.inf).all(axis=1) | ~(values > -np.inf).any(axis=1))):
        raise InputError(f"{name} holds NaN or infinity in rows {some(bad)} (counted from 0)")
    if values.shape[1] == 1 and len(classes) == 2:
        within = values.min() >= 0 and values.max() <= 1
        values = np.hstack([1 - values if within else np.zeros_like(values), values])
        own = [
            one
            for one in classes
            if headers and re.search(rf"(^|[\W_]){re.escape(one)}\W*$", headers[0], re.IGNORECASE)
        ]
        named = None if not own or headers[0] == "0" else [1, 0] if max(own, key=len) == classes[0] else [0, 1]
        headers = ()
    orders = [named] if named else _unnamed_orders(name, headers, values.shape[1], classes, given)
    values = _normalised(values, name)
    if earlier and not named and max(earlier) < values.shape[1]:
        orders = [earlier]
    if scores.rows_by_index is not None:
        values = _in_the_fitting_order(values, scores.rows_by_index, given, orders[0])
    order = class_order.best_order(values, given, orders)
    if order != orders[0] and (named or earlier):
        console.warn(
            f"The labels would fit {name} much better if its columns were in another order. Check its headers."
        )
        order = orders[0]
    elif order != orders[0]:
        console.warn(
            f"The columns of {name} plainly fit another order of the classes than the sorted one, so they are read "
            f"as {some([classes[index] for index in np.argsort(order)], 12)}. Name them by headers to be sure."
        )
    chosen = values[:, order] + np.float32(1e-12)
    return chosen / chosen.sum(axis=1, keepdims=True), None if order == orders[0] else order


def _unnamed_orders(
    name: str, headers: Sequence[str], width: int, classes: list[str], given: np.ndarray
) -> list[list[int]]:
    counted = [re.sub(r"^\D*|\D*$", "", header) for header in headers]
    if counted not in ([], list(map(str, range(width))), list(map(str, range(1, width + 1)))):
        raise InputError(f"The columns of {name}, {some(headers)}, must name the classes {some(classes)}")
    if orders := class_order.usual_orders(classes, width, given):
        return orders
    raise InputError(f"{name} has {width:,} columns, but there are {len(classes):,} classes: {some(classes)}")


def _in_the_fitting_order(values: np.ndarray, rows: Sequence[int], given: np.ndarray, order: list[int]) -> np.ndarray:
    labelled = np.flatnonzero(given >= 0)
    columns = np.take(order, given[labelled])
    by_index = values[np.take(rows, labelled), columns].sum() > values[labelled, columns].sum()
    how = "by that index, which the labels fit better" if by_index else "by position"
    console.warn(f"The index of pred_probs has the numbers of the rows in another order. They are matched {how}.")
    return values[rows] if by_index else values


def _normalised(values: np.ndarray, name: str) -> np.ndarray:
    sums = values.sum(axis=1, keepdims=True)
    if values.min() >= 0 and (values.max() <= 1 + 1e-5 or np.allclose(sums, 100, _ROUNDING)):
        if not np.allclose(sums, 1, _ROUNDING) and values.max() <= 1 + 1e-5:
            console.warn(f"The rows of {name} do not sum to 1, so each is divided by its sum.")
        return values / np.maximum(sums, 1e-30)
    if values.min() >= 0 and (values % 1 == 0).all():
        console.warn(f"{name} holds whole numbers, which are taken as votes for each class.")
        return (values + 0.5) / (sums + 0.5 * values.shape[1])
    if values.max() > 1e-5 or not np.allclose(np.exp(values).sum(axis=1), 1, _ROUNDING):
        console.warn(f"{name} has values outside 0 to 1, which are taken as logits.")
    powers = np.exp(values - values.max(axis=1, keepdims=True))
    return powers / powers.sum(axis=1, keepdims=True)
