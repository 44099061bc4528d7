"""The fit: observations in; response, rates and covariances out."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.special import chdtrc

from selfcal_cli.inference import covariance, robust
from selfcal_cli.inference.blocks import Block
from selfcal_cli.inference.options import FitOptions
from selfcal_cli.inference.problem import Problem
from selfcal_cli.inference.solvers import Minimum, minimise
from selfcal_cli.model.arrays import Floats, Ints
from selfcal_cli.model.observations import Observations
from selfcal_cli.model.response import FittedResponse

Status = Literal["ok", "unconstrained", "not_converged"]

MAX_ROUNDS = 40  # of re-weighting; the last one's fit stands if a point flips in and out
SETTLED = 1e-3  # the largest relative change of a variance that ends the re-weighting


@dataclass(frozen=True, eq=False)
class Fit:
    """A fit's outcome. Unless `status` is ok, everything that it estimates is NaN.

    Per-source arrays follow `sources`, and zero points follow `problem.groups`. Whatever costs
    another pass over the data is computed when it is first asked for.
    """

    status: Status
    ndof: int
    iterations: int
    problem: Problem
    weighting: robust.Weighting
    minimum: Minimum | None

    @property
    def chi2(self) -> float:
        return self.minimum.point.chi2 if self.minimum else np.nan

    @property
    def p_value(self) -> float:
        """The chance of a chi2 this large; NaN without a degree of freedom."""
        chi2 = self.chi2 / self.problem.options.kept_variance
        return float(chdtrc(self.ndof, chi2)) if self.ndof > 0 else np.nan

    @property
    def response_error(self) -> float:
        """Relative and rms, where the sources fall, and scaled up if they scatter too much."""
        if not self.minimum:
            return np.nan
        return self.minimum.curvature.response_error * _understatement(self.minimum, self.ndof)

    @property
    def sources(self) -> Ints:
        data = self.problem.observations
        return data.source[data.bounds[:-1]]

    @cached_property
    def parameters(self) -> Floats:
        return self.minimum.point.parameters if self.minimum else np.full(self.problem.size, np.nan)

    @cached_property
    def coefficients(self) -> Floats:
        return self.problem.options.basis.normalised(self.parameters[self.problem.surface])

    @cached_property
    def gains(self) -> Floats:
        options = self.problem.options
        if not options.fits_gains:
            return np.full(options.detectors, 1.0 if self.minimum else np.nan)
        gains = np.exp(self.parameters[self.problem.gains])
        gains.put(options.empty, np.nan)
        return gains

    @cached_property
    def response(self) -> FittedResponse:
        jacobian = covariance.reported(self.problem, self.gains)
        matrix = np.full((len(jacobian), len(jacobian)), np.nan)
        if self.minimum:
            matrix = jacobian @ self.minimum.curvature.covariance @ jacobian.T
        return FittedResponse(self.problem.options.basis, self.coefficients, self.gains, matrix)

    @property
    def zero_points(self) -> tuple[Floats, Floats]:
        """Each group's factor on the counts, and its error."""
        values = np.exp(self.parameters[self.problem.zero_points])
        if not self.minimum:
            return values, values
        variances = self.minimum.curvature.covariance.diagonal()[self.problem.zero_points]
        return values, values * np.sqrt(np.maximum(variances, 0))

    @cached_property
    def throughput(self) -> Floats:
        """The counts of each observation for a rate of 1."""
        if not self.minimum:
            return np.full(len(self.problem.observations), np.nan)
        return self.problem.throughput(self.minimum.point)

    @cached_property
    def rates(self) -> tuple[Floats, Floats]:
        """Each source's rate and marginal error; for a variable one, its mean and that's error."""
        data, variable = self.problem.observations, self.weighting.variable
        if not self.minimum:
            return (np.full(len(data.visits), np.nan),) * 2
        rates = self.minimum.point.rates
        variances = covariance.rate_variances(self.problem, self.minimum.curvature)
        if variable.any():
            each = data.counts / self.throughput
            means = data.total(each) / data.visits
            squares = data.total((each - data.spread(means)) ** 2)
            scatter = squares / np.maximum(data.visits * (data.visits - 1), 1)
            rates = np.where(variable, means, rates)
            variances = np.where(variable, scatter, variances)
        return rates, np.sqrt(variances)

    @property
    def model(self) -> Floats:
        """The expected counts of each observation."""
        return np.asarray(self.problem.observations.spread(self.rates[0]) * self.throughput)

    def full_covariance(self) -> Floats:
        """Over rates, coefficients, gains and zero points, in that order. Dense, and so large."""
        problem, variable = self.problem, np.flatnonzero(self.weighting.variable)
        zero_points = np.zeros((len(problem.groups), problem.size))
        zero_points[:, problem.zero_points] = np.diag(self.zero_points[0])
        jacobian = np.vstack([covariance.reported(problem, self.gains), zero_points])
        if not self.minimum:
            return np.full((len(self.sources) + len(jacobian),) * 2, np.nan)
        matrix = covariance.joint_covariance(problem, self.minimum.curvature, jacobian)
        matrix[variable, variable] = self.rates[1][variable] ** 2
        return matrix


def fit(data: Observations, options: FitOptions, blocks: list[Block] | None = None) -> Fit:
    """Fit the response and the rates. Data that do not determine them give a status, no error.

    Fits of the same data may share its `blocks`, which saves most if the highest degree is first.
    """
    problem = Problem(data, options, blocks)
    weighting = robust.initial(data, options)
    start: Floats = np.zeros(problem.size)
    iterations = 0
    try:
        # A trial step may overflow; the solver then rejects it for its chi2.
        with np.errstate(all="ignore"):
            for rounds in range(1, MAX_ROUNDS + 1):
                ndof = _ndof(problem, weighting)
                problem.weigh(weighting.weights)
                if ndof < 0 or not weighting.used.any():
                    raise covariance.UnconstrainedError
                minimum = minimise(problem, start)
                iterations += minimum.iterations
                if not (options.reweighted and minimum.converged) or rounds == MAX_ROUNDS:
                    break
                throughput = problem.throughput(minimum.point)
                prior = min(problem.prior_chi2(minimum.point.parameters), len(problem.groups))
                update = robust.reweigh(data, options, throughput, weighting, ndof - prior)
                if _settled(weighting, update):
                    break
                weighting, start = update, minimum.point.parameters
            _require_determined(problem, minimum, ndof)
    except covariance.UnconstrainedError:
        return Fit("unconstrained", ndof, iterations, problem, weighting, None)
    if not minimum.converged:
        return Fit("not_converged", ndof, iterations, problem, weighting, None)
    return Fit("ok", ndof, iterations, problem, weighting, minimum)


def _require_determined(problem: Problem, minimum: Minimum, ndof: int) -> None:
    """Judge the response's error by the real scatter, which the stated errors may understate."""
    error = minimum.curvature.response_error
    if problem.options.zero_points:
        # A fit that has run off along a free gradient finds spurious curvature where it stops.
        flat = problem.at(np.zeros(problem.size))
        error = max(error, covariance.curvature(problem, flat).response_error)
    if error * _understatement(minimum, ndof) > covariance.MAX_RESPONSE_ERROR:
        raise covariance.UnconstrainedError


def _understatement(minimum: Minimum, ndof: int) -> float:
    """The real scatter over the stated errors, or 1 if that is more."""
    return math.sqrt(max(minimum.point.chi2 / ndof, 1)) if ndof and minimum.converged else 1.0


def _ndof(problem: Problem, weighting: robust.Weighting) -> int:
    """Measurements less unknowns. A prior is one more measurement of each zero point."""
    sources = np.logical_or.reduceat(weighting.used, problem.observations.bounds[:-1])
    free = problem.size - len(problem.pinned)
    if problem.options.zero_points:
        free -= len(problem.groups) if problem.prior_weight else min(len(problem.groups), 1)
    return int(np.count_nonzero(weighting.used) - np.count_nonzero(sources) - free)


def _settled(old: robust.Weighting, new: robust.Weighting) -> bool:
    same_rows = np.array_equal(old.used, new.used)
    return same_rows and np.allclose(new.variance, old.variance, rtol=SETTLED, atol=0)
