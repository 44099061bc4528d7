"""A converged fit on a sample of its sources, ready to try further columns on.

Add a candidate's n columns and take one linear step. If chi2 falls by D, then (D / n) over
chi2 / Ndof follows F(n, Ndof), and the structure's rms is sqrt((D - n chi2 / Ndof) / sum m^2), with
m the model over its error. That holds under an automatic floor, which hides structure from chi2.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, special

from selfcal_cli.checks.scatter import leverage
from selfcal_cli.inference import normal
from selfcal_cli.inference.floor import Misfit, needed_floor
from selfcal_cli.inference.matrices import independent, product
from selfcal_cli.inference.normal import Derivatives, Linearisation
from selfcal_cli.inference.outcome import Fit
from selfcal_cli.inference.problem import Prediction
from selfcal_cli.inference.weighting import Weighting
from selfcal_cli.model.arrays import Array, Floats, Ints
from selfcal_cli.model.labels import scrambled
from selfcal_cli.model.observations import Observations, stacked_observations
from selfcal_cli.model.terms import GROUP, Places, TermColumns
from selfcal_cli.storage.memory import InMemory

ROWS = 150_000  # enough to find a fiftieth of the scatter
ROW = "its row"  # the column that numbers a table's rows
MOST_ZERO_POINTS = 2_500  # more are taken as known
DEPENDENT = 1e-8  # of a column's information: with less left, others span it
_THROUGHPUT, _VARIANCE, _USED = "its throughput", "its variance", "it is used"


@dataclass(frozen=True, eq=False)
class Score:
    """What a candidate's columns would gain."""

    columns: int  # independent ones
    p_value: float
    size: float
    merit: float  # as size squared, with twice the price for each column (Akaike)
    share: float  # of chi2 that they explain
    design: Derivatives
    independent: Ints  # which columns those are


@dataclass(frozen=True, eq=False)
class _Solved:
    """The fit's own normal equations on the sample."""

    kept: Ints  # the independent parameters
    upper: Floats  # their Cholesky factor U
    descent: Floats  # U^-T times minus half the gradient of chi2
    dense_gram: Floats  # J'J of the dense parameters


@dataclass(frozen=True, eq=False)
class _Conditional:
    """A candidate's normal equations, once the fit's parameters are eliminated."""

    matrix: Floats
    descent: Floats
    whitened: Floats  # U^-T N, between the fit's parameters and the candidate's
    gram: Floats  # its own J'J
    gram_across: Floats  # J'J between the two


class Sample:
    """The used rows of some of a fit's sources. Large tables give the same ones however cut."""

    def __init__(self, result: Fit) -> None:
        assert result.minimum
        self.fit, share = result, ROWS / result.weights.used_rows.rows
        arguments = (result.weights.parts, result.minimum.point.predictions, share)
        self.with_clipped = stacked_observations(list(result.problem.parts.map(_drawn, *arguments)))
        data = self.with_clipped
        self.data = data = data[data.repeated(data.columns[_USED])]
        self.throughput = data.columns[_THROUGHPUT]
        self.observed = data.observed()
        self.places = Places(data.x, data.y, data.detector, data.columns | {GROUP: data.group})
        self.variance, self.scale = self._honest_variance()
        self.rates = data.rates(self.throughput, 1 / self.variance)[0]
        weighted = self.throughput / np.sqrt(self.variance)
        self.model = data.per_row(self.rates) * weighted
        self.residuals = data.counts / np.sqrt(self.variance) - self.model
        self.direction = weighted / data.per_row(np.sqrt(data.source_sums(weighted**2)))
        self.weight = float((self.model**2) @ self.observed)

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
        used_rows = result.weights.used_rows
        share = (len(data) - len(data.visits)) / (used_rows.rows - used_rows.sources)
        misfit = Misfit.of(data, self.throughput, variance, 1 / variance)
        own = share * (result.ndof - used_rows.references) * kept
        floor = needed_floor(InMemory([misfit]), own, None, 0.0) if own > 0 else 0.0
        if not floor and self.observed.all():
            return variance, scale
        variance = variance + (floor * self._expected(variance) * self.observed) ** 2
        variance = variance * np.where(self.observed, 1, max(self._references(variance)[0], 1))
        chi2 = ((data.counts - self._expected(variance)) ** 2 / variance).sum()
        return variance, float(chi2 / (share * result.ndof))

    def _expected(self, variance: Floats) -> Floats:
        rates = self.data.rates(self.throughput, 1 / variance)[0]
        return np.asarray(self.data.per_row(rates) * self.throughput)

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

    def design(self, columns: TermColumns, size: int) -> Derivatives:
        """For a term's columns, which are for the instrument's rows alone."""
        slope = self.model * self.observed
        j = normal.jacobian([(columns, size, slope)], sparse=columns.first is not None)
        return Derivatives(j, normal.summed_by_source(j, self.direction, self.data.bounds))

    @cached_property
    def _base(self) -> list[Derivatives]:
        """The fit's own, in the order of its parameters."""
        data, layout = self.data, self.fit.problem.layout
        about = Linearisation(self.fit.parameters, self.model, self.direction)
        dense, zero_points = normal.derivatives(data.block(0, len(data.visits)), layout, about)
        if zero_points and zero_points.size <= MOST_ZERO_POINTS:
            return [*dense, zero_points]
        return dense

    @cached_property
    def _solved(self) -> _Solved:
        size, dense = sum(each.size for each in self._base), self.fit.problem.layout.dense
        gram, absorbed = np.zeros((size, size)), np.zeros((size, size))
        normal.add_products(gram, absorbed, self._base)
        precision = self.fit.problem.priors.precision[:size]
        matrix = np.subtract(gram, absorbed, out=absorbed)
        matrix[np.diag_indices(size)] += precision
        scale = np.sqrt(gram.diagonal() + precision + 1e-300)
        matrix /= scale
        matrix /= scale[:, None]
        kept, upper = independent(matrix, DEPENDENT**1.5)
        upper *= scale[kept]
        descent = normal.pulled_back(self._base, self.residuals)
        descent -= precision * self.fit.parameters[:size]
        return _Solved(kept, upper, _forward(upper, descent[kept]), gram[:dense, :dense])

    def _conditional(self, design: Derivatives) -> _Conditional:
        gram_across = np.vstack([product(own.j, design.j) for own in self._base])
        across = gram_across - np.vstack([product(own.b, design.b) for own in self._base])
        solved, gram = self._solved, product(design.j, design.j)
        whitened = _forward(solved.upper, across[solved.kept])
        matrix = gram - product(design.b, design.b) - whitened.T @ whitened
        descent = design.j.T @ self.residuals - solved.descent @ whitened
        return _Conditional(matrix, descent, whitened, gram, gram_across)

    def score(self, design: Derivatives) -> Score:
        own = self._conditional(design)
        matrix, descent, scale = own.matrix, own.descent, np.sqrt(own.gram.diagonal() + 1e-300)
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
        design = self.design(TermColumns(values[None]), 1)
        own = self._conditional(design)
        return float(own.descent[0] / max(own.matrix[0, 0], 1e-300))

    def amplification(
        self, design: Derivatives, prior: float | None, *, in_response: bool = True
    ) -> float:
        """The most by which an error of the response can grow in a mode that it would add."""
        own, kept, upper = self._conditional(design), self._solved.kept, self._solved.upper
        matrix, gram, gram_across = own.matrix, own.gram, own.gram_across
        following = np.zeros_like(gram_across)
        following[kept] = -linalg.solve_triangular(upper, own.whitened) if len(kept) else 0
        layout = self.fit.problem.layout
        dense = layout.dense
        following[dense:] = following[layout.place(self.fit.options.references)] = 0
        model = self.model * self.observed
        level = normal.pulled_back(self._base, model) @ following
        size = following[:dense].T @ (self._solved.dense_gram @ following[:dense])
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
        absorbed = self.data.per_row(self.data.source_sums(self.direction * scaled))
        return np.asarray(scaled - self.direction * absorbed)


def _forward(upper: Floats, values: Floats) -> Floats:
    if not len(upper):
        return values
    return np.asarray(linalg.solve_triangular(upper, values, "T", check_finite=False))


def _drawn(
    data: Observations, weighting: Weighting, prediction: Prediction, share: float
) -> Observations:
    chosen = data.fitted(weighting.variance > 0)
    if share < 1:
        names = data.columns.get(ROW, data.source)[data.bounds[:-1]]
        chosen &= data.per_row(scrambled(names) < share)
    own = {_THROUGHPUT: prediction.throughput, _VARIANCE: weighting.variance, _USED: weighting.used}
    return replace(data, columns=data.columns | own)[chosen]
