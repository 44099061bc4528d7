"""A converged fit on a sample of its sources, ready to try further columns on.

Add a candidate's n columns and take one linear step. If chi2 falls by D, then (D / n) over
chi2 / Ndof follows F(n, Ndof), and the structure's rms is sqrt((D - n chi2 / Ndof) / sum m^2), with
m the model over its error. That holds under an automatic floor, which hides structure from chi2.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy import linalg, sparse, special

from selfcal_cli.checks.scatter import leverage
from selfcal_cli.inference.floor import Misfit, needed_floor
from selfcal_cli.inference.normal import DENSE_FROM, by_group, jacobian
from selfcal_cli.inference.outcome import Fit
from selfcal_cli.inference.priors import independent
from selfcal_cli.inference.problem import Local
from selfcal_cli.inference.weighting import Weighting
from selfcal_cli.model.arrays import Array, Floats, Ints
from selfcal_cli.model.labels import scrambled
from selfcal_cli.model.observations import Block, Observations, concatenated
from selfcal_cli.model.terms import GROUP, Columns, Places
from selfcal_cli.storage.memory import InMemory

ROWS = 150_000  # enough to find a fiftieth of the scatter
ROW = "its row"  # the column that numbers a table's rows
MOST_ZERO_POINTS = 2_500  # more are taken as known
DEPENDENT = 1e-8  # of a column's information: with less left, others span it
_THROUGHPUT, _VARIANCE, _USED = "its throughput", "its variance", "it is used"


@dataclass(frozen=True, eq=False)
class Design:
    """Columns of J [rows, parameters], dense or sparse, and their sums B over each source."""

    j: Any
    b: Any


def _product(first: Any, second: Any) -> Floats:
    """first' second, as a dense array."""
    if not (sparse.issparse(first) and sparse.issparse(second)):
        return np.asarray(first.T @ second)
    shares = [m.nnz / max(m.shape[0] * m.shape[1], 1) for m in (first, second)]
    if shares[0] * shares[1] < DENSE_FROM**2:
        return np.asarray((first.T @ second).toarray())
    total = np.zeros((first.shape[1], second.shape[1]))
    for start in range(0, first.shape[0], 5000):
        left = first[start : start + 5000].toarray()
        total += left.T @ (left if second is first else second[start : start + 5000].toarray())
    return total


@dataclass(frozen=True, eq=False)
class Score:
    """What a candidate's columns would gain."""

    columns: int  # independent ones
    p_value: float
    size: float
    merit: float  # as size squared, with twice the price for each column (Akaike)
    share: float  # of chi2 that they explain
    design: Design
    independent: Ints  # which columns those are


class Sample:
    """The used rows of some of a fit's sources. Large tables give the same ones however cut."""

    def __init__(self, result: Fit) -> None:
        assert result.minimum
        self.fit, share = result, ROWS / result.weights.census.rows
        arguments = (result.weights.parts, result.minimum.point.local, share)
        self.with_clipped = concatenated(list(result.problem.parts.map(_drawn, *arguments)))
        data = self.with_clipped
        self.data = data = data[data.repeated(data.columns[_USED])]
        self.throughput = data.columns[_THROUGHPUT]
        self.observed = data.observed(np.ones(len(data), bool))
        self.places = Places(data.x, data.y, data.detector, data.columns | {GROUP: data.group})
        self.variance, self.scale = self._honest_variance()
        self.rates = data.rates(self.throughput, 1 / self.variance)[0]
        weighted = self.throughput / np.sqrt(self.variance)
        self.model = data.spread(self.rates) * weighted
        self.residuals = data.counts / np.sqrt(self.variance) - self.model
        self.direction = weighted / data.spread(np.sqrt(data.total(weighted**2)))
        self.weight = float((self.model**2) @ self.observed)
        self._summing = by_group(np.arange(len(data)), self.direction, data.bounds, len(data))

    @property
    def all_throughput(self) -> Floats:
        """For the rows of `with_clipped`."""
        return self.with_clipped.columns[_THROUGHPUT]

    def _honest_variance(self) -> tuple[Floats, float]:
        """The variances, and chi2 / Ndof under them.

        Without a floor that they need, a few bright rows would make any candidate significant. So
        would references whose errors are understated.
        """
        data, result = self.data, self.fit
        variance, kept = data.columns[_VARIANCE], result.options.kept_variance
        scale = result.chi2 / result.ndof
        if scale <= kept:
            return variance, scale
        census = result.weights.census
        share = (len(data) - len(data.visits)) / (census.rows - census.sources)
        misfit = Misfit.of(data, self.throughput, variance, 1 / variance)
        own = share * (result.ndof - census.references) * kept
        floor = needed_floor(InMemory([misfit]), own, None, 0.0) if own > 0 else 0.0
        if not floor and self.observed.all():
            return variance, scale
        variance = variance + (floor * self._expected(variance) * self.observed) ** 2
        variance = variance * np.where(self.observed, 1, max(self._references(variance)[0], 1))
        chi2 = ((data.counts - self._expected(variance)) ** 2 / variance).sum()
        return variance, float(chi2 / (share * result.ndof))

    def _expected(self, variance: Floats) -> Floats:
        rates = self.data.rates(self.throughput, 1 / variance)[0]
        return np.asarray(self.data.spread(rates) * self.throughput)

    def _references(self, variance: Floats) -> tuple[float, int]:
        if self.observed.all():
            return 1.0, 0
        freedom = 1 - leverage(self.data, self.throughput, 1 / variance)
        squares = (self.data.counts - self._expected(variance)) ** 2 / variance
        pulls = (squares / np.maximum(freedom, 1e-9))[~self.observed]
        return float(pulls.mean()), len(pulls)

    @property
    def reference_misfit(self) -> tuple[float, int, float]:
        """The references' mean squared pull, their number, and their median stated error."""
        stated, rows = self.data.columns[_VARIANCE], ~self.observed
        error = float(np.median(np.sqrt(stated[rows]) / self.data.counts[rows]))
        return *self._references(np.where(rows, stated, self.variance)), error

    def design(self, columns: Columns, size: int) -> Design:
        """For a term's columns, which are for the instrument's rows alone."""
        values = columns.scaled(self.model * self.observed).T
        if columns.first is None:
            return self._with_sums(np.ascontiguousarray(values))
        bounds = np.arange(len(values) + 1) * values.shape[1]
        return self._with_sums(by_group(columns.indices().T.ravel(), values.ravel(), bounds, size))

    def _with_sums(self, j: Any) -> Design:
        return Design(j, self._summing @ j)

    @cached_property
    def _base(self) -> list[Design]:
        """The fit's own columns, in the order of its parameters."""
        data, layout = self.data, self.fit.problem.layout
        block = Block(
            self.places, slice(None), slice(None), data.bounds, data.visits, data.reference
        )
        own = jacobian(block, layout, self.fit.parameters, self.model)
        found = [self._with_sums(np.ascontiguousarray(own.written.T))]
        if own.sparse is not None:
            found.append(self._with_sums(own.sparse))
        if layout.eliminated and layout.eliminated.size <= MOST_ZERO_POINTS:
            found.append(self.design(Columns(None, data.group), layout.eliminated.size))
        return found

    def _across(self, other: Design) -> tuple[Floats, Floats]:
        """N and J'J between the fit's columns and others."""
        gram = np.vstack([_product(own.j, other.j) for own in self._base])
        return gram - np.vstack([_product(own.b, other.b) for own in self._base]), gram

    @cached_property
    def _solved(self) -> tuple[Ints, Floats, Floats]:
        """The fit's independent parameters, their Cholesky factor U, and U^-T gradient."""
        ends = np.cumsum([0, *(own.j.shape[1] for own in self._base)])
        places = [slice(*ends[n : n + 2]) for n in range(len(self._base))]
        matrix = np.empty((ends[-1], ends[-1]))
        for (rows, first), (columns, second) in product(
            zip(places, self._base, strict=True), repeat=2
        ):
            matrix[rows, columns] = _product(first.j, second.j)
        information = matrix.diagonal().copy()
        for (rows, first), (columns, second) in product(
            zip(places, self._base, strict=True), repeat=2
        ):
            matrix[rows, columns] -= _product(first.b, second.b)
        precision = self.fit.problem.priors.precision[: len(matrix)]
        matrix[np.diag_indices_from(matrix)] += precision
        scale = np.sqrt(information + precision + 1e-300)
        matrix /= scale
        matrix /= scale[:, None]
        kept, upper = independent(matrix, DEPENDENT**1.5)
        upper *= scale[kept]
        descent = np.concatenate([own.j.T @ self.residuals for own in self._base])
        descent -= precision * self.fit.parameters[: len(matrix)]
        return kept, upper, _forward(upper, descent[kept])

    @cached_property
    def _dense_gram(self) -> Floats:
        """J'J of the fit's dense parameters."""
        own = self._base[: 1 + (self.fit.problem.layout.written < self.fit.problem.layout.dense)]
        return np.block([[_product(first.j, second.j) for second in own] for first in own])

    def _conditional(self, design: Design) -> tuple[Floats, Floats, Floats, Floats]:
        """A candidate's N once the fit's parameters follow it; U^-T N across; both its J'J."""
        kept, upper, _ = self._solved
        across, gram_across = self._across(design)
        leaning = _forward(upper, across[kept])
        gram = _product(design.j, design.j)
        matrix = gram - _product(design.b, design.b) - leaning.T @ leaning
        return matrix, leaning, gram, gram_across

    def score(self, design: Design) -> Score:
        matrix, leaning, gram, _ = self._conditional(design)
        descent = design.j.T @ self.residuals - self._solved[2] @ leaning
        scale = np.sqrt(gram.diagonal() + 1e-300)
        kept, upper = independent(matrix / np.outer(scale, scale), DEPENDENT)
        gain, count = float((_forward(upper, (descent / scale)[kept]) ** 2).sum()), len(kept)
        ndof = min(self.fit.ndof, len(self.data) - len(self.data.visits))
        # What is left of chi2 is independent of the gain, but needs freedom of its own.
        left = max(self.scale * ndof - gain, 1e-3 * self.scale * ndof)
        if not 0 < count < ndof:
            return Score(0, 1.0, 0.0, 0.0, 0.0, design, kept)
        noise = left / (ndof - count)
        p_value = float(special.fdtrc(count, ndof - count, gain / count / noise))
        size = np.sqrt(max(gain - count * noise, 0) / self.weight)
        merit = (gain - 2 * count * noise) / self.weight
        return Score(count, p_value, float(size), merit, gain / (self.scale * ndof), design, kept)

    def slope(self, values: Floats) -> float:
        """The coefficient that one further column would get."""
        design = self.design(Columns(values[None]), 1)
        matrix, leaning, _, _ = self._conditional(design)
        descent = design.j.T @ self.residuals - self._solved[2] @ leaning
        return float(descent[0] / max(matrix[0, 0], 1e-300))

    def amplification(
        self, design: Design, prior: float | None, *, in_response: bool = True
    ) -> float:
        """The most by which an error of the response can grow in a mode that it would add."""
        matrix, leaning, gram, gram_across = self._conditional(design)
        kept, upper, _ = self._solved
        following = np.zeros_like(gram_across)
        following[kept] = -linalg.solve_triangular(upper, leaning) if len(kept) else 0
        layout = self.fit.problem.layout
        dense = layout.dense
        following[dense:] = following[layout.place(self.fit.options.references)] = 0
        model = self.model * self.observed
        level = np.hstack([own.j.T @ model for own in self._base]) @ following
        size = following[:dense].T @ (self._dense_gram @ following[:dense])
        if in_response:
            mixed = following.T @ gram_across
            size, level = size + gram + mixed + mixed.T, level + design.j.T @ model
        size -= np.outer(level, level) / self.weight
        ridge = prior**-2 if prior else DEPENDENT * gram.diagonal() + 1e-300
        matrix[np.diag_indices_from(matrix)] += ridge
        last = [len(matrix) - 1] * 2
        try:
            return float(np.sqrt(abs(linalg.eigvalsh(size, matrix, subset_by_index=last)[0])))
        except linalg.LinAlgError:
            return np.inf

    def within_sources(self, values: Array) -> Floats:
        """m values, less what each source's rate would absorb."""
        scaled = self.model * self.observed * values
        return np.asarray(scaled - self.direction * self.data.spread(self._summing @ scaled))


def _forward(upper: Floats, values: Floats) -> Floats:
    if not len(upper):
        return values
    return np.asarray(linalg.solve_triangular(upper, values, "T", check_finite=False))


def _drawn(data: Observations, weighting: Weighting, local: Local, share: float) -> Observations:
    chosen = data.fitted(weighting.variance > 0)
    if share < 1:
        names = data.columns.get(ROW, data.source)[data.bounds[:-1]]
        chosen &= data.spread(scrambled(names) < share)
    own = {_THROUGHPUT: local.throughput, _VARIANCE: weighting.variance, _USED: weighting.used}
    return replace(data, columns=data.columns | own)[chosen]
