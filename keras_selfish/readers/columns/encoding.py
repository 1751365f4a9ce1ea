"""Columns to feature vectors. Each column's plan, of JSON values, comes from a run's rows and serves new ones too."""

import difflib
import fnmatch
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from keras_selfish import console
from keras_selfish.data.content import Column, Content, distinct
from keras_selfish.data.problems import Problems, quoted, some
from keras_selfish.data.rows import ComputedRows, Rows
from keras_selfish.data.tables.cells import column_name, is_missing, name_finder, value_text
from keras_selfish.errors import InputError
from keras_selfish.readers.columns import meaning
from keras_selfish.readers.images import is_image_name

Plan = dict[str, Any]
Part = Callable[[np.ndarray], np.ndarray]  # rows -> some of their features, (n,) or (n, width)
ASKED = "data.ignore names it"
MOST_LEVELS = 100  # of a category; rarer ones share the features of an unknown one
_COUNTER_ROWS = 20  # from which on consecutive numbers are no chance
_ID_NAME = re.compile(r"(.*_)?id|index|unnamed_0")
_CYCLES = (365.2425, 7.0, 1.0)  # in days


@dataclass(frozen=True)
class Columns:
    """A table's content, with the words to say where a problem is."""

    content: Content
    source: str
    where: Callable[[int], str]

    def choose(self, ignore: str, keep_numbers: bool) -> tuple[list[Plan], dict[str, str]]:
        """A plan for each column that is used, and why each other one is not."""
        left_out, plans, problems = dict.fromkeys(self._ignored(ignore), ASKED), [], Problems()
        for name in [name for name in self.content.columns if name not in left_out]:
            column = self.content.whole(name)
            kind = self.content.declared.get(name) or meaning.kind_of(column)
            if reason := "" if keep_numbers and kind == "number" else _why_unused(name, kind, column):
                left_out[name] = reason
                continue
            try:
                plans.append({"name": name, "kind": kind, **self._plan(kind, column)})
            except ValueError as error:
                ignoring = console.setting("data.ignore", name)
                problems.add(f"{self.source}, column {quoted(name)}: {error}; or leave it out with {ignoring}")
        problems.raise_if_any()
        return plans, left_out

    def encode(self, plans: list[Plan], embed: Callable[[int, Column], np.ndarray]) -> Rows:
        """`embed` gets the number of a text column's plan, and its texts."""
        columns, problems = list(self._planned(plans)), Problems()
        parts = [part for at in zip(plans, columns, strict=True) for part in self._parts(*at, problems)]
        problems.raise_if_any()
        for number, (plan, column) in enumerate(zip(plans, columns, strict=True)):
            if plan["kind"] == "text":
                parts.append(embed(number, np.array(list(map(value_text, column)), object)).__getitem__)

        def stacked(rows: np.ndarray) -> np.ndarray:
            return np.vstack([part(rows).T for part in parts], dtype=np.float32).T.copy()

        return ComputedRows((len(self.content.identity), stacked(np.arange(1)).shape[1]), stacked)

    def empty_rows(self, plans: list[Plan]) -> np.ndarray:
        empty = np.ones(len(self.content.identity), bool)
        for column in self._planned(plans):
            rows = np.flatnonzero(empty)
            if column.dtype != object:
                empty[rows] = np.isnan(column[rows])
            else:
                empty[rows] = [is_missing(cell.strip()) for cell in column[rows].tolist()]
        return empty

    def _planned(self, plans: list[Plan]) -> Iterator[Column]:
        headers = list(self.content.columns)
        find = name_finder(headers, column_name)
        places = [0] if len(plans) == len(headers) == 1 and self.content.declared else [find(p["name"]) for p in plans]
        if missing := [plan["name"] for plan, place in zip(plans, places, strict=True) if place is None]:
            raise InputError(f"{self.source} lacks columns that the run learnt from: {some(missing, 10)}")
        return (self.content.whole(headers[place or 0]) for place in places)

    def _ignored(self, ignore: str) -> Iterator[str]:
        headers = list(self.content.columns)
        for typed in filter(None, map(str.strip, ignore.split(","))):
            found = [typed] if typed in headers else fnmatch.filter(headers, typed)
            found = found or [header for header in headers if column_name(header) == column_name(typed)]
            if not found:
                nearest = difflib.get_close_matches(typed, headers, n=1, cutoff=0)[0]
                console.warn(
                    f"data.ignore names {quoted(typed)}, which is not among the features of {self.source}. "
                    f"The nearest is {quoted(nearest)}."
                )
            yield from found

    @cached_property
    def _marks(self) -> set[str]:
        columns = map(self.content.whole, self.content.columns)
        return {mark for one in columns if meaning.kind_of(one) == "number" for mark in meaning.marks_in(one)}

    def _plan(self, kind: str, column: Column) -> Plan:
        if kind == "text":
            return {}
        if kind == "category":
            names, codes = meaning.levels(column)
            counts = np.bincount(codes)
            common = sorted(range(len(names)), key=lambda level: (-counts[level], names[level]))[:MOST_LEVELS]
            return {"levels": [names[level] for level in common if counts[level] > 1]}
        if kind == "date":
            plan: Plan = {"format": meaning.date_format(column)}
            values = meaning.days(column, plan["format"])[0]
            plan["cycles"] = [days for days in _CYCLES if np.nanstd(values % days) > 1e-6]
        else:
            marks = meaning.marks_in(column) or self._marks if column.dtype == object else set()
            plan = {"mark": min(marks) if len(marks) == 1 else ""}
            values = meaning.numbers(column, plan["mark"])[0]
        known = values[np.isfinite(values)]
        sample = known[:: max(1, len(known) // 20_000)]
        return plan | {"usual": float(np.median(sample)) if len(known) else 0.0, "gaps": len(known) < len(values)}

    def _parts(self, plan: Plan, column: Column, problems: Problems) -> list[Part]:
        if plan["kind"] == "text":
            return []
        if plan["kind"] == "category":
            names, codes = meaning.levels(column)
            place_of = {level: place for place, level in enumerate(plan["levels"])}
            places = np.array([place_of.get(name, -1) for name in names])[codes]
            return [lambda rows: places[rows, None] == np.arange(len(place_of))]
        values, usual = self._values(plan, column, problems), plan["usual"]

        def filled(rows: np.ndarray) -> np.ndarray:
            found = values[rows]
            return np.where(np.isnan(found), usual, found)

        def timed(rows: np.ndarray) -> np.ndarray:
            turns = 2 * np.pi * filled(rows)[:, None] / np.array(plan["cycles"])
            return np.column_stack([filled(rows) - usual, np.sin(turns), np.cos(turns)])

        return [timed if plan["kind"] == "date" else filled, *[lambda rows: np.isnan(values[rows])] * plan["gaps"]]

    def _values(self, plan: Plan, column: Column, problems: Problems) -> np.ndarray:
        name, kind = quoted(plan["name"]), plan["kind"]
        try:
            if kind == "date":
                values, unread = meaning.days(column, plan["format"])
            else:
                marks = meaning.marks_in(column) if column.dtype == object else set()
                values, unread = meaning.numbers(column, min(marks) if len(marks) == 1 else plan["mark"])
        except ValueError as error:
            raise InputError(f"{self.source}, column {name}: {error}") from None
        if unread.any():
            first = f"{self.where(int(unread.argmax()))}: the column {name} holds {kind}s"
            odd = some(distinct(column[unread])[0])
            if unread.mean() > 0.5:
                problems.add(f"{first} in the run, but here it has {odd}")
            else:
                console.warn(f"{first}, so these cells ({unread.sum():,} in all) count as missing: {odd}")
        for row in np.flatnonzero(np.abs(values) > 1e38)[:100].tolist():
            problems.add(f"{self.where(row)}: the column {name} holds {values[row]}; give a finite number, or none")
        return values


def width_of(plan: Plan) -> int:
    """How many features a column gives, unless it is text."""
    if plan["kind"] == "category":
        return len(plan["levels"])
    return int(1 + 2 * len(plan.get("cycles", ())) + plan["gaps"])


def _why_unused(name: str, kind: str, column: Column) -> str:
    if kind == "number":
        first = column[:_COUNTER_ROWS].tolist()
        if column.dtype == object or len(first) < _COUNTER_ROWS or not all(one.is_integer() for one in first):
            return ""
        named = _ID_NAME.fullmatch(column_name(re.sub(r"(?<=[a-z])(?=I[dD]$)", "_", name)))
        counts = (np.diff(column) == 1).all() or (named and len(np.unique(column)) == len(column))
        return "it numbers the rows" if counts else ""
    if all(is_image_name(cell) for cell in column[:_COUNTER_ROWS].tolist()):
        return f"it names images; to read them, use {console.setting('data.columns.file', name)}"
    if kind == "identifier" or (kind == "category" and len(distinct(column)[0]) == len(column)):
        return f"its cells all differ; if they are texts, use {console.setting('data.columns.text', name)}"
    return ""


def describe(plans: list[Plan], left_out: Mapping[str, str]) -> list[str]:
    titles = {"number": "Numbers", "category": "Categories", "date": "Dates", "text": "Texts"}
    by_kind = {title: [plan["name"] for plan in plans if plan["kind"] == kind] for kind, title in titles.items()}
    used = "; ".join(f"{title.lower()} {some(names, 20)}" for title, names in by_kind.items() if names)
    return [f"Columns used: {used}", *[f"Columns left out: {some(left_out, 20)}"] * bool(left_out)]
