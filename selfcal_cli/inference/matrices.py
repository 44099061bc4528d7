"""Linear algebra on matrices that may be large, sparse or singular."""

from typing import Any

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.sparse import csr_array

from selfcal_cli.model.arrays import Floats, Ints

Matrix = Any  # a NumPy array, or a sparse matrix by rows
DENSE_FROM = 0.06  # the share of non-zeros from which BLAS beats a sparse product
VALUES_AT_ONCE = 4_000_000  # in a temporary array


def rows_between(bounds: Ints, columns: Ints, values: Floats, width: int) -> csr_array:
    """Return a sparse matrix of shape [len(bounds) - 1, width], given by rows (CSR).

    Row k holds values[bounds[k] : bounds[k + 1]], each value in the column that `columns` gives it.
    """
    if len(values) < 2**31:  # narrow indices take less memory, which products wait on
        columns, bounds = columns.astype(np.int32, copy=False), bounds.astype(np.int32)
    return csr_array((values, columns, bounds), shape=(len(bounds) - 1, width))


def _filled(matrix: csr_array) -> float:
    """Return the fraction of a sparse matrix's entries that are stored, from 0 to 1."""
    return float(matrix.nnz / max(matrix.shape[0] * matrix.shape[1], 1))


def add_product(target: Floats, first: Matrix, second: Matrix) -> None:
    """Add first' second to `target` in place. Either factor may be dense or sparse.

    A sparse product touches no more of a large target than it has to.
    """
    if isinstance(first, np.ndarray):
        target += first.T @ second
    elif isinstance(second, np.ndarray):
        if first.nnz < len(target):
            used, columns = np.unique(first.indices, return_inverse=True)
            target[used] += rows_between(first.indptr, columns, first.data, len(used)).T @ second
        else:
            target += first.T @ second
    elif _filled(first) * _filled(second) <= DENSE_FROM**2:
        entries = (first.T @ second).tocoo()
        target[entries.row, entries.col] += entries.data
    else:
        step = max(VALUES_AT_ONCE // max(target.shape), 1)
        for start in range(0, first.shape[0], step):
            left = _dense_if_full(first[start : start + step])
            right = left if second is first else _dense_if_full(second[start : start + step])
            target += as_array(left.T @ right)


def _dense_if_full(matrix: csr_array) -> Matrix:
    """Return the matrix as a dense array if over DENSE_FROM of it is filled, or else unchanged."""
    return matrix.toarray() if _filled(matrix) > DENSE_FROM else matrix


def product(first: Matrix, second: Matrix) -> Floats:
    """Return the matrix product first' second, as a dense array."""
    total = np.zeros((first.shape[1], second.shape[1]))
    add_product(total, first, second)
    return total


def sparse_gram(matrix: csr_array) -> csr_array:
    """Return the matrix product matrix' matrix, as a sparse matrix."""
    return csr_array(product(matrix, matrix) if _filled(matrix) > DENSE_FROM else matrix.T @ matrix)


def as_array(matrix: Matrix) -> Floats:
    """Return a dense or sparse matrix as a dense NumPy array."""
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def subtract_product(target: Floats, left: Floats, right: Floats) -> None:
    """Subtract left @ right from `target` in place, without a temporary of the target's size."""
    for start in range(0, len(target), 64):
        target[start : start + 64] -= left[start : start + 64] @ right


def independent(matrix: Floats, tolerance: float) -> tuple[Ints, Floats]:
    """Return the indices of a normal matrix's independent parameters, and their Cholesky factor.

    Parameters are taken, best determined first, until none has more than `tolerance` of information
    left. The factor U has the shape [kept, kept], in the order of the indices, and only its upper
    triangle is valid. `matrix` is overwritten.
    """
    if not len(matrix) or matrix.diagonal().max() <= tolerance:
        return np.empty(0, int), np.empty((0, 0))
    upper, order, rank, _ = lapack.dpstrf(matrix.T, tol=tolerance, overwrite_a=True)
    return order[:rank] - 1, np.asfortranarray(upper[:rank, :rank])


def scaled_independent(matrix: Floats, scale: Floats, tolerance: float) -> tuple[Ints, Floats]:
    """Return the indices of a normal matrix's independent parameters, and their Cholesky factor.

    A parameter is dropped if the information that the kept ones leave it is at most `tolerance` x
    its `scale` squared. The factor U is that of the unscaled matrix, shape [kept, kept], and only
    its upper triangle is valid. `matrix` is overwritten.
    """
    matrix /= scale
    matrix /= scale[:, None]
    kept, upper = independent(matrix, tolerance)
    upper *= scale[kept]
    return kept, upper


def solve_transposed(upper: Floats, values: Floats) -> Floats:
    """Return the x that solves U' x = values, for the upper triangular matrix U."""
    if not len(upper):
        return values
    return np.asarray(solve_triangular(upper, values, "T", check_finite=False))


def solve_upper(upper: Floats, values: Floats) -> Floats:
    """Return the x that solves U x = values, for the upper triangular matrix U."""
    if not len(upper):
        return values
    return np.asarray(solve_triangular(upper, values, check_finite=False))


def schur_complement(matrix: Floats, wanted: Ints, others: Ints) -> Floats:
    """Return the normal matrix that is left for the `wanted` parameters once `others` are fitted.

    Both are arrays of indices, and the result has the shape [wanted, wanted]. The block of `others`
    may be singular, in a fit that will be found unconstrained.
    """
    block = matrix[np.ix_(wanted, wanted)]
    if not len(others):
        return np.asarray(block)
    diagonal = matrix.diagonal()[others]
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1))[:, None]
    across = matrix[np.ix_(others, wanted)] / scale
    scaled = matrix[np.ix_(others, others)] / scale / scale.T
    return np.asarray(block - across.T @ np.linalg.lstsq(scaled, across, rcond=1e-12)[0])
