"""What a column of text holds: numbers as people write them, dates, categories, free text or identifiers."""

import re
import warnings
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from keras_selfish.data.content import Column, distinct
from keras_selfish.data.problems import quoted
from keras_selfish.data.tables.cells import decimal_mark, is_missing, is_number, parse_number, value_text

ISO = "ISO8601"
_AFFIX = re.compile(r"[$€£¥₹%]\s*|\s+(?=[$€£¥₹%])")
_NUMBER_LIKE = re.compile(r"'?[+\-−]?[0-9.,'’\s]*[0-9][.,]?([eE][+-]?[0-9]+)?")
_CODE = re.compile(r"0[0-9]+|[0-9]{16,}")
_DATE_LIKE = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{2,4}\b|\d{4}-\d\d$|(\d\d?[ -])?[A-Za-z]{3,9}[ -](\d\d?,? )?\d{2,4}\b"
)
_UNSPACED = re.compile("[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u9fff]")  # scripts without spaces
_CLOCK = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_MOSTLY = 0.9
_SAMPLE = 2000


def kind_of(column: Column) -> str:
    """One of number, date, category, text and identifier."""
    if column.dtype != object:
        return "number"
    cells = [cell for cell in column[:: max(1, len(column) // _SAMPLE)].tolist() if not is_missing(cell)]
    if not cells:
        return "category"

    def mostly(found: Iterable[object]) -> bool:
        return sum(map(bool, found)) >= _MOSTLY * len(cells)

    if mostly(map(_DATE_LIKE.match, cells)) and _date_formats(cells):
        return "date"
    if mostly(_NUMBER_LIKE.fullmatch(_AFFIX.sub("", cell)) for cell in cells) and not any(map(_CODE.fullmatch, cells)):
        return "number"
    different = set(cells)
    words = np.mean([len(cell.split()) + len(_UNSPACED.findall(cell)) / 2 for cell in different])
    if words >= 3 and len(different) > min(len(cells) / 2, 100):
        return "text"
    return "identifier" if len(different) > max(_MOSTLY * len(cells), 10) else "category"


def marks_in(column: Column) -> set[str]:
    """The decimal marks that a column shows beyond doubt."""
    if column.dtype != object:
        return {"."} if (column[np.isfinite(column)] % 1).any() else set()
    plain = [_AFFIX.sub("", cell) for cell in distinct(column)[0]]
    marks = {decimal_mark(cell) for cell in plain if _NUMBER_LIKE.fullmatch(cell)}
    grouped = {
        ".,".strip(mark) for cell in plain for mark in ".," if re.fullmatch(rf"-?\d+(\{mark}\d{{3}}){{2,}}", cell)
    }
    return marks - {""} or grouped


def numbers(column: Column, mark: str) -> tuple[np.ndarray, np.ndarray]:
    """The values, and which cells are not numbers. Raises ValueError for one that an unknown `mark` leaves open."""
    if column.dtype != object:
        return column, np.zeros(len(column), bool)
    cells, codes = distinct(column)
    values, unread = np.full(len(cells), np.nan), np.zeros(len(cells), bool)
    for place, cell in enumerate(cells):
        plain = _AFFIX.sub("", cell)
        if mark and not decimal_mark(plain):
            plain = plain.replace(".,".strip(mark), "")
        try:
            values[place] = np.nan if is_missing(plain) else parse_number(plain, set(mark))
        except ValueError as error:
            if _NUMBER_LIKE.fullmatch(plain) and not mark:
                raise ValueError(f"{quoted(cell)} {error}") from None
            unread[place] = True
    return values[codes], unread[codes]


def date_format(column: Column) -> str:
    """Raises ValueError if the cells do not show whether the day or the month comes first."""
    cells = [cell for cell in distinct(column)[0] if not is_missing(cell)]
    best, *others = _date_formats(cells[:: max(1, len(cells) // _SAMPLE)]) or [ISO]
    if others and "." not in best[:5] and not np.array_equal(_parsed(cells, best), _parsed(cells, others[0]), True):
        raise ValueError(f"{quoted(cells[0])} may have the day or the month first: write dates as 2024-12-31")
    return best


def days(column: Column, form: str) -> tuple[np.ndarray, np.ndarray]:
    """Days since 1970, and which cells are not dates."""
    cells, codes = distinct(column)
    values = _parsed(cells, form)
    if form != ISO:
        values = np.where(np.isnan(values), _parsed(cells, ISO), values)
    return values[codes], (np.isnan(values) & ~np.array(list(map(is_missing, cells))))[codes]


def levels(column: Column) -> tuple[list[str], np.ndarray]:
    """As `distinct`, but a number has one spelling, so that it is the same category in any file."""
    cells, codes = distinct(column)
    spelled = [value_text(float(cell)) if is_number(cell) and len(cell) < 16 else cell for cell in cells]
    names, merged = distinct(np.array([{"true": "1", "false": "0"}.get(one.lower(), one) for one in spelled], object))
    return names, merged[codes]


def _date_formats(cells: list[str]) -> list[str]:
    """Those that read the most cells, if that is most of them. Day first comes before month first."""
    mark = next((one for one in "/.-" if one in cells[0]), "/")
    dates = [mark.join([*order, year]) for order in (("%d", "%m"), ("%m", "%d")) for year in ("%Y", "%y")]
    dates += ["%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%B %d, %Y", "%b %Y", "%B %Y"]
    if np.isfinite(_parsed(cells, ISO)).mean() >= _MOSTLY:
        return [ISO]
    forms = [date + clock for date in dates for clock in _CLOCK if np.isfinite(_parsed(cells[:20], date + clock)).any()]
    shares = {form: np.isfinite(_parsed(cells, form)).mean() for form in forms}
    return [form for form, share in shares.items() if share >= max(_MOSTLY, *shares.values())]


def _parsed(cells: list[str], form: str) -> np.ndarray:
    import pandas

    with warnings.catch_warnings(action="ignore"), suppress(ValueError, OverflowError):
        times = pandas.to_datetime(cells, format=form, errors="coerce", utc=True).tz_localize(None)
        return np.asarray((times.as_unit("s").to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "D"))
    return np.full(len(cells), np.nan)
