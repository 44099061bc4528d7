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
from selfcal_cli.inference.student import OUTLYING
from selfcal_cli.inference.weighting import Weighting, floored
from selfcal_cli.model.arrays import Floats, Ints, Rows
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
_THROUGHPUT, _VARIANCE, _SHARE = "its throughput", "its variance", "its share of its weight"


@dataclass(frozen=True, eq=False)
class Equations:
    """The fit's own normal equations on the sample."""

    kept: Ints  # the independent parameters
    upper: Floats  # their Cholesky factor U
    descent: Floats  # U^-T times minus half the gradient of chi2
    dense_gram: Floats  # J'J of the dense parameters


class Sample:
    """The used rows of a solved fit's repeated sources, thinned to about ROWS in a large table.

    The same sources are drawn however the table is partitioned. `model` and `residuals` are in
    units of each row's error, and `direction` is the model's derivative by the rate, of length 1
    within each source. `scale` is chi2/Ndof, and `weight` is the sum of `model` squared over the
    instrument's rows.
    """

    def __init__(self, result: Fit) -> None:
        """Draw the sample from a solved fit, and fit its sources' rates again."""
        assert result.minimum
        self.fit, self.added_floor = result, 0.0
        self.with_clipped = self._draw(held_out=False)
        data = self.with_clipped
        self.data = data = data[data.repeated(data.columns[_SHARE] > 0)]
        self.throughput = data.columns[_THROUGHPUT]
        self.observed = data.observed()
        self.places = Places(data.x, data.y, data.detector, data.columns | {GROUP: data.group})
        self.variance, self.scale = self._honest_variance()
        self.rates = data.rates(self.throughput, 1 / self.variance)[0]
        weighted = self.throughput / np.sqrt(self.variance)
        self.model = data.per_row(self.rates) * weighted
        # Under Student's t, the pull of a row on a new parameter is more than its weight says.
        self.influence = result.weights.influence
        self.residuals = self.influence * (data.counts / np.sqrt(self.variance) - self.model)
        self.direction = weighted / data.per_row(np.sqrt(data.source_sums(weighted**2)))
        self.linear = data.columns.get(_LINEAR, data.per_row(self.rates) * self.throughput)
        self.ndof = min(result.ndof, len(data) - len(data.visits))
        self.weight = float((self.model**2) @ self.observed)

    def _draw(self, *, held_out: bool) -> Observations:
        """Return the sampled rows of the fitted sources, or else of the held-out ones."""
        result = self.fit
        assert result.minimum
        share = ROWS / result.weights.used_rows.rows
        arguments = (result.weights.parts, result.minimum.point.predictions, share, held_out)
        return stacked_observations(list(result.problem.parts.map(_drawn, *arguments)))

    def held_out(self) -> tuple[Observations, Floats, Floats]:
        """Return the used rows of a like sample of the sources that the fit did not see, with
        their throughputs and the variances to test them with.
        """
        data = self._draw(held_out=True)
        data = data[data.repeated(data.columns[_SHARE] > 0)] if len(data) else data
        variance = data.columns[_VARIANCE] / data.columns[_SHARE]
        return (
            data,
            data.columns[_THROUGHPUT],
            floored(data, variance, self.added_floor * data.counts),
        )

    @property
    def all_throughput(self) -> Floats:
        """Return the fitted throughput of each row of `with_clipped`, clipped rows included."""
        return self.with_clipped.columns[_THROUGHPUT]

    @cached_property
    def shrunk_zero_points(self) -> Floats | float:
        """Return each row's zero point as a factor, if a prior shrinks very many of them; or 1.0.

        A prior leaves some of each zero point in the residuals. Over very many zero points that
        adds up, so a candidate must divide them out or it would follow them.
        """
        problem, prior = self.fit.problem, self.fit.options.zero_point_prior
        if not prior or len(problem.groups) ** 2 < prior**2 * self.weight:
            return 1.0
        return np.exp(self.observed * self.fit.parameters[problem.layout.dense + self.data.group])

    @cached_property
    def brightness(self) -> Floats:
        """Return the model's linear counts in each row, without shrunk zero points, shape [rows].

        The candidates that depend on brightness follow these counts.
        """
        return self.linear / self.shrunk_zero_points

    def _honest_variance(self) -> tuple[Floats, float]:
        """Return the variance to test each row with, shape [rows], and chi2/Ndof under it.

        If chi2 is high, the fit's variances get the floor that they lack, and the references' are
        scaled up to their real scatter. Otherwise a few bright rows, or references whose errors are
        understated, would make any candidate significant. Learned weights are kept as they are.
        """
        data, result = self.data, self.fit
        variance, kept = data.columns[_VARIANCE], result.options.kept_variance
        if result.options.learns_scatter:
            return variance / data.columns[_SHARE], 1.0
        scale = result.chi2 / result.ndof
        if scale <= kept:
            return variance, scale
        used_rows = result.weights.used_rows
        share = (len(data) - len(data.visits)) / (used_rows.rows - used_rows.sources)
        misfit = Misfit.of(data, self.throughput, variance, 1 / variance)
        target_chi2 = share * (result.ndof - used_rows.references) * kept
        floor = needed_floor(InMemory([misfit]), target_chi2, None, 0.0) if target_chi2 > 0 else 0.0
        if not floor and self.observed.all():
            return variance, scale
        self.added_floor, variance = (
            floor,
            floored(data, variance, floor * self._expected(variance)),
        )
        variance = variance * np.where(self.observed, 1, max(self._references(variance)[0], 1))
        chi2 = ((data.counts - self._expected(variance)) ** 2 / variance).sum()
        return variance, float(chi2 / (share * result.ndof))

    def _expected(self, variance: Floats) -> Floats:
        """Return each row's model counts, with the rates fitted under these variances."""
        rates = self.data.rates(self.throughput, 1 / variance)[0]
        return np.asarray(self.data.per_row(rates) * self.throughput)

    def _references(self, variance: Floats) -> tuple[float, int]:
        """Return the mean squared pull of the reference magnitudes, and their number.

        The pulls are under these variances. Without references the result is (1.0, 0).
        """
        if self.observed.all():
            return 1.0, 0
        freedom = self.data.residual_variance(self.throughput, 1 / variance)
        squares = (self.data.counts - self._expected(variance)) ** 2 / variance
        pulls = (squares / np.maximum(freedom, 1e-9))[~self.observed]
        if self.fit.options.learns_scatter:  # a false match is not clipped then
            pulls = np.minimum(self.influence * pulls, OUTLYING**2)
        return float(pulls.mean()), len(pulls)

    @property
    def reference_misfit(self) -> tuple[float, int, float]:
        """Return the references' mean squared pull, number, and median stated fractional error."""
        stated, rows = self.data.variance * self.influence, ~self.observed
        error = float(np.median(np.sqrt(self.data.variance[rows]) / self.data.counts[rows]))
        return *self._references(np.where(rows, stated, self.variance)), error

    def design(self, columns: TermColumns, size: int, *, adds: bool = False) -> Derivatives:
        """Return the derivatives J and B of the model, over its errors, by `size` new parameters.

        `columns` are fractions of the model, or counts if `adds`. J is 0 in a reference's row.
        """
        slope = (1 / np.sqrt(self.variance) if adds else self.model) * self.observed
        j = normal.jacobian([(columns, size, slope)], sparse=columns.first is not None)
        return Derivatives(j, normal.summed_by_source(j, self.direction, self.data.bounds))

    @cached_property
    def all_derivatives(self) -> list[Derivatives]:
        """Return J and B on the sample for each range of the fit's parameters, zero points last."""
        data, layout = self.data, self.fit.problem.layout
        signal = data.columns.get(_SIGNAL, self.linear)
        nonlinear = NonLinear(self.linear, signal, data.time, 1 / np.sqrt(self.variance))
        about = Linearisation(self.fit.parameters, self.model, self.direction, nonlinear)
        dense, zero_points = normal.derivatives(data.block(0, len(data.visits)), layout, about)
        return [*dense, zero_points] if zero_points else dense

    @property
    def derivatives(self) -> list[Derivatives]:
        """Return J and B for the fit's parameters that are fitted again beside a candidate.

        Those are all the parameters, except for the zero points if there are over MOST_ZERO_POINTS.
        """
        zero_points = self.fit.problem.layout.zero_points
        too_many = zero_points and zero_points.size > MOST_ZERO_POINTS
        return self.all_derivatives[:-1] if too_many else self.all_derivatives

    @cached_property
    def equations(self) -> Equations:
        """Return the fit's factored normal equations on the sample, with the rates eliminated."""
        size, dense = sum(part.size for part in self.derivatives), self.fit.problem.layout.dense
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
        """Return the sample's jackknife groups for each kind of unit, such as "source", by name.

        A kind of unit is left out if its rows fill fewer than LEAST_GROUPS jackknife groups.
        """
        options, data, dealt = self.fit.options, self.data, {}
        for unit in options.units:
            group = jackknife_group_of_rows(data, unit, options.jackknife_groups)
            if np.count_nonzero(np.bincount(group[self.observed])) >= LEAST_GROUPS:
                dealt[unit] = Groups(group, options.jackknife_groups, self.direction, data.visits)
        return dealt

    @cached_property
    def levers(self) -> Levers:
        """Return the rms change within sources of ln(counts), ln(count rate) and ln(time)."""
        return Levers.from_sums(lever_sums(self.data, self.throughput, self.model))

    def without_rates(self, values: Floats) -> Floats:
        """Return the rows' values less the part that each source's rate would absorb, shape [rows].

        The values, and the result, are in units of each row's error.
        """
        absorbed = self.data.per_row(self.data.source_sums(self.direction * values))
        return np.asarray(values - self.direction * absorbed)


def _drawn(
    data: Observations, weighting: Weighting, prediction: Prediction, share: float, held_out: bool
) -> Observations:
    """Return one partition's rows of a random `share` of its fitted sources, or else of its
    held-out ones, clipped or not.

    The fit's throughput, variances and shares of the weights are added as columns. `counts` is made
    proportional to the rates, and the column MEASURED keeps the measured counts.
    """
    chosen = (weighting.variance > 0) & (data.fitted() != held_out)
    if share < 1:
        names = data.columns.get(ROW, data.source)[data.bounds[:-1]]
        chosen &= data.per_row(scrambled(names) < share)
    of_fit: Rows = {_THROUGHPUT: prediction.throughput, _VARIANCE: weighting.variance}
    of_fit |= {_SHARE: weighting.shares, MEASURED: data.counts}
    if prediction.tangent:
        of_fit |= {_LINEAR: prediction.tangent.linear, _SIGNAL: prediction.tangent.signal}
    return replace(prediction.proportional(data), columns=data.columns | of_fit)[chosen]
