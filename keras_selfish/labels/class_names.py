"""Class labels, from the user's values to indices."""

import dataclasses
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from keras_selfish import console, limits
from keras_selfish.data.problems import Problems, quoted, some
from keras_selfish.data.tables.cells import is_number, name_finder, value_text
from keras_selfish.errors import InputError
from keras_selfish.labels.classes import NO_PAIR, UNLABELLED, ClassLabels

MULTI_LABEL = "multi-label data has all the tags of a row in one label: as a list, a multi-hot row or `a|b`"
_PLAIN_SEPARATOR = re.compile(r"[,;|#\n\t，；、]")
_WEAK_SEPARATORS = (re.compile(r"\s*[+&/]\s*|\s+and\s+"), re.compile(r"\s+"))
_LEAST_ROWS, _LEAST_SHARE = 10, 0.25  # of a class whose name holds those of others
_COMPASS = {"north", "south", "east", "west"}  # whose pairs are classes of their own


def task_option(task: str) -> str:
    return console.worded(f"--task {task}", f'task="{task}"')


def label_texts(y: np.ndarray, name: str) -> list[str]:
    """The label of each row of a vector, a column or a one-hot matrix, as text; empty where there is none."""
    if y.ndim == 2 and y.shape[1] > 1:
        return _one_hot_texts(y, name)
    if y.ndim == 0 or y.size != len(y):
        raise InputError(f"{name} must hold a label for each row; its shape is {y.shape}")
    if y.dtype.kind not in "buifUSOT":
        raise InputError(f"{name} must hold numbers or text; its type is {y.dtype}")
    if y.dtype != object:
        values, inverse = np.unique(y.ravel(), return_inverse=True)
        texts = [value_text(value) for value in values]
        return [texts[index] for index in inverse.tolist()]
    for row, value in enumerate(y.ravel()):
        if isinstance(value, list | tuple | set | frozenset | np.ndarray):
            raise InputError(f"{name} holds a collection of labels in row {row}; {MULTI_LABEL}")
    return [value_text(value) for value in y.ravel()]


def _one_hot_texts(y: np.ndarray, name: str) -> list[str]:
    if y.dtype.kind not in "buif":
        raise InputError(f"{name} has {y.shape[1]} labels in each row; {MULTI_LABEL}")
    ones, zeros = y == 1, (y == 0) | (y != y)
    if not (ones | zeros).all() and y.dtype.kind == "f" and np.allclose(y.sum(axis=1), 1, atol=0.01):
        raise InputError(f"{name} holds probabilities; pass one class for each row, such as y.argmax(axis=1)")
    several = np.flatnonzero((~zeros).sum(axis=1) > np.minimum(ones.sum(axis=1), 1))
    if len(several):
        raise InputError(f"{name} is not one-hot in rows {some(several)}; {MULTI_LABEL}")
    return [str(index) if any_ else "" for index, any_ in zip(ones.argmax(axis=1), ones.any(axis=1), strict=True)]


def encode(texts: Sequence[str], gold: np.ndarray, where: Callable[[int], str], problems: Problems) -> ClassLabels:
    """Classes are in numeric order if all are numbers, and else in the order of their text."""
    texts = _spelled_alike(texts)
    distinct = {text for text in set(texts) if text.strip()}
    distinct -= _unlabelled_marks(distinct, {texts[row] for row in np.flatnonzero(gold).tolist()})
    numeric = all(map(is_number, distinct))
    names = sorted(distinct, key=lambda name: (float(name) if numeric else 0, name))
    index = {name: number for number, name in enumerate(names)}
    given = np.array([index.get(text, UNLABELLED) for text in texts], np.int64)
    for row in np.flatnonzero(gold & (given == UNLABELLED)).tolist():
        problems.add(f"{where(row)}: a gold row has no label")
    if len(names) > limits.MAX_CLASSES:
        problems.add(f"The labels have {len(names):,} classes ({some(names)}); the limit is {limits.MAX_CLASSES:,}")
    else:
        counts = dict(zip(names, np.bincount(given[given >= 0], minlength=len(names)).tolist(), strict=True))
        for name in names:
            if len(name) > limits.MAX_CELL_CHARS:
                problems.add(f"{where(texts.index(name))}: the label is over {limits.MAX_CELL_CHARS:,} characters long")
            elif _lists_classes(name, counts):
                problems.add(
                    f"{where(texts.index(name))}: {quoted(name)} lists several classes. For multi-label data, give "
                    f"{task_option('multilabel')}. If it is one class, join its words with _"
                )
        _warn_of_lookalikes(names)
    return ClassLabels(given, names)


def encode_pairs(
    texts: Sequence[str], checked: Sequence[str], gold: np.ndarray, where: Callable[[int], str], problems: Problems
) -> ClassLabels:
    """`checked` holds the label that a person gave, and is empty elsewhere. Its rows are among the `gold` ones."""
    rows = np.flatnonzero([bool(text) for text in checked])
    if not len(rows):
        return encode(texts, gold, where, problems)
    final = [new or old for old, new in zip(texts, checked, strict=True)]
    row_of = np.r_[np.arange(len(texts)), rows]
    flags = np.r_[gold, np.zeros(len(rows), bool)]
    both = encode([*final, *(texts[row] for row in rows.tolist())], flags, lambda at: where(row_of[at]), problems)
    before = np.full(len(texts), NO_PAIR)
    before[rows] = both.given[len(texts) :]
    if len(rows) > 1 and (before[rows] >= 0).any() and not set(both.given[rows]) & set(both.given[~flags]):
        problems.add(
            f"The checked labels, such as {some(sorted(set(checked) - {''}), 3)}, have no class in common with the "
            f"others, such as {some(sorted(set(texts) - {''}), 3)}. Spell the classes alike in both."
        )
    return dataclasses.replace(both, given=both.given[: len(texts)], before=before)


def checked_texts(checked: Sequence[str], texts: Sequence[str]) -> list[str]:
    """Checked labels, spelled as the others are: a column with gaps turns 1 into 1.0, and -1 often marks the gaps."""
    distinct = set(texts) - {""}
    distinct -= _unlabelled_marks(distinct, set(), quiet=True)
    numbers = {-1.0: ""} | {float(text): text for text in sorted(distinct, reverse=True) if is_number(text)}
    spelled = {text: numbers.get(float(text), text) for text in set(checked) - distinct if is_number(text)}
    return [spelled.get(text, text) if text.strip() else "" for text in checked]


def encode_as(names: list[str], texts: Sequence[str], where: Callable[[int], str], problems: Problems) -> ClassLabels:
    """The labels of new rows, among the classes that a run has learnt."""
    find = name_finder(names, lambda name: str(float(name)) if is_number(name) else name)
    index = {text: find(text) for text in set(texts)}
    for row, text in enumerate(texts):
        if index[text] is None and text.strip() and not (is_number(text) and float(text) == -1):
            problems.add(
                f"{where(row)}: the label {quoted(text)} is not a class of the run, which are {some(names, 10)}. "
                "Leave it empty, or start a run that has it."
            )
    given = {text: UNLABELLED if found is None else found for text, found in index.items()}
    return ClassLabels(np.array([given[text] for text in texts], np.int64), names)


def values_in(y: np.ndarray, labels: ClassLabels) -> np.ndarray | None:
    """Each class as a row of `y` shows it, or would. None if `y` lacks some, and its type cannot tell."""
    classes, first_rows = np.unique(labels.as_first_given(), return_index=True)
    if len(values := y[first_rows[classes >= 0]]) == len(labels.names):
        return values
    if y.ndim == 2 and y.shape[1] > 1:
        return np.eye(y.shape[1], dtype=y.dtype) if y.shape[1] == len(labels.names) else None
    if y.dtype.kind == "U":
        return np.array(labels.names).reshape(-1, *y.shape[1:])
    if y.dtype.kind in "uif" and all(map(is_number, labels.names)):
        numbers = np.array(labels.names).astype(float)
        return numbers.astype(y.dtype).reshape(-1, *y.shape[1:]) if (numbers.astype(y.dtype) == numbers).all() else None
    return None


def _unlabelled_marks(distinct: set[str], in_gold: set[str], quiet: bool = False) -> set[str]:
    """-1 marks a row without a label, as in scikit-learn, unless the labels show that it is a class."""
    numbers = {text: float(text) for text in distinct if is_number(text)}
    marks = {text for text, number in numbers.items() if number == -1}
    others = [numbers.get(text, 0) for text in distinct - marks]
    if not marks or others == [1] or any(number < 0 for number in others):
        return set()
    if marks & in_gold:
        console.warn("The label -1 is taken as a class, and not as unlabelled, because gold rows have it.")
        return set()
    if not quiet:
        console.say("Rows with the label -1 are taken as unlabelled.")
    return marks


def _spelled_alike(texts: Sequence[str]) -> Sequence[str]:
    """pandas writes 1 as 1.0 in a column with gaps. Where both occur, the shorter stands for them."""
    shortest: dict[str, str] = {}
    whole = {text: found[1] for text in set(texts) if (found := re.fullmatch(r"(-?[0-9]+)([.,]0+)?", text))}
    for text in sorted(whole, key=lambda text: (len(text), text)):
        shortest.setdefault(whole[text], text)
    if len(shortest) == len(whole):
        return texts
    return [shortest[whole[text]] if text in whole else text for text in texts]


def _lists_classes(name: str, classes: Mapping[str, int]) -> bool:
    """`cat;dog` does if `cat` and `dog` are classes. ImageNet's `tench, Tinca tinca` does not, nor `[0, 5]`.

    `classes` gives the rows of each. `Pop Rock` is a class of its own if it is not much rarer than `Pop` or `Rock`.
    """
    if re.fullmatch(r"-?[0-9]+,0+", name):
        return False
    # As Python, NumPy and JSON write a list of texts.
    if re.search(r"""[\[({]\s*(["']).+?\1\s*,?\s*(["']).+?\2.*[\])}]""", name):
        return True
    inner = name.strip("[]{}()")
    parts = {part.strip(" '\"\r") for part in _PLAIN_SEPARATOR.split(inner)} - {""}
    if len(parts) > 1:
        listed = name[0] + name[-1] == "[]" and not all(map(is_number, parts))
        return listed or all(part in classes or f"[{part}]" in classes for part in parts)
    splits = ({*separator.split(inner)} for separator in _WEAK_SEPARATORS)
    return any(
        len(parts) > 1
        and all(part in classes or f"[{part}]" in classes for part in parts)
        and not {part.casefold() for part in parts} <= _COMPASS
        and classes[name] < max(_LEAST_ROWS, _LEAST_SHARE * min(classes.get(part, 0) for part in parts))
        for parts in splits
    )


def _warn_of_lookalikes(names: list[str]) -> None:
    alike: dict[Any, list[str]] = {}
    for name in names:
        letters = re.sub(r"[\s_\u200b]|(?<=[^\d.])\.$", "", unicodedata.normalize("NFKC", name).casefold())
        alike.setdefault(float(letters) if is_number(letters) else letters, []).append(name)
    if groups := [some(group) for group in alike.values() if len(group) > 1]:
        console.warn(
            "These labels differ only in case, spacing, a full stop or the form of a number, "
            "and are kept as separate classes: " + "; ".join(groups[:10])
        )
