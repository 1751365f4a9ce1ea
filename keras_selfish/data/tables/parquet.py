"""Parquet files."""

import json
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

from keras_selfish import limits
from keras_selfish.data.problems import reading
from keras_selfish.data.tables.cells import cell_text, column_name

MAGIC = b"PAR1"
_PANDAS_INDEX = "__index_level_0__"
_WIDE = 200  # columns, beyond which unknown ones are features and need not be spelled out


def open_parquet(content: bytes, path: Path) -> Any:
    """An Arrow table."""
    import pyarrow
    from pyarrow import parquet

    with reading(path, "a Parquet file"):
        file = parquet.ParquetFile(pyarrow.BufferReader(content))
        described = file.metadata
        limits.check_count(path, described.num_rows, limits.MAX_ROWS, "rows")
        limits.check_count(path, described.num_columns, limits.MAX_COLUMNS, "columns")
        limits.check_count(path, described.num_rows * described.num_columns, limits.MAX_CELLS, "cells")
        groups = map(described.row_group, range(described.num_row_groups))
        limits.check_bytes(path, sum(group.total_byte_size for group in groups), limits.MAX_TABLE_BYTES)
        table = file.read()
        return table.cast(pyarrow.schema(map(_without_views, table.schema), table.schema.metadata))


def _without_views(field: Any) -> Any:
    """Few of Arrow's functions take its view types."""
    import pyarrow
    from pyarrow import types

    kind = field.type
    if types.is_string_view(kind) or types.is_binary_view(kind):
        kind = pyarrow.large_string() if types.is_string_view(kind) else pyarrow.large_binary()
    elif types.is_struct(kind):
        kind = pyarrow.struct(map(_without_views, kind))
    elif types.is_list(kind) or types.is_large_list(kind):
        kind = (pyarrow.list_ if types.is_list(kind) else pyarrow.large_list)(_without_views(kind.value_field))
    return field.with_type(kind)


def class_names(table: Any) -> dict[str, list[str]]:
    """By header, the names of the classes that Hugging Face keeps as numbers, alone or in lists."""
    found = {}
    with suppress(KeyError, TypeError, ValueError, AttributeError):
        for header, feature in json.loads(table.schema.metadata[b"huggingface"])["info"]["features"].items():
            inner = feature[0] if isinstance(feature, list) else feature.get("feature", feature)
            if isinstance(inner, dict) and inner.get("_type") == "ClassLabel" and header in table.column_names:
                found[header] = list(map(str, inner["names"]))
    return found


def named(value: Any, names: list[str]) -> Any:
    """A class number as its name. Hugging Face gives -1 to a row without a label."""
    if isinstance(value, list):
        return [named(one, names) for one in value]
    return value if type(value) is not int or value >= len(names) else names[value] if value >= 0 else None


def headers_of(table: Any) -> list[str]:
    """The index that pandas saves without a name gives the ids, unless a column does."""
    index = "" if "id" in map(column_name, table.column_names) else "id"
    return [index if name == _PANDAS_INDEX else name for name in table.column_names]


def cells_of(table: Any, known: Collection[str]) -> list[list[str]]:
    """By column. Those that only features could use are left empty."""
    from pyarrow import types

    classes = class_names(table)

    def cells(header: str, column: Any) -> list[str]:
        bulky = table.num_columns > _WIDE or types.is_nested(column.type) or types.is_binary(column.type)
        if bulky and column_name(header) not in known:
            return [""] * len(column)
        values = column.to_pylist()
        return list(map(cell_text, (named(one, classes[header]) for one in values) if header in classes else values))

    return list(map(cells, headers_of(table), table.columns))
