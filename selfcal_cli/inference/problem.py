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

import numpy as np
from scipy.sparse import csr_array

from selfcal_cli.inference.blocks import Block, blocks_of
from selfcal_cli.inference.options import FitOptions
from selfcal_cli.model.arrays import Floats, Ints
from selfcal_cli.model.observations import Observations

KEPT_COUPLINGS = 32_000_000  # values of B; keeping them saves the rates' errors a pass
DENSE_FROM = 0.03  # the share of non-zeros from which BLAS beats a sparse product
TINY = 1e-300  # keeps a source without weight from dividing by zero


@dataclass(eq=False, slots=True)
class Point:
    """The model at one set of parameters, with the rates that are best for them."""

    parameters: Floats
    chi2: float
    descent: Floats  # J' residuals: minus half the gradient of chi2
    rates: Floats
    information: Floats  # D
    surface: Floats  # f at each observation
    throughput: Floats  # a at each observation: t z g f over the error


class Problem:
    """Observations, their weights, and the layout of the parameters."""

    def __init__(
        self, observations: Observations, options: FitOptions, blocks: list[Block] | None = None
    ) -> None:
        self.observations, self.options = observations, options
        terms = options.basis.size - 1
        dense = terms + options.detectors * options.fits_gains
        self.surface, self.gains = slice(0, terms), slice(terms, dense)
        # The factors on the model: their parameters, and which one each observation has.
        self._factors = [(self.gains, observations.detector)] if options.fits_gains else []
        self.groups = self.group = observations.group[:0]
        if options.zero_points:
            self.groups, self.group = np.unique(observations.group, return_inverse=True)
        self.size = dense + len(self.groups)
        self.zero_points = slice(dense, self.size)
        if options.zero_points:
            self._factors.append((self.zero_points, self.group))
        # These gains keep their places among the parameters, and never move.
        held = {options.reference, *options.empty} if options.fits_gains else ()
        self.pinned = [terms + detector for detector in held]
        self.prior_weight = options.zero_point_prior**-2 if options.zero_point_prior else 0.0
        self._sources = len(observations.visits)
        self._blocks = blocks or blocks_of(observations)
        self._kept: tuple[Point | None, list[Floats]] = (None, [])  # the latest B, by blocks

    def weigh(self, weights: Floats) -> None:
        """Set the inverse variances. A weight of zero leaves an observation out."""
        self.root_weights = np.sqrt(weights)
        self._time = self.observations.time * self.root_weights
        self._counts = self.observations.counts * self.root_weights

    def at(self, parameters: Floats) -> Point:
        """Evaluate the model, and solve for the rates."""
        surface, throughput = np.empty(len(self._time)), np.empty(len(self._time))
        rates, information = np.empty(self._sources), np.empty(self._sources)
        descent, chi2, q = np.zeros(self.size), 0.0, parameters[self.surface]
        for block in self._blocks:
            rows, starts, terms = block.rows, block.bounds[:-1], block.terms(self.options.basis)
            scale, counts = self._scaled(self._time, parameters, rows), self._counts[rows]
            f = np.add(q.dot(terms), 1.0, out=surface[rows])
            a = np.multiply(scale, f, out=throughput[rows])
            information[block.sources] = d = np.add.reduceat(a * a, starts) + TINY
            rates[block.sources] = r = np.add.reduceat(a * counts, starts) / d
            level = r.repeat(block.visits) * scale
            residuals = counts - level * f
            chi2 += residuals.dot(residuals)
            level *= residuals
            descent[self.surface] += terms.dot(level)
            level *= f
            for place, index in self._factors:
                descent[place] += np.bincount(index[rows], level, place.stop - place.start)
        if self.prior_weight:
            chi2 += self.prior_chi2(parameters)
            descent[self.zero_points] -= self.prior_weight * parameters[self.zero_points]
        return Point(parameters, float(chi2), descent, rates, information, surface, throughput)

    def prior_chi2(self, parameters: Floats) -> float:
        return self.prior_weight * float((parameters[self.zero_points] ** 2).sum())

    def throughput(self, point: Point) -> Floats:
        """t z g f at each observation: the counts for a rate of 1."""
        return self._scaled(self.observations.time, point.parameters, slice(None)) * point.surface

    def normal(self, point: Point) -> tuple[Floats, Floats]:
        """N without any prior, and J'J less its rows and columns for the zero points."""
        dense, zeros = slice(0, self.zero_points.start), self.zero_points
        normal, gram = np.zeros((self.size, self.size)), np.zeros((dense.stop, dense.stop))
        keep = not len(self.groups) and self._sources * self.size <= KEPT_COUPLINGS
        self._kept = (point if keep else None, [])
        for block in self._blocks:
            jacobian, model, b, b_zeros = self._derivatives(block, point)
            gram += jacobian @ jacobian.T
            normal[dense, dense] -= b.T @ b
            if b_zeros is not None:
                j_zeros = self._by_group(block, model, np.arange(len(model) + 1))
                normal[zeros, dense] += j_zeros.T @ jacobian.T - b_zeros.T @ b
                _add_gram(normal[zeros, zeros], j_zeros, 1)
                _add_gram(normal[zeros, zeros], b_zeros, -1)
            if keep:
                self._kept[1].append(b)
        normal[dense, dense] += gram
        normal[dense, zeros] = normal[zeros, dense].T
        return normal, gram

    def couplings(self, point: Point) -> Iterator[tuple[slice, Floats]]:
        """Block by block, the sources and their rows of B, shape [sources, parameters]."""
        (origin, kept), self._kept = self._kept, (None, [])  # it is large, and needed once
        for index, block in enumerate(self._blocks):
            if origin is point:
                yield block.sources, kept[index]
                continue
            _, _, b, b_zeros = self._derivatives(block, point)
            yield block.sources, b if b_zeros is None else np.hstack([b, b_zeros.toarray()])

    def _scaled(self, values: Floats, parameters: Floats, rows: slice) -> Floats:
        """Those rows of the values, times their gains and zero points."""
        values = values[rows]
        for place, index in self._factors:
            values = values * np.exp(parameters[place]).take(index[rows])
        return values

    def _derivatives(
        self, block: Block, point: Point
    ) -> tuple[Floats, Floats, Floats, csr_array | None]:
        """The dense rows of J', the model over its error, and B's dense and sparse columns."""
        rows, a = block.rows, point.throughput[block.rows]
        rates = point.rates[block.sources].repeat(block.visits)
        level, model = rates * self._scaled(self._time, point.parameters, rows), rates * a
        jacobian = np.empty((self.zero_points.start, len(a)))
        np.multiply(block.terms(self.options.basis), level, out=jacobian[self.surface])
        if self.pinned:
            jacobian[self.gains] = 0.0
            jacobian[self.gains][self.observations.detector[rows], np.arange(len(a))] = model
        a = a / np.sqrt(point.information[block.sources]).repeat(block.visits)
        b_zeros = self._by_group(block, a * model, block.bounds) if len(self.groups) else None
        return jacobian, model, block.sums(a, jacobian.T), b_zeros

    def _by_group(self, block: Block, values: Floats, bounds: Ints) -> csr_array:
        """A matrix with a row between each two bounds, and each value in its group's column."""
        shape = (len(bounds) - 1, len(self.groups))
        return csr_array((values, self.group[block.rows], bounds), shape=shape)


def _add_gram(target: Floats, matrix: csr_array, sign: int) -> None:
    """target += sign matrix' matrix."""
    if matrix.nnz > DENSE_FROM * matrix.shape[0] * matrix.shape[1]:
        dense = matrix.toarray()
        target += sign * (dense.T @ dense)
    else:
        product = (matrix.T @ matrix).tocoo()
        target[product.row, product.col] += sign * product.data
