"""A start that no single row can pull, whatever its stated error.

The levels come first: the zero points, the gains and the references' scale. In the logarithm of the
counts they are a linear problem, which one step solves however many orders of magnitude they span.
Then the whole model is fitted with cautious weights, under which a row counts for the less the
further it lies from its source's median. Clipping or Student's t takes over from there.
"""

from dataclasses import replace

import numpy as np

from selfcal_cli.inference.factors import UnconstrainedError
from selfcal_cli.inference.histogram import histogram, robust_sigma
from selfcal_cli.inference.layout import Layout
from selfcal_cli.inference.problem import Point, Prediction, Problem
from selfcal_cli.inference.solvers import Search
from selfcal_cli.inference.weighting import UsedRows, Weighting, Weights, floored, inverse
from selfcal_cli.model.arrays import Floats
from selfcal_cli.model.basis import Basis
from selfcal_cli.model.observations import Observations

TAILS = 3.0  # a row at z sigma has the share 1 / (1 + z^2 / TAILS) of its weight
LEVEL_ROUNDS, CLOSE_ENOUGH = 6, 0.1  # a step of the logarithms that ends the search for the levels
LOG_ERROR, LOG_PRIOR = 0.1, 1.0  # of each row and of each step, so that no zero point is free
LEAST_SCATTER = 1e-6  # as a fraction, for rows without any noise


def robust_levels(problem: Problem) -> Floats:
    """Return parameters to start from, shape [parameters]: a flat surface and robust levels.

    Rows at or below zero have no logarithm, and no say here. The result is all 0 if the model has
    no zero points or gains, or if the rows do not link them.
    """
    options = problem.options
    if not (options.zero_points or options.fits_gains):
        return np.zeros(problem.layout.size)
    prior = LOG_PRIOR if options.zero_points else None
    plain = replace(options, basis=Basis("legendre", 0), terms=(), zero_point_prior=prior)
    levels = Problem(problem.parts, plain)
    parameters = np.zeros(levels.layout.size)
    for number in range(LEVEL_ROUNDS):
        residuals, sizes = problem.parts.keep(_log_residuals, levels.layout, parameters)
        sigma = max(robust_sigma(sizes), LEAST_SCATTER) if number else np.inf
        levels.weighting = problem.parts.derive(_log_weighting, residuals, sigma)
        levels.parts = problem.parts.derive(_as_linear, residuals, levels.weighting)
        try:
            step = Search(levels, np.zeros(len(parameters))).next_step()
        except UnconstrainedError:
            break
        parameters += step
        if np.abs(step).max(initial=0) < CLOSE_ENOUGH:
            break
    return problem.layout.adopted(levels.layout, parameters)


def _log_residuals(data: Observations, layout: Layout, parameters: Floats) -> tuple[Floats, Floats]:
    """Return each row's ln(counts / time) less its levels and its source's median, shape [rows];
    and the histogram of their sizes. A row at or below zero has NaN.
    """
    positive = data.counts > 0
    residuals = np.log(np.where(positive, data.counts / data.time, 1))
    for block in data.blocks:
        for term, columns in layout.columns(block).items():
            if term.size:
                residuals[block.rows] -= columns.times(parameters[layout.place(term)])
    residuals -= data.per_row(data.medians(np.where(positive, residuals, -np.inf)).clip(-1e3))
    tested = data.fitted(positive) & (residuals != 0)
    return np.where(positive, residuals, np.nan), histogram(np.abs(residuals[tested]))


def _log_weighting(data: Observations, residuals: Floats, sigma: float) -> Weighting:
    """Return equal variances for the logarithms, and shares that fall with residual / sigma."""
    variance, used = np.full(len(data), LOG_ERROR**2), np.abs(residuals) < 100
    shares = 1 / (1 + (residuals / sigma) ** 2 / TAILS)
    return Weighting.of(variance, used, np.zeros(len(data.visits), bool), shares)


def _as_linear(data: Observations, residuals: Floats, weighting: Weighting) -> Observations:
    """Return rows whose rates are all 1 and whose counts are 1 + residual.

    One Gauss-Newton step on those rows is the least-squares step on the logarithms.
    """
    ones = np.ones(len(data))
    rows = replace(data, time=ones, counts=np.where(weighting.used, residuals, 0))
    means = data.per_row(rows.rates(ones, weighting.weights)[0])
    return replace(rows, counts=1 + rows.counts - means)


def cautious_weights(problem: Problem, point: Point) -> Weights:
    """Return weights for the model at `point` that no row can dominate.

    Every row gets a floor as large as the rows' typical fractional scatter about their sources'
    medians, and loses weight with its distance from that median.
    """
    parts = problem.proportional(point)
    models, sizes = parts.keep(_median_model, point.predictions)
    floor = max(robust_sigma(sizes), LEAST_SCATTER)
    weighting, used_rows = parts.keep(_cautious_weighting, models, floor)
    return Weights(weighting, sum(used_rows, UsedRows()), floor)


def _median_model(data: Observations, prediction: Prediction) -> tuple[Floats, Floats]:
    """Return each row's counts at its source's median rate, shape [rows]; and the histogram of the
    other rows' fractional distances from that.
    """
    rates = data.counts / prediction.throughput
    medians = data.per_row(data.medians(rates))
    tested = data.observed(data.fitted(rates != medians)) & (medians > 0)
    return medians * prediction.throughput, histogram(np.abs(rates[tested] / medians[tested] - 1))


def _cautious_weighting(
    data: Observations, model: Floats, floor: float
) -> tuple[Weighting, UsedRows]:
    """Return one partition's cautious `Weighting` about this model, and its counts of used rows."""
    variance = floored(data, data.variance, floor * model)
    # The references' scale is only roughly known so far, so they are judged with the floor too.
    squares = (data.counts - model) ** 2 * inverse(data.variance + (floor * model) ** 2)
    shares = 1 / (1 + squares / TAILS)
    weighting = Weighting.of(variance, variance > 0, np.zeros(len(data.visits), bool), shares)
    return weighting, weighting.used_rows(data)
