"""Eliminating the zero points, which may be too many for a dense normal matrix.

With the rates gone, the normal equations for the dense parameters p and the zero points z are

    N p + X' z = g
    X p + Z  z = h.

Let Y = Z^-1 X. Then p solves (N - X' Y) p = g - Y' h, whose matrix is the Schur complement, and
z = Z^-1 h - Y p. The covariance C of p is that matrix's inverse, and z has Z^-1 + Y C Y'.

How Z is solved depends on the survey:

- With few sources, or few zero points, the smaller of the two sets gets a dense factor.
- Where exposures overlap only their neighbours, the zero points' graph has many narrow graph
  levels (sets at one distance from its edge). A sparse factor fills in as far as the widest of
  them, and conjugate gradients would take an iteration for each.
- In a deep field, or with links at random, there are a few wide graph levels, and iterations win.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array

from selfcal_cli.inference.factors import (
    SINGULAR_INFLATION,
    DenseFactor,
    Factor,
    IteratedFactor,
    Root,
    SourcesFactor,
    SparseFactor,
    UnconstrainedError,
)
from selfcal_cli.inference.normal import ZeroPointRows
from selfcal_cli.inference.zero_point_matrix import ZeroPointMatrix
from selfcal_cli.model.arrays import Floats
from selfcal_cli.model.terms import Term

EXACT_SIZE = 5_000  # up to this many zero points, or its square in sources x zero points
FEW_ZERO_POINTS = 300  # their dense factor costs next to nothing
MANY_VISITS = 40
MOST_ENTRIES = 50_000_000  # of Z; with more, SuperLU reports a lack of memory
MOST_WIDTH = 4_000  # a factor has about 15 times its square in entries, of 12 bytes each


def formed_visits(zero_points: int, sources: int) -> float:
    """Return the most visits that a source may have for its part of the matrix Z to be formed.

    Z is the zero points' normal matrix, and a source with more visits is kept as its row of B. The
    result is inf if all are formed. `zero_points` is their number, and `sources` the number of
    sources that are seen more than once.
    """
    if _has_few_sources(zero_points, sources):
        return 1
    return np.inf if zero_points <= EXACT_SIZE else MANY_VISITS


def _has_few_sources(zero_points: int, sources: int) -> bool:
    """Return whether the sources are so few that a dense factor over them is the best solver.

    The alternative is a factor over the zero points. Both arguments are counts.
    """
    is_fewer = sources > 0 and zero_points > max(sources, FEW_ZERO_POINTS)
    return is_fewer and sources * zero_points <= EXACT_SIZE**2


def chosen_factor(matrix: ZeroPointMatrix, least: Floats) -> Factor:
    """Return the `Factor` that should solve fastest with the zero points' normal matrix.

    Raises UnconstrainedError if the zero points have too little information; `least` has the amount
    that each needs.
    """
    is_diagonal = np.diff(matrix.formed.indptr).max() <= 1
    has_few_sources = is_diagonal and _has_few_sources(len(matrix), matrix.sources.shape[0])
    if len(matrix) <= EXACT_SIZE and not has_few_sources:
        return DenseFactor(matrix, least)
    if not matrix.is_anchored(least / 100):
        raise UnconstrainedError
    if has_few_sources:
        return SourcesFactor(matrix)
    if _seconds_to_factorise(matrix) < _seconds_to_iterate(matrix):
        return SparseFactor(matrix)
    return IteratedFactor(matrix)


def _seconds_to_factorise(matrix: ZeroPointMatrix) -> float:
    """Return a rough time in seconds for a sparse factor of the matrix; inf if it is too large.

    Only its ratio to the time for conjugate gradients counts, and that is seldom near 1.
    """
    width = matrix.extent.width
    pairs = float((np.diff(matrix.sources.indptr).astype(float) ** 2).sum())
    entries = matrix.formed.nnz + min(pairs, 3.0 * width * len(matrix))
    if entries > MOST_ENTRIES or width > MOST_WIDTH:
        return np.inf
    return 1e-8 * pairs + 1e-9 * float(width) ** 3


def _seconds_to_iterate(matrix: ZeroPointMatrix) -> float:
    """Return a rough time in seconds to solve 100 right-hand sides by conjugate gradients."""
    iterations, right_hand_sides = 20 + matrix.extent.levels, 100
    entries = matrix.formed.nnz + 2 * matrix.sources.nnz + 20 * len(matrix)
    return float(iterations * (1e-3 + 5e-10 * entries * right_hand_sides))


class Elimination:
    """The zero points' normal matrix Z with their prior, ready to solve with.

    `free` is 1 for each fitted zero point and 0 for a held one. `following` is Y = Z^-1 X, shape
    [zero points, dense]: a step p of the dense parameters moves the zero points by -Y p.
    """

    def __init__(self, rows: ZeroPointRows, term: Term) -> None:
        """Factorise Z; raise UnconstrainedError if the rows leave a zero point free."""
        self.free = np.ones(term.size)
        self.free[list(term.held)] = 0
        prior = term.prior**-2 if isinstance(term.prior, float) else 0.0
        formed, sources = rows.formed, rows.sources
        if term.held:
            mask = diags_array(self.free)
            formed, sources = csr_array(mask @ formed @ mask), csr_array(sources @ mask)
        formed = csr_array(formed + diags_array(np.where(self.free, prior, 1)))
        matrix = ZeroPointMatrix(formed, sources, self.free)
        self.factor = chosen_factor(matrix, rows.gram * self.free / SINGULAR_INFLATION)
        self.following = np.ascontiguousarray(self.solve(rows.cross))  # Y

    def solve(self, values: Floats) -> Floats:
        """Return Z^-1 values, for the zero points' normal matrix Z; 0 for a held zero point.

        `values` and the result have the shape [zero points] or [zero points, columns].
        """
        if not values.size:
            return values
        columns = values.reshape(len(values), -1) * self.free[:, None]
        return self.factor.solve(columns).reshape(values.shape)

    @cached_property
    def root(self) -> Root:
        """Return a square root of Z^-1, the zero points' covariance at fixed dense parameters."""
        return self.factor.root()

    def variances(self, weights: Floats) -> Floats:
        """Return the variance of each ln(zero point) less `weights` @ ln(all the zero points).

        The shape is [zero points]. The dense parameters are taken as known, so the covariance is
        Z^-1.
        """
        return self.factor.variances(self.root, weights)
