"""`fit.scatter: auto`: the rows' noise, learned from their residuals.

A row's residual r is taken to follow Student's t, with nu degrees of freedom and the squared scale

    v = a^2 s^2 + f_e^2 m^2,

where s is its stated error, m its model, a one factor on all the stated errors, and f_e the floor
of its exposure. The fit takes up some of each residual, and leaves the part o of its variance. Then

    z^2 = r^2 / (v o),    u = (nu + 1) / (nu + z^2).

The likelihood is largest where the fit has the weights u / v, and where each part V of the variance
has sum(V (u z^2 - 1) o / v) = 0. Each floor is also drawn towards the floors' harmonic mean, as by
two more degrees of freedom, so that an exposure of few rows gets the usual floor.

A row of such noise says as much as a Gaussian one of the variance v (nu + 3) / (nu + 1). That is
the variance that it is given, with u as its share, so the inverse normal matrix is the covariance.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaln

from selfcal_cli.inference import clipping
from selfcal_cli.inference.floor import LEAST_FLOOR, MAX_FLOOR
from selfcal_cli.inference.histogram import CENTRES, histogram
from selfcal_cli.inference.problem import Point, Prediction, Problem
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
HEAVIEST, LIGHTEST = 2.0, 1000.0  # the range of nu. The lightest tails are a Gaussian's.
FACTORS = (1e-3, 1e3)  # the range of a
USUAL_FLOOR_WEIGHT = 2.0  # degrees of freedom, by which each floor is drawn towards the usual one
LEAST_LEFT = 0.03  # of a residual's variance by its zero point, whose fit is only rough as yet
LEAST_STEP, MOST_STEP = -0.75, 30.0  # the relative change of a part of the variance
UPDATES = 2  # of the factor and the floors, for each step of the fit
SETTLED = 0.01  # the rms relative change of the weights that ends the rounds
OUTLYING = 4.0  # sigma: a source with many rows beyond it is variable


@dataclass(frozen=True, eq=False)
class LearnedScatter:
    """What has been learned of the rows' noise."""

    factor: float  # a
    floors: Floats  # f_e as fractions of the model, shape [exposures]
    tails: float  # nu

    @property
    def influence(self) -> float:
        """Return (nu + 3) / (nu + 1): a row's variance over its squared scale."""
        return (self.tails + 3) / (self.tails + 1)


@dataclass(frozen=True, eq=False)
class _Residuals:
    """One partition's rows as the scatter is learned from them. Each array has the shape [rows]."""

    squares: Floats  # r^2 / o
    left: Floats  # o, or 0 in a row that says nothing of the scatter
    stated: Floats  # s^2, or 0 for a reference
    model_squares: Floats  # m^2, or 0 for a reference
    exposure: Ints
    of_reference: Floats | float  # a reference's own variance, which is not learned

    def parts(self, scatter: LearnedScatter) -> tuple[Floats, Floats, Floats]:
        """Return each row's a^2 s^2 and f_e^2 m^2, and its whole squared scale v."""
        stated = scatter.factor**2 * self.stated
        floor = (scatter.floors**2)[self.exposure] * self.model_squares
        return stated, floor, stated + floor + self.of_reference


def learned_weights(problem: Problem, point: Point, last: Weights, ndof: float) -> Weights:
    """Return the `Weights` of the next round, with the scatter that the fit at `point` calls for.

    `last` has the weights of that fit, and `ndof` the rows' share of its degrees of freedom.
    """
    parts, options = problem.proportional(point), problem.options
    on_zero_points = None
    if zero_points := problem.layout.zero_points:
        of_rows = parts.total(_on_zero_points, point.predictions, last.parts, zero_points.size)
        on_zero_points = of_rows + (options.zero_point_prior or np.inf) ** -2
    arguments = (point.predictions, last.parts, on_zero_points, options.weights == "model")
    residuals, sizes = parts.keep(_residuals, *arguments)
    exposures, left = max(count for count, _ in sizes), sum(total for _, total in sizes)
    scatter = last.scatter or LearnedScatter(1.0, np.full(exposures, last.floor), LIGHTEST)
    # The response's own parameters take up a little of every residual too.
    kept = float(np.clip(ndof / max(left, 1), 0.1, 1))
    present = np.ones(exposures, bool)
    if ndof > 0:
        sizes_of_z = residuals.total(_histogram_of_squares, scatter)
        scatter = replace(scatter, tails=_likeliest_tails(sizes_of_z))
        for _ in range(UPDATES):
            scatter, present = _updated(scatter, residuals, kept)
    weighting, used_rows = parts.keep(_weighting, residuals, scatter, kept)
    floor = float(np.median(scatter.floors[present]))
    return Weights(weighting, sum(used_rows, UsedRows()), floor, scatter)


def settled(old: Weights, new: Weights) -> bool:
    """Return whether the learned weights have changed so little that the rounds can stop."""
    squares = old.parts.total(_squared_changes, new.parts)
    return old.scatter is not None and squares <= SETTLED**2 * new.used_rows.rows


def exposure_of(data: Observations) -> Ints:
    """Return the number of the exposure whose floor each row has, shape [rows]."""
    return data.columns.get(EXPOSURE_CODE, data.group)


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
) -> tuple[_Residuals, tuple[int, float]]:
    """Return one partition's `_Residuals`, and the pair (its number of exposures, its sum of o)."""
    model, left, information = _zero_point_information(data, prediction, weighting)
    if on_zero_points is not None:
        left *= np.maximum(1 - information * inverse(on_zero_points)[data.group], LEAST_LEFT)
    left *= left > 1e-9
    squares = (data.counts - model) ** 2 * inverse(left)
    stated = stated_variance(data, model, by_model)
    of_reference: Floats | float = 0.0
    if data.reference is not None:
        of_reference = stated * data.reference
        stated, model = stated - of_reference, model * ~data.reference
    counted, exposure = left * data.fitted(weighting.used), exposure_of(data)
    residuals = _Residuals(squares, counted, stated, model**2, exposure, of_reference)
    return residuals, (int(exposure.max(initial=0)) + 1, float(counted.sum()))


def _histogram_of_squares(residuals: _Residuals, scatter: LearnedScatter) -> Floats:
    """Return the histogram of one partition's z^2, in which each row has the weight o."""
    return histogram(residuals.squares * inverse(residuals.parts(scatter)[2]), residuals.left)


def _likeliest_tails(counts: Floats) -> float:
    """Return the degrees of freedom nu of the Student's t that best fits a histogram of z^2.

    The scale is fitted with each nu, since the present one belongs to the last nu.
    """
    from scipy.optimize import minimize_scalar

    if not counts.any():
        return LIGHTEST
    squares, shares = CENTRES[counts > 0], counts[counts > 0] / counts.sum()
    median = squares[shares.cumsum().searchsorted(0.5)]

    def badness(log_tails: float) -> float:
        """Return minus the logarithm of the likelihood for one row, at the best scale."""
        nu, scale = np.exp(log_tails), 2 * median
        for _ in range(6):
            scale *= (shares @ ((nu + 1) * squares / (nu * scale + squares))) ** (1 + 2 / nu)
        norm = gammaln(nu / 2) - gammaln((nu + 1) / 2) + np.log(nu * scale) / 2
        return float(norm + (nu + 1) / 2 * shares @ np.log1p(squares / (nu * scale)))

    bounds = np.log([HEAVIEST, LIGHTEST])
    best = minimize_scalar(badness, bounds=bounds, method="bounded", options={"xatol": 1e-3})
    return float(f"{np.exp(best.x):.3g}")


def _updated(
    scatter: LearnedScatter, residuals: Partitioned[_Residuals], kept: float
) -> tuple[LearnedScatter, Floats]:
    """Return the scatter with a better factor and floors, and a mask of the exposures with rows.

    It is one step of Fisher's scoring, in the relative changes of a^2, of each f_e^2 and of their
    harmonic mean. Changing one at a time would creep, since the factor and the floors can stand in
    for each other. `kept` is the part of each residual's variance that the response leaves.
    """
    sums = residuals.total(_sums, scatter, kept)
    sums[2:] *= scatter.tails / (scatter.tails + 3)  # heavy tails say less of a scale
    excess_of_factor, excess, on_factor, across, on_floor = sums
    variances, present, prior = scatter.floors**2, on_floor > 0, USUAL_FLOOR_WEIGHT
    usual = 1 / np.mean(1 / variances[present]) if present.any() else variances[0]
    excess = excess + prior * (usual / variances - 1)
    # Each floor meets only the factor and the mean, and so is eliminated, as the rates are.
    couplings, on_floor = np.array([across, -prior * present]), on_floor + prior
    matrix = np.diag([on_factor.sum(), prior * present.sum()]) + np.eye(2)  # damped, if degenerate
    matrix -= couplings / on_floor @ couplings.T
    common = np.linalg.solve(matrix, [excess_of_factor.sum(), 0] - couplings @ (excess / on_floor))
    common = common.clip(LEAST_STEP, MOST_STEP)
    steps = ((excess - common @ couplings) / on_floor).clip(LEAST_STEP, MOST_STEP)
    factor = float(np.clip(scatter.factor * np.sqrt(1 + common[0]), *FACTORS))
    floors = np.sqrt(np.where(present, variances * (1 + steps), usual)).clip(LEAST_FLOOR, MAX_FLOOR)
    return replace(scatter, factor=factor, floors=floors), present


def _sums(residuals: _Residuals, scatter: LearnedScatter, kept: float) -> Floats:
    """Return five sums over one partition's rows of each exposure, shape [5, exposures].

    With S and F the stated part's and the floor's shares of v, and e = u z^2 - 1, they are the sums
    of o times S e, F e, S^2, S F and F^2.
    """
    stated, floor, scale = residuals.parts(scatter)
    scale, nu = inverse(scale), scatter.tails
    stated, floor, squares = stated * scale, floor * scale, residuals.squares * scale / kept
    excess = (nu + 1) * squares / (nu + squares) - 1
    pairs = ((stated, excess), (floor, excess), (stated, stated), (stated, floor), (floor, floor))
    count = len(scatter.floors)
    sums = [np.bincount(residuals.exposure, residuals.left * a * b, count) for a, b in pairs]
    return np.array(sums, float)


def _weighting(
    data: Observations, residuals: _Residuals, scatter: LearnedScatter, kept: float
) -> tuple[Weighting, UsedRows]:
    """Return one partition's `Weighting` under this scatter, and its counts of used rows.

    No row is left out. A variable source is marked, so that its rate is the mean of its rows.
    """
    scale, nu = residuals.parts(scatter)[2], scatter.tails
    squares = residuals.squares * inverse(scale) / kept
    shares = np.where(squares > 0, (nu + 1) / (nu + squares), 1.0)
    variable = clipping.variable_sources(data, squares > OUTLYING**2 * scatter.influence)
    weighting = Weighting.of(scale * scatter.influence, scale > 0, variable, shares)
    return weighting, weighting.used_rows(data)
