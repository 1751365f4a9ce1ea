"""What the text of a table cell means: numbers, flags, column names, and the guard against formulas."""

import ast
import json
import math
import re
import unicodedata
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

_NUMBER = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
_RISKY_START = re.compile(r"'*[=+\-@＝＋－＠\s\ufeff]")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}(\{mark}[0-9]{{3}})+") for mark in ",."}
_UNIT = re.compile(r"[(\[]([^()\[\]]*)[)\]]$")
_UNIT_CELL = re.compile(
    r"[-=:]*|[(\[].*[)\]]|px|pix(els?)?|deg(rees?)?|rad|h(rs?|ours?)?|hourangle|[hd]:m:s|mag|arcsec|d|s"
)
_NUMPY_SCALAR = re.compile(r"np\.\w+\(([^()]*)\)")  # as in np.float64(0.5)
_NUMPY_ENTRY = re.compile(r"""'[^']*'|"[^"]*"|[^\s'",]++""")
_NUMPY_ENTRIES = re.compile(rf"\s*+(?:(?:{_NUMPY_ENTRY.pattern})\s*+)++")  # with no commas between them
_NO_VALUE = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "–", "—", "\\n"}
# Spreadsheets write TRUE and FALSE in the language of the computer.
_TRUE = {"true", "t", "yes", "y", "on", "x", "✓", "✔", "gold", "wahr", "vrai", "verdadero", "vero", "waar", "ja", "oui"}
_FALSE = {"false", "f", "no", "n", "off", "falsch", "faux", "falso", "onwaar", "nein", "non", *_NO_VALUE}


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def is_missing(text: str) -> bool:
    return text == "?" or text.casefold() in _NO_VALUE or text in ("<NA>", "NaT")


def value_text(value: Any) -> str:
    """A typed value as a person would write it: 3.0 is `3`, and None and NaN are empty."""
    if isinstance(value, bytes):
        return value.decode("utf-8", "replace")
    if isinstance(value, float | np.floating):
        number = float(value)
        return (
            "" if math.isnan(number) else str(int(number)) if number.is_integer() and abs(number) < 1e15 else str(value)
        )
    return "" if value is None or type(value).__name__ == "NAType" else str(value)  # NAType is pandas' None


def cell_text(value: Any) -> str:
    """As `value_text`, with a list or a mapping as JSON."""
    if isinstance(value, str):
        return value
    if isinstance(value, list | tuple | dict | np.ndarray):
        return json.dumps(value, ensure_ascii=False, default=_for_json)
    return value_text(value)


def _for_json(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value_text(value)


def nested_in(text: str) -> list[Any] | dict[Any, Any] | None:
    """The list or mapping in a cell, as JSON, Python or NumPy writes it."""
    if text[:1] + text[-1:] not in ("[]", "{}", "()") or re.fullmatch(r"\([^\s'\"]+\)", text):  # (1,234) is a loss
        return None
    with suppress(ValueError, RecursionError):
        return json.loads(text)
    text = _NUMPY_SCALAR.sub(r"\1", text)
    if text[0] == "[" and _NUMPY_ENTRIES.fullmatch(text[1:-1]):
        text = f"[{', '.join(_NUMPY_ENTRY.findall(text[1:-1]))}]"
    with (
        suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError),
        warnings.catch_warnings(action="ignore"),
    ):
        value = ast.literal_eval(text)
        if isinstance(value, list | tuple | set | dict):
            return value if isinstance(value, dict) else sorted(value, key=str) if isinstance(value, set) else [*value]
    return None


def list_in(text: str) -> list[Any] | None:
    """The list in a cell. Label Studio writes one as `{"choices": [...]}`."""
    value = nested_in(text)
    value = value["choices"] if isinstance(value, dict) and value.keys() == {"choices"} else value
    return value if isinstance(value, list) else None


def guard(text: str) -> str:
    """Add an apostrophe where a spreadsheet would run the cell as a formula, or a reader would trim it."""
    if _is_risky(text):
        text = "'" + text
    return text + "'" if text.rstrip("'")[-1:].isspace() else text


def unguard(cell: str) -> str:
    """Trim a cell, and undo `guard`."""
    cell = cell.strip()
    if "'" not in cell:
        return cell
    if cell.rstrip("'")[-1:].isspace():
        cell = cell[:-1]
    return cell[1:] if cell.startswith("'") and _is_risky(cell[1:]) else cell


def _is_risky(text: str) -> bool:
    return _RISKY_START.match(text) is not None and not is_number(text)


def column_name(header: str) -> str:
    """`Given Label` is `given_label`, and `RA (deg)` is `ra`."""
    header = unicodedata.normalize("NFKC", header[:200]).strip().casefold()
    return re.sub(r"[\W_]+", "_", _UNIT.sub("", header)).strip("_")


def column_unit(header: str) -> str:
    unit = _UNIT.search(unicodedata.normalize("NFKC", header[:200]).strip())
    return unit[1].strip() if unit else ""


def is_unit(cell: str) -> bool:
    """Whether a cell could be in a row of units, or in a rule, under the header."""
    return _UNIT_CELL.fullmatch(cell.strip()) is not None


def parse_flag(text: str) -> bool:
    word = unicodedata.normalize("NFKC", text).casefold()
    if word in _TRUE or word in _FALSE:
        return word in _TRUE
    number = word.replace(",", ".")
    if is_number(number) and float(number) in (0, 1):
        return float(number) == 1
    raise ValueError("is neither true (1, yes, TRUE) nor false (0, no, FALSE, empty)")


def decimal_mark(text: str) -> str:
    """The decimal mark that a number shows beyond doubt; empty for `12` and for `1,234`."""
    last = max(",.", key=text.rfind)
    return last if last in text and not _GROUPED[last].fullmatch(text) else ""


def parse_number(text: str, marks: set[str]) -> float:
    """NaN for an empty cell. `marks` are the decimal marks of the cells around it, which settle `1,234`."""
    if text.casefold() in _NO_VALUE:
        return math.nan
    text = unicodedata.normalize("NFKC", text).replace("−", "-").removeprefix("'")
    text = re.sub(r"(?<=[0-9])[ '’](?=[0-9]{3}(?![0-9]))", "", text)
    mark = decimal_mark(text)
    if not mark and ("," in text or "." in text):
        mark = "," if "," in text else "."
        if text.count(mark) > 1:
            text = text.replace(mark, "")
        elif mark not in marks and (marks or mark == ","):
            raise ValueError(f"is ambiguous: write {text.replace(mark, '')} or {text.replace(',', '.')}0")
    whole, _, fraction = text.rpartition(mark) if mark and mark in text else (text, "", "")
    for group, pattern in _GROUPED.items():
        if group != mark and pattern.fullmatch(whole):
            whole = whole.replace(group, "")
    text = f"{whole}.{fraction}" if fraction else whole
    if not is_number(text) or math.isinf(float(text)):
        raise ValueError("is not a number")
    return float(text)


def name_finder(names: Sequence[str], loosen: Callable[[str], str]) -> Callable[[str], int | None]:
    """Finds a name as it is typed, or else the only one that it loosely matches."""
    exact = {name: index for index, name in enumerate(names)}
    loose: dict[str, int | None] = {}
    for index, key in enumerate(map(loosen, names)):
        loose[key] = None if key in loose else index
    return lambda typed: exact[typed] if typed in exact else loose.get(loosen(typed))


def without_zeros(text: str) -> str:
    """A spreadsheet saves 007 as 7."""
    return (text.lstrip("0") or "0") if text.isdigit() else text
