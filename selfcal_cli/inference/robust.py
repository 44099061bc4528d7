"""Weights that depend on the model: Poisson re-weighting, an error floor, and clipping."""

from dataclasses import dataclass

import numpy as np

from selfcal_cli.inference import clipping
from selfcal_cli.inference.floor import Misfit, needed_floor
from selfcal_cli.inference.histogram import MAD_TO_SIGMA
from selfcal_cli.inference.options import FitOptions
from selfcal_cli.inference.problem import Point, Prediction
from selfcal_cli.inference.weighting import (
    UsedRows,
    Weighting,
    Weights,
    floored,
    inverse,
    stated_variance,
)
from selfcal_cli.model.arrays import Floats, Ints
from selfcal_cli.model.observations import Observations
from selfcal_cli.storage.partitions import Partitioned

MAX_CLIPPED = 0.25  # of the observations; the threshold rises rather than clip more
GROSS = 0.5  # of a source's median: a departure that the first round does not trust
FIRST_FLOOR = 0.01  # for `auto`, where there are no errors
# The pulls' median comes from a histogram of ln(pull / 0.5), which partitions can add up.
PULL_BINS, PULL_STEP = 60_000, 5e-4
SETTLED = 1e-3  # the largest relative change of a variance that ends the re-weighting
FLIPPING = 1e-5  # of the rows: so few may go on flipping in and out


@dataclass(frozen=True, eq=False)
class _Expected:
    """What a fit expects of one partition's rows. The variance has no floor yet."""

    throughput: Floats
    model: Floats
    variance: Floats

    def floored(self, data: Observations, floor: float) -> Floats:
        """Return each row's variance + (floor x model)^2, [rows]; references get no floor."""
        return floored(data, self.variance, floor * self.model)


def initial(parts: Partitioned[Observations], options: FitOptions) -> Weights:
    """Return the `Weights` to start from, which need no fitted model.

    An error floor is a fraction of the counts that each source's mean rate would give.
    """
    floor = options.error_floor
    if floor == "auto" or options.learns_scatter:
        floor = FIRST_FLOOR if any(parts.map(_lacks_errors)) else 0.0
    weighting, counts = parts.keep(_first_weighting, floor, options.clip is not None)
    return Weights(weighting, sum(counts[1:], counts[0]), floor)


def reweigh(
    parts: Partitioned[Observations], options: FitOptions, point: Point, last: Weights, ndof: float
) -> Weights:
    """Return the new `Weights` that the fit at `point` calls for: variances, floor and clipping.

    `last` has the weights of that fit, and `ndof` the rows' share of its degrees of freedom.
    """
    expected = parts.derive(_expected, point.predictions, last.parts, options.weights == "model")
    floor, ndof = last.floor, ndof - last.used_rows.references
    if options.error_floor == "auto" and ndof > 0:
        # Were the target Ndof itself, floor and clipping would shrink each other round by round.
        misfits = parts.derive(_misfit, expected, last.parts)
        floor = needed_floor(misfits, ndof * options.kept_variance, options.clip, floor)
    limit, tested = None, 0
    if options.clip is not None:
        # Understated errors must not turn everything into an outlier: use the real scatter.
        counts = sum(parts.map(_pull_counts, expected, last.parts, floor), np.zeros(PULL_BINS))
        tested, middle = int(counts.sum()), counts.cumsum().searchsorted(counts.sum() / 2)
        limit = options.clip * max(1.0, MAD_TO_SIGMA * 0.5 * np.exp((middle + 0.5) * PULL_STEP))
    while True:
        weighting, counted = parts.keep(_weighed, expected, floor, limit)
        if limit is None or sum(clipped for _, clipped in counted) <= MAX_CLIPPED * tested:
            break
        limit *= 1.25
    used_rows = [used for used, _ in counted]
    if limit and options.free_zero_points:
        links = list(parts.map(_linked_groups, weighting))
        before, after = (np.concatenate(groups) for groups in zip(*links, strict=True))
        if len(lost := np.setdiff1d(before, after)):
            weighting, used_rows = parts.keep(_keep_linked, expected, weighting, lost)
    return Weights(weighting, sum(used_rows, UsedRows()), floor)


def settled(old: Weights, new: Weights) -> bool:
    """Return whether the new weights are so close to the old that reweighing can stop.

    At most FLIPPING of the rows may have gone in or out, and hardly any variance may have moved.
    """
    changes = list(old.parts.map(_changes, new.parts))
    flipped = sum(rows for rows, _ in changes)
    return flipped <= FLIPPING * old.used_rows.rows and all(close for _, close in changes)


def _changes(old: Weighting, new: Weighting) -> tuple[int, bool]:
    """Return how many of a partition's rows went in or out, and whether the variances settled.

    They have settled if at most 100 rows for each flipped one moved by more than the fraction
    SETTLED.
    """
    same = (old.used == new.used) & (old.variance > 0)
    moved = np.abs(new.variance - old.variance) > SETTLED * old.variance
    flipped = int(np.count_nonzero(old.used != new.used))
    # A row that flips moves its source's rate, and with it the floor of that source's rows.
    return flipped, int(np.count_nonzero(moved & same)) <= 100 * flipped


def _lacks_errors(data: Observations) -> bool:
    """Return whether any row of the partition has a variance of 0."""
    return not data.variance.all()


def _first_weighting(data: Observations, floor: float, clips: bool) -> tuple[Weighting, UsedRows]:
    """Return one partition's `Weighting` before any fit, and its counts of used rows.

    The floor is a fraction of the counts at each source's mean rate. If the fit `clips`, a row far
    from its source's median has that departure added to its error.
    """
    variance = data.variance
    if floor:
        mean = data.per_row(data.source_sums(data.counts) / data.source_sums(data.time)) * data.time
        variance = floored(data, variance, floor * mean)
    used = variance > 0
    if clips:
        # One wild row would ruin the fit that the clipping starts from. It is not left out, since
        # it may be that a whole detector or exposure is far from the rest.
        median = data.per_row(data.medians(data.counts / data.time)) * data.time
        departure = np.abs(data.counts - median)
        variance = variance + (departure * (departure > GROSS * np.abs(median))) ** 2
    weighting = Weighting.of(variance, used, np.zeros(len(data.visits), bool))
    return weighting, weighting.used_rows(data)


def _expected(
    data: Observations, prediction: Prediction, last: Weighting, by_model: bool
) -> _Expected:
    """Return the throughput, model counts and variance to expect of one partition's rows.

    The variance is the table's, without a floor. With `by_model`, model - counts is added to it in
    the instrument's rows, wherever the sum is positive.
    """
    model = data.per_row(_source_rates(data, prediction.throughput, last)) * prediction.throughput
    return _Expected(prediction.throughput, model, stated_variance(data, model, by_model))


def _misfit(data: Observations, expected: _Expected, last: Weighting) -> Misfit:
    """Return one partition's `Misfit`, the fractional residuals that size the error floor."""
    return Misfit.of(data, expected.throughput, expected.variance, last.weights)


def _pull_counts(data: Observations, expected: _Expected, last: Weighting, floor: float) -> Ints:
    """Return the histogram of one partition's non-zero absolute pulls, shape [PULL_BINS].

    The bins are steps of PULL_STEP in ln(pull / 0.5), and the end bins take whatever lies beyond.
    """
    weights = inverse(expected.floored(data, floor))
    pulls = clipping.pulls_of(data, expected.throughput, weights, last.used & (weights > 0))
    bins = np.log(pulls[pulls > 0] / 0.5) / PULL_STEP
    return np.bincount(bins.clip(0, PULL_BINS - 1).astype(int), minlength=PULL_BINS)


def _weighed(
    data: Observations, expected: _Expected, floor: float, limit: float | None
) -> tuple[Weighting, tuple[UsedRows, int]]:
    """Return one partition's new `Weighting`, and the pair (its `UsedRows`, rows clipped).

    `floor` is the fractional error floor, and `limit` the clipping threshold in sigma, or None.
    """
    variance = expected.floored(data, floor)
    used = usable = variance > 0
    variable = np.zeros(len(data.visits), bool)
    if limit is not None:
        used, variable = clipping.clip(data, expected.throughput, inverse(variance), limit)
    weighting = Weighting.of(variance, used, variable)
    return weighting, (weighting.used_rows(data), int(np.count_nonzero(usable & ~used)))


def _source_rates(data: Observations, throughput: Floats, weighting: Weighting) -> Floats:
    """Return each source's weighted mean rate over its used rows, shape [sources].

    A variable source, which the fit leaves out, gets the weighted mean of all its rows.
    """
    weights = np.where(
        data.per_row(weighting.variable), weighting.inverse_variance, weighting.weights
    )
    return data.rates(throughput, weights)[0]


def _linked_groups(data: Observations, weighting: Weighting) -> tuple[Ints, Ints]:
    """Return the zero-point groups that have a row of a repeated source: before clipping, after.

    Each is an array of the numbers of such zero-point groups in one partition.
    """
    before, after = (
        np.flatnonzero(np.bincount(data.group[data.observed(data.repeated(data.fitted(rows)))]))
        for rows in (weighting.variance > 0, weighting.used)
    )
    return before, after


def _keep_linked(
    data: Observations, expected: _Expected, weighting: Weighting, lost: Ints
) -> tuple[Weighting, UsedRows]:
    """Return the `Weighting` with a row given back to each `lost` zero point, and its `UsedRows`.

    The lost zero points are those that clipping has cut off from the others. An outlier drags the
    zero point of a small zero-point group, and so takes all its rows with it. The median row sets
    the zero point right, and cannot pull on anything else while it is alone. If that row's source
    has no used row elsewhere, it gets its best one back too.
    """
    usable, used = data.fitted(weighting.variance > 0), weighting.used.copy()
    before, residuals = data.observed(data.repeated(usable)), data.counts - expected.model
    for group in np.intersect1d(lost, data.group[before]):
        rows = np.flatnonzero(before & (data.group == group))
        row = rows[np.argsort(residuals[rows] / expected.model[rows])[len(rows) // 2]]
        used[row] = True
        others = np.flatnonzero(usable & (data.source == data.source[row]) & (data.group != group))
        if len(others) and not used[others].any():
            used[others[np.abs(residuals[others]).argmin()]] = True
    mended = Weighting.of(weighting.variance, used, weighting.variable)
    return mended, mended.used_rows(data)
