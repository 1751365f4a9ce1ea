"""Dates, times of day and durations, in the spellings of people, logs and databases."""

import math
import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import numpy as np

from keras_selfish.data.content import Column, distinct
from keras_selfish.data.problems import quoted
from keras_selfish.data.tables.cells import is_missing

ISO, DAY_FIRST, MONTH_FIRST = "ISO8601", "%d/%m/%Y", "%m/%d/%Y"
_MONTH_NAMES = (
    "january januar janvier janv enero ene gennaio gen janeiro januari",
    "february februar février févr febrero febbraio fevereiro fev februari",
    "march märz mär mrz mars marzo março maart mrt",
    "april avril avr abril abr aprile",
    "may mai mayo maggio mag maio mei",
    "june juni juin junio giugno giu junho",
    "july juli juillet juil julio luglio lug julho",
    "august août agosto ago augustus",
    "september sept septembre septiembre settembre set setembro",
    "october oktober okt octobre octubre ottobre ott outubro out",
    "november novembre noviembre novembro",
    "december dezember dez décembre déc diciembre dic dicembre dezembro",
)
_MONTHS = {name: month for month, names in enumerate(_MONTH_NAMES, 1) for name in (names[:3], *names.split())}
_FILLER = re.compile(r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|st|nd|rd|th|of|at|de|er|t|[年月日년월일]")
_ZONES = {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "CET": 1, "CEST": 2}
_CLOCK = re.compile(
    r"(?<!\d)(?P<h>\d\d?)(?::(?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d+)?))?|(?=\s?[AaPp]\.?[Mm]\b))"
    r"(?:\s?(?P<half>[AaPp])\.?[Mm]\b\.?)?(?:\s?(?P<zone>Z\b|UTC?|GMT|[A-Z]{2,3}T\b))?"
    r"(?:\s?(?P<sign>[+-])(?P<zh>\d\d?):?(?P<zm>\d\d)?)?(?:\s?(?:UTC|\(.*\)|\[.*\]))?"
)
_SPAN = re.compile(r"(?:(-?\d+) days?,? ?)?([+-])?(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?(?:\s?([AaPp])\.?[Mm]\.?)?")
_ISO_SPAN = re.compile(r"P(?=.*\d)(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:(\d+(?:\.\d+)?)S)?)?|(\d+) days?")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MOSTLY, _SAMPLE = 0.9, 2000


def is_date(cell: str) -> bool:
    return not (math.isnan(_day(cell, True)) and math.isnan(_day(cell, False)))


def are_compact_dates(values: np.ndarray) -> bool:
    """Numbers such as 20240301."""
    known = np.unique(values[~np.isnan(values)])
    if len(known) < 3 or known[0] < 19000101 or known[-1] > 21001231 or (known % 1).any():
        return False
    return all(is_date(str(int(value))) for value in known.tolist())


def date_format(column: Column) -> str:
    """Raises ValueError if the cells do not show whether the day or the month comes first."""
    cells = distinct(column)[0]
    open_ = sorted(cell for cell in cells if not cell[:4].isdecimal())
    open_ = open_[:: max(1, len(open_) // _SAMPLE)]
    by_day, by_month = (np.array([_day(cell, day_first) for cell in open_]) for day_first in (True, False))
    if np.array_equal(by_day, by_month, equal_nan=True):
        return ISO
    if (lead := np.isnan(by_month).sum() - np.isnan(by_day).sum()) != 0:
        return DAY_FIRST if lead > 0 else MONTH_FIRST
    cell = open_[int(np.argmax(np.nan_to_num(by_day) != np.nan_to_num(by_month)))]
    if "." not in cell[:3]:
        raise ValueError(f"{quoted(cell)} may have the day or the month first: write dates as 2024-12-31")
    return DAY_FIRST


def days(column: Column, form: str) -> tuple[np.ndarray, np.ndarray]:
    """Days since 1970, and which cells are not dates."""
    cells, codes = distinct(column)
    values = np.array([_day(cell, form.startswith("%d")) for cell in cells])
    if form == ISO:  # which settled no order
        open_ = [place for place, cell in enumerate(cells) if not cell[:4].isdecimal()]
        values[[place for place in open_ if values[place] != _day(cells[place], True)]] = np.nan
    return _of_rows(values, cells, codes)


def seconds(column: Column) -> tuple[np.ndarray, np.ndarray]:
    """Of times of day and durations, and which cells are neither. Numbers are seconds already."""
    if column.dtype != object:
        return column, np.zeros(len(column), bool)
    cells, codes = distinct(column)
    return _of_rows(np.array(list(map(seconds_in, cells))), cells, codes)


def seconds_in(cell: str) -> float:
    if found := _SPAN.fullmatch(cell):
        whole_days, sign, hours, minutes, rest, half = found.groups("")
        clock = 3600 * _hour(int(hours), half) + 60 * int(minutes) + float(rest.replace(",", ".") or 0)
        return 86400 * int(whole_days or 0) + (-clock if sign == "-" else clock)
    if found := _ISO_SPAN.fullmatch(cell):
        return float(np.dot(list(map(float, found.groups("0"))), (86400, 3600, 60, 1, 86400)))
    return math.nan


def _of_rows(values: np.ndarray, cells: list[str], codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return values[codes], (np.isnan(values) & ~np.array(list(map(is_missing, cells))))[codes]


def _hour(shown: int, half: str | None) -> int:
    return shown % 12 + 12 * (half in "Pp") if half else shown


def _day(cell: str, day_first: bool) -> float:
    """NaN unless the cell is a date. A time without a zone is taken as UTC."""
    if not 5 < len(cell) < 70:
        return math.nan
    with suppress(ValueError, OverflowError):
        try:
            moment = datetime.fromisoformat(cell)
        except ValueError:
            moment = _spelled(cell, day_first)
        return ((moment if moment.tzinfo else moment.replace(tzinfo=UTC)) - _EPOCH) // timedelta(seconds=1) / 86400
    return math.nan


def _spelled(cell: str, day_first: bool) -> datetime:
    time = timedelta()
    cell = re.sub(r"^(\d{4}):(\d\d):(\d\d) ", r"\1-\2-\3 ", cell)  # as cameras write it
    cell = re.sub(r"(?<=\d) (\d\d?)\.(\d\d)\.(\d\d)(?!\d)", r" \1:\2:\3", cell)  # and Oracle
    if clock := _CLOCK.search(cell):
        ahead = (int(clock["zh"] or 0) + int(clock["zm"] or 0) / 60) * (-1 if clock["sign"] == "-" else 1)
        hours = _hour(int(clock["h"]), clock["half"]) - ahead - _ZONES.get(clock["zone"], 0)
        time = timedelta(hours=hours, minutes=int(clock["m"] or 0), seconds=int((clock["s"] or "0")[:2]))
        cell = f"{cell[: clock.start()]} {cell[clock.end() :]}".strip(" ,:")
    return datetime(*_date(cell, day_first), tzinfo=UTC) + time


def _date(text: str, day_first: bool) -> tuple[int, int, int]:
    parts = re.findall(r"[0-9]+", text)
    words = [word for word in re.findall(r"[^\W\d_]+", text.casefold()) if not _FILLER.fullmatch(word)]
    sizes = "".join("Y" if len(part) == 4 else "n" if len(part) < 3 else "?" for part in parts)
    values = list(map(int, parts))
    if words == ["q"] and sizes in ("Yn", "nY"):
        return max(values), 3 * min(values) - 2, 1
    if len(words) == 1 and words[0] in _MONTHS and sizes in ("Y", "Yn", "nY", "nn"):
        year = values.pop(sizes.index("Y")) if "Y" in sizes else _full_year(values.pop())
        return year, _MONTHS[words[0]], values[0] if values else 1
    if len(words) == 1 and words[0] in _MONTHS and re.fullmatch(r"\w+-\d\d", text):  # a spreadsheet's Mar-24
        return _full_year(values[0]), _MONTHS[words[0]], 1
    if words or not re.search(r"\d([-/.]) ?\d+\1 ?\d|^\d{4}[-/]\d\d$|^\d\d?[-/]\d{4}$|[年년]", text):
        raise ValueError(text)
    if sizes in ("Ynn", "Yn", "nY") and 1000 <= max(values) < 3000:
        return (values[0], values[1], values[2]) if sizes == "Ynn" else (max(values), min(values), 1)
    # 1.2.10 is a version.
    if sizes == "nnY" or (sizes == "nnn" and len(parts[2]) == 2 and ("." not in text or len("".join(parts)) == 6)):
        day, month = values[:2] if day_first else values[1::-1]
        return values[2] if sizes == "nnY" else _full_year(values[2]), month, day
    raise ValueError(text)


def _full_year(year: int) -> int:
    return year + (2000 if year < 69 else 1900)
