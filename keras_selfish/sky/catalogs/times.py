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

MJD_ZERO = datetime(1858, 11, 17, tzinfo=UTC)
_SAME_HOUR = 0.05  # days: an asteroid is at its place only then
_SAME_NIGHT = 1.0  # from noon of a day that is given without a time, which holds that night at any longitude
# Best first. An epoch is not among them: in a catalogue of variable stars it is the time of a maximum.
_TIMES = [
    re.compile(rf"(obs_?)?({word})(_?(obs|mid|avg|utc?|tt|tdb|tai))*")
    for word in (
        "mjd",
        "[hb]?jd|julian_(date|day)|datetime_jd",
        "date(_?time)?(_str|_ut_hr_mn(_ss)?)?",
        "time(stamp)?|utc?",
    )
]
_LIKE_A_TIME = re.compile(r"jd|(?<![a-z])(date|time|utc|epoch)|obsdate")
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d(\.\d*)?)?")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE = re.compile(r"(\d{4})[-/. ](\d\d?|[a-z]{3})[-/. ](\d\d?)(\.\d+)?(?:[t ]+(\d.*?))?(?: ?utc?)?", re.IGNORECASE)


def read_times(table: Table, problems: Problems) -> tuple[np.ndarray, np.ndarray]:
    """Each row's MJD, NaN if it has none, and the days on either side of that for which the row holds."""
    mjd, reach = np.full(len(table), np.nan), np.full(len(table), _SAME_HOUR)
    names = [name for form in _TIMES for name in table.columns if form.fullmatch(name) and any(table[name])]
    if not names:
        if unused := [header for name, header in table.headers.items() if _LIKE_A_TIME.search(name)]:
            console.warn(
                f"{table.path}: {some(unused)} is not taken as the time of observation, so each row holds on every "
                "night. To limit a row to its time, name that column mjd, jd or date."
            )
        return mjd, reach
    name, cells = names[0], table[names[0]]
    if "jd" in name or "julian" in name or (not any(map(_DATE.fullmatch, cells)) and _are_numbers(table, name)):
        numbers = table.numbers(name, problems)
        mjd = np.array([as_mjd(number) for number in numbers])
        for row in np.flatnonzero(np.isnan(mjd) & (numbers > 0)).tolist():
            problems.add(f"{table.where(row)}: {name} {quoted(cells[row])} is no Julian date or modified Julian date")
        return mjd, reach
    clocks = next((table[other] for other in names[1:] if any(map(_CLOCK.fullmatch, table[other]))), [""] * len(table))
    for row, (cell, clock) in enumerate(zip(cells, clocks, strict=True)):
        try:
            mjd[row], reach[row] = (math.nan, 0) if is_missing(cell) else _calendar_date(cell, clock)
        except ValueError:
            problems.add(f"{table.where(row)}: {name} {quoted(cell)} is no date; write it as 2025-08-13 06:00:00")
    return mjd, reach


def as_datetime(mjd: float) -> datetime:
    return MJD_ZERO + timedelta(seconds=round(mjd * 86400))


def _are_numbers(table: Table, name: str) -> bool:
    faults = Problems()
    table.numbers(name, faults)
    return not faults


def _calendar_date(text: str, clock: str) -> tuple[float, float]:
    """Year first, since 01/02/2025 is two dates."""
    if not (found := _DATE.fullmatch(text)):
        raise ValueError(text)
    year, month, day, fraction, clock = *found.groups()[:4], found[5] or clock
    number = int(month) if month.isdigit() else _MONTHS.index(month.lower()) + 1
    hours = re.sub(r"^\d:", r"0\g<0>", clock) or "00:00"
    moment = datetime.fromisoformat(f"{year}-{number:02d}-{int(day):02d}T{hours}")
    mjd = (moment.replace(tzinfo=moment.tzinfo or UTC) - MJD_ZERO) / timedelta(days=1) + float(fraction or 0)
    return (mjd, _SAME_HOUR) if clock or fraction else (mjd + 0.5, _SAME_NIGHT)
