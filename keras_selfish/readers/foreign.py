"""Other libraries' tables as pandas' own: Polars, Arrow and Hugging Face. None of them is imported."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from keras_selfish.data.problems import quoted, reading, some
from keras_selfish.data.tables import parquet
from keras_selfish.data.tables.cells import column_name, name_finder
from keras_selfish.errors import InputError
from keras_selfish.readers import pictures
from keras_selfish.readers.columns.gathering import ROLES, is_frame


def as_frame(value: Any) -> Any:
    """A DataFrame or a Series for a table or a column of another library, and anything else as it is."""
    library = type(value).__module__.partition(".")[0]
    if library == "datasets":
        return _of_hugging_face(value)
    if library == "polars" and hasattr(value, "collect"):
        value = value.collect()
    if library == "polars" and not hasattr(value, "columns"):
        return value.to_list() if value.dtype.is_nested() or value.has_nulls() else value.to_numpy()
    if library == "pyarrow" and hasattr(value, "columns"):
        return _of_arrow(value, parquet.class_names(value))
    if isinstance(value, list) and value and all(isinstance(row, Mapping) for row in value):
        from pandas import DataFrame

        return value if pictures.holds_pictures(value) else DataFrame(value)
    return value.to_pandas() if hasattr(value, "to_pandas") and hasattr(value, "columns") else value


def with_labels_apart(x: Any, y: Any) -> tuple[Any, Any]:
    """`y` may name a column of `x`. A Hugging Face Dataset brings its own, as `label`."""
    brings_labels = type(x).__module__.startswith("datasets")
    x, y = as_frame(x), as_frame(y)
    if not is_frame(x) or not (isinstance(y, str) or (y is None and brings_labels)):
        return x, y
    headers = list(map(str, x.columns))
    find = name_finder(headers, column_name)
    place = next((at for at in map(find, [y] if y else ["label", "labels"]) if at is not None), None)
    if place is None and y:
        raise InputError(f"y names the column {quoted(y)}, but those of x are {some(headers, 12)}")
    return (x, y) if place is None else (x.drop(columns=x.columns[place]), x.iloc[:, place])


def picture_cells(x: Any) -> list[Any] | None:
    """The images in a list, a Series or one column of a DataFrame."""
    if not is_frame(x):
        listed = isinstance(x, list | tuple) or (getattr(x, "ndim", 0) == 1 and x.dtype == object)
        return list(x) if listed and pictures.holds_pictures(x) else None
    found = {str(name): list(one) for name, one in x.items() if one.dtype.kind == "O" and pictures.holds_pictures(one)}
    if only := pictures.the_only(found, "x"):
        pictures.tell_unread("x", only[0], (name for name in map(str, x.columns) if name not in (only[0], *ROLES)))
    return only[1] if only else None


def _of_hugging_face(value: Any) -> Any:
    if isinstance(value, Mapping):
        raise InputError(f"This is a DatasetDict of the splits {some(value)}; pass one of them")
    if not hasattr(value, "column_names"):  # one column
        return list(value)
    if not hasattr(value, "__len__"):
        raise InputError("A streamed Dataset has no fixed rows; pass Dataset.from_list(list(dataset))")
    inner = {header: getattr(feature, "feature", feature) for header, feature in value.features.items()}
    frame = _of_arrow(
        value.with_format("arrow")[:], {h: one.names for h, one in inner.items() if hasattr(one, "names")}
    )
    for header in (header for header, feature in value.features.items() if type(feature).__name__ == "Image"):
        frame[header] = [cell and (cell["bytes"] or _file(cell["path"])) for cell in frame[header]]
    return frame


def _of_arrow(table: Any, classes: Mapping[str, list[str]]) -> Any:
    frame = table.to_pandas()
    for header, names in classes.items():
        frame[header] = [parquet.named(value, names) for value in table.column(header).to_pylist()]
    return frame


def _file(path: str) -> bytes:
    with reading(path, "an image"):
        return Path(path).read_bytes()
