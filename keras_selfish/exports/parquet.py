"""The user's Parquet file with other cells. Columns keep their types, categories and descriptions."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from keras_selfish.data.problems import some
from keras_selfish.data.tables import parquet
from keras_selfish.errors import InputError
from keras_selfish.exports.edits import Cell, Line, Plan


def write_parquet(target: Path, content: bytes, plan: Plan) -> Path:
    import pyarrow
    from pyarrow.parquet import ParquetFile, write_table

    file = ParquetFile(pyarrow.BufferReader(content))
    old, described = parquet.open_parquet(content, target), file.metadata
    rows: list[tuple[int | None, Line]] = []  # each one's place in `old`, and its new cells
    for number in range(1, len(old) + 1):
        rows += [(number - 1, plan.changed.get(number, {}))] * (number not in plan.dropped)
        rows += [(None, line) for line in plan.added.get(number, ())]
    edited = {place for line in plan.all_lines() for place in line}
    numbered = parquet.class_names(old)
    fields, columns = [], []
    for place, name in enumerate(plan.header):
        cells = [line.get(place) for _, line in rows] if place in edited or plan.added or plan.dropped else []
        source = place if place < plan.width else next((cell.like[1] for cell in cells if cell and cell.like), None)
        if source is None:
            values = [cell.value if cell and cell.text else None for cell in cells]
            columns.append(pyarrow.array(values) if cells else pyarrow.nulls(len(rows), pyarrow.string()))
        elif cells:
            origins = [origin if source == place else None for origin, _ in rows]
            columns.append(_edited(old.column(source), origins, cells, numbered.get(plan.header[source])))
        else:
            columns.append(old.column(source))
        if source is not None and columns[-1].type == old.field(source).type:
            columns[-1] = columns[-1].cast(file.schema_arrow.field(source).type)  # a view type is read as a plain one
        field = old.field(place) if place < plan.width else pyarrow.field(name, columns[-1].type)
        fields.append(field.with_type(columns[-1].type).with_nullable(field.nullable or columns[-1].null_count > 0))
    first = described.row_group(0)
    codec = first.column(0).compression.lower()
    write_table(
        pyarrow.Table.from_arrays(columns, schema=pyarrow.schema(fields, old.schema.metadata)),
        target,
        row_group_size=first.num_rows if described.num_row_groups > 1 and first.num_rows else None,
        compression={"uncompressed": "none", "lz4_raw": "lz4"}.get(codec, codec),
    )
    return target


def _edited(column: Any, origins: list[int | None], cells: list[Cell | None], classes: Sequence[str] | None) -> Any:
    """Each value is taken from the old column, or from the few that it lacks."""
    import pyarrow

    fresh: dict[str, Cell] = {cell.text: cell for cell in cells if cell and not cell.like}
    index = {text: len(column) + number for number, text in enumerate(fresh)}
    picks = [
        origin if cell is None else cell.like[0] - 1 if cell.like else index[cell.text]
        for origin, cell in zip(origins, cells, strict=True)
    ]
    kind, taken = column.type, pyarrow.array(picks, pyarrow.int64())
    if pyarrow.types.is_dictionary(kind):
        return _of_categories(column.unify_dictionaries().combine_chunks(), list(fresh.values())).take(taken)
    return _extended(column, list(fresh.values()), classes).take(taken)


def _of_categories(column: Any, cells: list[Cell]) -> Any:
    """The categories keep their order and codes. New ones come last."""
    import pyarrow

    names = [str(name) for name in column.dictionary.to_pylist()]
    new = [cell for cell in cells if cell.text and cell.text not in names]
    codes = {name: code for code, name in enumerate([*names, *(cell.text for cell in new)])}
    kind = column.indices.type if len(codes) < 2 ** (column.indices.type.bit_width - 1) else pyarrow.int32()
    indices = [column.indices.cast(kind), pyarrow.array([codes.get(cell.text) for cell in cells], kind)]
    categories = _extended(pyarrow.chunked_array([column.dictionary]), new, None).combine_chunks()
    return pyarrow.DictionaryArray.from_arrays(pyarrow.concat_arrays(indices), categories, ordered=column.type.ordered)


def _extended(column: Any, cells: list[Cell], classes: Sequence[str] | None) -> Any:
    """With the cells after it, in its own type if that can hold them."""
    import pyarrow
    from pyarrow import types

    kind = column.type
    if not cells:
        return column
    if types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        lists = [cell.value if isinstance(cell.value, list) else [cell.text] * bool(cell.text) for cell in cells]
        items = pyarrow.array([_numbered(one, classes) for one in lists], pyarrow.list_(pyarrow.string()))
        return pyarrow.chunked_array([*column.chunks, items.cast(kind)], kind)
    wider = [pyarrow.float64()] * (types.is_integer(kind) or types.is_decimal(kind) or types.is_null(kind))
    for own in (kind, *wider):
        is_text = types.is_string(own) or types.is_large_string(own)
        texts = [cell.text if is_text else str(cell.value).removesuffix(".0") for cell in cells]
        with suppress(pyarrow.ArrowException):
            values = pyarrow.array(_numbered(texts, classes), pyarrow.string()).cast(own)
            return pyarrow.chunked_array([*column.cast(own).chunks, values], own)
    return _extended(column.cast(pyarrow.string()), cells, None)


def _numbered(texts: list[str], classes: Sequence[str] | None) -> list[str | None]:
    """Hugging Face's datasets store a class as its place in a list of names."""
    if classes and (unknown := set(texts) - {"", *classes}):
        raise InputError(f"The Parquet file has no number for the classes {some(sorted(unknown))}. Add them to it.")
    return [(str(classes.index(text)) if classes else text) if text else None for text in texts]
