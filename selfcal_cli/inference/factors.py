"""Four ways to solve with the zero points' normal matrix Z. `elimination` chooses one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csc_array, csr_array, diags_array

from selfcal_cli.inference.matrices import product
from selfcal_cli.inference.zero_point_matrix import Noise, ZeroPointMatrix
from selfcal_cli.model.arrays import Floats

# A parameter whose variance grows by this factor once the others are free is lost in rounding.
SINGULAR_INFLATION = 1e11
AT_ONCE = 20  # right-hand sides
SINGLE_PRECISION_FROM = 200  # zero points: their root is then most of the work on the rates' errors
TOLERANCE = 1e-14  # of the residual's squared size. A weak mode shows only far down in it.
PATCHES_A_LEVEL, PATCHES = 20, (20, 2_000)  # for each graph level; the fewest and the most in all
MAX_ITERATIONS = 20_000


class UnconstrainedError(ArithmeticError):
    """The data leave a combination of the parameters free."""


@dataclass(frozen=True, eq=False)
class Root:
    """A square root of the zero points' covariance: Z^-1 = R R' + diag(own) over the free ones.

    That holds exactly, or on average if the columns of R are random draws.
    """

    columns: Floats  # R, shape [zero points, any]
    own: Floats | None = None  # the variance that each zero point shares with no other


class Factor(ABC):
    """A way to solve with the zero points' normal matrix Z, and to find their errors."""

    def __init__(self, matrix: ZeroPointMatrix) -> None:
        self._matrix = matrix

    @abstractmethod
    def solve(self, values: Floats) -> Floats:
        """Return Z^-1 values, [zero points, columns], for the zero points' normal matrix Z."""

    @abstractmethod
    def root(self) -> Root:
        """Return a square root of the zero points' covariance Z^-1, exact or from random draws."""

    def variances(self, root: Root, weights: Floats) -> Floats:
        """Return the variance of each ln(zero point) less `weights` @ ln(all the zero points).

        The shape is [zero points], and the covariance is the Z^-1 that `root` stands for.
        """
        total = np.zeros(len(weights))
        if root.own is not None:
            total += root.own * (1 - 2 * weights) + root.own @ weights**2
        for start in range(0, root.columns.shape[1], AT_ONCE):
            batch = root.columns[:, start : start + AT_ONCE].astype(float)
            total += ((batch - weights @ batch) ** 2).sum(axis=1)
        return total


class DenseFactor(Factor):
    """The dense Cholesky factor U of the zero points' normal matrix, with Z = U'U."""

    def __init__(self, matrix: ZeroPointMatrix, least: Floats) -> None:
        """Factorise Z; raise UnconstrainedError unless each squared pivot exceeds its `least`."""
        super().__init__(matrix)
        self._upper = _cholesky(matrix.whole().toarray())
        if not (self._upper.diagonal() ** 2 > least).all():
            raise UnconstrainedError

    def solve(self, values: Floats) -> Floats:
        """Return Z^-1 values, shape [zero points, columns], from the Cholesky factor of Z."""
        return np.asarray(lapack.dpotrs(self._upper, values)[0])

    def root(self) -> Root:
        """Return the exact `Root` R = U^-1 of the zero points' covariance; 0 for held ones."""
        return Root(_compact(lapack.dtrtri(self._upper)[0] * self._matrix.free[:, None]))


class SourcesFactor(Factor):
    """A dense factor over the sources, for a survey with fewer sources than zero points.

    With Z = D - B'B for a diagonal D, and W = B D^-1, eliminating the zero points leaves the matrix
    S = 1 - W B' over the sources. Then Z^-1 = D^-1 + W' S^-1 W (Woodbury).
    """

    def __init__(self, matrix: ZeroPointMatrix) -> None:
        super().__init__(matrix)
        self._own = 1 / matrix.formed.diagonal()
        self._w = matrix.sources @ diags_array(self._own)
        halves = csr_array((matrix.sources @ diags_array(np.sqrt(self._own))).T)
        self._upper = _cholesky(np.eye(halves.shape[1]) - product(halves, halves))

    def solve(self, values: Floats) -> Floats:
        """Return Z^-1 values, shape [zero points, columns], by Woodbury's identity."""
        rates = lapack.dpotrs(self._upper, self._w @ values)[0]
        return np.asarray(self._own[:, None] * values + self._w.T @ rates)

    def root(self) -> Root:
        """Return the exact `Root` of the zero points' covariance: a column a source, and D^-1."""
        columns = self._w.T @ lapack.dtrtri(self._upper)[0]
        return Root(_compact(columns), self._own * self._matrix.free)


class _DrawnFactor(Factor):
    """Z^-1 is too large to hold, so random draws stand for it."""

    draws: int

    def root(self) -> Root:
        """Return a `Root` of the zero points' covariance Z^-1, made of random draws.

        Its columns have the shape [zero points, 1 + draws]. Noise of covariance Z, once solved, has
        the covariance Z^-1. The zero points' common level is often most of each error, so it is
        taken out of the draws and has the first column, which is exact.
        """
        free, noise = self._matrix.free[:, None], Noise(self._matrix)
        level = self.solve(free)
        columns = np.empty((len(free), 1 + self.draws), np.float32)
        columns[:, :1] = level / np.sqrt(level.sum())
        for start in range(1, 1 + self.draws, AT_ONCE):
            values = noise.columns(AT_ONCE)
            values -= free * (level.T @ values) / level.sum()
            columns[:, start : start + AT_ONCE] = self.solve(values) / np.sqrt(self.draws)
        return Root(columns)

    def variances(self, root: Root, weights: Floats) -> Floats:
        """Return an estimated variance of each ln(zero point) less `weights` @ ln(all of them).

        The shape is [zero points]. Given all the others, z_i has the variance 1 / Z_ii and the mean
        z_i - (Z z)_i / Z_ii. Only the variance of that conditional mean is taken from the draws in
        `root`.
        """
        matrix = self._matrix
        total = matrix.free * (1 - 2 * weights) / matrix.diagonal
        for start in range(0, root.columns.shape[1], AT_ONCE):
            draws = root.columns[:, start : start + AT_ONCE].astype(float)
            means = draws - matrix @ draws / matrix.diagonal[:, None]
            total += ((means - weights @ draws) ** 2).sum(axis=1)
        return np.asarray(total)


class SparseFactor(_DrawnFactor):
    """SuperLU's factors, for exposures that overlap only their neighbours."""

    draws = 100  # they give each error to 7% (rms) or better

    def __init__(self, matrix: ZeroPointMatrix) -> None:
        from scipy.sparse.linalg import splu

        whole = matrix.whole()
        super().__init__(ZeroPointMatrix(whole, matrix.sources[:0], matrix.free))
        options = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
        self._order = order = matrix.extent.order  # neighbours are then close in memory
        try:
            self._factors = splu(csc_array(whole[order][:, order]), "MMD_AT_PLUS_A", **options)
        except RuntimeError:  # it is singular to rounding
            raise UnconstrainedError from None

    def solve(self, values: Floats) -> Floats:
        """Return Z^-1 values, shape [zero points, columns], from the sparse LU factors of Z."""
        solution = np.empty(values.shape)
        solution[self._order] = self._factors.solve(values[self._order])
        return solution


class IteratedFactor(_DrawnFactor):
    """Conjugate gradients, for zero points that are so well linked that a factor would fill in.

    The preconditioner has two parts: the diagonal, and a dense factor for the slow modes, in which
    whole patches of neighbours move together.
    """

    draws = 40  # so well linked, a zero point has little error but its own and the common level's

    def __init__(self, matrix: ZeroPointMatrix) -> None:
        super().__init__(matrix)
        count = int(np.clip(PATCHES_A_LEVEL * matrix.extent.levels, *PATCHES))
        self._patches = matrix.patches(count)
        self._coarse = _cholesky(matrix.between(self._patches))

    def solve(self, values: Floats) -> Floats:
        """Return Z^-1 values, shape [zero points, columns], by conjugate gradients in batches."""
        starts = range(0, values.shape[1], AT_ONCE)
        return np.hstack([self._iterate(values[:, n : n + AT_ONCE].copy()) for n in starts])

    def _iterate(self, residual: Floats) -> Floats:
        """Return the x that solves Z x = `residual`, shape [zero points, columns].

        `residual` is overwritten. Each column has its own step lengths, and all share the passes
        over the matrix. Raises UnconstrainedError if the conjugate gradients do not converge.
        """
        solution, direction = np.zeros_like(residual), self._roughly_solved(residual)
        size = np.einsum("zk,zk->k", residual, direction)
        enough = TOLERANCE * size
        for _ in range(MAX_ITERATIONS):
            is_open = size > enough
            if not is_open.any():
                return solution
            change = self._matrix @ direction
            length = is_open * size / (np.einsum("zk,zk->k", direction, change) + 1e-300)
            solution += length * direction
            residual -= length * change
            solved, last = self._roughly_solved(residual), size
            size = np.einsum("zk,zk->k", residual, solved)
            direction = solved + is_open * size / (last + 1e-300) * direction
        raise UnconstrainedError

    def _roughly_solved(self, values: Floats) -> Floats:
        """Return the preconditioner's approximation to Z^-1 values: [zero points, columns]."""
        coarse = lapack.dpotrs(self._coarse, self._patches.T @ values)[0]
        return np.asarray(values / self._matrix.diagonal[:, None] + self._patches @ coarse)


def _cholesky(matrix: Floats) -> Floats:
    """Return the upper Cholesky factor U of a symmetric matrix, which may be overwritten.

    Raises UnconstrainedError if the matrix is not positive definite.
    """
    upper, failed = lapack.dpotrf(matrix.T, overwrite_a=True)
    if failed:
        raise UnconstrainedError
    return np.asarray(upper)


def _compact(columns: Floats) -> Floats:
    """Return the columns as a contiguous array, in single precision for many zero points."""
    is_large = len(columns) > SINGLE_PRECISION_FROM
    return np.ascontiguousarray(columns, np.float32 if is_large else float)
