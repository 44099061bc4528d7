"""What repeated observations can tell of a curve or an offset that all the rows share.

Each rate absorbs whatever happens to all of its source's rows alike. Such a term therefore shows
only as far as one source is seen at different levels, or in reference magnitudes. What cannot be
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
    """The rms change within sources of the logarithms of their counts, count rates and times."""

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
        return cls.from_sums(sum(parts.map(_lever_sums, weighting, predictions), np.zeros(4)))

    @classmethod
    def from_sums(cls, sums: Floats) -> "Levers":
        return cls(*np.sqrt(sums[:3] / max(sums[3], 1e-300)).tolist())


def lever_sums(data: Observations, throughput: Floats, model: Floats) -> Floats:
    """`model` is in units of the errors. The last sum is that of the weights."""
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
    return lever_sums(data, prediction.throughput, prediction.linearised(data, weighting).model)


def unmeasurable(term: Term, layout: Layout, levers: Levers) -> tuple[int, str]:
    """How many of the term's first common levels cannot be measured, and why."""
    if any(other.on_references for other in layout.dense_terms):
        return 0, ""
    count, by_rate = len(term.levels()), term.goes_by_rate
    references = "give reference magnitudes"
    if (
        term.role == "offset" and term.follows_a_column
    ):  # its column varies, or the fit finds it absorbed
        return 0, ""
    if (levers.rate if by_rate else levers.counts) < LEAST_LEVER:
        remedy = references if by_rate else f"add different exposure times, or {references}"
        if term.role == "offset":
            return count, f"a mean offset cannot be told from the sources' rates; {remedy}"
        what = (
            "a power law or other curve in the count rate" if by_rate else "a curve in the counts"
        )
        return count, f"{what} that all rows share cannot be told from the sources' rates; {remedy}"
    has_free_zero_points = layout.zero_points is not None and not layout.zero_points.prior
    if term.is_logarithmic and (by_rate or has_free_zero_points or levers.time < LEAST_LEVER):
        return 1, f"a power law that all rows share is absorbed by the sources' rates; {references}"
    return 0, ""


def settle_common_levels(system: System, levers: Levers) -> None:
    """Tell the priors what to hold and what to free. A prior that the user sized stays as it is."""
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
