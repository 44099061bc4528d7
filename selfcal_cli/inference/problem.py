"""The least-squares problem with the rates eliminated.

The model is mu = r t z g f. Its parameters are q_1.., ln g and ln z, in that order; q_0 follows
from f(0, 0) = 1, so the derivative by q_l holds w_l(x, y) - w_l(0, 0).

Divide each observation by its error. Let a = d mu / d r and J = d mu / d parameters. The rates'
block of the normal matrix is the diagonal D_k = sum a^2 over source k, so eliminating it leaves

    N = J'J - B'B,    B_k = sum over source k of a J / sqrt(D_k).

Work goes by blocks of whole sources: nothing of size observations x parameters is ever held.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from selfcal_cli.inference.options import FitOptions
from selfcal_cli.model.arrays import Floats, Ints
from selfcal_cli.model.observations import Observations

BLOCK = 8_192  # observations
CACHED_VALUES = 8_000_000  # up to this many basis values are kept between passes
DENSE_FROM = 0.03  # the share of non-zeros from which BLAS beats a sparse product
TINY = 1e-300  # keeps a source without weight from dividing by zero


@dataclass(frozen=True, eq=False)
class Point:
    """The model at one set of parameters, with the rates that are best for them."""

    parameters: Floats
    chi2: float
    descent: Floats  # J' residuals: minus half the gradient of chi2
    rates: Floats
    information: Floats  # D
    surface: Floats  # f at each observation
    scale: Floats  # t z g / error at each observation, so that a = scale x surface


@dataclass(eq=False)
class _Block:
    rows: slice
    sources: slice
    bounds: Ints
    visits: Ints
    terms: Floats | None = None
    summing: csr_array | None = None


class Problem:
    """Observations, their weights, and the layout of the parameters."""

    def __init__(self, observations: Observations, options: FitOptions) -> None:
        self.observations, self.options = observations, options
        self.groups = self.group = np.empty(0, np.intp)
        if options.zero_points:
            self.groups, self.group = np.unique(observations.group, return_inverse=True)
        terms = options.basis.size - 1
        dense = terms + options.detectors * options.fits_gains
        self.size = dense + len(self.groups)
        self.surface, self.gains = slice(0, terms), slice(terms, dense)
        self.zero_points = slice(dense, self.size)
        # The reference gain keeps its place among the parameters, and never moves.
        self.pinned = terms + options.reference if options.fits_gains else None
        self.prior_weight = options.zero_point_prior**-2 if options.zero_point_prior else 0.0
        self._blocks = list(_blocks(observations))
        self._cache = len(observations) * terms <= CACHED_VALUES

    def weigh(self, weights: Floats) -> None:
        """Set the inverse variances. A weight of zero leaves an observation out."""
        self.root_weights = np.sqrt(weights)

    def at(self, parameters: Floats) -> Point:
        """Evaluate the model, and solve for the rates."""
        data, sources = self.observations, len(self.observations.visits)
        scale = data.time * self.root_weights
        self.apply_factors(scale, parameters)
        surface, rates, information = np.empty(len(data)), np.empty(sources), np.empty(sources)
        descent, chi2 = np.zeros(self.size), 0.0
        for block in self._blocks:
            rows, starts, terms = block.rows, block.bounds[:-1], self._terms(block)
            f = np.add(terms @ parameters[self.surface], 1, out=surface[rows])
            a, counts = scale[rows] * f, data.counts[rows] * self.root_weights[rows]
            information[block.sources] = d = np.add.reduceat(a * a, starts) + TINY
            rates[block.sources] = r = np.add.reduceat(a * counts, starts) / d
            level = r.repeat(block.visits) * scale[rows]
            residuals = counts - level * f
            chi2 += float(residuals @ residuals)
            level *= residuals
            descent[self.surface] += level @ terms
            level *= f
            if self.options.fits_gains:
                descent[self.gains] += np.bincount(
                    data.detector[rows], level, self.options.detectors
                )
            if self.options.zero_points:
                descent[self.zero_points] += np.bincount(self.group[rows], level, len(self.groups))
        if self.prior_weight:
            logs = parameters[self.zero_points]
            chi2 += self.prior_weight * float(logs @ logs)
            descent[self.zero_points] -= self.prior_weight * logs
        return Point(parameters, chi2, descent, rates, information, surface, scale)

    def apply_factors(self, values: Floats, parameters: Floats) -> None:
        """Multiply each observation's value by its gain and its zero point, in place."""
        if self.options.fits_gains:
            values *= np.exp(parameters[self.gains])[self.observations.detector]
        if self.options.zero_points:
            values *= np.exp(parameters[self.zero_points])[self.group]

    def throughput(self, point: Point) -> Floats:
        """t z g f at each observation: the counts for a rate of 1."""
        values = self.observations.time * point.surface
        self.apply_factors(values, point.parameters)
        return values

    def normal(self, point: Point) -> tuple[Floats, Floats]:
        """N without any prior, and J'J less its rows and columns for the zero points."""
        dense, zeros = slice(0, self.zero_points.start), self.zero_points
        normal, gram = np.zeros((self.size, self.size)), np.zeros((dense.stop, dense.stop))
        for block in self._blocks:
            jacobian, model, b, b_zeros = self._derivatives(block, point)
            gram += jacobian.T @ jacobian
            normal[dense, dense] -= b.T @ b
            if b_zeros is not None:
                j_zeros = self._by_group(block, model, np.arange(len(model) + 1))
                normal[zeros, dense] += j_zeros.T @ jacobian - b_zeros.T @ b
                _add_gram(normal[zeros, zeros], j_zeros, 1)
                _add_gram(normal[zeros, zeros], b_zeros, -1)
        normal[dense, dense] += gram
        normal[dense, zeros] = normal[zeros, dense].T
        return normal, gram

    def couplings(self, point: Point) -> Iterator[tuple[slice, Floats]]:
        """Block by block, the sources and their rows of B, shape [sources, parameters]."""
        for block in self._blocks:
            _, _, b, b_zeros = self._derivatives(block, point)
            yield block.sources, b if b_zeros is None else np.hstack([b, b_zeros.toarray()])

    def _derivatives(
        self, block: _Block, point: Point
    ) -> tuple[Floats, Floats, Floats, csr_array | None]:
        """J's dense columns, the model over its error, B's dense columns and B's sparse ones."""
        rows = block.rows
        scale, surface = point.scale[rows], point.surface[rows]
        level = point.rates[block.sources].repeat(block.visits) * scale
        model = level * surface
        jacobian = np.empty((len(level), self.zero_points.start))
        np.multiply(self._terms(block), level[:, None], out=jacobian[:, self.surface])
        if self.options.fits_gains:
            jacobian[:, self.gains] = 0
            columns = self.gains.start + self.observations.detector[rows]
            jacobian[np.arange(len(level)), columns] = model
        a = scale * surface / np.sqrt(point.information[block.sources]).repeat(block.visits)
        summing = block.summing
        if summing is None:  # building one costs as much as using it
            shape = (len(block.visits), len(a))
            summing = csr_array((a, np.arange(len(a)), block.bounds), shape=shape)
            block.summing = summing if self._cache else None
        summing.data = a
        b_zeros = (
            self._by_group(block, a * model, block.bounds) if self.options.zero_points else None
        )
        return jacobian, model, summing @ jacobian, b_zeros

    def _by_group(self, block: _Block, values: Floats, bounds: Ints) -> csr_array:
        """A matrix with a row between each two bounds, and each value in its group's column."""
        shape = (len(bounds) - 1, len(self.groups))
        return csr_array((values, self.group[block.rows], bounds), shape=shape)

    def _terms(self, block: _Block) -> Floats:
        """w_l(x, y) - w_l(0, 0) for l >= 1, shape [observations, terms - 1]."""
        if block.terms is not None:
            return block.terms
        basis, data = self.options.basis, self.observations
        terms = basis.terms(data.x[block.rows], data.y[block.rows])[1:]
        offset = np.flatnonzero(basis.at_origin[1:])
        terms[offset] -= basis.at_origin[1:][offset, None]
        if self._cache:
            block.terms = np.ascontiguousarray(terms.T)
            return block.terms
        return terms.T


def _blocks(observations: Observations) -> Iterator[_Block]:
    bounds = observations.bounds
    firsts = bounds.searchsorted(range(0, len(observations), BLOCK)).tolist()
    for first, last in pairwise(sorted({*firsts, len(bounds) - 1})):
        edges = bounds[first : last + 1]
        visits = observations.visits[first:last]
        yield _Block(slice(edges[0], edges[-1]), slice(first, last), edges - edges[0], visits)


def _add_gram(target: Floats, matrix: csr_array, sign: int) -> None:
    """target += sign matrix' matrix."""
    if matrix.nnz > DENSE_FROM * matrix.shape[0] * matrix.shape[1]:
        dense = matrix.toarray()
        target += sign * (dense.T @ dense)
    else:
        product = (matrix.T @ matrix).tocoo()
        target[product.row, product.col] += sign * product.data
