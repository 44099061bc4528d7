"""The error floor that makes chi2 what it should be."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from selfcal_cli.model.arrays import Floats, Ints
from selfcal_cli.model.observations import Observations
from selfcal_cli.storage.partitions import Partitioned

MAX_FLOOR = 10.0
LEAST_FLOOR = 1e-9  # where it stands in for the errors
NEEDED = 2.5  # sigma of chi2: a smaller excess is chance, and gets no floor
WILD = 5.0  # sigma of a source's own chi2, beyond which the source is at fault


@dataclass(frozen=True, eq=False)
class Misfit:
    """One partition's squared residuals and variances, each over the row's model squared.

    A row that is not counted has a square of 0 and a variance of 1.
    """

    squares: Floats
    variance: Floats
    starts: Ints
    freedom: Floats  # of each source

    @classmethod
    def of(
        cls, data: Observations, throughput: Floats, variance: Floats, weights: Floats
    ) -> "Misfit":
        """Return the `Misfit` of the instrument's used rows, about rates fitted to them alone.

        Reference magnitudes are left out, since no floor could mend them. `variance` has no floor,
        and `weights` are the inverse variances of the last fit.
        """
        counted = data.observed(data.fitted(weights > 0))
        model = data.per_row(data.rates(throughput, weights * counted)[0]) * throughput
        scale = np.maximum(model**2, 1e-200)
        return cls(
            np.where(counted, (data.counts - model) ** 2 / scale, 0),
            np.where(counted, variance / scale, 1),
            data.bounds[:-1],
            np.maximum(data.source_sums(counted) - 1, 0),
        )

    def chi2(self, floor: float, most: float) -> tuple[Floats, Floats]:
        """Return each source's chi2 under this error floor, and the bound on it; both [sources].

        No row adds more than `most`. A source whose chi2 exceeds its bound, about WILD sigma high,
        is itself at fault.
        """
        by_row = self.squares / (self.variance + floor**2)
        bound = self.freedom + WILD * np.sqrt(2 * self.freedom) + WILD**2
        return np.add.reduceat(np.minimum(by_row, most, out=by_row), self.starts), bound


def needed_floor(
    misfits: Partitioned[Misfit], chi2: float, clip: float | None, last: float
) -> float:
    """Return the fractional error floor that brings the rows' chi2 down to the target `chi2`.

    It is 0 if the errors already explain the scatter, or LEAST_FLOOR if they do but some rows have
    none. `clip` is the clipping threshold in sigma, and `last` a floor to start the search from.

    One bad source must not raise the errors of all. A first answer bounds each source's chi2; the
    sources that are at their bounds then count as ordinary ones.
    """
    most = (2 * (clip or math.inf)) ** 2  # an outlier that is yet to be clipped counts no more
    floor = _solve(misfits, chi2, most, last, None)
    if floor > LEAST_FLOOR and any(wild for _, wild in misfits.map(_total, floor, most, None)):
        return _solve(misfits, chi2, most, floor, floor)
    return floor


def _solve(
    misfits: Partitioned[Misfit], chi2: float, most: float, guess: float, judged_at: float | None
) -> float:
    """Return the fractional error floor, at most MAX_FLOOR, at which the total chi2 is `chi2`.

    If the excess without a floor is not significant, it is 0, or LEAST_FLOOR if some rows have no
    error. No row adds more than `most`, and a source that is beyond its bound at the floor
    `judged_at` adds only its degrees of freedom.
    """
    from scipy.optimize import brentq

    @cache  # each value costs a pass
    def excess(floor: float) -> float:
        """Return the total chi2 under this floor, less its target."""
        return sum(total for total, _ in misfits.map(_total, floor, most, judged_at)) - chi2

    if excess(LEAST_FLOOR) <= NEEDED * math.sqrt(2 * chi2):
        return LEAST_FLOOR if any(misfits.map(_lacks_errors)) else 0.0
    low = high = max(guess, 1e-3)
    factor = 1.02
    while excess(low) < 0:
        low, high, factor = max(low / factor, LEAST_FLOOR), low, factor**4
    while excess(high) > 0:
        if high == MAX_FLOOR:
            return high
        low, high, factor = high, min(high * factor, MAX_FLOOR), factor**4
    return float(brentq(excess, low, high, xtol=1e-15, rtol=1e-5)) if low < high else low


def _total(misfit: Misfit, floor: float, most: float, judged_at: float | None) -> tuple[float, int]:
    """Return one partition's chi2 under this floor, and how many sources exceed their bounds.

    A row adds at most `most`, and a source at most its bound. A source that is beyond its bound at
    the floor `judged_at` counts as an ordinary one, whose chi2 is its degrees of freedom.
    """
    chi2, bound = misfit.chi2(floor, most)
    if judged_at is not None:
        chi2 = np.where(misfit.chi2(judged_at, most)[0] > bound, misfit.freedom, chi2)
    return float(np.minimum(chi2, bound).sum()), int(np.count_nonzero(chi2 > bound))


def _lacks_errors(misfit: Misfit) -> bool:
    """Return whether any counted row of the partition has a variance of 0."""
    return not misfit.variance.all()
