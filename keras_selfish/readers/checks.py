"""Checks on ids, objects and gold that hold for every kind of data."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from keras_selfish import console, limits
from keras_selfish.data.dataset import Dataset
from keras_selfish.data.problems import Problems, quoted, some
from keras_selfish.errors import InputError
from keras_selfish.labels.base import Labels
from keras_selfish.labels.votes import warn_of_limits

MIN_GOLD_OBJECTS = 4  # two to train on and two to hold out
SPREADSHEET_DIGITS = 15
Where = Callable[[int], str]


def check_ids(ids: Sequence[str], where: Where, problems: Problems, unique: bool = True) -> None:
    first_rows: dict[str, int] = {}
    for row, id_ in enumerate(ids):
        first = first_rows.setdefault(id_, row)
        if not id_:
            problems.add(f"{where(row)}: the id is empty")
        elif len(id_) > limits.MAX_CELL_CHARS:
            problems.add(f"{where(row)}: the id is over {limits.MAX_CELL_CHARS:,} characters long")
        elif unique and first != row:
            hint = ", which a spreadsheet has rounded" if _is_rounded(id_) else ""
            problems.add(f"{where(row)}: duplicate id {quoted(id_)}{hint}; it is also in {where(first)}")
    long_ids = [id_ for id_ in first_rows if (id_.isdigit() and len(id_) > SPREADSHEET_DIGITS) or _is_rounded(id_)]
    rounded = list(filter(_is_rounded, long_ids))
    # One long id in ten ends in a zero by chance.
    if len(rounded) > len(long_ids) / 2 or not all(id_.isdigit() for id_ in rounded):
        console.warn(
            f"These ids look rounded by a spreadsheet: {some(rounded)}. "
            "Import the column as text from the original file."
        )


def _is_rounded(id_: str) -> bool:
    return (
        re.fullmatch(rf"[0-9]([.,][0-9]+)?[eE]\+[0-9]{{2}}|[1-9][0-9]{{{SPREADSHEET_DIGITS - 1}}}0+", id_) is not None
    )


def number_objects(objects: Sequence[str]) -> np.ndarray:
    """A number for each row, shared by the rows of one object. A row without an object stands alone."""
    numbers: dict[str | int, int] = {}
    return np.array([numbers.setdefault(name or row, len(numbers)) for row, name in enumerate(objects)], np.int64)


def check_objects(objects: Sequence[str], gold: np.ndarray, where: Where, problems: Problems) -> None:
    gold_rows = {objects[row]: row for row in np.flatnonzero(gold).tolist() if objects[row]}
    for row in np.flatnonzero(~gold).tolist():
        if (other := gold_rows.pop(objects[row], None)) is not None:
            problems.add(
                f"{where(row)}: object {quoted(objects[row])} is in both splits: it is gold in {where(other)}, "
                "and not here. Make all of its rows gold, or none."
            )


def has_features(dataset: Dataset[Labels]) -> bool:
    """Whether the kernel recipe can learn from it."""
    return dataset.labels.needs_features or (dataset.labels.takes_features and len(dataset.x.shape) == 2)


def check_gold(dataset: Dataset[Labels], needed: bool = False) -> None:
    """Raise InputError unless there is something to relabel, and enough gold if the data or its recipe needs any."""
    problems = Problems()
    if dataset.poll:
        warn_of_limits(dataset.poll)
    if dataset.labels.has_synthetic_gold and not dataset.gold.any():
        return
    if has_features(dataset) and not needed and not dataset.gold.all():  # however little gold there is, it helps
        note_gold_problems(np.zeros(len(dataset), bool), dataset.groups, dataset.labels, problems)
    else:
        note_gold_problems(dataset.gold, dataset.groups, dataset.labels, problems, needed)
    problems.raise_if_any()


def note_gold_problems(
    gold: np.ndarray, groups: np.ndarray, labels: Labels | None, problems: Problems, needed: bool = False
) -> None:
    remedy = console.worded(
        "`keras-selfish suggest-gold --data ...` picks rows to check first; "
        "correct its table, and pass it with --set data.gold_table=FILE.",
        "Check a random sample of the rows, and mark them in gold.",
    )
    objects = len(np.unique(groups[gold]))
    if not objects and labels is not None and labels.can_lack_gold and not needed:
        if problem := labels.problem():
            problems.add(problem)
    elif not objects:
        marked = console.worded(" and marked in a `gold` column", "")
        problems.add(f"There are no gold rows, which a person has checked{marked}. {remedy}")
    elif objects < MIN_GOLD_OBJECTS:
        problems.add(f"Too little gold: {objects} of the {MIN_GOLD_OBJECTS} separate objects that are needed. {remedy}")
    elif gold.all():
        problems.add("Every row is gold, so there is nothing to relabel. Mark only the checked rows as gold.")
    elif labels is not None and (problem := labels.gold_problem(gold)):
        problems.add(f"{problem} {remedy}")


def check_length(name: str, length: int, rows: int) -> None:
    if length != rows:
        raise InputError(f"{name} has {length:,} rows, but x has {rows:,}")
