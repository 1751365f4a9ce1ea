"""Exports from the rows that the run keeps, for data that came from Python, IDX files or TFDS."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from keras_selfish import limits
from keras_selfish.data.dataset import INPUTS
from keras_selfish.data.rows import Rows
from keras_selfish.data.tables import write_table
from keras_selfish.exports.original import Original
from keras_selfish.exports.repair import AUDIT, Repair
from keras_selfish.readers import streams
from keras_selfish.readers.evidence import lacks_features
from keras_selfish.readers.streams import Stream


def write_labels(repair: Repair, y: np.ndarray | None = None) -> list[Path]:
    """`y` has the labels in the user's own type, where that is known."""
    if lacks_features(repair.original.data):
        return [_write_labels_alone(repair)]
    original, rows = repair.original, np.arange(len(repair.values))
    is_table = original.data.decoding.get(INPUTS, {}).get("form") in ("columns", "sparse")
    labels, given = (list(its) if is_table else repair.as_array(its) for its in (repair.values, repair.given))
    if y is not None and (y.ndim == 1 or not is_table):
        labels, row_with = y, {value: row for row, value in enumerate(repair.values)}
        given = y[[row_with[value] for value in repair.given]] if row_with.keys() >= set(repair.given) else given
    audit = audit_arrays(original, given, repair.changed, rows)
    return _write_table(original, labels, audit) if is_table else [write_arrays(original, np.asarray(labels), audit)]


def audit_arrays(original: Original, given: Any, changed: np.ndarray, rows: np.ndarray) -> dict[str, Any]:
    """`rows` are the run's, and -1 for those that it left out."""
    if original.confidence is None:
        return {}
    return dict(zip(AUDIT, (given, changed, np.append(original.confidence, np.nan)[rows]), strict=True))


def unused_name(name: str, taken: Collection[str]) -> str:
    return next(one for one in (name, *(f"{name}_{n}" for n in range(2, len(taken) + 2))) if one not in taken)


def write_arrays(original: Original, y: Rows, audit: dict[str, Any] | None = None) -> Path:
    data, path = original.data, original.stage / "data.npz"
    x = streams.stream_of(data.as_read)
    arrays: dict[str, Stream | np.ndarray] = {"x": x, "y": streams.stream_of(y), "gold": data.gold, "id": data.ids}
    if len(np.unique(data.groups)) < len(data):
        arrays["object"] = data.groups
    if data.pred_probs is not None:
        arrays["pred_probs"] = streams.stream_of(data.pred_probs)
    if data.content and data.content.pictures is None:
        del arrays["x"]
    limits.check_disk(original.stage, x.nbytes, "the arrays")
    streams.write_npz(path, arrays | (audit or {}))
    return path


def _write_labels_alone(repair: Repair) -> Path:
    original, path = repair.original, repair.original.stage / "labels.csv"
    labels, given = (list(map(repair.spell, values)) for values in (repair.values, repair.given))
    columns = {"id": original.data.ids, "label": labels}
    columns |= audit_arrays(original, given, repair.changed, np.arange(len(given)))
    write_table(path, list(columns), zip(*columns.values(), strict=True))
    return path


def _write_table(original: Original, labels: Any, audit: dict[str, Any]) -> list[Path]:
    """The table, and beside it what `data.array` and `data.pred_probs` would name."""
    import pandas
    from scipy.sparse import save_npz

    data, content, paths = original.data, original.data.content, [original.stage / "data.parquet"]
    assert content
    roles = {"label": labels, "gold": data.gold}
    roles |= {"object": data.groups} if len(np.unique(data.groups)) < len(data) else {}
    columns = {"id": data.ids} | {name: content.whole(name) for name in content.columns} | roles
    frame = pandas.DataFrame(columns | {unused_name(name, columns): values for name, values in audit.items()})
    categories = {name: "category" for name, kind in content.declared.items() if kind == "category"}
    frame.astype(categories).to_parquet(paths[0], index=False)
    if content.sparse is not None:
        paths.append(original.stage / "x.npz")
        save_npz(paths[-1], content.sparse)
    if data.pred_probs is not None:
        paths.append(original.stage / "pred_probs.npy")
        np.save(paths[-1], data.pred_probs[np.arange(len(data))])
    return paths
