"""Sparse matrices: dense where they are narrow, and else reduced by SVD."""

import sys
from pathlib import Path
from typing import Any

import numpy as np

from keras_selfish import limits
from keras_selfish.data.problems import reading, some
from keras_selfish.data.rows import ComputedRows, Rows
from keras_selfish.errors import InputError
from keras_selfish.files import Arrays

DENSE_UP_TO, WIDTH = 1024, 384
_MOST_COLUMNS, _FIT_ROWS = 32_000, 20_000


def is_sparse(value: Any) -> bool:
    scipy = sys.modules.get("scipy.sparse")
    return scipy is not None and bool(scipy.issparse(value))


def tidy(matrix: Any, name: str) -> Any:
    """A float32 CSR copy, with one entry for each value that is not zero."""
    from scipy.sparse import csr_array

    if matrix.ndim != 2 or 0 in matrix.shape or matrix.dtype.kind not in "buif":
        raise InputError(f"{name} must hold a row of real numbers for each sample; it is {matrix.dtype} {matrix.shape}")
    limits.check_count(name, matrix.shape[0], limits.MAX_ROWS, "rows")
    with np.errstate(over="ignore"):
        matrix = csr_array(matrix, dtype=np.float32, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if len(bad := np.flatnonzero(~np.isfinite(matrix.data))):
        rows = np.unique(np.searchsorted(matrix.indptr, bad, side="right") - 1)
        raise InputError(f"{name} holds NaN or infinity in rows {some(rows)} (counted from 0)")
    return matrix


def read_sparse(path: Path) -> Any:
    import zipfile

    from scipy.sparse import load_npz

    with reading(path, "a matrix from scipy.sparse.save_npz"):
        with zipfile.ZipFile(path) as archive:
            limits.check_bytes(path, sum(entry.file_size for entry in archive.infolist()), 4 * limits.MAX_TABLE_BYTES)
        matrix = load_npz(path)
        if hasattr(matrix, "check_format"):
            matrix.check_format()
        return tidy(matrix, str(path))


def fit_projection(matrix: Any) -> Arrays:
    """The commonest columns, and their main directions in a sample of the rows. Labels play no part."""
    from sklearn.utils.extmath import randomized_svd

    sample = matrix[np.sort(np.random.default_rng(0).permutation(matrix.shape[0])[:_FIT_ROWS])]
    seen, counts = np.unique(sample.indices, return_counts=True)
    kept = np.sort(seen[np.argsort(-counts, kind="stable")[:_MOST_COLUMNS]]) if len(seen) else np.zeros(1, int)
    sample = _columns(sample, kept)
    directions = randomized_svd(sample, min(WIDTH, *sample.shape), n_iter=3, random_state=0)[2]
    return {"columns": kept, "directions": np.ascontiguousarray(directions.T, np.float16)}


def features(matrix: Any, projection: Arrays) -> Rows:
    if not projection:
        return ComputedRows(matrix.shape, lambda rows: matrix[rows].toarray())
    return np.asarray(_columns(matrix, projection["columns"]) @ projection["directions"].astype(np.float32))


def _columns(matrix: Any, kept: np.ndarray) -> Any:
    """SciPy's own indexing takes memory for every column, and a hashed matrix has billions."""
    from scipy.sparse import csr_array

    places = np.minimum(np.searchsorted(kept, matrix.indices), len(kept) - 1)
    values = matrix.data * (kept[places] == matrix.indices)
    return csr_array((values, places, matrix.indptr), (matrix.shape[0], len(kept)))
