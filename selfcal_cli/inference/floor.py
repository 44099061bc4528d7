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
    """One partition's rows, in units of their model squared. Those not counted have no square."""

    squares: Floats
    variance: Floats
    starts: Ints
    freedom: Floats  # of each source

    @classmethod
    def of(
        cls, data: Observations, throughput: Floats, variance: Floats, weights: Floats
    ) -> "Misfit":
        """Of the instrument's rows about their own rates: no floor could mend a reference.

        `variance` has no floor, and `weights` are those of the last fit.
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
        """Each source's, and the bound beyond which it is wild."""
        each = self.squares / (self.variance + floor**2)
        bound = self.freedom + WILD * np.sqrt(2 * self.freedom) + WILD**2
        return np.add.reduceat(np.minimum(each, most, out=each), self.starts), bound


def needed_floor(
    misfits: Partitioned[Misfit], chi2: float, clip: float | None, last: float
) -> float:
    """The floor that gives this chi2, or 0 if the errors already explain the scatter.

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
    from scipy.optimize import brentq

    @cache  # each value costs a pass
    def excess(floor: float) -> float:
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
    chi2, bound = misfit.chi2(floor, most)
    if judged_at is not None:
        chi2 = np.where(misfit.chi2(judged_at, most)[0] > bound, misfit.freedom, chi2)
    return float(np.minimum(chi2, bound).sum()), int(np.count_nonzero(chi2 > bound))


def _lacks_errors(misfit: Misfit) -> bool:
    return not misfit.variance.all()
