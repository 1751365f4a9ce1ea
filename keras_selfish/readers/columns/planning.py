"""Which columns are features, and each one's plan: JSON values that come from a run's rows and serve new ones too."""

import difflib
import fnmatch
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from keras_selfish import console
from keras_selfish.data.content import TEXT, Column, Content, distinct
from keras_selfish.data.problems import Problems, quoted, some
from keras_selfish.data.tables.cells import column_name, name_finder
from keras_selfish.readers.columns import figures, meaning, nested, times
from keras_selfish.readers.images import is_image_name

Plan = dict[str, Any]
ASKED = "data.ignore names it"
MOST_LEVELS = 100  # of a category; rarer ones share the features of an unknown one
_CATEGORY_FEATURES = 4096  # of all categories together, beyond which their levels get short codes
_COUNTER_ROWS = 20  # from which on consecutive numbers are no chance
_ID_NAME = re.compile(r"(.*_)?id|index|unnamed_0")
_LABEL_NAME = re.compile(r"label_(text|name|id|str)|noisy_?labels?|votes|annotations")
_AUDIT = ("changed", "confidence")  # the last columns of an export
_CYCLES = (365.2425, 7.0, 1.0)  # in days
_WORDS_PER_COLUMN = 3  # that a text must have to outweigh the other columns, unless it is named as the text


@dataclass(frozen=True)
class Planner:
    content: Content
    source: str
    keep_numbers: bool = False  # all of them, for a model that expects so many
    text_header: str = TEXT  # the column that the user calls the text

    def choose(self, ignore: str) -> tuple[list[Plan], dict[str, str]]:
        """A plan for each column that is used, and why each other one is not."""
        left_out, plans, problems = dict.fromkeys(self.ignored(ignore), ASKED), [], Problems()
        for name in [name for name in self.columns if name not in left_out]:
            column, kind = self.columns[name], self._kinds[name]
            if reason := "" if self.keep_numbers and kind == "number" else self._why_unused(name, kind, column):
                left_out[name] = reason
                continue
            try:
                plans.append({"name": name, "kind": kind, **self._plan(kind, column)})
            except ValueError as error:
                if self.text:  # the text can do without it
                    left_out[name] = str(error)
                    continue
                ignoring = console.setting("data.ignore", name)
                problems.add(f"{self.source}, column {quoted(name)}: {error}; or leave it out with {ignoring}")
        problems.raise_if_any()
        return _with_codes(plans), left_out

    def with_main_text(self, plans: list[Plan]) -> list[Plan]:
        """Marks the text that the table mainly is, if there is one."""
        words = {plan["name"]: meaning.words_in(self.columns[plan["name"]]) for plan in plans if plan["kind"] == "text"}
        named = self.text in words
        main = self.text if named else max(sorted(words), key=words.__getitem__, default="")
        if not words or words[main] < (len(plans) - len(words)) * (1 if named else _WORDS_PER_COLUMN):
            return plans
        return [plan | {"main": True} if plan["name"] == main else plan for plan in plans]

    @cached_property
    def columns(self) -> dict[str, Column]:
        """With vectors and mappings taken apart."""
        found: dict[str, Column] = {}
        for name in self.content.columns:
            column = self.content.whole(name)
            parts = dict([(name, column)] if name in self.content.declared else nested.unpacked(name, column))
            found |= {part: cells for part, cells in parts.items() if part == name or part not in self.content.columns}
        return found

    @cached_property
    def text(self) -> str:
        """The column that is named as the text, or nothing."""
        if self.content.declared.get(TEXT) == "text":
            return TEXT
        headers = [name for name, column in self.columns.items() if column.dtype == object]
        place = name_finder(headers, column_name)(self.text_header)
        return "" if place is None else headers[place]

    def ignored(self, ignore: str) -> Iterator[str]:
        headers = list(self.columns)
        for typed in filter(None, map(str.strip, ignore.split(","))):
            found = [typed] if typed in headers else fnmatch.filter(headers, typed)
            found = found or [header for header in headers if column_name(header) == column_name(typed)]
            found = found or [header for header in headers if header.startswith((f"{typed}.", f"{typed}["))]
            if not found:
                nearest = difflib.get_close_matches(typed, headers, n=1, cutoff=0)[0]
                console.warn(
                    f"data.ignore names {quoted(typed)}, which is not among the features of {self.source}. "
                    f"The nearest is {quoted(nearest)}."
                )
            yield from found

    @cached_property
    def _kinds(self) -> dict[str, str]:
        plain = {
            name: "number" for name, column in self.columns.items() if self.keep_numbers and column.dtype != object
        }
        known = plain | dict(self.content.declared) | {self.text: "text"}
        return {name: known.get(name) or meaning.kind_of(column) for name, column in self.columns.items()}

    @cached_property
    def _marks(self) -> set[str]:
        numbers = (self.columns[name] for name, kind in self._kinds.items() if kind == "number")
        return {mark for column in numbers for mark in figures.marks_in(column)}

    def _plan(self, kind: str, column: Column) -> Plan:
        if kind == "text":
            return {}
        if kind == "category":
            names, codes = meaning.levels(column)
            return {"levels": _commonest(dict(zip(names, np.bincount(codes).tolist(), strict=True)))}
        if kind == "list":
            separator = nested.list_separator(meaning.sample_of(column)) or ""
            return {"separator": separator, "levels": _commonest(nested.entry_counts(column, separator))}
        plan: Plan = {}
        if kind == "date":
            plan["format"] = times.date_format(column)
            values, unread = times.days(column, plan["format"])
            plan["cycles"] = [days for days in _CYCLES if np.nanstd(values % days) > 1e-6]
        elif kind == "time":
            values, unread = times.seconds(column)
        else:
            marks = figures.marks_in(column) or self._marks if column.dtype == object else set()
            plan = {"mark": min(marks) if len(marks) == 1 else "", "units": figures.units_in(column)}
            values, unread = figures.numbers(column, plan["mark"], plan["units"])
            if self.text and np.isinf(values).any():
                raise ValueError("it holds infinity")
        known = values[np.isfinite(values)]
        plan |= {"words": sorted(distinct(column[unread])[0])[:MOST_LEVELS]} if unread.any() else {}
        return plan | {"usual": float(np.median(known)) if len(known) else 0.0, "gaps": len(known) < len(values)}

    def _why_unused(self, name: str, kind: str, column: Column) -> str:
        if kind == "binary":
            return "it holds bytes that are neither text nor images"
        if meaning.blanks(column[:_COUNTER_ROWS]).all() and meaning.blanks(column).all():
            return "it is empty"
        if column.dtype == object and _LABEL_NAME.fullmatch(column_name(name.partition(".")[0])) and kind != "number":
            return "its name says that it holds labels"
        if name in _AUDIT and tuple(self.columns)[-2:] == _AUDIT:
            return "it tells of an earlier repair"
        if kind == "number":
            return "it numbers the rows" if _numbers_rows(name, column) else ""
        if column.dtype != object:
            return ""
        cells = meaning.sample_of(column)[:_COUNTER_ROWS]
        if all(map(is_image_name, cells)) and name != self.text:
            return f"it names images; to read them, use {console.setting('data.columns.file', name)}"
        if kind != "text" and all(cell[:1] == "[" and "..." in cell for cell in cells):
            return "its lists were cut short with '...' when they were saved; save the table as Parquet"
        if kind == "identifier" or (kind == "category" and len(distinct(column)[0]) == len(column)):
            how = "all" if len(distinct(column)[0]) == len(column) else "nearly all"
            return f"its cells {how} differ; if they are texts, use {console.setting('data.columns.text', name)}"
        return ""


def _numbers_rows(name: str, column: Column) -> bool:
    """In whatever order the rows are."""
    if column.dtype == object or len(column) < _COUNTER_ROWS or not np.isfinite(column).all() or (column % 1).any():
        return False
    values, counts = np.unique(column, return_counts=True)
    named = _ID_NAME.fullmatch(column_name(re.sub(r"(?<=[a-z])(?=I[dD]$)", "_", name)))
    return bool(counts.max() == 1 and (named or (np.diff(values) == 1).all()))


def _commonest(counts: Mapping[str, int]) -> list[str]:
    return [name for name in sorted(counts, key=lambda name: (-counts[name], name))[:MOST_LEVELS] if counts[name] > 1]


def _with_codes(plans: list[Plan]) -> list[Plan]:
    """Where a feature for each level would be too many, the categories with most levels get fewer `bits`."""
    sizes = np.array([len(plan["levels"]) for plan in plans if plan["kind"] == "category"])
    bits = next((most for most in range(MOST_LEVELS, 8, -1) if sizes.clip(0, most).sum() <= _CATEGORY_FEATURES), 8)
    return [
        plan | {"bits": bits} if plan["kind"] == "category" and len(plan["levels"]) > bits else plan for plan in plans
    ]


def tell_left_out(left_out: Mapping[str, str], source: str) -> None:
    by_reason: dict[str, list[str]] = {}
    for name, reason in left_out.items():
        by_reason.setdefault(reason, []).append(name)
    by_reason.pop(ASKED, None)
    for reason, names in by_reason.items():
        subject = "This column of {} is" if len(names) == 1 else "Each of these columns of {} is"
        console.warn(f"{subject.format(source)} left out. {some(names, 50)}: {reason}.")


def describe(plans: list[Plan], left_out: Mapping[str, str]) -> list[str]:
    titles = {
        "number": "numbers",
        "category": "categories",
        "date": "dates",
        "time": "times",
        "list": "lists",
        "text": "texts",
    }
    by_kind = {title: [plan["name"] for plan in plans if plan["kind"] == kind] for kind, title in titles.items()}
    used = "; ".join(f"{title} {some(names, 20)}" for title, names in by_kind.items() if names)
    return [f"Columns used: {used}", *[f"Columns left out: {some(left_out, 20)}"] * bool(left_out)]
