"""Numbers as people write them: with currencies, units, brackets for a loss, and words where there is none."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from keras_selfish.data.content import Column, distinct
from keras_selfish.data.problems import quoted
from keras_selfish.data.tables.cells import decimal_mark, is_missing, parse_number

_CURRENCY = r"(?:[A-Z]{0,2}\$|[€£¥₹₩₽₺₪₫฿%]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|BRL|MXN|SEK|NOK|DKK|PLN|Rs\.?|kr\.?|zł)"
_FIGURE = re.compile(
    rf"'?(?:[<>≤≥~≈]=?\s*)?(?P<before>(?:[-+−–(]\s*|{_CURRENCY}\s*){{0,3}})"
    r"(?P<digits>[.,]?[0-9](?:[0-9.,'’\s]*[0-9])?[.,]?(?:[eE][+-]?[0-9]+)?)"
    rf"(?P<after>(?:\s*(?:[-+)]|{_CURRENCY})){{0,3}})\s*(?P<unit>(?:[^\W\d_]|°)[^\d\s,;()]{{0,11}})?"
)
_NARROW = {code: unicodedata.normalize("NFKC", chr(code)) for code in range(0xFF01, 0xFFE7)}  # full-width forms
_LAKHS = re.compile(r"[0-9]{1,2}(,[0-9]{2})+,[0-9]{3}(\.[0-9]+)?")
_CODE = re.compile(r"0[0-9]+|[0-9]{16,}")
_MULTIPLES = {"k": 1e3, "K": 1e3, "M": 1e6, "B": 1e9, "bn": 1e9}
_LEDGER = {"CR": -1.0, "Cr": -1.0, "DR": 1.0, "Dr": 1.0}
_UNKNOWN = re.compile(
    r"\W*|#.*[!?]|unk(nown)?|missing|undefined|unspecified|refused|tb[ad]|nil|n\W? ?[ad]\W?|(not?|don'?t) .*",
    re.IGNORECASE,
)
_MOSTLY = 0.9
_MOST_WORDS, _LEAST_VALUES = 8, 10  # so many different numbers beside so few words are no list of categories


class Figure(NamedTuple):
    digits: str
    sign: float
    unit: str


def figure_in(cell: str) -> Figure | None:
    if len(cell) > 60 or not (found := _FIGURE.fullmatch(cell.translate(_NARROW))):
        return None
    marks, digits = found["before"] + found["after"], found["digits"]
    digits = digits.replace(",", "") + ".0" * ("." not in digits) if _LAKHS.fullmatch(digits) else digits
    negative = any(mark in marks for mark in "-−–") or ("(" in marks and ")" in marks)
    return Figure(digits, -1.0 if negative else 1.0, found["unit"] or "")


def are_numbers(cells: list[str]) -> bool:
    """Of cells that are not missing."""
    counts = Counter(cells)
    figures = {cell: figure_in(cell) for cell in counts}
    units = _units(figures[cell] for cell in cells) | {"": 1.0}
    numbers = {cell for cell, figure in figures.items() if figure and figure.unit in units and _is_sound(figure)}
    if not numbers or any(map(_CODE.fullmatch, counts)):
        return False
    words = counts.keys() - numbers
    return (
        sum(counts[cell] for cell in numbers) >= _MOSTLY * len(cells)
        or (len(words) <= _MOST_WORDS and len(numbers) >= max(_LEAST_VALUES, 2 * len(words)))
        or (len(numbers) > 2 and all(map(_UNKNOWN.fullmatch, words)))
    )


def units_in(column: Column) -> dict[str, float]:
    """What may follow a column's numbers, and its factor."""
    if column.dtype != object:
        return {}
    cells, codes = distinct(column)
    figures = list(map(figure_in, cells))
    return _units(figures[code] for code in codes.tolist())


def marks_in(column: Column) -> set[str]:
    """The decimal marks that a column shows beyond doubt."""
    if column.dtype != object:
        return {"."} if (column[np.isfinite(column)] % 1).any() else set()
    plain = [figure.digits for figure in map(figure_in, distinct(column)[0]) if figure and _is_sound(figure)]
    grouped = {".,".strip(mark) for one in plain for mark in ".," if re.fullmatch(rf"\d+(\{mark}\d{{3}}){{2,}}", one)}
    return set(map(decimal_mark, plain)) - {""} or grouped


def numbers(column: Column, mark: str, units: dict[str, float]) -> tuple[np.ndarray, np.ndarray]:
    """The values, and which cells are not numbers. Raises ValueError for one that an unknown `mark` leaves open."""
    if column.dtype != object:
        return column, np.zeros(len(column), bool)
    cells, codes = distinct(column)
    values, unread, factors = np.full(len(cells), np.nan), np.zeros(len(cells), bool), units | {"": 1.0}
    for place, cell in enumerate(cells):
        figure = figure_in(cell)
        if not figure or figure.unit not in factors or not _is_sound(figure):
            unread[place] = not is_missing(re.sub(_CURRENCY, "", cell).strip())
            continue
        plain = figure.digits
        if mark and not decimal_mark(plain):
            plain = plain.replace(".,".strip(mark), "")
        try:
            values[place] = figure.sign * factors[figure.unit] * parse_number(plain, set(mark))
        except ValueError as error:
            raise ValueError(f"{quoted(cell)} {error}") from None
    return values[codes], unread[codes]


def _is_sound(figure: Figure) -> bool:
    """A version such as 1.2.3, or a telephone number, is not."""
    try:
        parse_number(figure.digits, {".", ","})
    except ValueError:
        return False
    return True


def _units(figures: Iterable[Figure | None]) -> dict[str, float]:
    counts = Counter(figure.unit for figure in figures if figure and figure.unit)
    for factors in (_MULTIPLES, _LEDGER):
        if counts and counts.keys() <= factors.keys():
            return factors
    if not counts:
        return {}
    stem = min(counts, key=lambda unit: (-counts[unit], unit)).casefold().removesuffix("s")
    alike = sorted(unit for unit in counts if unit.casefold().removesuffix("s") == stem)
    return dict.fromkeys(alike, 1.0) if sum(counts[unit] for unit in alike) >= _MOSTLY * counts.total() else {}
