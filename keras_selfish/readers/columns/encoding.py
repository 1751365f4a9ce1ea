"""Columns to feature vectors, each by its plan."""

import hashlib
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from keras_selfish import console
from keras_selfish.data.content import TEXT, Column, Content, distinct
from keras_selfish.data.problems import Problems, quoted, some
from keras_selfish.data.rows import ComputedRows, Rows
from keras_selfish.data.tables.cells import column_name, name_finder, value_text
from keras_selfish.errors import InputError
from keras_selfish.readers.columns import figures, meaning, nested, times
from keras_selfish.readers.columns.planning import Plan

Part = Callable[[np.ndarray], np.ndarray]  # rows -> some of their features, (n,) or (n, width)


@dataclass(frozen=True)
class Columns:
    """A table's content, with the words to say where a problem is."""

    content: Content
    source: str
    where: Callable[[int], str]

    def encode(self, plans: list[Plan], embed: Callable[[int, Column], np.ndarray]) -> Rows:
        """`embed` gets the number of a text column's plan, and its texts. Their features come last."""
        columns, problems = self.planned(plans), Problems()
        parts = [part for at in zip(plans, columns, strict=True) for part in self._parts(*at, problems)]
        problems.raise_if_any()
        for number, (plan, column) in enumerate(zip(plans, columns, strict=True)):
            if plan["kind"] == "text":
                parts.append(embed(number, np.array(list(map(value_text, column)), object)).__getitem__)

        def stacked(rows: np.ndarray) -> np.ndarray:
            return np.vstack([part(rows).T for part in parts], dtype=np.float32).T.copy()

        return ComputedRows((len(self.content.identity), stacked(np.arange(1)).shape[1]), stacked)

    def empty_rows(self, plans: list[Plan]) -> np.ndarray:
        """Where the table is mainly text, the cells beside the texts do not count."""
        if any(plan.get("main") for plan in plans):
            plans = [plan for plan in plans if plan["kind"] == "text"]
        empty = np.ones(len(self.content.identity), bool)
        with console.silenced():
            for column in self.planned(plans):
                empty[empty] = meaning.blanks(column[empty])
        return empty

    def planned(self, plans: list[Plan]) -> list[Column]:
        headers = list(self.content.columns)
        find = name_finder(headers, column_name)
        found = {name: self.content.whole(name) for name in headers}
        if any(plan["name"] not in found for plan in plans):
            found = dict(self._parts_of_cells(plans)) | found
        texts = [plan for plan in plans if plan.get("main") or len(plans) == 1]
        for plan in plans:
            # `emb[1]` is not `emb` with a unit.
            if plan["name"] not in found and not re.search(r"\[\d+]$", plan["name"]):
                if (place := find(plan["name"])) is not None:
                    found[plan["name"]] = found[headers[place]]
                elif plan in texts and TEXT in self.content.declared:
                    found[plan["name"]] = found[TEXT]
        missing = [plan["name"] for plan in plans if plan["name"] not in found]
        if missing and (not texts or texts[0]["name"] in missing):
            raise InputError(f"{self.source} lacks columns that the run learnt from: {some(missing, 10)}")
        if missing:
            console.warn(f"{self.source} has the text, but lacks {some(missing, 10)}, whose cells count as missing.")
        return [found.get(plan["name"], self._nothing()) for plan in plans]

    def _parts_of_cells(self, plans: list[Plan]) -> Iterator[tuple[str, Column]]:
        """A key that no row has is a column of missing cells."""
        for header in self.content.columns:
            if names := [plan["name"] for plan in plans if plan["name"].startswith((f"{header}.", f"{header}["))]:
                parts = dict(nested.unpacked(header, column := self.content.whole(header)))
                if any(name.startswith(f"{header}.") for name in parts) or meaning.blanks(column).all():
                    yield from dict.fromkeys(names, self._nothing()).items()
                yield from parts.items()

    def _nothing(self) -> Column:
        return np.broadcast_to(np.nan, len(self.content.identity))

    def _parts(self, plan: Plan, column: Column, problems: Problems) -> list[Part]:
        if plan["kind"] == "text":
            return []
        if "levels" in plan:
            return [_of_list(plan, column) if plan["kind"] == "list" else _of_category(plan, column)]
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
            if kind == "number":
                marks = figures.marks_in(column) if column.dtype == object else set()
                mark = min(marks) if len(marks) == 1 else plan["mark"]
                values, unread = figures.numbers(column, mark, plan.get("units", {}))
            else:
                values, unread = times.days(column, plan["format"]) if kind == "date" else times.seconds(column)
        except ValueError as error:
            raise InputError(f"{self.source}, column {name}: {error}") from None
        if unread.any():
            first = f"{self.where(int(unread.argmax()))}: the column {name} holds {kind}s"
            words, codes = distinct(column[unread])
            if np.isin(words, plan.get("words", []), invert=True)[codes].sum() > len(column) / 2:
                problems.add(f"{first} in the run, but here it has {some(words)}")
            else:
                console.warn(f"{first}, so these cells ({unread.sum():,} in all) count as missing: {some(words)}")
        for row in np.flatnonzero(np.abs(values) > 1e38)[:100].tolist():
            problems.add(f"{self.where(row)}: the column {name} holds {values[row]}; give a finite number, or none")
        return values


def width_of(plan: Plan) -> int:
    """How many features a column gives, unless it is text."""
    if "levels" in plan:
        return int(plan.get("bits", len(plan["levels"])) + (plan["kind"] == "list"))
    return int(1 + 2 * len(plan.get("cycles", ())) + plan["gaps"])


def _of_category(plan: Plan, column: Column) -> Part:
    names, codes = meaning.levels(column)
    place_of = {level: place for place, level in enumerate(plan["levels"])}
    places = np.array([place_of.get(name, -1) for name in names], np.int8)[codes]
    if "bits" not in plan:
        return lambda rows: places[rows, None] == np.arange(len(place_of))
    # Codes by chance lie about equally far apart, as a feature for each level does.
    hashes = b"".join(hashlib.blake2b(level.encode(errors="replace"), digest_size=16).digest() for level in place_of)
    bits = np.unpackbits(np.frombuffer(hashes, np.uint8).reshape(-1, 16), axis=1)[:, : plan["bits"]]
    table = np.vstack([bits, np.full(plan["bits"], 0.5)], dtype=np.float32)
    return lambda rows: table[places[rows]]


def _of_list(plan: Plan, column: Column) -> Part:
    """Which of the common entries it has, and how many in all."""
    lists, codes = nested.entries_of(column, plan["separator"])
    table = np.array([[*map(entries.__contains__, plan["levels"]), len(entries)] for entries in lists], np.float32)
    return lambda rows: table[codes[rows]]
