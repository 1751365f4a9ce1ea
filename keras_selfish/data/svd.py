"""The main directions of a sparse matrix, by subspace iteration on the side of its rows."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

_SPARE, _ROUNDS = 10, 4
_GRAM_ROWS = 6000  # up to which the products of all pairs of rows are cheaper than passes over the entries
_DENSE_SHARE = 0.04  # of the rows, from which on a column is multiplied faster as a dense one


def main_directions(matrix: sparse.csr_array, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """At most `count` singular values, descending, and their (columns, count) right vectors."""
    times_gram, rows = _gram(matrix), matrix.shape[0]
    image = np.random.default_rng(seed).standard_normal((rows, min(rows, count + _SPARE)), np.float32)
    for _ in range(_ROUNDS - 1):
        image = times_gram(linalg.lu(image, permute_l=True, check_finite=False)[0])
    basis = linalg.qr(image, mode="economic", check_finite=False)[0]
    squares, turn = np.linalg.eigh(basis.T @ times_gram(basis))
    best = np.flatnonzero(squares > 1e-5 * squares[-1])[::-1][:count]
    strengths = np.sqrt(squares[best])
    return strengths, matrix.T @ (basis @ (turn[:, best] / strengths))


def _gram(matrix: sparse.csr_array) -> Callable[[np.ndarray], np.ndarray]:
    rows = matrix.shape[0]
    common = np.bincount(matrix.indices, minlength=matrix.shape[1]) >= _DENSE_SHARE * rows
    dense, rare = matrix[:, np.flatnonzero(common)].toarray(), matrix[:, np.flatnonzero(~common)]
    if rows > _GRAM_ROWS:
        return lambda values: dense @ (dense.T @ values) + rare @ (rare.T @ values)
    gram = (rare @ rare.T).toarray()
    gram += dense @ dense.T
    return lambda values: gram @ values
