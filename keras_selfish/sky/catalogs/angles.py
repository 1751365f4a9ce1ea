"""The unit and the coordinate system of a table's RA and Dec, from all that the table says of them."""

import functools
import re
import warnings
from typing import Any

import numpy as np

from keras_selfish.data.tables import Table

SYSTEM_COLUMNS = ("equinox", "radesys")  # these say it row by row
_DEGREES = r"d|deg(ree)?s?|°|dms|dd?:?mm?:?ss?"
_HOURS = r"h|hrs?|hours?|hourangle|hms|hh?:?mm?:?ss?"
_RADIANS = r"rad(ian)?s?"
_NO_UNIT = r"icrs|fk[45]|[bj]?\d{4}(\.\d+)?|ep(och)?|eq(uinox)?|decimal|sexagesimal"
_OLD_YEAR = re.compile(r"(?<![\dj.])(18\d\d|19[0-7]\d)(\.\d+)?(?!\d)")


def degrees_per_unit(table: Table, name: str) -> float | None:
    """None where the table names no unit. Raises ValueError for a unit that is no angle."""
    if words := _unit_words(table.units.get(name, "")):
        return _in_degrees(" ".join(words))
    ending = re.search(rf"[_ ]({_DEGREES}|{_HOURS}|{_RADIANS})$", table.headers.get(name, ""), re.IGNORECASE)
    return _in_degrees(ending[1]) if ending else None


def _unit_words(unit: str) -> list[str]:
    words = re.split(r"[\s,;=\"'_]+", re.sub(r"(?<=ss)\.s+|^[+±-]+", "", unit))
    return [word for word in words if word and not re.fullmatch(_NO_UNIT, word, re.IGNORECASE)]


@functools.lru_cache(maxsize=16)
def _in_degrees(unit: str) -> float:
    from astropy import units

    # Astropy takes h and d for times, and knows no plurals.
    for pattern, name in ((_DEGREES, "deg"), (_HOURS, "hourangle"), (_RADIANS, "rad")):
        if re.fullmatch(pattern, unit.replace(" ", ""), re.IGNORECASE):
            return float(round(units.Unit(name).to("deg"), 12))
    with warnings.catch_warnings(action="ignore"):
        return float(units.Unit(re.sub(r"(?<=arc)(sec|min)(ond|ute)?s?", r"\1", unit.lower())).to("deg"))


def system_of(table: Table, name: str, row: int | None = None) -> str:
    """`B1950`, `J1975` and the like, or empty for ICRS and J2000. Raises ValueError for another kind of system."""
    cells = " ".join(table[column][row] for column in SYSTEM_COLUMNS if column in table) if row is not None else ""
    header = f"{table.headers.get(name, '')} {table.units.get(name, '')}"
    # Outside a stated equinox, a Julian year is usually the epoch of an ICRS position.
    for text, is_equinox in ((cells, True), (header, False), (table.systems.get(name, ""), True)):
        if (system := _system(text.lower(), is_equinox)) is not None:
            return system
    return ""


@functools.lru_cache(maxsize=64)
def _system(text: str, is_equinox: bool) -> str | None:
    text = re.sub(r"ep(och)?\s*=?\s*[bj]?[\d.]+", "", text)
    if other := re.search(r"galactic|ecl(iptic|_fk)|\b[ge]l(on|at)|jnow|apparent|gappt", text):
        raise ValueError(f"is not in a system of mean RA and Dec, as {other[0]!r} shows")
    if "icrs" in text:
        return ""
    if "fk5" not in text and ((year := _OLD_YEAR.search(text)) or "fk4" in text):
        year = year or re.search(r"\d{4}(\.\d+)?", text.replace("fk4", ""))
        return f"B{float(year[0]) if year else 1950:g}"
    if (year := re.search(r"(19|20)\d\d(\.\d+)?", text)) and (is_equinox or "fk5" in text or float(year[0]) == 2000):
        return "" if float(year[0]) == 2000 else f"J{float(year[0]):g}"
    return None


def to_icrs(sky: np.ndarray, system: str) -> np.ndarray:
    """RA and Dec (K, 2), in degrees."""
    return _transformed(sky, system, "") if system else sky


def from_icrs(sky: np.ndarray, system: str) -> np.ndarray:
    return _transformed(sky, "", system) if system else sky


def _transformed(sky: np.ndarray, source: str, target: str) -> np.ndarray:
    from astropy.coordinates import FK4, FK5, ICRS, SkyCoord

    def frame(system: str) -> Any:
        return {"B": FK4, "J": FK5}[system[0]](equinox=system) if system else ICRS()

    moved = SkyCoord(*sky.T, unit="deg", frame=frame(source)).transform_to(frame(target))
    return np.stack([moved.ra.deg, moved.dec.deg], axis=1)
