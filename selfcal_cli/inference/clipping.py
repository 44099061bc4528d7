"""Which rows are outliers, and which sources vary."""

import numpy as np

from selfcal_cli.model.arrays import Bools, Floats
from selfcal_cli.model.observations import Observations, residual_variance

VARIABLE_SHARE = 0.3  # a source with this share of outliers, and at least two, is variable
WORST_SHARE = 0.75  # of a source's largest pull; the worst row may have caused any lesser one


def pulls_of(data: Observations, throughput: Floats, weights: Floats, used: Bools) -> Floats:
    """Return each row's absolute pull against its source's other used rows, shape [rows].

    The pull is in sigma, and is 0 if the source has no other used row. `weights` are inverse
    variances.
    """
    rates, information = data.rates(throughput, weights * used)
    information = data.per_row(information)
    relative = residual_variance(weights * throughput**2, information, used)
    testable = (relative > 1e-9) & (information > 0)
    residuals = np.abs(data.counts - data.per_row(rates) * throughput)
    return np.asarray(residuals * np.sqrt(weights / np.where(testable, relative, np.inf)))


def clip(
    data: Observations, throughput: Floats, weights: Floats, limit: float
) -> tuple[Bools, Bools]:
    """Return masks of the rows that survive clipping, [rows], and the variable sources, [sources].

    A row is clipped if its pull exceeds `limit` sigma, and a variable source loses all its rows.
    One outlier drags its source's rate and so makes the good rows look bad too. Each source
    therefore loses its worst first. Every call starts afresh, so nothing stays clipped because of
    an earlier, poorer fit.
    """
    used = weights > 0
    pending, rows = data, np.arange(len(data))
    while len(rows):
        pulls = pulls_of(pending, throughput[rows], weights[rows], used[rows]) * used[rows]
        worst = pending.per_row(np.maximum.reduceat(pulls, pending.bounds[:-1]))
        used[rows[(pulls > limit) & (pulls >= WORST_SHARE * worst)]] = False
        pending, rows = pending[worst > limit], rows[worst > limit]  # the other sources are done
    variable = variable_sources(data, ~used & (weights > 0))
    return used & ~data.per_row(variable), variable


def variable_sources(data: Observations, outliers: Bools) -> Bools:
    """Return a mask of the sources that have so many outlying rows that they vary, [sources]."""
    count = data.source_sums(outliers)
    return (count >= 2) & (count >= VARIABLE_SHARE * data.visits)
