"""`fit.scatter: auto`: the rows' noise, learned in rounds from the residuals of the fit.

`student` has the model of that noise.
"""

import numpy as np

from selfcal_cli.inference import clipping
from selfcal_cli.inference.problem import Point, Prediction, Problem
from selfcal_cli.inference.student import (
    CORE,
    LIGHTEST,
    OUTLYING,
    LearnedScatter,
    Residuals,
    fitted_scatter,
)
from selfcal_cli.inference.weighting import (
    UsedRows,
    Weighting,
    Weights,
    inverse,
    stated_variance,
)
from selfcal_cli.model.arrays import Floats, Ints
from selfcal_cli.model.observations import Observations
from selfcal_cli.storage.partitions import Partitioned

EXPOSURE_CODE = "its exposure"  # a column of the observations; without it, the zero-point group
LEAST_LEFT = 0.03  # of a residual's variance by its zero point, whose fit is only rough as yet
FIRST_PHOTONS = 0.1  # of the floor: the first guess at a typical row's error, if none is stated
SETTLED = 0.01  # the rms relative change of the weights that ends the rounds


def learned_weights(problem: Problem, point: Point, last: Weights, ndof: float) -> Weights:
    """Return the `Weights` of the next round, with the scatter that the fit at `point` calls for.

    `last` has the weights of that fit, and `ndof` the rows' share of its degrees of freedom.
    """
    parts, options = problem.proportional(point), problem.options
    on_zero_points = None
    if zero_points := problem.layout.zero_points:
        of_rows = parts.total(_on_zero_points, point.predictions, last.parts, zero_points.size)
        on_zero_points = of_rows + (options.zero_point_prior or np.inf) ** -2
    photons = last.scatter.photons if last.scatter else _first_photons(parts, last.floor)
    arguments = (last.parts, on_zero_points, options.weights == "model", photons)
    residuals, sizes = parts.keep(_residuals, point.predictions, *arguments)
    exposures, left = max(count for count, _ in sizes), sum(total for _, total in sizes)
    floor = last.floor
    scatter = last.scatter or LearnedScatter(1.0, np.full(exposures, floor), LIGHTEST, photons)
    # The response's own parameters take up a little of every residual too.
    kept = float(np.clip(ndof / max(left, 1), 0.1, 1))
    if ndof > 0:
        scatter, floor = fitted_scatter(scatter, residuals, kept, is_first=not last.scatter)
    weighting, used_rows = parts.keep(_weighting, residuals, scatter, kept)
    return Weights(weighting, sum(used_rows, UsedRows()), floor, scatter)


def settled(old: Weights, new: Weights) -> bool:
    """Return whether the learned weights have changed so little that the rounds can stop."""
    squares = old.parts.total(_squared_changes, new.parts)
    return old.scatter is not None and squares <= SETTLED**2 * new.used_rows.rows


def exposure_of(data: Observations) -> Ints:
    """Return the number of the exposure whose floor each row has, shape [rows]."""
    return data.columns.get(EXPOSURE_CODE, data.group)


def _first_photons(parts: Partitioned[Observations], floor: float) -> float:
    """Return a first variance for each count, in rows that have no stated error."""
    counts, rows = parts.total(_counts_and_rows)
    return float((FIRST_PHOTONS * floor) ** 2 * counts / rows)


def _counts_and_rows(data: Observations) -> Floats:
    """Return the sum of one partition's absolute counts, and its number of rows."""
    return np.array([np.abs(data.counts).sum(), len(data)])


def _squared_changes(old: Weighting, new: Weighting) -> float:
    """Return the sum of the squared relative changes of one partition's weights."""
    before, after = old.inverse_errors, new.inverse_errors
    changes = 4 * (after - before) * inverse(after + before)
    return float(changes @ changes)


def _zero_point_information(
    data: Observations, prediction: Prediction, weighting: Weighting
) -> tuple[Floats, Floats, Floats]:
    """Return each row's model counts, the part of its variance that its source's rate leaves, and
    its information on ln(its zero point). Each has the shape [rows].
    """
    model = data.per_row(prediction.rates) * prediction.throughput
    weights = weighting.weights
    left = data.residual_variance(prediction.throughput, weights)
    return model, left, weights * model**2 * left * data.observed(data.fitted())


def _on_zero_points(
    data: Observations, prediction: Prediction, weighting: Weighting, count: int
) -> Floats:
    """Return the information that one partition has on each ln(zero point), shape [count]."""
    information = _zero_point_information(data, prediction, weighting)[2]
    return np.asarray(np.bincount(data.group, information, count), float)


def _residuals(
    data: Observations,
    prediction: Prediction,
    weighting: Weighting,
    on_zero_points: Floats | None,
    by_model: bool,
    photons: float,
) -> tuple[Residuals, tuple[int, float]]:
    """Return one partition's `Residuals`, and the pair (its number of exposures, its sum of o)."""
    model, left, information = _zero_point_information(data, prediction, weighting)
    if on_zero_points is not None:
        left *= np.maximum(1 - information * inverse(on_zero_points)[data.group], LEAST_LEFT)
    left *= left > 1e-9
    squares = (data.counts - model) ** 2 * inverse(left)
    stated = stated_variance(data, model, by_model)
    if not stated.all():  # a table without errors is taken to have photon noise, of unknown gain
        stated = np.where(stated > 0, stated, photons * np.abs(model))
    of_reference = None
    if data.reference is not None:
        of_reference = stated * data.reference
        stated, model = stated - of_reference, model * ~data.reference
    counted, exposure = left * data.fitted(weighting.used), exposure_of(data)
    residuals = Residuals(squares, counted, stated, model**2, exposure, of_reference)
    return residuals, (int(exposure.max(initial=0)) + 1, float(counted.sum()))


def _weighting(
    data: Observations, residuals: Residuals, scatter: LearnedScatter, kept: float
) -> tuple[Weighting, UsedRows]:
    """Return one partition's `Weighting` under this scatter, and its counts of used rows.

    No row is left out. A source with many outliers, or with half its rows beyond the core, is
    marked as variable, so that its rate is the mean of its rows.
    """
    scale, nu = residuals.parts(scatter)[2], scatter.tails
    squares = residuals.squares * inverse(scale) / kept
    shares = np.where(squares > 0, (nu + 1) / (nu + squares), 1.0)
    variable = clipping.variable_sources(data, squares > OUTLYING**2 * scatter.influence)
    beyond_core = data.source_sums(squares > CORE**2 * scatter.influence)
    variable |= beyond_core >= np.maximum(data.visits / 2, 3)
    weighting = Weighting.of(scale * scatter.influence, scale > 0, variable, shares)
    return weighting, weighting.used_rows(data)
