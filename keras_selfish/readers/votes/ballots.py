"""Votes as they were written, and the rows of the data that they are on."""

import re
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal
from urllib.parse import unquote

import numpy as np

from keras_selfish import console
from keras_selfish.data.problems import Problems, quoted, some
from keras_selfish.data.tables.cells import is_number, name_finder, value_text
from keras_selfish.errors import InputError

OBJECT = "votes"  # the source of votes that came from Python


@dataclass(frozen=True)
class Ballots:
    """`ids`, `annotators` and `cells` have an entry for each vote."""

    source: str
    ids: Sequence[str]
    annotators: Sequence[str]
    cells: Sequence[str]
    where: Callable[[int], str]
    listed: Sequence[str]  # the ids of all rows that the source names, with votes or not
    about: dict[str, dict[str, str]] = field(default_factory=dict)  # cells of whole rows, such as `text`, by id
    # What the ids are: the data's; row numbers; the places or the pandas index of a line for each row; a tool's own.
    naming: Literal["ids", "numbers", "places", "index", "tool"] = "ids"
    decimal_comma: bool = False

    def rows_in(self, ids: Sequence[str], contents: Sequence[str], problems: Problems) -> np.ndarray:
        """The row of each vote. `contents` has each row's text or file, if it has one."""
        row_of = self._by_content(contents) or self._by_id(ids)
        rows = np.array([row_of.get(name, -1) for name in self.ids], np.int64)
        if len(rows) and rows.max() < 0:
            raise InputError(
                f"No vote is on a row of the data: {self.source} has ids such as "
                f"{some(self.listed[:3])}, and the data such as {some(ids[:3])}. Give both the same column `id`."
            )
        for vote in np.flatnonzero(rows < 0).tolist():
            problems.add(f"{self.where(vote)}: this vote is on the id {quoted(self.ids[vote])}, which the data lacks")
        return rows

    def _by_id(self, ids: Sequence[str]) -> dict[str, int]:
        numbers = list(map(str, range(len(ids))))
        if self.naming == "index" and list(ids) != numbers and set(self.listed) <= set(ids):
            return {name: row for row, name in enumerate(ids)}
        if self.naming == "places" or (self.naming == "index" and len(self.listed) == len(ids)):
            if len(self.listed) != len(ids):
                raise InputError(
                    f"{self.source} has {len(self.listed):,} rows and no ids, but the data has {len(ids):,} rows. "
                    "Give both a column `id`."
                )
            return {name: row for row, name in enumerate(self.listed)}
        if self.naming == "tool" and list(ids) == numbers:
            console.warn(f"The ids in {self.source} may be the tool's own. They are taken as row numbers, from 0.")
        find = name_finder(numbers if self.naming == "numbers" else ids, _as_number)
        return {name: row for name in self.listed if (row := find(name)) is not None}

    def _by_content(self, contents: Sequence[str]) -> dict[str, int]:
        """A tool numbers the rows anew, but keeps their texts and the names of their files."""
        theirs = self.about.get("text") or self.about.get("file") or {}
        if self.naming != "tool" or len(theirs) < len(self.listed):
            return {}
        key, waiting = str.strip if "text" in self.about else _file_name, defaultdict[str, deque[int]](deque)
        for row, content in enumerate(contents):
            waiting[key(content)].append(row)
        found = {name: rows.popleft() for name, content in theirs.items() if (rows := waiting.get(key(content)))}
        return found if len(found) == len(theirs) else {}


def _as_number(name: str) -> str:
    """A spreadsheet saves 007 as 7, and pandas 7 as 7.0."""
    return value_text(float(name)) if len(name) < 16 and is_number(name) else name


def _file_name(address: str) -> str:
    """Label Studio puts eight hexadecimal digits before the name of an upload."""
    return re.sub(r"^[0-9a-f]{8}-", "", re.split(r"[/\\]", unquote(address))[-1])
