"""Parquet files: the user's own with other cells, and one for the table or texts that came from Python."""

from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from keras_selfish import limits
from keras_selfish.data.tables import parquet, text
from keras_selfish.data.tables.cells import value_text
from keras_selfish.exports.original import Original


def write_parquet(
    target: Path,
    source: Path,
    header: list[str],
    rows: list[list[str]],
    origins: list[int | None],
    edited: Collection[int],
) -> Path:
    """`rows` give the cells of the `edited` columns. All others are those of each row's origin in `source`."""
    import pyarrow
    from pyarrow.parquet import write_table

    old = parquet.open_parquet(text.read_bytes(source, limits.MAX_TABLE_BYTES), source)
    new = old.take(pyarrow.array(origins, pyarrow.int64()))
    for place in sorted(edited):
        cells = [row[place] for row in rows]
        if place < old.num_columns:
            new = new.set_column(place, old.column_names[place], _typed(cells, old.column(place)))
        else:
            new = new.append_column(header[place], pyarrow.array([cell or None for cell in cells], pyarrow.string()))
    write_table(new, target)
    return target


def _typed(cells: list[str], old: Any) -> Any:
    """In the type of the `old` column, if that can hold them."""
    import pyarrow

    known = {value_text(value): value for value in old.unique().to_pylist()} | {"": None}
    with suppress(pyarrow.ArrowException):
        for cell in set(cells).difference(known):
            known[cell] = pyarrow.array([cell]).cast(getattr(old.type, "value_type", old.type))[0].as_py()
        return pyarrow.array([known[cell] for cell in cells], old.type)
    with suppress(ValueError):
        return pyarrow.array([float(cell) if cell else None for cell in cells])
    return pyarrow.array([cell or None for cell in cells], pyarrow.string())


def write_content(original: Original, labels: np.ndarray) -> list[Path]:
    """The table, and beside it what `data.array` and `data.pred_probs` would name."""
    import pandas
    from scipy.sparse import save_npz

    data, content, paths = original.data, original.data.content, [original.stage / "data.parquet"]
    assert content
    roles = {"label": labels, "gold": data.gold}
    roles |= {"object": data.groups} if len(np.unique(data.groups)) < len(data) else {}
    frame = pandas.DataFrame({"id": data.ids} | {name: content.whole(name) for name in content.columns} | roles)
    categories = {name: "category" for name, kind in content.declared.items() if kind == "category"}
    frame.astype(categories).to_parquet(paths[0], index=False)
    if content.sparse is not None:
        paths.append(original.stage / "x.npz")
        save_npz(paths[-1], content.sparse)
    if data.pred_probs is not None:
        paths.append(original.stage / "pred_probs.npy")
        np.save(paths[-1], data.pred_probs[np.arange(len(data))])
    return paths
