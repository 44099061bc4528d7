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
PATCHES_A_LEVEL, PATCHES = 20, (20, 2_000)
MAX_ITERATIONS = 20_000


class UnconstrainedError(ArithmeticError):
    """The data leave a combination of the parameters free."""


@dataclass(frozen=True, eq=False)
class Root:
    """Z^-1 = R R' + diag(own) over the free zero points: exactly, or on average for draws."""

    columns: Floats  # R
    own: Floats | None = None


class Factor(ABC):
    def __init__(self, matrix: ZeroPointMatrix) -> None:
        self._matrix = matrix

    @abstractmethod
    def solve(self, values: Floats) -> Floats:
        """Z^-1 values, for columns."""

    @abstractmethod
    def root(self) -> Root: ...

    def variances(self, root: Root, weights: Floats) -> Floats:
        """Under Z^-1, of each zero point less the weighted sum of them all."""
        total = np.zeros(len(weights))
        if root.own is not None:
            total += root.own * (1 - 2 * weights) + root.own @ weights**2
        for start in range(0, root.columns.shape[1], AT_ONCE):
            some = root.columns[:, start : start + AT_ONCE].astype(float)
            total += ((some - weights @ some) ** 2).sum(axis=1)
        return total


class DenseFactor(Factor):
    """The Cholesky factor U, with Z = U'U. Each pivot must have its `least` information."""

    def __init__(self, matrix: ZeroPointMatrix, least: Floats) -> None:
        super().__init__(matrix)
        self._upper = _cholesky(matrix.whole().toarray())
        if not (self._upper.diagonal() ** 2 > least).all():
            raise UnconstrainedError

    def solve(self, values: Floats) -> Floats:
        return np.asarray(lapack.dpotrs(self._upper, values)[0])

    def root(self) -> Root:
        return Root(_compact(lapack.dtrtri(self._upper)[0] * self._matrix.free[:, None]))


class SourcesFactor(Factor):
    """The zero points go first, and leave a dense matrix S over the sources.

    With Z = D - B'B for a diagonal D, and W = B D^-1, that is S = 1 - W B'. Then
    Z^-1 = D^-1 + W' S^-1 W (Woodbury).
    """

    def __init__(self, matrix: ZeroPointMatrix) -> None:
        super().__init__(matrix)
        self._own = 1 / matrix.formed.diagonal()
        self._w = matrix.sources @ diags_array(self._own)
        halves = csr_array((matrix.sources @ diags_array(np.sqrt(self._own))).T)
        self._upper = _cholesky(np.eye(halves.shape[1]) - product(halves, halves))

    def solve(self, values: Floats) -> Floats:
        rates = lapack.dpotrs(self._upper, self._w @ values)[0]
        return np.asarray(self._own[:, None] * values + self._w.T @ rates)

    def root(self) -> Root:
        columns = self._w.T @ lapack.dtrtri(self._upper)[0]
        return Root(_compact(columns), self._own * self._matrix.free)


class _DrawnFactor(Factor):
    """Z^-1 is too large to hold, so random draws stand for it."""

    draws: int

    def root(self) -> Root:
        """Noise of covariance Z, solved, has the covariance Z^-1.

        The common level is often most of each error. It is taken out of the draws, and gets an
        exact column of its own.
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
        """Given all the others, z_i has the variance 1 / Z_ii and the mean z_i - (Z z)_i / Z_ii.

        Only the variance of that conditional mean is taken from the draws.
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
        found = np.empty(values.shape)
        found[self._order] = self._factors.solve(values[self._order])
        return found


class IteratedFactor(_DrawnFactor):
    """Conjugate gradients, for zero points that are so well linked that a factor would fill in.

    The preconditioner has two levels: the diagonal, and a dense factor for the slow modes, in which
    whole patches of neighbours move together.
    """

    draws = 40  # so well linked, a zero point has little error beyond its own and the level's

    def __init__(self, matrix: ZeroPointMatrix) -> None:
        super().__init__(matrix)
        count = int(np.clip(PATCHES_A_LEVEL * matrix.extent.levels, *PATCHES))
        self._patches = matrix.patches(count)
        self._coarse = _cholesky(matrix.between(self._patches))

    def solve(self, values: Floats) -> Floats:
        starts = range(0, values.shape[1], AT_ONCE)
        return np.hstack([self._iterate(values[:, n : n + AT_ONCE].copy()) for n in starts])

    def _iterate(self, left: Floats) -> Floats:
        """Each column has its own step lengths, and all share the passes over the matrix."""
        solution, direction = np.zeros_like(left), self._roughly_solved(left)
        size = np.einsum("zk,zk->k", left, direction)
        enough = TOLERANCE * size
        for _ in range(MAX_ITERATIONS):
            is_open = size > enough
            if not is_open.any():
                return solution
            change = self._matrix @ direction
            length = is_open * size / (np.einsum("zk,zk->k", direction, change) + 1e-300)
            solution += length * direction
            left -= length * change
            solved, last = self._roughly_solved(left), size
            size = np.einsum("zk,zk->k", left, solved)
            direction = solved + is_open * size / (last + 1e-300) * direction
        raise UnconstrainedError

    def _roughly_solved(self, values: Floats) -> Floats:
        coarse = lapack.dpotrs(self._coarse, self._patches.T @ values)[0]
        return np.asarray(values / self._matrix.diagonal[:, None] + self._patches @ coarse)


def _cholesky(matrix: Floats) -> Floats:
    upper, failed = lapack.dpotrf(matrix.T, overwrite_a=True)
    if failed:
        raise UnconstrainedError
    return np.asarray(upper)


def _compact(columns: Floats) -> Floats:
    is_large = len(columns) > SINGLE_PRECISION_FROM
    return np.ascontiguousarray(columns, np.float32 if is_large else float)
