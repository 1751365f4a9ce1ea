"""Tables as people save them, read as text; and CSV files that are safe to open in a spreadsheet."""

import csv
import dataclasses
import math
import os
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from keras_selfish import console, files, limits
from keras_selfish.data.problems import Problems, quoted, some
from keras_selfish.data.tables import cells
from keras_selfish.data.tables.grids import Grid, read_grid
from keras_selfish.data.tables.totals import ends_with_totals
from keras_selfish.data.tables.units import starts_with_units
from keras_selfish.errors import InputError
from keras_selfish.settings import COLUMNS

# The names that tell a header from a title above it.
KNOWN_COLUMNS = (*COLUMNS, "x_image", "y_image", "alpha_j2000", "delta_j2000", "given_label", "verdict", "score")
_UNITS = "units, or a rule"
_OTHERS_COLUMNS = ("raj2000", "dej2000", "ra_icrs", "de_icrs", "ra_deg", "dec_deg", "declination", "xwin_image")


@dataclass(frozen=True)
class Table:
    """Columns of trimmed text. A column's name is its header in lower case, with `_` between words."""

    path: Path
    columns: dict[str, list[str]]
    headers: dict[str, str]  # by name: the header as typed
    units: dict[str, str]  # by name, where the file gives one
    lines: list[int]  # each row's number as the user sees it
    origins: list[Path]  # each row's file, which differs from `path` for rows of a second table
    decimal_comma: bool = False  # whether the format hints at it
    padded_labels: frozenset[str] = frozenset()  # labels that were typed both with and without spaces around them
    places: dict[str, int] = dataclasses.field(default_factory=dict)  # by name: the column's position in the file
    systems: dict[str, str] = dataclasses.field(default_factory=dict)  # by name: see `Grid.systems`
    mapped: frozenset[str] = frozenset()  # the names that the user's mapping gave
    mapping_hint: Callable[[str], str] | None = None  # how the user would map a name, if the command lets them

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def __getitem__(self, name: str) -> list[str]:
        self.require(name)
        return self.columns[name]

    def get(self, name: str) -> list[str]:
        """A column that may be absent, in which case its cells are empty."""
        return self.columns.get(name) or [""] * len(self)

    def require(self, *names: str) -> None:
        if missing := [name for name in names if name not in self]:
            hint = (
                f" Map yours with {self.mapping_hint(missing[0])}."
                if self.mapping_hint and missing[0] in COLUMNS
                else ""
            )
            raise InputError(
                f"{self.path} has no column {some(missing)}; its header is {some(self.headers.values(), 12)}.{hint}"
            )

    def where(self, row: int) -> str:
        if self.origins[row].name == "*":  # a listing of a folder, whose rows have no numbers
            return str(self.origins[row].parent)
        return f"{self.origins[row]}, row {self.lines[row]}"

    def file(self, name: str, row: int) -> Path:
        """The path in a cell, relative to the row's table."""
        folder, cell = self.origins[row].parent, self[name][row]
        path = folder / cell.replace("\\", "/")
        if cell.isascii() or os.path.lexists(path):
            return path
        # macOS and other systems compose accented letters differently.
        spellings = (folder / unicodedata.normalize(form, cell.replace("\\", "/")) for form in ("NFC", "NFD"))
        return next(filter(os.path.lexists, spellings), path)

    def with_columns(self, **columns: list[str]) -> "Table":
        return dataclasses.replace(self, columns=self.columns | columns)

    def renamed(self, names: Mapping[str, str]) -> "Table":
        """With other names for some columns. Their headers stay."""
        parts = ("columns", "headers", "units", "places", "systems")
        changed: dict[str, Any] = {
            part: {names.get(name, name): value for name, value in getattr(self, part).items()} for part in parts
        }
        return dataclasses.replace(self, **changed)

    def take(self, rows: Iterable[int]) -> "Table":
        rows = list(rows)
        return dataclasses.replace(
            self,
            columns={name: [column[row] for row in rows] for name, column in self.columns.items()},
            lines=[self.lines[row] for row in rows],
            origins=[self.origins[row] for row in rows],
        )

    def numbers(self, name: str, problems: Problems | None = None) -> np.ndarray:
        """A column as floats, NaN where empty. Bad cells go to `problems`, or else are raised together."""
        marks: dict[Path, set[str]] = {origin: set() for origin in set(self.origins)}
        for column in {name, "x", "y"} & self.columns.keys():
            for origin, cell in zip(self.origins, self[column], strict=True):
                marks[origin].update(cells.decimal_mark(cell))
        if self.decimal_comma and not marks.get(self.path):
            marks[self.path] = {",", "."}

        def parse(cell: str, row: int) -> float:
            return cells.parse_number(cell, marks[self.origins[row]])

        return np.array(self._parse(name, parse, math.nan, problems), float)

    def flags(self, name: str, problems: Problems | None = None) -> np.ndarray:
        """A column as booleans, false where the cell is empty or the column is absent."""
        if name not in self:
            return np.zeros(len(self), bool)
        return np.array(self._parse(name, lambda cell, _: cells.parse_flag(cell), False, problems), bool)

    def _parse(self, name: str, parse: Callable[[str, int], Any], bad: Any, problems: Problems | None) -> list[Any]:
        found = Problems() if problems is None else problems
        values = []
        for row, cell in enumerate(self[name]):
            try:
                values.append(parse(cell, row))
            except ValueError as error:
                found.add(f"{self.where(row)}: {name} {quoted(cell)} {error}")
                values.append(bad)
        if problems is None:
            found.raise_if_any()
        return values


def read_table(
    path: Path,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    mapping_hint: Callable[[str], str] | None = None,
    every_column: bool = False,
) -> Table:
    """Read CSV, TSV, JSON, Parquet, ECSV, a FITS table, .xlsx, a VOTable or a SExtractor catalogue.

    `columns` maps our names to the user's headers. A header that the table lacks is passed over, since one mapping
    serves several tables. `encoding` is None where the user has no way to give one.
    With `every_column`, one whose name is empty or taken is kept as `column N`.
    """
    path, columns = Path(path), columns or {}
    grid = grid_of(path, columns, encoding)
    if not grid.header:
        raise InputError(f"{path} is empty")
    limits.check_count(path, len(grid.header), limits.MAX_COLUMNS, "columns")
    lines, body, unit_row = _read_body(grid, path)
    places = _place_columns(grid.header, body, columns, path)
    if every_column:
        places |= {f"column {place}": place for place in sorted(set(range(len(body))).difference(places.values()))}
    typed_labels = set(body[places["label"]]) if "label" in places else set()
    headers = {name: cells.unguard(grid.header[place]) for name, place in places.items()}
    units = {
        name: grid.units.get(header) or cells.column_unit(header) or unit_row.get(places[name], "")
        for name, header in headers.items()
    }
    return Table(
        path=path,
        columns={name: list(map(cells.unguard, body[place])) for name, place in places.items()},
        headers=headers,
        units={name: unit for name, unit in units.items() if unit},
        lines=lines,
        origins=[path] * len(lines),
        decimal_comma=grid.decimal_comma,
        padded_labels=frozenset(label.strip() for label in typed_labels if label != label.strip()) & typed_labels,
        places=places,
        systems={name: grid.systems[header] for name, header in headers.items() if grid.systems.get(header)},
        mapped=frozenset(
            name
            for name in columns.keys() & headers.keys()
            if cells.column_name(headers[name]) == cells.column_name(columns[name])
        ),
        mapping_hint=mapping_hint,
    )


def grid_of(path: Path, columns: Mapping[str, str], encoding: str | None) -> Grid:
    return read_grid(path, {*KNOWN_COLUMNS, *_OTHERS_COLUMNS, *map(cells.column_name, columns.values())}, encoding)


def _read_body(grid: Grid, path: Path) -> tuple[list[int], list[list[str]], dict[int, str]]:
    """The row numbers, the columns, and the units that a row under the header gives, by position."""
    width, problems = len(grid.header), Problems()
    names = [cells.column_name(cell) for cell in grid.header]
    units: dict[int, str] = {}
    passed: dict[str, list[int]] = defaultdict(list, {"a title above the header": [line[0] for line in grid.title]})
    lines: list[int] = []
    body: list[list[str]] = [[] for _ in grid.header]
    for number, row in grid.lines:
        if width > 1 and not grid.typed and (reason := _why_no_row(row, grid.header)):
            passed[reason].append(number)
            continue
        if not lines and not grid.typed and _is_unit_row(names, row):
            units |= _units_in(row)
            passed[_UNITS].append(number)
            continue
        if any(map(str.strip, row[width:])):
            problems.add(
                f"{path}, row {number}: {len(row)} cells under a header of {width}; "
                "put quotes around a cell that holds the separator, such as a decimal comma"
            )
        lines.append(number)
        limits.check_count(path, len(lines), limits.MAX_ROWS, "rows or more")
        limits.check_count(path, len(lines) * width, limits.MAX_CELLS, "cells or more")
        for column, cell in zip(body, row + [""] * (width - len(row)), strict=False):
            column.append(cell)
    problems.raise_if_any()
    if not grid.typed and starts_with_units(names, body):
        units |= _units_in([column.pop(0) for column in body])
        passed[_UNITS].append(lines.pop(0))
    for reason, numbers in passed.items():
        if numbers:
            more = f" and {len(numbers) - 5:,} more" * (len(numbers) > 5)
            console.say(f"{path}, row {', '.join(map(str, numbers[:5]))}{more}: passed over as {reason}.")
    if ends_with_totals(body):
        console.warn(f"{path}, row {lines[-1]} holds the totals of the columns, and is passed over.")
        return lines[:-1], [column[:-1] for column in body], units
    return lines, body, units


def _why_no_row(row: list[str], header: list[str]) -> str:
    if row == header:  # of a second file that was joined to the first
        return "a repeat of the header"
    return "a comment" if row[0].startswith(("# ", "```")) and len(row) < len(header) else ""


def _units_in(row: list[str]) -> dict[int, str]:
    return {place: unit for place, cell in enumerate(row) if (unit := cell.strip(" -=:()[]"))}


def _is_unit_row(names: list[str], row: list[str]) -> bool:
    keys = [cell.strip() for name, cell in zip(names, row, strict=False) if name in ("id", "file", "science")]
    named = any(key and not key.startswith("--") for key in keys)
    return not named and not set(names).isdisjoint(KNOWN_COLUMNS + _OTHERS_COLUMNS) and all(map(cells.is_unit, row))


def _place_columns(header: list[str], body: list[list[str]], columns: Mapping[str, str], path: Path) -> dict[str, int]:
    """The position of each named column."""
    names = [cells.column_name(cell) for cell in header]
    candidates: dict[str, list[int]] = {}
    for place, name in enumerate(names):
        candidates.setdefault(name, []).append(place)
    mapped = {}
    for ours, theirs in columns.items():
        exact = [place for place, cell in enumerate(header) if cell.strip() == theirs]
        if found := exact or candidates.get(cells.column_name(theirs)):
            mapped[ours] = found
    taken = {places[0] for places in mapped.values()}
    candidates = {name: places for name, places in candidates.items() if name and places[0] not in taken} | mapped
    for name, places in candidates.items():
        if name in KNOWN_COLUMNS and any(body[place] != body[places[0]] for place in places[1:]):
            raise InputError(f"{path} has {len(places)} different columns named {name!r}; rename all but one")
    return {name: places[0] for name, places in candidates.items()}


def write_table(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """Write a UTF-8 CSV file in which no cell is a formula. None and NaN are empty cells; booleans are 1 and 0."""
    with files.atomic(path) as scratch, scratch.open("w", encoding="utf-8", errors="replace", newline="") as file:
        plain = csv.writer(file, lineterminator="\n")
        in_quotes = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_ALL)
        plain.writerow(map(cells.guard, header))
        for row in rows:
            texts = [cells.guard(_as_text(value)) for value in row]
            # Some spreadsheets split at these too, and the csv module leaves them bare.
            (in_quotes if any(mark in text for text in texts for mark in ";\t\r") else plain).writerow(texts)


def _as_text(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    if value is None or (isinstance(value, float | np.floating) and np.isnan(value)):
        return ""
    return str(value)
