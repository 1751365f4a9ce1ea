"""The source positions in a table, in whichever form it gives them."""

import dataclasses
import re
import unicodedata
from collections import defaultdict

import numpy as np

from keras_selfish import console
from keras_selfish.data.problems import Problems, quoted
from keras_selfish.data.tables import Table
from keras_selfish.sky.catalogs import angles
from keras_selfish.sky.catalogs.naming import PIXEL_COLUMNS, SKY_COLUMNS, counts_from_one

_PART = r"([0-9]{1,3}(?:\.[0-9]*)?)"
_SEXAGESIMAL = re.compile(
    rf"([+-]?) ?{_PART}(?: ?([hd°:]|deg) ?| )(?:{_PART}(?:(?: ?[m'′:] ?| ){_PART})? ?(?:[ms'′\"]|''|′′)?)?"
)


def has_positions(table: Table) -> bool:
    return bool(position_columns(table))


def position_columns(table: Table) -> list[str]:
    return [name for pair in PIXEL_COLUMNS + SKY_COLUMNS for name in pair if name in table]


def read_positions(
    table: Table, pixel_origin: int, problems: Problems, both: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """0-based pixels (R, 2) and ICRS degrees (R, 2). NaN where not given. Unless `both`, a row keeps only one."""
    pixels, sky = np.full((2, len(table), 2), np.nan)
    for pair in PIXEL_COLUMNS + SKY_COLUMNS:
        if not any(name in table for name in pair):
            continue
        table.require(*pair)
        known = len(problems)
        if pair in PIXEL_COLUMNS:
            values = np.stack([table.numbers(name, problems) for name in pair], axis=1)
            values -= first_pixel(table, pair, pixel_origin)
        else:
            values = np.stack([_degrees(table, name, name == pair[0], problems) for name in pair], axis=1)
            _make_icrs(table, pair[0], values, problems)
        halves = np.isnan(values).sum(axis=1) == 1
        for row in np.flatnonzero(halves).tolist() if len(problems) == known else []:
            problems.add(f"{table.where(row)}: only one of {pair[0]} and {pair[1]} is given")
        target = pixels if pair in PIXEL_COLUMNS else sky
        free = np.isnan(target[:, 0]) & ~halves
        target[free] = values[free]

    if both:
        return pixels, sky
    origins = np.array([str(origin) for origin in table.origins])
    in_pixels, on_sky = ~np.isnan(pixels[:, 0]), ~np.isnan(sky[:, 0])
    for origin in np.unique(origins[in_pixels]):
        own = origins == origin
        if on_sky[own].all() and not in_pixels[own].all():
            console.warn(
                f"{origin} gives RA and Dec in every row but pixels only in some. Rows without pixels are taken as "
                "blank; remove the pixel columns if RA and Dec are all sources."
            )
            sky[own] = np.nan
    sky[in_pixels] = np.nan
    return pixels, sky


def first_pixel(table: Table, pair: tuple[str, str], pixel_origin: int) -> int:
    return 1 if counts_from_one(table.headers.get(pair[0], "")) else pixel_origin


def parse_sexagesimal(text: str, hours: bool) -> float | None:
    """Degrees from `12:30:45.6`, `12 30 45.6`, `12h30m45.6s` or `-0°30′45″`; None for text of another form.

    `hours` says what the first part is when no letter does.
    """
    text = unicodedata.normalize("NFKC", text[:100].replace("º", "°")).lower().replace(",", ".")
    text = " ".join(text.translate(str.maketrans("−–’”", "--'\"")).split())
    match = _SEXAGESIMAL.fullmatch(text)
    if not match:
        return None
    sign, whole, mark, *rest = match.groups()
    parts = [part for part in (whole, *rest) if part]
    if any("." in part for part in parts[:-1]):
        raise ValueError("has a fraction before its last part")
    # Seconds that were rounded up to 60 are common in real catalogues.
    if float(rest[0] or 0) >= 60 or float(rest[1] or 0) > 60:
        raise ValueError("has minutes or seconds beyond 60")
    value = sum(float(part) / 60**place for place, part in enumerate(parts))
    if mark == "h" or (hours and mark in (":", None)):
        if value > 24:
            raise ValueError("is beyond 24 hours; write degrees as a decimal number, or as 187d41m24s")
        value *= 15
    return -value if sign == "-" else value


def convention(table: Table, name: str) -> str:
    """How a column's numbers are read, in words. Two tables can share a column only if these agree."""
    if not any(name in pair for pair in SKY_COLUMNS):
        return "the same way"
    try:
        system = angles.system_of(table, name) or "ICRS"
    except ValueError:
        system = "no known system"
    unit = unit_of(table, name) or 1
    return f"{'degrees' if unit == 1 else table.units.get(name) or table.headers[name]} ({system})"


def unit_of(table: Table, name: str) -> float | None:
    """The degrees in a column's unit, if it has one."""
    try:
        return angles.degrees_per_unit(table, name)
    except ValueError:
        console.warn(f"{table.path}: {quoted(table.units[name])} is no unit of angle, so {name} is read as having none")
        return None


def _make_icrs(table: Table, name: str, sky: np.ndarray, problems: Problems) -> None:
    rows_of: dict[str, list[int]] = defaultdict(list)
    by_row = any(column in table for column in angles.SYSTEM_COLUMNS)
    given = np.flatnonzero(~np.isnan(sky).any(axis=1)).tolist()
    for rows in [[row] for row in given] if by_row else [given] * bool(given):
        try:
            rows_of[angles.system_of(table, name, rows[0])] += rows
        except ValueError as error:
            problems.add(f"{table.where(rows[0])}: {quoted(table.headers[name])} {error}")
    for system, rows in rows_of.items():
        sky[rows] = angles.to_icrs(sky[rows], system)


def _degrees(table: Table, name: str, is_ra: bool, problems: Problems) -> np.ndarray:
    unit = unit_of(table, name)
    decimal, sexagesimal = list(table[name]), {}
    for row, cell in enumerate(table[name]):
        try:
            if (angle := parse_sexagesimal(cell, hours=is_ra and unit != 1)) is not None:
                decimal[row], sexagesimal[row] = "", angle
        except ValueError as error:
            problems.add(f"{table.where(row)}: {name} {quoted(cell)} {error}")
            decimal[row] = ""
    values = dataclasses.replace(table, columns={name: decimal}).numbers(name, problems)
    with np.errstate(over="ignore"):
        values *= unit or 1
    values[list(sexagesimal)] = list(sexagesimal.values())
    low, high = (-180, 360) if is_ra else (-90, 90)
    for row in np.flatnonzero((values < low) | (values > high)).tolist():
        problems.add(f"{table.where(row)}: {name} {quoted(table[name][row])} is not from {low} to {high} degrees")
        values[row] = np.nan
    return values
