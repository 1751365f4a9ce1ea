"""Any number of tags for each row."""

import dataclasses
import json
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from keras_selfish import console, limits
from keras_selfish.data.problems import Problems, quoted, some
from keras_selfish.data.tables.cells import is_missing, is_number, list_in, nested_in, value_text
from keras_selfish.errors import InputError
from keras_selfish.labels.base import Scheme
from keras_selfish.labels.values import ValueLabels, Where, check_predictions, parse_cells

NO_TAGS = "[]"
_MOST_ITEMS = 200_000_000  # rows × tags
_TAGS_SHOWN = 20
_FLAGS = {"0": 0, "1": 1, "False": 0, "True": 1}


class TagLabels(ValueLabels):
    """`given` is (N, tags) int8, of 0 and 1.

    `form` has the `tags`, the `separator` within a cell ("" for lists), whether rows came `multi_hot`, and the `dtype`
    of the caller's array.
    """

    kind = "tags"
    flag = "multilabel"
    description = "tags"
    how_to_check = f"Check the tags of each row there. Join them with |, and write {NO_TAGS} for none."
    blank = -1

    @classmethod
    def read(
        cls,
        cells: Sequence[str],
        checked: Sequence[str],
        gold: np.ndarray,
        where: Where,
        problems: Problems,
        known: Scheme | None = None,
        headers: Sequence[str] = (),
    ) -> Self:
        """With `known`, the tags are those of a run. `headers` name the columns of a multi-hot array."""
        separator, width = _separator(cells), _multi_hot_width(cells)
        names = list(known["tags"] if known else (headers or map(str, range(width))) if width else ())
        if width and width != len(names):
            raise InputError(f"The labels have {width:,} columns, but there are {len(names):,} tags")

        def column(texts: Sequence[str], name: str, empty: list[str] | None) -> list[list[str] | None]:
            mark, multi_hot = _separator(texts) or separator, bool(names) and _multi_hot_width(texts) == len(names)

            def tags_in(text: str) -> list[str] | None:
                if _is_empty(text):
                    return empty
                tags = split_tags(text, mark)
                return [name for name, on in zip(names, tags, strict=True) if _FLAGS[on]] if multi_hot else tags

            found = parse_cells(texts, tags_in, where, problems, name)
            return [found.get(text, []) for text in texts]

        # Only where `[]` is in use can an empty cell mean something else.
        empty_is_none = bool(separator) and NO_TAGS not in cells and any(cells)
        if empty_is_none and not known and (count := sum(map(_is_empty, cells))):
            console.say(f"{count:,} empty labels are read as having no tags.")
        old, new = column(cells, "label", [] if empty_is_none else None), column(checked, "gold_label", None)
        counts = Counter(tag for tags in (*old, *new) for tag in tags or ())
        if not names and any(old) and (novel := counts.keys() - {tag for tags in old for tag in tags or ()}):
            console.warn(f"Only gold has these tags, so check their spelling: {some(sorted(novel))}")
        names = names or _in_order(counts)
        _check_names(names, counts, [[*(a or ()), *(b or ())] for a, b in zip(old, new, strict=True)], where, problems)
        form = {"tags": names, "separator": separator, "multi_hot": bool(width)}
        return cls.checked(_multi_hot(old, names), _multi_hot(new, names), form, gold, where, problems)

    def values_of(self, cells: Sequence[str], where: Where, problems: Problems) -> np.ndarray:
        with console.silenced():
            other = self.read(cells, [""] * len(cells), np.zeros(len(cells), bool), where, problems, headers=self.names)
        places = self._places | {}
        order = [places.setdefault(_loosely(name), len(places)) for name in other.names]
        values = np.zeros((len(cells), len(places)), np.int8)
        values[:, order], values[~other.has_label] = other.given[:, : len(order)], self.blank
        return values

    def like_array(self, array: np.ndarray) -> Self:
        return dataclasses.replace(self, form=self.form | {"dtype": array.dtype.str}) if array.ndim == 2 else self

    @property
    def names(self) -> list[str]:
        return list(self.form["tags"])

    @property
    def separator(self) -> str:
        return str(self.form["separator"])

    @staticmethod
    def present(values: np.ndarray) -> np.ndarray:
        return values[:, 0] >= 0

    def listed(self, value: np.ndarray) -> list[str]:
        return [self.form["tags"][at] for at in np.flatnonzero(value > 0)]

    def text(self, value: Any) -> str:
        tags = self.listed(value)
        plain = tags and not any("|" in tag for tag in tags) and tags[0][0] not in "[({" and not _is_empty(tags[0])
        return "|".join(tags) if plain else json.dumps(tags, ensure_ascii=False)

    def parse(self, text: str) -> np.ndarray:
        tags = split_tags(text)
        if len(tags) == 1 and _loosely(tags[0]) not in self._places:
            tags = split_tags(text, self.separator or ";")
        if unknown := [tag for tag in tags if _loosely(tag) not in self._places]:
            raise InputError(f"{quoted(unknown[0])} is not a tag of the data; they are {some(self.names, 10)}")
        return np.isin(np.arange(len(self.names)), [self._places[_loosely(tag)] for tag in tags]).astype(np.int8)

    @cached_property
    def _places(self) -> dict[Any, int]:
        return {_loosely(name): place for place, name in enumerate(self.names)}

    @classmethod
    def absent(cls, rows: int, scheme: Scheme) -> Self:
        return cls(np.full((rows, len(scheme["tags"])), cls.blank, np.int8), scheme)

    def in_given_form(self, result: np.ndarray) -> np.ndarray:
        if self.form["multi_hot"]:
            return result.astype(self.form.get("dtype", int))
        rows = map(self.listed, result)
        if self.separator:
            return np.array([self.separator.join(tags) for tags in rows], object)
        whole = all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", name) for name in self.names)
        return np.fromiter(([int(tag) for tag in tags] if whole else tags for tags in rows), object, len(result))

    def summary(self, gold: np.ndarray) -> list[str]:
        counts, in_gold = ((self.given[rows] > 0).sum(axis=0) for rows in (self.has_label, gold))
        shown = [f"{quoted(name)} {counts[k]:,} ({in_gold[k]:,})" for k, name in enumerate(self.names[:_TAGS_SHOWN])]
        more = ", ..." if len(counts) > len(shown) else ""
        return [f"{len(counts):,} tags, with their rows (and gold rows): {', '.join(shown)}{more}", *self.notes()]

    def strata(self) -> np.ndarray:
        """Each row's rarest tag, among the commonest few; rows without one of those are a stratum too."""
        order = np.argsort(-(self.given > 0).sum(axis=0), kind="stable")[:_TAGS_SHOWN]
        rarest = ((self.given[:, order] > 0) * np.arange(1, len(order) + 1)).max(axis=1, initial=0)
        return np.where(self.has_label, rarest, -1)

    def problem(self) -> str | None:
        values = self.given[self.has_label]
        return None if (values != values[:1]).any() else "Every row has the same tags, so there is nothing to learn."

    def predictions(self, values: np.ndarray, headers: Sequence[str], name: str) -> np.ndarray:
        for spelled in (headers, [re.sub(r"(?i)^(p|probs?|proba|pred|score)[_ (]|\)$", "", one) for one in headers]):
            if (place_of := {_loosely(one): at for at, one in enumerate(spelled)}).keys() >= self._places.keys():
                values = values[:, [place_of[tag] for tag in self._places]]
                break
        else:
            if any(re.sub(r"^\D*", "", header) != str(at) for at, header in enumerate(headers)):
                raise InputError(f"The columns of {name}, {some(headers)}, must name the tags {some(self.names)}")
        values = check_predictions(values, (len(self.given), len(self.names)), name)
        if values.min() >= 0 and values.max() <= 1:
            return values
        console.warn(f"{name} has values outside 0 to 1, which are taken as logits.")
        return (1 + np.tanh(values / 2)) / 2

    def prediction_names(self) -> list[str]:
        return [f"P({name})" for name in self.names]

    def prediction_features(self, values: np.ndarray) -> np.ndarray:
        return np.log((values + np.float32(1e-4)) / (1 - values + np.float32(1e-4)))


def is_list(cell: str) -> bool:
    return cell[:1] + cell[-1:] in ("[]", "{}") or cell == "set()" or bool(re.fullmatch(r"""\((['"].*|)\)""", cell))


def split_tags(cell: str, separator: str = "|") -> list[str]:
    """The tags of `a|b`, or of a list as JSON, Python or NumPy writes it."""
    cell = cell.strip()
    if not is_list(cell):
        return [tag for part in cell.split(separator or "|") if (tag := part.strip())]
    items: Any = [] if cell == "set()" else list_in(cell)
    if items is None and nested_in(cell) is None:
        items = cell[1:-1].split(",")
    if items is None or any(isinstance(item, list | tuple | dict | set) for item in items):
        raise InputError(f"{quoted(cell)} is not a plain list of tags")
    return [tag for item in items if (tag := value_text(item).strip())]


def _is_empty(cell: str) -> bool:
    """`none` may well be a tag."""
    return is_missing(cell.strip()) and cell != "none"


def _separator(cells: Sequence[str]) -> str:
    plain = "\n".join(cell for cell in set(cells) if not is_list(cell) and not _is_empty(cell))
    return next((mark for mark in "|;," if mark in plain), "|") if plain else ""


def _multi_hot_width(cells: Sequence[str]) -> int:
    """0 unless every cell is a list of as many flags."""
    widths = set()
    for cell in set(cells) - {""}:
        if not re.fullmatch(r"\[[01.,\sTrueFalstf]+\]", cell) or not _FLAGS.keys() >= set(flags := split_tags(cell)):
            return 0
        widths.add(len(flags))
    return widths.pop() if len(widths) == 1 and min(widths) > 1 else 0


def _in_order(tags: Iterable[str]) -> list[str]:
    names = sorted(tags)
    return sorted(names, key=float) if all(map(is_number, names)) else names


def _loosely(tag: str) -> Any:
    letters = re.sub(r"[\s_\u200b]|(?<=[^\W\d])-(?=\w)", "", unicodedata.normalize("NFKC", tag).casefold())
    return float(letters) if re.fullmatch(r"[0-9]{1,15}(\.0*)?", letters) else letters


def _check_names(
    names: list[str], counts: Counter[str], rows: list[list[str]], where: Where, problems: Problems
) -> None:
    if len(names) > limits.MAX_CLASSES or len(names) * len(rows) > _MOST_ITEMS:
        raise InputError(f"{len(names):,} tags ({some(names)}) are too many for {len(rows):,} rows")
    usual = {_loosely(tag): tag for tag in sorted(names, key=counts.__getitem__)}
    faults = {}
    for tag in counts:
        if _loosely(tag) not in usual:
            faults[tag] = f"is not one of the tags, which are {some(names, 10)}"
        elif (other := usual[_loosely(tag)]) != tag:
            faults[tag] = f"is also spelled {quoted(other)}. Spell it one way."
        elif len(tag) > limits.MAX_CELL_CHARS:
            faults[tag] = f"is over {limits.MAX_CELL_CHARS:,} characters long"
    for row, tags in enumerate(rows if faults else ()):
        for tag in faults.keys() & tags:
            problems.add(f"{where(row)}: the tag {quoted(tag)} {faults[tag]}")


def _multi_hot(rows: list[list[str] | None], names: list[str]) -> np.ndarray:
    place_of, values = {name: at for at, name in enumerate(names)}, np.zeros((len(rows), max(1, len(names))), np.int8)
    values[[tags is None for tags in rows]] = TagLabels.blank
    marked = [(row, place_of[tag]) for row, tags in enumerate(rows) for tag in tags or () if tag in place_of]
    values[tuple(np.array(marked, int).reshape(-1, 2).T)] = 1
    return values
