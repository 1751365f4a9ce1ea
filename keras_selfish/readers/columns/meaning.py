"""What a column holds: numbers, dates, times, categories, lists, free text or identifiers."""

import math
import re
from collections import Counter
from collections.abc import Callable

import numpy as np

from keras_selfish.data.content import Column, distinct
from keras_selfish.data.tables.cells import is_missing, is_number, value_text
from keras_selfish.readers.columns import figures, nested, times

_UNSPACED = re.compile("[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u9fff]")  # scripts without spaces
_MOSTLY, _MOST_WORDS = 0.9, 3
_SAMPLE = 2000


def kind_of(column: Column) -> str:
    """One of number, date, time, list, category, text and identifier."""
    if column.dtype != object:
        return "date" if times.are_compact_dates(column[:_SAMPLE]) else "number"
    if not (cells := sample_of(column)):
        return "category"
    counts = Counter(cells)

    def mostly(fits: Callable[[str], bool]) -> bool:
        """Or all but a few words, such as `never`."""
        others: list[str] = []
        for cell in counts:
            others += [] if fits(cell) else [cell]
            if len(others) > max(_MOST_WORDS, (1 - _MOSTLY) * len(cells)):
                return False
        few_words = len(others) <= _MOST_WORDS <= len(counts) / 4
        return few_words or sum(counts[cell] for cell in others) <= (1 - _MOSTLY) * len(cells)

    if mostly(times.is_date):
        return "date"
    if figures.are_numbers(cells):
        return "number"
    if mostly(lambda cell: not math.isnan(times.seconds_in(cell))):
        return "time"
    if nested.list_separator(cells) is not None:
        return "list"
    if words_in(column) >= 3 and len(counts) > min(len(cells) / 2, 100):
        return "text"
    return "identifier" if len(counts) > max(_MOSTLY * len(cells), 10) else "category"


def sample_of(column: Column) -> list[str]:
    """Cells that are not missing, from all over the column."""
    filled = np.flatnonzero(column != "")
    rows = filled if len(filled) <= _SAMPLE else np.random.default_rng(0).choice(filled, _SAMPLE, replace=False)
    return [cell for cell in column[rows].tolist() if not is_missing(cell)]


def words_in(column: Column) -> float:
    """The mean number of words in the different cells."""
    cells = set(sample_of(column)) if column.dtype == object else set()
    return float(np.mean([len(cell.split()) + len(_UNSPACED.findall(cell)) / 2 for cell in cells] or [0]))


def levels(column: Column) -> tuple[list[str], np.ndarray]:
    """As `distinct`, but a number has one spelling, so that it is the same category in any file."""
    cells, codes = distinct(column)
    spelled = [value_text(float(cell)) if is_number(cell) and len(cell) < 16 else cell for cell in cells]
    names, merged = distinct(np.array([{"true": "1", "false": "0"}.get(one.lower(), one) for one in spelled], object))
    return names, merged[codes]


def blanks(column: Column) -> np.ndarray:
    """Which cells hold nothing."""
    if column.dtype != object:
        return np.asarray(np.isnan(column))
    cells, codes = distinct(column)
    return np.array([is_missing(cell.strip()) or cell in ("[]", "{}") for cell in cells], bool)[codes]
