"""What repeated observations can tell of a curve or an offset that all the rows share.

Each rate absorbs whatever happens to all of its source's rows alike. Such a term therefore shows
only as far as one source is seen at different counts, or in reference magnitudes. What cannot be
measured is held at 0, since a prior that is sized by the differences between detectors would give a
confident wrong answer. What can be measured is freed from that prior, for the same reason.
"""

from dataclasses import dataclass

import numpy as np

from selfcal_cli.inference.covariance import System
from selfcal_cli.inference.layout import Layout
from selfcal_cli.inference.problem import Prediction
from selfcal_cli.inference.weighting import Weighting
from selfcal_cli.model.arrays import Floats
from selfcal_cli.model.observations import Observations
from selfcal_cli.model.terms import Term
from selfcal_cli.storage.partitions import Partitioned

LEAST_LEVER = 0.05  # with less, any small error of the flat would pass for a large curve


@dataclass(frozen=True)
class Levers:
    """The rms change within sources of the logarithms of their counts, count rates and times.

    These are the lever arms by which a curve or an offset can be measured.
    """

    counts: float = 0.0
    rate: float = 0.0
    time: float = 0.0

    @classmethod
    def of(
        cls,
        parts: Partitioned[Observations],
        weighting: Partitioned[Weighting],
        predictions: Partitioned[Prediction],
    ) -> "Levers":
        """Return the `Levers` of the whole table, from each partition's model throughputs."""
        return cls.from_sums(sum(parts.map(_lever_sums, weighting, predictions), np.zeros(4)))

    @classmethod
    def from_sums(cls, sums: Floats) -> "Levers":
        """Return the `Levers` from three weighted sums of squares and the sum of the weights."""
        return cls(*np.sqrt(sums[:3] / max(sums[3], 1e-300)).tolist())


def lever_sums(data: Observations, throughput: Floats, model: Floats) -> Floats:
    """Return the four sums over these rows from which `Levers` are computed, shape [4].

    The first three are the weighted sums of squares, about each source's mean, of ln(throughput),
    ln(throughput / time) and ln(time). The last is the sum of the weights of repeated sources'
    rows. `model` is the model over the error, and its square is a row's weight.
    """
    weights = model**2 * data.observed()
    totals = np.maximum(data.source_sums(weights), 1e-300)
    counts, time = np.log(np.abs(throughput) + 1e-300), np.log(data.time)
    sums = []
    for values in (counts, counts - time, time):
        sums.append(
            weights @ (values - data.per_row(data.source_sums(weights * values) / totals)) ** 2
        )
    return np.array([*sums, weights @ data.repeated(weights > 0)])


def _lever_sums(data: Observations, weighting: Weighting, prediction: Prediction) -> Floats:
    """Return one partition's three weighted sums of squares and sum of weights for `Levers`."""
    return lever_sums(data, prediction.throughput, prediction.linearised(data, weighting).model)


def unmeasurable(term: Term, layout: Layout, levers: Levers) -> tuple[int, str]:
    """Return how many of a curve's or offset's common levels cannot be measured, and why.

    A common level is the coefficient of one of the term's functions that all its copies share, and
    the count is of the first ones. The reason is a message with a remedy. The result is (0, "") if
    all can be measured.
    """
    if any(other.on_references for other in layout.dense_terms):
        return 0, ""
    count, by_rate = len(term.levels()), term.goes_by_rate
    references = "give reference magnitudes"
    if term.role == "offset" and term.follows_a_column:
        return 0, ""  # its column varies, or else the fit finds it absorbed
    if (levers.rate if by_rate else levers.counts) < LEAST_LEVER:
        remedy = references if by_rate else f"add different exposure times, or {references}"
        if term.role == "offset":
            return count, f"a mean offset cannot be told from the sources' rates; {remedy}"
        what = (
            "a power law or other curve in the count rate" if by_rate else "a curve in the counts"
        )
        return count, f"{what} that all rows share cannot be told from the sources' rates; {remedy}"
    has_free_zero_points = layout.zero_points is not None and not layout.zero_points.prior
    exposure_times_help = not (by_rate or has_free_zero_points or levers.time < LEAST_LEVER)
    if term.is_logarithmic and not exposure_times_help:
        return 1, f"a power law that all rows share is absorbed by the sources' rates; {references}"
    return 0, ""


def settle_common_levels(system: System, levers: Levers) -> None:
    """Tell the priors which common levels of each curve or offset to hold at 0, and which to free.

    A common level is what all the term's copies share. It is held if it cannot be measured, and is
    otherwise exempt from an `auto` prior. A prior that the user sized stays as it is.
    """
    layout, priors = system.layout, system.priors
    for term in layout.nonlinear:
        levels = term.common_levels()
        count, reason = unmeasurable(term, layout, levers)
        priors.held.pop(term, None)
        if count:
            priors.unmeasured[term] = reason
        if count and not isinstance(term.prior, float):
            priors.held[term] = levels[:count]
        if term.prior == "auto" and count < len(levels):
            priors.exempt[term] = levels[count:]
        priors.absorbed[term] = len(priors.held.get(term, ()))
