"""The columns of a file or a DataFrame that may be features, each as numbers or as text."""

import re
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from keras_selfish import console, limits
from keras_selfish.data.content import TEXT, Column, Content
from keras_selfish.data.problems import quoted, some
from keras_selfish.data.tables import Table, parquet, text
from keras_selfish.data.tables.cells import cell_text, column_name, is_missing, nested_in, value_text
from keras_selfish.errors import InputError

ROLES = ("id", "label", "gold", "gold_label", "object")
_ANSWERS = re.compile(
    r"(.+_)?(truth|groundtruth)(_.+)?|(true|clean|correct|given|gold)_?(label|class|y)s?|(y|label)_(true|clean)"
    r"|labels?|gold"
)
# Codes with leading zeros, numbers too long for a float, and what only Python takes for a number.
_NOT_PLAIN = re.compile(r"\n[+-]?0[0-9]|\n[0-9]{16,}\n|_")
_DOTTED_THOUSANDS = re.compile(r"[+-]?[0-9]{1,3}(\.[0-9]{3})?|")
_DECIMAL_COMMA = re.compile(r"[+-]?[0-9.]+,([0-9]{1,2}|[0-9]{4,})")
_BOOLEANS = {"true": 1.0, "false": 0.0}
Gathered = tuple[dict[str, Column], dict[str, str]]  # the columns, and the kinds that their source states


def is_frame(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame)


def of_texts(texts: Iterable[Any]) -> Content:
    return Content.of_columns({TEXT: np.array([value_text(one) for one in texts], object)}, {TEXT: "text"})


def of_frame(frame: Any) -> Content | None:
    limits.check_count("x", len(frame), limits.MAX_ROWS, "rows")
    headers = ["_".join(map(str, one)) if isinstance(one, tuple) else str(one) for one in frame.columns]
    places = _without_answers(dict(enumerate(headers)), "x")
    return _content(*_from_series(((headers[place], frame.iloc[:, place]) for place in places), {}))


def of_table(table: Table, rows: np.ndarray) -> Content | None:
    """From `rows` of a table as its file has it. None if it has only ids and labels."""
    own = {TEXT: np.array(table[TEXT], object)[rows]} if TEXT in table else {}
    names = {
        place: name for name, place in sorted(table.places.items(), key=lambda at: at[1]) if name not in (*ROLES, TEXT)
    }
    headers = {place: table.headers[name] or f"column {place + 1}" for place, name in names.items()}
    places = _without_answers(headers, str(table.path))
    content = text.read_bytes(table.path, limits.MAX_TABLE_BYTES)
    if content.startswith(parquet.MAGIC):
        typed = parquet.open_parquet(content, table.path).take(rows)
        named = (place for place in places if table.headers[names[place]])
        columns, declared = _from_series(((headers[place], typed.column(place).to_pandas()) for place in named), own)
        return _content(columns, declared | dict.fromkeys(own, "text"))
    columns = dict(own)
    heads = (cell for place in places for cell in table[names[place]][:50])
    decimal_comma = table.decimal_comma or any(map(_DECIMAL_COMMA.fullmatch, heads))
    for place in places:
        cells = table[names[place]]
        cells = cells if len(rows) == len(cells) else [cells[row] for row in rows.tolist()]
        if table.headers[names[place]] or any(cells):
            columns[_free(headers[place], columns)] = plain_numbers(cells, decimal_comma)
    return _content(columns, dict.fromkeys(own, "text"))


def _content(columns: dict[str, Column], declared: dict[str, str]) -> Content | None:
    return Content.of_columns(columns, declared) if columns else None


def _without_answers(headers: dict[int, str], source: str) -> list[int]:
    answers = {place: header for place, header in headers.items() if _ANSWERS.fullmatch(column_name(header))}
    if answers:
        console.warn(f"These columns of {source} hold labels, so they are not features: {some(answers.values())}")
    return [place for place in headers if place not in answers]


def _free(header: str, taken: dict[str, Column]) -> str:
    return next(name for n in range(1, len(taken) + 2) if (name := header + f" ({n})" * (n > 1)) not in taken)


def plain_numbers(cells: Sequence[str], decimal_comma: bool = False) -> Column:
    """Floats where the cells leave no doubt, and else the cells."""
    joined = "\n".join(["", *cells, ""])
    doubtful = decimal_comma and "." in joined and all(map(_DOTTED_THOUSANDS.fullmatch, cells))
    if not doubtful and not _NOT_PLAIN.search(joined):
        with suppress(ValueError):
            return np.array(cells, float)
        with suppress(ValueError):
            return np.array(
                [np.nan if is_missing(cell) else _BOOLEANS.get(cell.lower(), cell) for cell in cells], float
            )
    return np.array(cells, object)


def _from_series(named: Iterable[tuple[str, Any]], first: dict[str, Column]) -> Gathered:
    import pandas

    columns, declared = dict(first), {}
    for header, series in named:
        name, dtype = _free(header, columns), series.dtype
        if isinstance(dtype, pandas.SparseDtype):
            series = series.sparse.to_dense()
        if isinstance(dtype, pandas.CategoricalDtype):
            declared[name], columns[name] = "category", _cells(series)
        elif series.dtype.kind in "buif":
            wide = series.dtype.itemsize > (4 if series.dtype.kind == "f" else 2)
            columns[name] = series.to_numpy(np.float64 if wide else np.float32, na_value=np.nan)
        elif series.dtype.kind == "m":
            columns[name] = series.dt.total_seconds().to_numpy(float, na_value=np.nan)
        elif series.dtype.kind == "c":
            raise InputError(f"The column {quoted(header)} holds complex numbers; give their parts as two columns")
        elif any(map(_is_binary, series.dropna()[:20])):
            declared[name], columns[name] = "binary", np.full(len(series), "", object)
        elif (vectors := _vectors(series)) is not None:
            columns |= {f"{name}[{place}]": values for place, values in enumerate(vectors.T)}
        else:
            columns[name] = plain_numbers(_cells(series).tolist())
    return columns, declared


def _cells(series: Any) -> Column:
    values = zip(series.astype(object).tolist(), series.isna().tolist(), strict=True)
    return np.array(["" if missing else _text_of(value) for value, missing in values], object)


def _text_of(value: Any) -> str:
    plain = value_text(value).strip()
    return cell_text(value) if isinstance(value, list | dict | np.ndarray) and nested_in(plain) is None else plain


def _is_binary(value: Any) -> bool:
    value = value.get("bytes") if isinstance(value, dict) else value
    return isinstance(value, bytes) and (b"\0" in value or value.decode("utf-8", "ignore").encode() != value)


def _vectors(series: Any) -> np.ndarray | None:
    """(N, D), if each cell holds as many numbers, as an embedding does."""
    present = series.notna().to_numpy()
    if not present.any() or not isinstance(series[present].iloc[0], list | tuple | np.ndarray):
        return None
    with suppress(ValueError, TypeError):
        found = np.array(series[present].tolist(), np.float32).reshape(present.sum(), -1)
        vectors = np.full((len(series), found.shape[1]), np.nan, np.float32)
        vectors[present] = found
        return vectors
    return None
