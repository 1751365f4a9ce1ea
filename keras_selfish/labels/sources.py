"""Catalogued point sources in pairs of cutouts."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from keras_selfish import console
from keras_selfish.data import sizes, storage
from keras_selfish.data.problems import Problems
from keras_selfish.data.rows import Rows
from keras_selfish.data.tables import Table
from keras_selfish.errors import InputError
from keras_selfish.files import Arrays
from keras_selfish.labels.base import WITHDRAW, Judged, Labels, Position, Scheme, Verdict, VerdictReader
from keras_selfish.labels.observations import Observations

SAME_SOURCE = 2.0  # px: a source's position varies from one result to the next
ADDING = ("accept", "correct", "confirm")
# Each is less its sky and divided by its noise, and zero where not `valid`.
CHANNELS = ("science", "template")
_SMALL, _LARGE = ("rows", "positions", "sizes", "objects"), ("wcs", "valid")


@dataclass(frozen=True)
class SourceLabels(Labels):
    rows: np.ndarray  # (S,) the row of each source, ascending
    positions: np.ndarray  # (S, 2) x and y, in 0-based pixels
    sizes: np.ndarray  # (N, 2) height and width of each cutout before it was padded at its high ends
    wcs: Rows  # (N,) str: the celestial WCS as FITS header text; empty where there is none
    objects: np.ndarray  # (N,) str: the table's `object`; empty where there is none
    valid: Rows  # (N, H, W) bool: false for masked pixels and padding
    judged: Judged = field(default_factory=dict)  # the verdicts that these labels already follow
    has_catalogue: bool = True  # false for new rows whose table has no positions
    observations: Observations | None = None  # none in a run of format 1
    # (K, 3) row, x and y of what the catalogue held in the rows that a gold table checked; NaN for nothing.
    before_check: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    synthetic_gold: str = ""  # what the gold rows are, if they were made up for want of real ones

    kind, task = "sources", "maps"
    description = "a catalogue of sources"
    actions = ("accept", "reject", "correct", "confirm", "remove")
    has_synthetic_gold = True
    how_to_check = "Check each cutout: correct x and y, empty them if it is blank, repeat its id for more sources."

    @cached_property
    def counts(self) -> np.ndarray:
        return np.bincount(self.rows, minlength=len(self.sizes))

    def positions_in(self, row: int) -> np.ndarray:
        return self.positions[slice(*np.searchsorted(self.rows, [row, row + 1]))]

    def framed(self, size: Sequence[int]) -> tuple[Self, np.ndarray]:
        """The labels of a window of `size` on each row, around its first source; and the corners, as y and x."""
        centres = self.sizes / 2
        rows, first = np.unique(self.rows, return_index=True)
        centres[rows] = self.positions[first, ::-1]
        # Off centre by a different amount in each row, or a model would learn where to look.
        places = np.random.default_rng(0).uniform(0.2, 0.8, centres.shape) * size
        corners = np.clip(np.rint(centres - places), 0, np.maximum(self.sizes - size, 0)).astype(int)
        positions = self.positions - corners[self.rows, ::-1]
        inside = ((positions >= -0.5) & (positions <= np.subtract(size[::-1], 0.5))).all(axis=1)
        labels = dataclasses.replace(
            self,
            rows=self.rows[inside],
            positions=positions[inside],
            sizes=np.minimum(self.sizes, size),
            valid=sizes.framed(self.valid, corners, size),
            judged={row: its for row, its in self.judged.items() if not corners[row].any()},
            observations=self.observations and self.observations.framed(corners, size),
        )
        return labels, corners

    def save(self, folder: Path) -> tuple[dict[str, Any], Arrays]:
        entry = {name: storage.save_rows(getattr(self, name), folder, name) for name in _LARGE}
        arrays = {name: getattr(self, name) for name in (*_SMALL, "before_check")}
        if self.observations:
            entry["observations"], observed = self.observations.save(folder)
            arrays |= observed
        return entry, arrays

    @classmethod
    def open(cls, entry: Mapping[str, Any], arrays: Arrays, folder: Path) -> Self:
        large = {name: storage.open_rows(entry[name], folder) for name in _LARGE}
        fields: dict[str, Any] = {name: arrays[name] for name in _SMALL} | large
        fields["before_check"] = arrays.get("before_check", np.empty((0, 3)))
        if "observations" in entry:
            fields["observations"] = Observations.open(entry["observations"], arrays, folder)
        return cls(**fields)

    def contents(self) -> list[Rows]:
        return [self.rows, self.positions]

    def of_row(self, row: int) -> list[Position]:
        return sorted((x, y) for x, y in self.positions_in(row).tolist())

    def unpadded(self, row: int, x: np.ndarray) -> np.ndarray:
        height, width = self.sizes[row]
        return x[:height, :width, 0]  # the template's scale follows the whole catalogue

    def scheme(self, gold: np.ndarray) -> Scheme:
        return {}

    @classmethod
    def absent(cls, rows: int, scheme: Scheme) -> Self:
        raise InputError("The run learnt from pairs of FITS cutouts; new rows must be a table that lists such pairs")

    def summary(self, gold: np.ndarray) -> list[str]:
        blank = self.counts == 0
        return [
            f"{len(self.rows):,} catalogued sources, {gold[self.rows].sum():,} of them gold",
            f"{blank.sum():,} cutouts with nothing catalogued, {(blank & gold).sum():,} of them gold",
        ]

    def strata(self) -> np.ndarray:
        return np.minimum(self.counts, 1)

    def gold_problem(self, gold: np.ndarray) -> str | None:
        if self.counts[gold].any():
            return None
        return "No gold row holds any source, so gold cannot show what a missed one is like."

    def gold_table(self, rows: np.ndarray, pixel_origin: int) -> tuple[list[str], Iterable[tuple[Any, ...]]]:
        def cells(row: int) -> list[Any]:
            return (self.positions_in(row).astype(float) + pixel_origin).round(2).tolist() or [(None, None)]

        return ["x", "y"], ((row, x, y) for row in rows for x, y in cells(row))

    def verdict_reader(self, table: Table, problems: Problems) -> VerdictReader:
        numbers = {name: table.numbers(name, problems) for name in ("x", "y", "from_x", "from_y") if name in table}

        def position_at(line: int, prefix: str, row: int) -> Position | None:
            x, y = (float(numbers[prefix + axis][line]) if prefix + axis in numbers else math.nan for axis in "xy")
            if math.isnan(x) and math.isnan(y):
                return None
            if math.isnan(x) or math.isnan(y):
                raise InputError(f"give both {prefix}x and {prefix}y, or neither")
            height, width = self.sizes[row]
            if not (-0.5 <= x <= width - 0.5 and -0.5 <= y <= height - 0.5):
                raise InputError(f"({x:g}, {y:g}) is off the image, which is {width} × {height} pixels counted from 0")
            return x, y

        def read(verdict: Verdict, line: int, row: int) -> Verdict:
            action, position = verdict.action, position_at(line, "", row)
            if position is None and action not in ("reject", WITHDRAW):
                raise InputError(f"{action} needs the source's x and y")
            if position is not None and action in ("remove", "reject"):
                catalogued = nearest(self.of_row(row), position) is not None
                if action == "reject" and catalogued:
                    console.warn(f"{table.where(line)}: reject keeps the catalogued source there; remove drops it.")
                elif action == "remove" and not catalogued:
                    console.warn(f"{table.where(line)}: the catalogue has no source there to remove.")
            moved_from = position_at(line, "from_", row) if action == "correct" else None
            return dataclasses.replace(verdict, position=position, moved_from=moved_from)

        return read

    def with_verdicts(self, judged: Judged, proposed: Rows | None) -> tuple[Self, list[int]]:
        """A verdict is on one place. Only a rejection of the whole cutout says that it holds nothing more."""
        untouched = ~np.isin(self.rows, list(judged))
        rows, positions = self.rows[untouched].tolist(), self.positions[untouched].tolist()
        for row, verdicts in judged.items():
            sources = [(x, y) for x, y in self.positions_in(row).tolist()]
            for verdict in verdicts:
                shown = verdict.moved_from or verdict.position
                if verdict.action in ("remove", "correct") and shown and (old := nearest(sources, shown)):
                    sources.remove(old)
            for verdict in verdicts:
                if verdict.action in ADDING and verdict.position and not nearest(sources, verdict.position):
                    sources.append(verdict.position)
            rows += [row] * len(sources)
            positions += sources
        order = np.argsort(rows, kind="stable")
        labels = dataclasses.replace(
            self,
            rows=np.array(rows, self.rows.dtype)[order],
            positions=np.array(positions, np.result_type(self.positions, np.float32)).reshape(-1, 2)[order],
            judged=judged,
        )
        return labels, [row for row, verdicts in judged.items() if any(one.position is None for one in verdicts)]

    def empty_places(self, row: int) -> list[Position]:
        """Where a person looked and saw no source."""
        places = (
            one.moved_from if one.action == "correct" else None if one.action in ADDING else one.position
            for one in self.judged.get(row, ())
        )
        return [place for place in places if place and not nearest(self.of_row(row), place)]


def nearest(sources: Sequence[Position], position: Position) -> Position | None:
    """The one of `sources` that `position` stands for, if any."""
    near = [source for source in sources if math.dist(source, position) <= SAME_SOURCE]
    return min(near, key=lambda source: math.dist(source, position), default=None)
