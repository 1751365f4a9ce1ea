"""The class probabilities that the user's own model gave, from any framework."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from keras_selfish import console
from keras_selfish.data.problems import quoted, some
from keras_selfish.data.tables import read_table
from keras_selfish.data.tables.cells import is_number, name_finder, value_text
from keras_selfish.errors import InputError
from keras_selfish.readers import streams
from keras_selfish.readers.columns.gathering import ROLES, is_frame

_PREFIX = re.compile(r"^(p|prob(a|ability)?|pred(_probs?)?|score|logit|class)[ _:(]+|\)$", re.IGNORECASE)
_ROUNDING = 0.02


@dataclass(frozen=True)
class Scores:
    """As they came."""

    name: str
    values: np.ndarray
    headers: Sequence[str] = ()


def from_object(value: Any) -> Scores:
    headers = list(map(value_text, value.columns)) if is_frame(value) else []
    try:
        value = value.detach().cpu().float() if hasattr(value, "detach") else value  # PyTorch
        return Scores("pred_probs", np.asarray(value, np.float32), headers)
    except (TypeError, ValueError) as error:
        raise InputError(f"pred_probs must hold a number for each row and class ({error})") from None


def from_file(path: Path, ids: Sequence[str], keep: np.ndarray, encoding: str) -> Scores:
    """For the rows that `keep` marks among `ids`. A table with an `id` column may have them in any order."""
    if path.suffix.lower() in (".npy", ".npz"):
        stream = streams.open_npy(path) if path.suffix.lower() == ".npy" else streams.open_npz(path, "pred_probs")
        if stream.dtype.kind not in "buif":
            raise InputError(f"{stream.name} must hold numbers; its type is {stream.dtype}")
        scores = Scores(stream.name, stream.whole())
    else:
        table = read_table(path, encoding=encoding, every_column=True)
        names = [name for name in table.columns if name not in ROLES and table.headers[name]]
        names = [name for name in names if any(is_number(cell.replace(",", ".")) for cell in table[name][:100])]
        if not names:
            raise InputError(f"{path} needs a column for each class, with the class's name as its header")
        names.sort(key=table.places.__getitem__)
        scores = Scores(
            str(path), np.column_stack([table.numbers(n) for n in names]), [table.headers[n] for n in names]
        )
        for row, column in np.argwhere(np.isnan(scores.values))[:1].tolist():
            raise InputError(f"{table.where(row)}: the column {quoted(scores.headers[column])} has no number")
        if "id" in table:
            row_of = {id_: row for row, id_ in enumerate(table["id"])}
            wanted = np.array(ids)[keep].tolist()
            if missing := [id_ for id_ in wanted if id_ not in row_of]:
                raise InputError(f"{path} has no row for the ids {some(missing)}")
            if len(row_of) < len(table):
                raise InputError(f"{path} has several rows for one id; keep one for each")
            return Scores(scores.name, scores.values[[row_of[id_] for id_ in wanted]], scores.headers)
    if len(scores.values) != len(ids):
        raise InputError(f"{scores.name} has {len(scores.values):,} rows, but the data has {len(ids):,}")
    return Scores(scores.name, scores.values[keep], scores.headers)


def probabilities(scores: Scores, classes: list[str], given: np.ndarray) -> np.ndarray:
    """(N, classes) float32, in the order of `classes`. Each row sums to 1."""
    name, values = scores.name, scores.values.astype(np.float32)
    if values.ndim not in (1, 2) or len(values) != len(given):
        raise InputError(f"{name} must have the shape ({len(given)}, {len(classes)}); it has {values.shape}")
    values = values.reshape(len(values), -1)
    if len(bad := np.flatnonzero(~(values < np.inf).all(axis=1) | ~(values > -np.inf).any(axis=1))):
        raise InputError(f"{name} holds NaN or infinity in rows {some(bad)} (counted from 0)")
    if values.shape[1] == 1 and len(classes) == 2:
        within = values.min() >= 0 and values.max() <= 1
        values = np.hstack([1 - values if within else np.zeros_like(values), values])
        places = [1, 0] if _named(scores.headers, classes[:1]) and scores.headers[0] != "0" else [0, 1]
    else:
        places = _places(scores, values.shape[1], classes)
    chosen = _normalised(values, name)[:, places] + np.float32(1e-12)
    chosen /= chosen.sum(axis=1, keepdims=True)
    _warn_if_out_of_order(chosen, given, classes, name)
    return chosen


def _named(headers: Sequence[str], classes: list[str]) -> list[int] | None:
    for spelled in (list(headers), [_PREFIX.sub("", header) for header in headers]):
        find = name_finder(spelled, lambda text: str(float(text)) if is_number(text) else text.casefold())
        if len(places := [place for place in map(find, classes) if place is not None]) == len(classes):
            return places
    return None


def _places(scores: Scores, width: int, classes: list[str]) -> list[int]:
    if places := _named(scores.headers, classes):
        return places
    counted = [re.sub(r"^\D*", "", header) for header in scores.headers]
    if counted not in ([], list(map(str, range(width))), list(map(str, range(1, width + 1)))):
        raise InputError(f"The columns of {scores.name}, {some(scores.headers)}, must name the classes {some(classes)}")
    if width == len(classes):
        return list(range(width))
    if all(name.isdecimal() and int(name) < width for name in classes):  # no row has some of the model's classes
        return list(map(int, classes))
    raise InputError(f"{scores.name} has {width:,} columns, but there are {len(classes):,} classes: {some(classes)}")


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


def _warn_if_out_of_order(values: np.ndarray, given: np.ndarray, classes: list[str], name: str) -> None:
    from scipy.optimize import linear_sum_assignment

    labelled = given >= 0
    if labelled.sum() < 10 * len(classes) or len(classes) > 2000:
        return
    counts = np.zeros((len(classes), len(classes)))
    np.add.at(counts, (given[labelled], values.argmax(axis=1)[labelled]), 1 / labelled.sum())
    best = counts[linear_sum_assignment(counts, maximize=True)].sum()
    if best > counts.trace() + 0.1 + 2 / np.sqrt(labelled.sum()):
        console.warn(
            f"{name} agrees with {counts.trace():.0%} of the labels, and would with {best:.0%} if its columns were in "
            f"another order. They are read as {some(classes, 10)}."
        )
