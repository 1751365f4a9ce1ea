"""The source positions in a table, in whichever form it gives them."""

import dataclasses
import math
import re
import unicodedata

import numpy as np

from keras_selfish import console
from keras_selfish.data.problems import Problems, quoted
from keras_selfish.data.tables import Table, cells

_SEXTRACTOR = [("x_image", "y_image"), ("xwin_image", "ywin_image")]  # these count from 1
PIXEL_COLUMNS = [("x", "y"), *_SEXTRACTOR]
SKY_COLUMNS = [("ra", "dec"), ("alpha_j2000", "delta_j2000"), ("raj2000", "dej2000"), ("ra_deg", "dec_deg")]

_PART = r"([0-9]{1,3}(?:\.[0-9]*)?)"
_SEXAGESIMAL = re.compile(
    rf"([+-]?) ?{_PART}(?: ?([hd°:]|deg) ?| )(?:{_PART}(?:(?: ?[m'′:] ?| ){_PART})? ?(?:[ms'′\"]|''|′′)?)?"
)
_DEGREES_PER_UNIT = {
    **dict.fromkeys(["h", "hr", "hour", "hours", "hourangle", "hms", "h:m:s"], 15.0),
    **dict.fromkeys(["rad", "radian", "radians"], 180 / math.pi),
    **dict.fromkeys(["d", "deg", "degree", "degrees", "°", "dms", "d:m:s"], 1.0),
}


def has_positions(table: Table) -> bool:
    return bool(position_columns(table))


def position_columns(table: Table) -> list[str]:
    return [name for pair in PIXEL_COLUMNS + SKY_COLUMNS for name in pair if name in table]


def read_positions(table: Table, pixel_origin: int, problems: Problems) -> tuple[np.ndarray, np.ndarray]:
    """0-based pixels (R, 2) and RA, Dec in degrees (R, 2). A row has at most one of the two, and NaN otherwise."""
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
        halves = np.isnan(values).sum(axis=1) == 1
        for row in np.flatnonzero(halves).tolist() if len(problems) == known else []:
            problems.add(f"{table.where(row)}: only one of {pair[0]} and {pair[1]} is given")
        target = pixels if pair in PIXEL_COLUMNS else sky
        free = np.isnan(target[:, 0]) & ~halves
        target[free] = values[free]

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
    return 1 if cells.column_name(table.headers.get(pair[0], "")) in dict(_SEXTRACTOR) else pixel_origin


def degrees_per_unit(table: Table, name: str) -> float | None:
    return _DEGREES_PER_UNIT.get(table.units.get(name, "").strip('"').lower())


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


def _degrees(table: Table, name: str, is_ra: bool, problems: Problems) -> np.ndarray:
    unit = degrees_per_unit(table, name)
    decimal, angles = list(table[name]), {}
    for row, cell in enumerate(table[name]):
        try:
            if (angle := parse_sexagesimal(cell, hours=is_ra and unit != 1)) is not None:
                decimal[row], angles[row] = "", angle
        except ValueError as error:
            problems.add(f"{table.where(row)}: {name} {quoted(cell)} {error}")
            decimal[row] = ""
    values = dataclasses.replace(table, columns={name: decimal}).numbers(name, problems)
    with np.errstate(over="ignore"):
        values *= unit or 1
    values[list(angles)] = list(angles.values())
    low, high = (-180, 360) if is_ra else (-90, 90)
    for row in np.flatnonzero((values < low) | (values > high)).tolist():
        problems.add(f"{table.where(row)}: {name} {quoted(table[name][row])} is not from {low} to {high} degrees")
        values[row] = np.nan
    return values
