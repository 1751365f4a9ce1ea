"""The kinds of label that there are, and which of them a column or an array holds."""

import dataclasses
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from keras_selfish import console
from keras_selfish.data.problems import Problems, quoted, some
from keras_selfish.data.tables.cells import cell_text, is_missing, is_number
from keras_selfish.errors import InputError
from keras_selfish.labels import class_names
from keras_selfish.labels.base import Labels, Scheme
from keras_selfish.labels.classes import ClassLabels
from keras_selfish.labels.masks import MaskLabels
from keras_selfish.labels.numbers import UNIT_SIGN, NumberLabels, numbers_in
from keras_selfish.labels.sources import SourceLabels
from keras_selfish.labels.tags import NO_TAGS, TagLabels, is_list, split_tags
from keras_selfish.labels.values import Where

CellLabels = ClassLabels | NumberLabels | TagLabels
_IN_CELLS: tuple[type[CellLabels], ...] = (ClassLabels, NumberLabels, TagLabels)
_KINDS: tuple[type[Labels], ...] = (*_IN_CELLS, SourceLabels, MaskLabels)
KINDS = {labels.kind: labels for labels in _KINDS}
_BY_TASK = {labels.flag: labels for labels in _IN_CELLS}
_FEW_VALUES = 20  # up to which numbers with a fraction may be grades
_STRAY_SHARE = 0.01  # of rows with several tags, below which they may be slips in a column of classes


class Learnt(Protocol):
    """What a fitted run remembers of its labels."""

    @property
    def kind(self) -> str: ...

    @property
    def scheme(self) -> Scheme: ...


def kind_of(cells: Sequence[str], task: str = "auto") -> type[CellLabels]:
    """Classes, unless the cells are lists, join labels with `|`, or are many numbers with a fraction or a unit."""
    if task != "auto":
        return _BY_TASK[task]
    counts = Counter(cell for cell in cells if not is_missing(cell))
    if _are_lists(counts) or _join_tags(counts):
        return TagLabels
    numbers = _numbers_among(counts)
    measured = any(value % 1 or UNIT_SIGN.search(cell) for cell, value in numbers.items())
    return NumberLabels if measured and len(set(numbers.values())) > _FEW_VALUES else ClassLabels


def read_labels(
    cells: Sequence[str],
    checked: Sequence[str],
    gold: np.ndarray,
    where: Where,
    problems: Problems,
    task: str = "auto",
    like: Learnt | None = None,
    decimal_comma: bool = False,
    array: np.ndarray | None = None,
    headers: Sequence[str] = (),
) -> CellLabels:
    """The labels in `cells`. `checked` holds those that a person gave, and is empty elsewhere.

    With `like`, these are new rows for that run. `array` is what the cells were made from, and `headers` its columns.
    """
    if like and KINDS[like.kind] not in _IN_CELLS:
        raise InputError(f"The new rows have a label each, but the run learnt {KINDS[like.kind].description}")
    checked = checked or [""] * len(cells)
    kind = kind_of(cells if any(cells) else checked, KINDS[like.kind].flag if like else task)
    if task == "auto" and not like and array is not None and any(isinstance(one, list | tuple) for one in array[:100]):
        kind = TagLabels if any(len(split_tags(cell)) > 1 for cell in set(cells)) else kind  # never a range
    if task == "auto" and not like:
        _tell_choice(kind, cells, where, problems)
    if like:
        cells = [new or old for old, new in zip(cells, checked, strict=True)]
        checked, gold = [""] * len(cells), np.zeros(len(cells), bool)
    labels: CellLabels
    if kind is NumberLabels:
        labels = NumberLabels.read(cells, checked, gold, where, problems, decimal_comma)
    elif kind is TagLabels:
        labels = TagLabels.read(cells, checked, gold, where, problems, like.scheme if like else None, headers)
    else:
        if like:
            labels = class_names.encode_as(like.scheme["classes"], cells, where, problems)
        else:
            labels = class_names.encode_pairs(cells, checked, gold, where, problems)
        return labels if array is None else dataclasses.replace(labels, values=class_names.values_in(array, labels))
    return labels if array is None else labels.like_array(array)


def checked_cells(checked: Sequence[str], cells: Sequence[str], task: str = "auto") -> list[str]:
    """The cells of `gold_label`, empty in the rows that nobody checked."""
    if kind_of(cells if any(cells) else checked, task) is ClassLabels:
        return class_names.checked_texts(checked, cells)
    return ["" if is_missing(cell.strip()) and cell != "none" else cell for cell in checked]


def paired_cells(checked: np.ndarray, name: str, cells: Sequence[str], task: str = "auto") -> list[str]:
    """The same from an array. A few checked rows may not show their kind, so it is that of `cells`."""
    task = kind_of(cells, task).flag if any(cells) else task
    return checked_cells(label_cells(checked, name, task), cells, task)


def label_array(y: Any, task: str = "auto") -> np.ndarray:
    """Whatever the caller has, as an array. Rows that are collections of tags stay objects."""
    y = y.toarray() if hasattr(y, "toarray") else y.tolist() if np.ma.is_masked(y) and y.ndim == 1 else y
    if not isinstance(y, list | tuple):
        return np.asarray(y)
    with suppress(ValueError):
        array = np.asarray(y)
        column = array.shape[1:] == (1,) and task != TagLabels.flag
        if array.ndim != 2 or column or (array.shape[1] > 1 and _are_flags(array)):
            # NumPy would turn a NaN among text into the word "nan".
            mixed = array.dtype.kind == "U" and not all(isinstance(value, str) for value in y)
            return np.array(y, object) if mixed else array
    return np.fromiter(y, object, len(y))


def label_cells(y: np.ndarray, name: str, task: str = "auto") -> list[str]:
    """Each row's label as the text of a cell: a JSON list for tags, and empty where there is none."""
    if y.dtype == object and y.ndim == 1:
        return [cell_text(sorted(value, key=str) if isinstance(value, set | frozenset) else value) for value in y]
    if y.ndim == 2 and y.shape[1] > 1 and y.dtype.kind in "buif" and task in ("auto", TagLabels.flag):
        blank = ((y != y) | (y == -1)).all(axis=1)
        if np.isin(y[~blank], (0, 1)).all() and (task != "auto" or ((y == 1).sum(axis=1) > 1).any()):
            rows = zip((y == 1).astype(np.int8), blank, strict=True)
            return ["" if none else str(row.tolist()) for row, none in rows]
    if task == NumberLabels.flag and y.size != len(y):
        raise InputError(
            f"{name} must hold one number for each row; its shape is {y.shape}. Repair one column at a time."
        )
    return class_names.label_texts(y, name)


def _are_flags(array: np.ndarray) -> bool:
    return array.dtype.kind == "f" or bool(np.isin(array, (-1, 0, 1)).all())


def _are_lists(counts: Counter[str]) -> bool:
    """Lists of one each are classes, and so are ranges such as `[0, 5]` and `[5, 10]`."""
    lists = []
    for cell in filter(is_list, counts):
        with suppress(InputError):
            lists.append(split_tags(cell))
    if all(len(tags) == 2 and all(map(is_number, tags)) for tags in lists):
        ranges = sorted((float(low), float(high)) for low, high in lists)
        return not all(low < high <= later for (low, high), (later, _) in pairwise(ranges))
    return any(len(tags) != 1 for tags in lists)


def _join_tags(counts: Counter[str]) -> bool:
    """`cat|dog` does if `cat` and `dog` also stand alone."""
    joined = [cell for cell in counts if "|" in cell]
    if not any(len(tags := split_tags(cell)) > 1 and counts.keys() >= set(tags) for cell in joined):
        return False
    return sum(counts[cell] for cell in joined) > max(1, _STRAY_SHARE * counts.total())


def _numbers_among(counts: Counter[str]) -> dict[str, float]:
    """Empty unless most cells are numbers. `007` is a code."""
    numbers = numbers_in(cell for cell in counts if len(cell) < 40 and not re.match(r"0[0-9]", cell))
    return numbers if sum(counts[cell] for cell in numbers) > counts.total() / 2 else {}


def _tell_choice(kind: type[CellLabels], cells: Sequence[str], where: Where, problems: Problems) -> None:
    counts = Counter(cell for cell in cells if not is_missing(cell))
    console.say(f"The labels are read as {kind.description} ({class_names.task_option(kind.flag)}).")
    lists = {cell for cell in counts if is_list(cell)}
    if kind is TagLabels and lists - {NO_TAGS} and len(lists) < len(counts):
        listed = max(lists, key=lambda cell: (len(cell), cell))
        plain = next(cell for cell in counts if cell not in lists)
        problems.add(
            f"{where(cells.index(listed))}: {quoted(listed)} is a list of tags, but {quoted(plain)} in "
            f"{where(cells.index(plain))} is not. Write all alike, or give {class_names.task_option(TagLabels.flag)}."
        )
    if kind is not ClassLabels:
        return
    if _look_measured(counts):
        console.warn(
            f"The labels, such as {some(list(counts)[:3])}, are taken as {len(counts):,} classes. If they are "
            f"measurements or ratings, give {class_names.task_option(NumberLabels.flag)}."
        )
    elif joined := [cell for cell in counts if "|" in cell]:
        option = class_names.task_option(TagLabels.flag)
        console.warn(f"Labels such as {quoted(joined[0])} are each taken as one class. For tags, give {option}.")


def _look_measured(counts: Counter[str]) -> bool:
    """Class numbers are whole, leave few gaps, and have rows of about one order of magnitude."""
    numbers = _numbers_among(counts)
    values, sizes = list(numbers.values()), [counts[cell] for cell in numbers]
    if len(values) <= _FEW_VALUES:
        return len(values) > 2 and any(value % 1 for value in values)
    return max(values) - min(values) > 1.2 * len(values) or max(sizes) > 10 * min(sizes) or float(np.median(sizes)) < 3
