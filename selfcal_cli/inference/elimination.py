"""Eliminating the zero points, which may be too many for a dense normal matrix.

With the rates gone, the normal equations for the dense parameters p and the zero points z are

    N p + X' z = g
    X p + Z  z = h.

Let Y = Z^-1 X. Then p solves (N - X' Y) p = g - Y' h, whose matrix is the Schur complement, and
z = Z^-1 h - Y p. The covariance C of p is that matrix's inverse, and z has Z^-1 + Y C Y'.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array

from selfcal_cli.inference.factors import SINGULAR_INFLATION, DenseFactor, Factor, SparseFactor
from selfcal_cli.inference.normal import ZeroPointRows
from selfcal_cli.model.arrays import Floats
from selfcal_cli.model.terms import Term

EXACT_SIZE = 5_000  # up to this many zero points, Z is inverted as a dense matrix


class Elimination:
    """Z with its prior, factorised. A zero point that is held has a 1 on the diagonal alone."""

    def __init__(self, rows: ZeroPointRows, term: Term) -> None:
        self.free = np.ones(term.size)
        self.free[list(term.held)] = 0
        prior = term.prior**-2 if isinstance(term.prior, float) else 0.0
        mask = diags_array(self.free)
        diagonal = diags_array(np.where(self.free, prior, 1))
        matrix = csr_array(mask @ rows.own @ mask + diagonal)
        least = rows.gram * self.free / SINGULAR_INFLATION
        way = DenseFactor if term.size <= EXACT_SIZE else SparseFactor
        self._factor: Factor = way(matrix, self.free, least)
        self.following = np.ascontiguousarray(self.solve(rows.cross))  # Y

    def solve(self, values: Floats) -> Floats:
        """Z^-1 values, for a vector or for columns; 0 for what is held."""
        values = (values.T * self.free).T
        return self._factor.solve(values) if values.size else values

    @cached_property
    def root(self) -> Floats:
        """R with R R' = Z^-1: exactly, or on average if its columns are random draws."""
        return self._factor.root()

    def variances(self, weights: Floats) -> Floats:
        """Under Z^-1, of each zero point's logarithm less the weighted sum of them all."""
        return self._factor.variances(self.root, weights)
