"""What a person looks at in each row, where a model reads features that were made from it."""

import dataclasses
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from keras_selfish.data import storage
from keras_selfish.data.rows import ComputedRows, Rows, write_rows
from keras_selfish.data.scaling import blocks_of, dtype_of
from keras_selfish.data.tables.cells import is_number, value_text

TEXT = "text"  # the one column of rows that are texts
Column = np.ndarray  # (N,) floats with NaN for a missing value, or str objects with ""
_SHOWN = 50  # cells of a row
_MIXER = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class Content:
    """The cells of a table, pictures, or the entries of a sparse matrix."""

    identity: Rows  # each row's values follow its own content, and no other row's
    columns: Mapping[str, Rows] = field(default_factory=dict)  # by header; each gives a `Column`
    declared: Mapping[str, str] = field(default_factory=dict)  # the kinds of column that their source states
    pictures: Rows | None = None
    sparse: Any = None  # SciPy's CSR array

    @classmethod
    def of_columns(cls, columns: Mapping[str, Column], declared: Mapping[str, str] | None = None) -> "Content":
        # A sum, so that the order of the columns does not count, and an empty one neither.
        total = sum(_mixed(_hashes(values) * (_hash(name) | np.uint64(1))) for name, values in columns.items())
        return cls(_in_parts(np.asarray(total)), columns, declared or {})

    @classmethod
    def of_sparse(cls, matrix: Any) -> "Content":
        entries = _mixed(_hashes(matrix.data) * (2 * matrix.indices.astype(np.uint64) + np.uint64(1)))
        totals = np.concatenate([np.zeros(1, np.uint64), np.cumsum(entries, dtype=np.uint64)])
        return cls(_in_parts(np.diff(totals[matrix.indptr])), sparse=matrix)

    def whole(self, name: str) -> Column:
        column = self.columns[name]
        return column if isinstance(column, np.ndarray) else column[np.arange(len(column))]

    def cells(self, row: int) -> list[tuple[str, str]]:
        """A row's headers and cells, to show. A sparse row gives its largest entries."""
        if self.sparse is None:
            return [(name, value_text(self.columns[name][np.array([row])][0])) for name in islice(self.columns, _SHOWN)]
        own = slice(*self.sparse.indptr[row : row + 2])
        places, values = self.sparse.indices[own], self.sparse.data[own]
        return [
            (f"column {places[at]}", f"{values[at]:.4g}") for at in np.argsort(-np.abs(values), kind="stable")[:_SHOWN]
        ]

    def save(self, folder: Path) -> dict[str, Any]:
        if self.pictures is not None:
            return {"pictures": storage.save_rows(self.pictures, folder, "pictures")}
        entry = {"identity": storage.save_rows(self.identity, folder, "identity")}
        if self.sparse is not None:
            for part in ("data", "indices", "indptr"):
                values = getattr(self.sparse, part)
                write_rows(folder / f"sparse-{part}.npy", values.shape, values.dtype, [values])
            return entry | {"sparse": {"shape": self.sparse.shape}}
        texts = [name for name, column in self.columns.items() if dtype_of(column).kind == "O"]
        numbers = [name for name in self.columns if name not in texts]
        dtype = np.result_type(np.float32, *{dtype_of(self.columns[name]) for name in numbers})
        write_rows(folder / "numbers.npy", (len(numbers), len(self.identity)), dtype, map(self.whole, numbers))
        cells = [cell.encode("utf-8", "replace") for name in texts for cell in self.whole(name).tolist()]
        ends = np.cumsum([0, *map(len, cells)])
        write_rows(folder / "text-ends.npy", ends.shape, ends.dtype, [ends])
        write_rows(folder / "texts.npy", (ends[-1],), np.uint8, [np.frombuffer(b"".join(cells), np.uint8)])
        return entry | {"columns": {"names": list(self.columns), "texts": texts, "declared": dict(self.declared)}}

    @classmethod
    def open(cls, entry: Mapping[str, Any], folder: Path) -> "Content":
        def mapped(name: str) -> np.ndarray:
            return np.load(folder / f"{name}.npy", mmap_mode="r")

        if "pictures" in entry:
            pictures = storage.open_rows(entry["pictures"], folder)
            return cls(pictures, pictures=pictures)
        content = cls(np.concatenate(list(blocks_of(storage.open_rows(entry["identity"], folder)))))
        if "sparse" in entry:
            from scipy.sparse import csr_array

            parts = tuple(mapped(f"sparse-{part}") for part in ("data", "indices", "indptr"))
            return dataclasses.replace(content, sparse=csr_array(parts, tuple(entry["sparse"]["shape"])))
        stored, count = entry["columns"], len(content.identity)
        numbers, letters, ends = iter(mapped("numbers")), mapped("texts"), mapped("text-ends")
        spans = pairwise(range(0, len(ends), count))
        texts = {name: _texts(letters, ends[a : b + 1]) for name, (a, b) in zip(stored["texts"], spans, strict=True)}
        columns = {name: texts[name] if name in texts else next(numbers) for name in stored["names"]}
        return dataclasses.replace(content, columns=columns, declared=stored["declared"])


def distinct(column: Column) -> tuple[list[str], np.ndarray]:
    """A column's different cells as text, and which of them each row has."""
    if column.dtype != object:
        values, codes = np.unique(column, return_inverse=True)
        return list(map(value_text, values)), codes
    places: dict[str, int] = {}
    codes = np.array([places.setdefault(cell, len(places)) for cell in column.tolist()], int)
    return list(places), codes


def _texts(letters: np.ndarray, ends: np.ndarray) -> Rows:
    def read(rows: np.ndarray) -> np.ndarray:
        return np.array([letters[ends[row] : ends[row + 1]].tobytes().decode() for row in rows.tolist()], object)

    return ComputedRows((len(ends) - 1,), read)


def _hashes(column: Column) -> np.ndarray:
    """0 for a missing value. A number has one hash, whether or not other rows make its column text."""
    if column.dtype != object:
        with np.errstate(over="ignore"):
            bits = (column.astype(np.float32) + np.float32(0)).view(np.uint32).astype(np.uint64)
        return np.where(np.isnan(column), np.uint64(0), bits + np.uint64(1))
    cells, codes = distinct(column)
    hashes = _hashes(np.array([float(cell) if is_number(cell) else np.nan for cell in cells]))
    for place in np.flatnonzero(hashes == 0).tolist():
        hashes[place] = _hash(cells[place]) if cells[place] else 0
    return hashes[codes]


def _hash(text: str) -> np.uint64:
    return np.frombuffer(hashlib.blake2b(text.encode("utf-8", "replace"), digest_size=8).digest(), "<u8")[0]


def _mixed(values: np.ndarray) -> np.ndarray:
    for _ in range(2):
        values = (values ^ (values >> np.uint64(31))) * _MIXER
    return values


def _in_parts(hashes: np.ndarray) -> np.ndarray:
    """Small enough for float32 to hold."""
    return hashes.astype("<u8").view("<u2").reshape(-1, 4)
