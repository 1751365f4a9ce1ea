"""The times at which a table's rows hold, as Julian dates, modified ones or calendar dates."""

import math
import re
from datetime import UTC, datetime, timedelta

import numpy as np

from keras_selfish import console
from keras_selfish.data.problems import Problems, quoted, some
from keras_selfish.data.tables import Table
from keras_selfish.data.tables.cells import is_missing
from keras_selfish.sky.files.exposure import as_mjd

_MJD_ZERO = datetime(1858, 11, 17, tzinfo=UTC)
_SAME_HOUR = 0.05  # days: an asteroid is at its place only then
_SAME_NIGHT = 1.0  # from noon of a day that is given without a time, which holds that night at any longitude
_SPREADSHEET_DAYS = 50_000  # a spreadsheet's number for a date stays below this until 2036, and MJD passed it in 1995
# Best first. An epoch is not among them: in a catalogue of variable stars it is the time of a maximum.
_WORDS = ("mjd", "[hb]?jd|julian_(date|day)|datetime_jd", "date(_?time)?(_str|_ut_hr_mn(_ss)?)?", "time(stamp)?|utc?")
_TIMES = [re.compile(rf"(obs_?)?({word})(_?(obs|mid|avg|utc?|tt|tdb|tai))*") for word in _WORDS]
_LIKE_A_TIME = re.compile(r"jd|(?<![a-z])(date|time|utc|epoch)")
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d(\.\d*)?)?")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE = re.compile(r"(\d{1,4})([-/. ])(\d\d?|[a-z]{3,9})\2(\d{1,4})(\.\d+)?(?:[t ]+(\d.*?))?(?: ?utc?)?", re.IGNORECASE)


def read_times(table: Table, problems: Problems) -> tuple[np.ndarray, np.ndarray]:
    """Each row's MJD, NaN if it has none, and the days on either side of that for which the row holds."""
    mjd, reach = np.full(len(table), np.nan), np.full(len(table), _SAME_HOUR)
    filled = [name for name, cells in table.columns.items() if any(cells)]
    if not (names := [name for form in _TIMES for name in filled if form.fullmatch(name)]):
        if unused := [table.headers[name] for name in filled if _LIKE_A_TIME.search(name)]:
            console.warn(
                f"{table.path}: {some(unused)} is not taken as the time of observation, so each row holds on every "
                "night. To limit a row to its time, name that column mjd, jd or date."
            )
        return mjd, reach
    name, cells = names[0], table[names[0]]
    console.say(f"{table.path}: each row holds only at its time in {quoted(table.headers[name])}.")
    if not (dates := list(filter(None, map(_DATE.fullmatch, cells)))):
        return _julian_dates(table, name, problems), reach
    clocks = next((table[other] for other in names[1:] if any(map(_CLOCK.fullmatch, table[other]))), [""] * len(table))
    day_first = _is_day_first([date for date in dates if len(date[1]) < 4])
    for row, (cell, clock) in enumerate(zip(cells, clocks, strict=True)):
        try:
            mjd[row], reach[row] = (math.nan, 0) if is_missing(cell) else _calendar_date(cell, clock, day_first)
        except ValueError:
            problems.add(f"{table.where(row)}: {name} {quoted(cell)} is no clear date; write it as 2025-08-13 06:00")
    return mjd, reach


def as_datetime(mjd: float) -> datetime:
    return _MJD_ZERO + timedelta(seconds=round(mjd * 86400))


def _julian_dates(table: Table, name: str, problems: Problems) -> np.ndarray:
    numbers = table.numbers(name, problems)
    mjd = np.array([as_mjd(number) for number in numbers])
    unclear = np.isnan(mjd) if "jd" in name or "julian" in name else ~(mjd > _SPREADSHEET_DAYS)
    for row in np.flatnonzero(unclear & (numbers > 0)).tolist():
        problems.add(
            f"{table.where(row)}: {name} {quoted(table[name][row])} is no clear date; write it as 2025-08-13 06:00, "
            "or as a Julian date in a column jd or mjd"
        )
    return mjd


def _is_day_first(dates: list[re.Match[str]]) -> bool | None:
    """Of dates that end with their year. None where nothing tells: 01/02/2025 is two dates."""
    if any(date[2] == "." or date[3].isalpha() or int(date[1]) > 12 for date in dates):
        return True
    return False if any(int(date[3]) > 12 for date in dates) else None


def _calendar_date(text: str, clock: str, day_first: bool | None) -> tuple[float, float]:
    if not (found := _DATE.fullmatch(text)):
        raise ValueError(text)
    year, _, month, day, fraction, clock = *found.groups()[:5], found[6] or clock
    if len(year) < 4 and day_first is not None:
        year, month, day = (day, month, year) if day_first else (day, year, month)
    number = int(month) if month.isdigit() else _MONTHS.index(month[:3].lower()) + 1
    hours = re.sub(r"^\d:", r"0\g<0>", clock) or "00:00"
    moment = datetime.fromisoformat(f"{year}-{number:02d}-{int(day):02d}T{hours}")
    mjd = (moment.replace(tzinfo=moment.tzinfo or UTC) - _MJD_ZERO) / timedelta(days=1) + float(fraction or 0)
    return (mjd, _SAME_HOUR) if clock or fraction else (mjd + 0.5, _SAME_NIGHT)
