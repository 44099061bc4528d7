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
    """A sparse matrix with a row between each two bounds, and each value in its own column."""
    if len(values) < 2**31:  # narrow indices take less memory, which products wait on
        columns, bounds = columns.astype(np.int32, copy=False), bounds.astype(np.int32)
    return csr_array((values, columns, bounds), shape=(len(bounds) - 1, width))


def _filled(matrix: csr_array) -> float:
    return float(matrix.nnz / max(matrix.shape[0] * matrix.shape[1], 1))


def add_product(target: Floats, first: Matrix, second: Matrix) -> None:
    """target += first' second, touching no more of a large target than the product does."""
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
    return matrix.toarray() if _filled(matrix) > DENSE_FROM else matrix


def product(first: Matrix, second: Matrix) -> Floats:
    """first' second, as a dense array."""
    total = np.zeros((first.shape[1], second.shape[1]))
    add_product(total, first, second)
    return total


def sparse_gram(matrix: csr_array) -> csr_array:
    """matrix' matrix."""
    return csr_array(product(matrix, matrix) if _filled(matrix) > DENSE_FROM else matrix.T @ matrix)


def as_array(matrix: Matrix) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def subtract_product(target: Floats, left: Floats, right: Floats) -> None:
    """target -= left right, without a temporary of the target's size."""
    for start in range(0, len(target), 64):
        target[start : start + 64] -= left[start : start + 64] @ right


def independent(matrix: Floats, tolerance: float) -> tuple[Ints, Floats]:
    """As many of a normal matrix's parameters as can be told apart, and their Cholesky factor.

    The factor is in the upper triangle alone. The matrix is overwritten.
    """
    if not len(matrix) or matrix.diagonal().max() <= tolerance:
        return np.empty(0, int), np.empty((0, 0))
    upper, order, rank, _ = lapack.dpstrf(matrix.T, tol=tolerance, overwrite_a=True)
    return order[:rank] - 1, np.asfortranarray(upper[:rank, :rank])


def scaled_independent(matrix: Floats, scale: Floats, tolerance: float) -> tuple[Ints, Floats]:
    """As `independent`, with a tolerance that is a share of each parameter's squared `scale`."""
    matrix /= scale
    matrix /= scale[:, None]
    kept, upper = independent(matrix, tolerance)
    upper *= scale[kept]
    return kept, upper


def solve_transposed(upper: Floats, values: Floats) -> Floats:
    """U^-T values."""
    if not len(upper):
        return values
    return np.asarray(solve_triangular(upper, values, "T", check_finite=False))


def solve_upper(upper: Floats, values: Floats) -> Floats:
    """U^-1 values."""
    if not len(upper):
        return values
    return np.asarray(solve_triangular(upper, values, check_finite=False))


def schur_complement(matrix: Floats, own: Ints, others: Ints) -> Floats:
    """The normal matrix that is left for some parameters once others are fitted too.

    The others' block may be singular, in a fit that will be found unconstrained.
    """
    block = matrix[np.ix_(own, own)]
    if not len(others):
        return np.asarray(block)
    diagonal = matrix.diagonal()[others]
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1))[:, None]
    across = matrix[np.ix_(others, own)] / scale
    scaled = matrix[np.ix_(others, others)] / scale / scale.T
    return np.asarray(block - across.T @ np.linalg.lstsq(scaled, across, rcond=1e-12)[0])
