"""A new number or list of tags, spelled as the other cells of its column are."""

import json
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import numpy as np

from keras_selfish.data.tables.cells import decimal_mark, is_number

T = TypeVar("T")
_SAMPLE = 5_000  # cells
_NUMBER = re.compile(r"(\(|[-−]|)([^\d.,(−-]*)([-−(]?)([\d.,](?:[\d.,'’ \xa0\u202f]*\d)?)([^\d)]*)\)?")
_SEPARATOR = re.compile(r" *[|;,] *")


def number_speller(cells: Iterable[str], decimal_comma: bool) -> Callable[[float], str]:
    """Keeps a currency or unit, the marks for thousands and decimals, fixed decimals, and brackets for a loss."""
    found = [match for cell, _ in zip(cells, range(_SAMPLE), strict=False) if (match := _NUMBER.fullmatch(cell))]
    before, after = _commonest(((one[2], one[5]) for one in found), ("", ""))
    sign_first, sign_last = _commonest(((one[1], one[3]) for one in found if one[1] or one[3]), ("-", ""))
    mark = _commonest(filter(None, (decimal_mark(one[4]) for one in found)), "," if decimal_comma else ".")
    parts = [one[4].partition(mark) for one in found]
    group = _commonest((char for whole, _, _ in parts for char in whole if not char.isdigit()), "")
    decimals = min((len(fraction) for _, _, fraction in parts if fraction), default=0)
    if 2 * sum(bool(fraction) for _, _, fraction in parts) <= len(parts):
        decimals = 0

    def spell(value: float) -> str:
        whole, _, fraction = np.format_float_positional(abs(value), trim="-").partition(".")
        fraction = fraction.ljust(decimals, "0")
        digits = f"{int(whole):,}".replace(",", group) + (mark + fraction) * bool(fraction)
        if value >= 0:
            return before + digits + after
        return sign_first + before + sign_last + digits + after + ")" * ("(" in (sign_first, sign_last))

    return spell


def tag_speller(cells: Iterable[str], names: Iterable[str]) -> Callable[[Sequence[str]], str]:
    """Keeps `a|b`, `a; b`, or a list as JSON, Python or NumPy prints it."""
    cells = [cell for cell, _ in zip(filter(None, cells), range(_SAMPLE), strict=False) if cell != "[]"]
    lists = [cell for cell in cells if cell[0] + cell[-1] in ("[]", "{}", "()")]
    within = {mark for name in names for mark in "|;," if mark in name}
    if 2 * len(lists) <= len(cells):
        marks = (mark for cell in cells for mark in _SEPARATOR.findall(cell) if mark.strip() not in within)
        separator = _commonest(marks, "" if "|" in within else "|")
        return lambda tags: separator.join(tags) if tags and separator else json.dumps(list(tags), ensure_ascii=False)
    opening, closing = _commonest(((cell[0], cell[-1]) for cell in lists), ("[", "]"))
    quote = _commonest((cell[1] if cell[1] in "'\"" else "" for cell in lists), '"')
    comma = _commonest((mark for cell in lists for mark in re.findall(f"(?<={quote})(, ?| )(?={quote})", cell)), ", ")
    comma = comma if quote or comma != " " or not any("," in cell for cell in lists) else ", "

    def item(tag: str) -> str:
        if not quote and (is_number(tag) or not _SEPARATOR.search(tag)):
            return tag
        return repr(tag) if quote == "'" else json.dumps(tag, ensure_ascii=False)

    return lambda tags: opening + comma.join(map(item, tags)) + closing if tags else "[]"


def _commonest(values: Iterable[T], default: T) -> T:
    return next((value for value, _ in Counter(values).most_common(1)), default)
