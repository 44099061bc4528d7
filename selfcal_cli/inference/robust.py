"""Weights that depend on the model: Poisson re-weighting, an error floor, and clipping."""

from dataclasses import dataclass

import numpy as np

from selfcal_cli.inference.options import FitOptions
from selfcal_cli.model.arrays import Bools, Floats
from selfcal_cli.model.observations import Observations

MAX_CLIPPED = 0.25  # of the observations; the threshold rises rather than clip more
VARIABLE_SHARE = 0.3  # a source with this share of outliers, and at least two, is variable
WORST_SHARE = 0.75  # of a source's largest pull; lesser ones may only be its echo
GROSS = 0.5  # of a source's median: a departure that the first round does not trust
MAX_FLOOR = 10.0
MAD_TO_SIGMA = 1.4826


@dataclass(frozen=True, eq=False)
class Weighting:
    """The variance of each observation, which are in the fit, and which sources vary."""

    variance: Floats
    used: Bools
    variable: Bools
    floor: float

    @property
    def weights(self) -> Floats:
        return np.divide(1, self.variance, out=np.zeros(len(self.used)), where=self.used)


def initial(data: Observations, options: FitOptions) -> Weighting:
    """The weighting before any fit. A floor acts on each source's mean rate."""
    variance, floor = data.variance, options.error_floor
    if floor == "auto":
        floor = 0.0 if variance.all() else 0.01
    if floor:
        mean = data.spread(data.total(data.counts) / data.total(data.time)) * data.time
        variance = variance + (floor * mean) ** 2
    used = variance > 0
    if options.clip is not None:
        # One wild row would ruin the fit that the clipping starts from. It is not left out, since
        # it may be that a whole detector or exposure is far from the rest.
        rates = data.counts / data.time
        middles = np.lexsort((rates, data.source))[data.bounds[:-1] + data.visits // 2]
        median = data.spread(rates[middles]) * data.time
        departure = np.abs(data.counts - median)
        variance = variance + (departure * (departure > GROSS * np.abs(median))) ** 2
    return Weighting(variance, used, np.zeros(len(data.visits), bool), floor)


def reweigh(
    data: Observations, options: FitOptions, throughput: Floats, last: Weighting, ndof: float
) -> Weighting:
    """The weighting that a fit with this throughput calls for. `ndof` is the rows' share of it."""
    model = data.spread(_source_rates(data, throughput, last)) * throughput
    variance = data.variance
    if options.weights == "model":
        variance = variance + (model - data.counts)
        variance = np.where(variance > 0, variance, data.variance)
    floor = last.floor
    if options.error_floor == "auto" and ndof > 0:
        # Were the target Ndof itself, floor and clipping would shrink each other round by round.
        target, rows = ndof * options.kept_variance, last.used
        floor = _floor(data.counts[rows], model[rows], variance[rows], target, options.clip)
    variance = variance + (floor * model) ** 2
    unclipped = Weighting(variance, variance > 0, np.zeros(len(data.visits), bool), floor)
    if options.clip is None:
        return unclipped

    # Understated errors must not turn everything into an outlier: use the real scatter.
    weights = unclipped.weights
    pulls = _pulls(data, throughput, weights, last.used & unclipped.used)
    tested = pulls[pulls > 0]
    limit = options.clip * max(1.0, MAD_TO_SIGMA * float(np.median(tested)) if len(tested) else 0)
    while True:
        used, variable = _clip(data, throughput, weights, limit)
        if unclipped.used.sum() - used.sum() <= MAX_CLIPPED * len(tested):
            break
        limit *= 1.25
    if options.zero_points and not options.zero_point_prior:
        _keep_linked(data, model, unclipped.used, used)
    return Weighting(variance, used, variable, floor)


def _source_rates(data: Observations, throughput: Floats, weighting: Weighting) -> Floats:
    """A variable source, which the fit leaves out, gets its mean."""
    counted = weighting.used | (data.spread(weighting.variable) & (weighting.variance > 0))
    return data.rates(throughput, counted / np.where(counted, weighting.variance, 1))[0]


def _pulls(data: Observations, throughput: Floats, weights: Floats, used: Bools) -> Floats:
    """|Residual| from the source's other used observations, in sigma; 0 if there are none."""
    rates, information = data.rates(throughput, weights * used)
    information = data.spread(information)
    leverage = weights * throughput**2 / np.where(information > 0, information, np.inf)
    # The rate leans towards a used observation and not towards a left-out one.
    spread = np.where(used, 1 - leverage, 1 + leverage)
    testable = (spread > 1e-9) & (information > 0)
    residuals = np.abs(data.counts - data.spread(rates) * throughput)
    return np.asarray(residuals * np.sqrt(weights / np.where(testable, spread, np.inf)))


def _clip(
    data: Observations, throughput: Floats, weights: Floats, limit: float
) -> tuple[Bools, Bools]:
    """Which observations stay, and which sources vary.

    One outlier drags its source's rate and so makes the good observations look bad too. Each
    source therefore loses its worst first. Every call starts afresh, so nothing stays clipped
    because of an earlier, poorer fit.
    """
    used = weights > 0
    while True:
        pulls = _pulls(data, throughput, weights, used) * used
        worst = data.spread(np.maximum.reduceat(pulls, data.bounds[:-1]))
        outliers = (pulls > limit) & (pulls >= WORST_SHARE * worst)
        if not outliers.any():
            break
        used &= ~outliers
    clipped = data.total((~used & (weights > 0)).astype(float))
    variable = (clipped >= 2) & (clipped >= VARIABLE_SHARE * data.visits)
    return used & ~data.spread(variable), variable


def _keep_linked(data: Observations, model: Floats, usable: Bools, used: Bools) -> None:
    """Give a row back to each zero point that clipping has cut off from the others.

    An outlier drags a small group's zero point, and so takes the whole group with it. The median
    row sets the zero point right, and cannot pull on anything else while it is alone.
    """
    before, residuals = data.repeated(usable), data.counts - model
    for group in np.setdiff1d(data.group[before], data.group[data.repeated(used)]):
        rows = np.flatnonzero(before & (data.group == group))
        row = rows[np.argsort(residuals[rows] / model[rows])[len(rows) // 2]]
        used[row] = True
        others = np.flatnonzero(usable & (data.source == data.source[row]) & (data.group != group))
        if len(others) and not used[others].any():
            used[others[np.abs(residuals[others]).argmin()]] = True


def _floor(
    counts: Floats, model: Floats, variance: Floats, chi2: float, clip: float | None
) -> float:
    """The error floor that gives these residuals this chi2; 0 if none is needed."""
    from scipy.optimize import brentq

    squares, model_squares = (counts - model) ** 2, model**2
    most = np.square(2 * (clip or np.inf))  # an outlier that is yet to be clipped counts no more

    def excess(floor: float) -> float:
        return float(np.minimum(squares / (variance + floor**2 * model_squares), most).sum()) - chi2

    least = 0.0 if variance.all() else 1e-9
    if excess(least) <= 0:
        return least
    return float(brentq(excess, least, MAX_FLOOR)) if excess(MAX_FLOOR) < 0 else MAX_FLOOR
