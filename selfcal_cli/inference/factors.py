"""Ways to solve with the zero points' normal matrix Z.

Z is the Laplacian of a graph, plus a diagonal. Two zero points are linked by the sources that they
share, and the diagonal anchors one to its prior, to references or to a held zero point.
"""

from typing import Protocol

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csc_array, csr_array, diags_array, hstack, triu

from selfcal_cli.model.arrays import Floats

# A parameter whose variance grows by this factor once the others are free is lost in rounding.
SINGULAR_INFLATION = 1e11
DRAWS = 200  # they stand for a large Z^-1, and give each error to 5% (rms) or better
AT_ONCE = 20  # right-hand sides


class UnconstrainedError(ArithmeticError):
    """The data leave a combination of the parameters free."""


class Factor(Protocol):
    """Making one raises UnconstrainedError if a zero point has under its `least` information."""

    def solve(self, values: Floats) -> Floats:
        """Z^-1 values."""

    def root(self) -> Floats:
        """R with R R' = Z^-1 over the free zero points."""

    def variances(self, root: Floats, weights: Floats) -> Floats:
        """Under Z^-1, of each zero point less the weighted sum of them all."""


class DenseFactor:
    """The Cholesky factor U, with Z = U'U."""

    def __init__(self, matrix: csr_array, free: Floats, least: Floats) -> None:
        self._free = free
        self._upper, failed = lapack.dpotrf(matrix.toarray().T, overwrite_a=True)
        if failed or not (self._upper.diagonal() ** 2 > least).all():
            raise UnconstrainedError

    def solve(self, values: Floats) -> Floats:
        return np.asarray(lapack.dpotrs(self._upper, values)[0])

    def root(self) -> Floats:
        root = lapack.dtrtri(self._upper)[0] * self._free[:, None]
        return np.ascontiguousarray(root, np.float32 if len(root) > DRAWS else float)

    def variances(self, root: Floats, weights: Floats) -> Floats:
        total = np.zeros(len(root))
        for start in range(0, root.shape[1], AT_ONCE):
            some = root[:, start : start + AT_ONCE].astype(float)
            total += ((some - weights @ some) ** 2).sum(axis=1)
        return total


class SparseFactor:
    """SuperLU's factors. Z^-1 would be dense, so random draws stand for it."""

    def __init__(self, matrix: csr_array, free: Floats, least: Floats) -> None:
        from scipy.sparse.csgraph import connected_components
        from scipy.sparse.linalg import splu

        # Z is singular only if some connected part of the graph has no anchor.
        matrix.eliminate_zeros()
        part = connected_components(matrix, directed=False)[1]
        if not (np.bincount(part, matrix.sum(axis=1)) > np.bincount(part, least) / 100).all():
            raise UnconstrainedError
        self._matrix, self._free = matrix, free
        options = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
        try:
            self._factors = splu(csc_array(matrix), "MMD_AT_PLUS_A", **options)
        except RuntimeError:  # it is singular to rounding
            raise UnconstrainedError from None

    def solve(self, values: Floats) -> Floats:
        return np.asarray(self._factors.solve(values))

    def root(self) -> Floats:
        """Noise of covariance Z, solved, has covariance Z^-1."""
        rng, incidence = np.random.default_rng(0), self._incidence()
        draws = np.empty((len(self._free), DRAWS), np.float32)
        for start in range(0, DRAWS, AT_ONCE):
            signs = 2 * rng.integers(2, size=(incidence.shape[1], AT_ONCE), dtype=np.int8) - 1
            noise = incidence @ signs.astype(np.float32)
            draws[:, start : start + AT_ONCE] = self.solve(noise * self._free[:, None])
        draws /= np.sqrt(DRAWS)
        return draws

    def _incidence(self) -> csc_array:
        """S with S S' = Z: a column for each link, and one for each anchor."""
        pairs = triu(self._matrix, 1, "coo")
        strengths = np.sqrt(np.maximum(-pairs.data, 0))
        ends = np.column_stack([pairs.row, pairs.col]).ravel()
        entries = (np.outer(strengths, [1, -1]).ravel(), ends, 2 * np.arange(len(strengths) + 1))
        links = csc_array(entries, shape=(len(self._free), len(strengths)))
        anchors = diags_array(np.sqrt(np.maximum(self._matrix.sum(axis=1), 0)))
        return csc_array(hstack([links, anchors], format="csc"), dtype=np.float32)

    def variances(self, root: Floats, weights: Floats) -> Floats:
        """Given all the others, z_i has the variance 1 / Z_ii and the mean z_i - (Z z)_i / Z_ii.

        Only the variance of that conditional mean is taken from the draws.
        """
        diagonal = self._matrix.diagonal()
        total = self._free * (1 - 2 * weights) / diagonal
        for start in range(0, root.shape[1], AT_ONCE):
            draws = root[:, start : start + AT_ONCE].astype(float)
            means = draws - self._matrix @ draws / diagonal[:, None]
            total += ((means - weights @ draws) ** 2).sum(axis=1)
        return np.asarray(total)
