"""A converged fit on a sample of its sources, ready to try further columns on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from selfcal_cli.inference import normal
from selfcal_cli.inference.floor import Misfit, needed_floor
from selfcal_cli.inference.jackknife import LEAST_GROUPS
from selfcal_cli.inference.leave_out import Groups
from selfcal_cli.inference.matrices import scaled_independent, solve_transposed
from selfcal_cli.inference.measurable import Levers, lever_sums
from selfcal_cli.inference.normal import Derivatives, Linearisation, NonLinear
from selfcal_cli.inference.outcome import Fit
from selfcal_cli.inference.problem import Prediction
from selfcal_cli.inference.weighting import Weighting
from selfcal_cli.model.arrays import Floats, Ints
from selfcal_cli.model.jackknife_groups import jackknife_group_of_rows
from selfcal_cli.model.labels import scrambled
from selfcal_cli.model.observations import Observations, stacked_observations
from selfcal_cli.model.terms import GROUP, Places, TermColumns
from selfcal_cli.storage.memory import InMemory

ROWS = 150_000  # enough to find a fiftieth of the scatter
ROW = "its row"  # the column that numbers a table's rows
MOST_ZERO_POINTS = 2_500  # more are taken as known
DEPENDENT = 1e-8  # of a column's information: with less left, others span it
MEASURED = "its measured counts"  # `counts` has them in proportion to the rates
_LINEAR, _SIGNAL = "its linear counts", "its signal"
_THROUGHPUT, _VARIANCE, _USED = "its throughput", "its variance", "it is used"


@dataclass(frozen=True, eq=False)
class Equations:
    """The fit's own normal equations on the sample."""

    kept: Ints  # the independent parameters
    upper: Floats  # their Cholesky factor U
    descent: Floats  # U^-T times minus half the gradient of chi2
    dense_gram: Floats  # J'J of the dense parameters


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
        self.linear = data.columns.get(_LINEAR, data.per_row(self.rates) * self.throughput)
        self.ndof = min(result.ndof, len(data) - len(data.visits))
        self.weight = float((self.model**2) @ self.observed)

    @property
    def all_throughput(self) -> Floats:
        """For the rows of `with_clipped`."""
        return self.with_clipped.columns[_THROUGHPUT]

    @cached_property
    def shrunk_zero_points(self) -> Floats | float:
        """Each row's zero point, if a candidate must not follow it; or 1.

        A prior leaves some of each zero point in its residuals, and over very many that adds up.
        """
        problem, prior = self.fit.problem, self.fit.options.zero_point_prior
        if not prior or len(problem.groups) ** 2 < prior**2 * self.weight:
            return 1.0
        return np.exp(self.observed * self.fit.parameters[problem.layout.dense + self.data.group])

    @cached_property
    def levels(self) -> Floats:
        """The counts of a linear detector, for the candidates that follow them."""
        return self.linear / self.shrunk_zero_points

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
        freedom = self.data.residual_variance(self.throughput, 1 / variance)
        squares = (self.data.counts - self._expected(variance)) ** 2 / variance
        pulls = (squares / np.maximum(freedom, 1e-9))[~self.observed]
        return float(pulls.mean()), len(pulls)

    @property
    def reference_misfit(self) -> tuple[float, int, float]:
        """The references' mean squared pull, their number, and their median stated error."""
        stated, rows = self.data.columns[_VARIANCE], ~self.observed
        error = float(np.median(np.sqrt(stated[rows]) / self.data.counts[rows]))
        return *self._references(np.where(rows, stated, self.variance)), error

    def design(self, columns: TermColumns, size: int, *, adds: bool = False) -> Derivatives:
        """For a term's columns, which are for the instrument's rows alone. They may add counts."""
        slope = (1 / np.sqrt(self.variance) if adds else self.model) * self.observed
        j = normal.jacobian([(columns, size, slope)], sparse=columns.first is not None)
        return Derivatives(j, normal.summed_by_source(j, self.direction, self.data.bounds))

    @cached_property
    def all_derivatives(self) -> list[Derivatives]:
        """The fit's own, in the order of its parameters."""
        data, layout = self.data, self.fit.problem.layout
        signal = data.columns.get(_SIGNAL, self.linear)
        nonlinear = NonLinear(self.linear, signal, data.time, 1 / np.sqrt(self.variance))
        about = Linearisation(self.fit.parameters, self.model, self.direction, nonlinear)
        dense, zero_points = normal.derivatives(data.block(0, len(data.visits)), layout, about)
        return [*dense, zero_points] if zero_points else dense

    @property
    def derivatives(self) -> list[Derivatives]:
        """Those of the parameters that are fitted again beside a candidate."""
        zero_points = self.fit.problem.layout.zero_points
        too_many = zero_points and zero_points.size > MOST_ZERO_POINTS
        return self.all_derivatives[:-1] if too_many else self.all_derivatives

    @cached_property
    def equations(self) -> Equations:
        size, dense = sum(each.size for each in self.derivatives), self.fit.problem.layout.dense
        gram, absorbed = np.zeros((size, size)), np.zeros((size, size))
        normal.add_products(gram, absorbed, self.derivatives)
        precision = self.fit.problem.priors.precision[:size]
        matrix = np.subtract(gram, absorbed, out=absorbed)
        self.fit.problem.priors.add_to(matrix)
        scale = np.sqrt(gram.diagonal() + precision + 1e-300)
        kept, upper = scaled_independent(matrix, scale, DEPENDENT**1.5)
        descent = normal.pulled_back(self.derivatives, self.residuals)
        descent -= self.fit.problem.priors.pull(self.fit.parameters[:size])
        return Equations(kept, upper, solve_transposed(upper, descent[kept]), gram[:dense, :dense])

    @cached_property
    def groups(self) -> dict[str, Groups]:
        """The sample dealt by each kind of unit that it has enough of."""
        options, data, found = self.fit.options, self.data, {}
        for unit in options.units:
            group = jackknife_group_of_rows(data, unit, options.jackknife_groups)
            if np.count_nonzero(np.bincount(group[self.observed])) >= LEAST_GROUPS:
                found[unit] = Groups(group, options.jackknife_groups, self.direction, data.visits)
        return found

    @cached_property
    def levers(self) -> Levers:
        return Levers.from_sums(lever_sums(self.data, self.throughput, self.model))

    def without_rates(self, values: Floats) -> Floats:
        """Row values in units of their errors, less what each source's rate would absorb."""
        absorbed = self.data.per_row(self.data.source_sums(self.direction * values))
        return np.asarray(values - self.direction * absorbed)


def _drawn(
    data: Observations, weighting: Weighting, prediction: Prediction, share: float
) -> Observations:
    chosen = data.fitted(weighting.variance > 0)
    if share < 1:
        names = data.columns.get(ROW, data.source)[data.bounds[:-1]]
        chosen &= data.per_row(scrambled(names) < share)
    own = {_THROUGHPUT: prediction.throughput, _VARIANCE: weighting.variance, _USED: weighting.used}
    own[MEASURED] = data.counts
    if prediction.tangent:
        own |= {_LINEAR: prediction.tangent.linear, _SIGNAL: prediction.tangent.signal}
    return replace(prediction.proportional(data), columns=data.columns | own)[chosen]
