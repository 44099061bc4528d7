"""Eliminating the zero points, which may be too many for a dense normal matrix.

With the rates gone, the normal equations for the dense parameters p and the zero points z are

    N p + X' z = g
    X p + Z  z = h.

Let Y = Z^-1 X. Then p solves (N - X' Y) p = g - Y' h, whose matrix is the Schur complement, and
z = Z^-1 h - Y p. The covariance C of p is that matrix's inverse, and z has Z^-1 + Y C Y'.

How Z is solved depends on the survey:

- With few sources, or few zero points, the smaller of the two sets gets a dense factor.
- Where exposures overlap only their neighbours, the graph has many narrow levels. A sparse factor
  fills in as far as the widest level, and iterations would be as many as the levels.
- In a deep field, or with links at random, it has a few wide levels, and the iterations win.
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
MOST_ENTRIES = 50_000_000  # of Z. SuperLU takes more for a lack of memory.
MOST_WIDTH = 4_000  # a factor has about 15 times its square in entries, of 12 bytes each


def formed_visits(zero_points: int, sources: int) -> float:
    """The most visits of a source whose part of Z is to be formed. `sources` are seen twice."""
    if _has_few_sources(zero_points, sources):
        return 1
    return np.inf if zero_points <= EXACT_SIZE else MANY_VISITS


def _has_few_sources(zero_points: int, sources: int) -> bool:
    is_fewer = sources > 0 and zero_points > max(sources, FEW_ZERO_POINTS)
    return is_fewer and sources * zero_points <= EXACT_SIZE**2


def chosen_factor(matrix: ZeroPointMatrix, least: Floats) -> Factor:
    """Raises UnconstrainedError if a zero point has under its `least` information."""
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
    """Rough, as is the next: only their ratio counts, and it is seldom near 1."""
    width = matrix.extent.width
    pairs = float((np.diff(matrix.sources.indptr).astype(float) ** 2).sum())
    entries = matrix.formed.nnz + min(pairs, 3.0 * width * len(matrix))
    if entries > MOST_ENTRIES or width > MOST_WIDTH:
        return np.inf
    return 1e-8 * pairs + 1e-9 * float(width) ** 3


def _seconds_to_iterate(matrix: ZeroPointMatrix) -> float:
    iterations, right_hand_sides = 20 + matrix.extent.levels, 100
    entries = matrix.formed.nnz + 2 * matrix.sources.nnz + 20 * len(matrix)
    return float(iterations * (1e-3 + 5e-10 * entries * right_hand_sides))


class Elimination:
    """Z with its prior, ready to solve with."""

    def __init__(self, rows: ZeroPointRows, term: Term) -> None:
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
        """Z^-1 values, for a vector or for columns; 0 for what is held."""
        if not values.size:
            return values
        columns = values.reshape(len(values), -1) * self.free[:, None]
        return self.factor.solve(columns).reshape(values.shape)

    @cached_property
    def root(self) -> Root:
        return self.factor.root()

    def variances(self, weights: Floats) -> Floats:
        """Under Z^-1, of each zero point's logarithm less the weighted sum of them all."""
        return self.factor.variances(self.root, weights)
