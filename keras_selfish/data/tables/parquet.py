"""Parquet files."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from keras_selfish import limits
from keras_selfish.data.problems import reading
from keras_selfish.data.tables.cells import column_name, value_text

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
        return file.read()


def headers_of(table: Any) -> list[str]:
    """The index that pandas saves without a name gives the ids, unless a column does."""
    index = "" if "id" in map(column_name, table.column_names) else "id"
    return [index if name == _PANDAS_INDEX else name for name in table.column_names]


def cells_of(table: Any, known: Collection[str]) -> list[list[str]]:
    """By column. Those that only features could use are left empty."""
    from pyarrow import types

    def cells(header: str, column: Any) -> list[str]:
        bulky = table.num_columns > _WIDE or types.is_nested(column.type) or types.is_binary(column.type)
        if bulky and column_name(header) not in known:
            return [""] * len(column)
        return list(map(value_text, column.to_pylist()))

    return list(map(cells, headers_of(table), table.columns))
