"""`fit.sources`: only sources within a range of brightness set the response.

The cut goes by each source's fitted brightness. A cut on single rows would keep those that scatter
into the range, and so bias the response.
"""

from dataclasses import replace

import numpy as np

from selfcal_cli.inference.outcome import Fit
from selfcal_cli.inference.problem import Prediction
from selfcal_cli.inference.weighting import Weighting
from selfcal_cli.model.arrays import Floats
from selfcal_cli.model.observations import Observations
from selfcal_cli.model.terms import MAGNITUDE_TO_LOG
from selfcal_cli.storage.partitions import Partitioned


def source_brightness(data: Observations, rates: Floats, *, as_counts: bool) -> Floats:
    """Return each source's rate or, with `as_counts`, its counts in its mean exposure time."""
    if not as_counts:
        return rates
    observed = data.observed()
    rows = np.maximum(data.source_sums(observed), 1)
    return rates * data.source_sums(data.time * observed) / rows


def cut_by_brightness(
    result: Fit, faintest: float | None, brightest: float | None, measurement: str
) -> Partitioned[Observations]:
    """Return a solved fit's observations, with the sources beyond these bounds marked `held_out`.

    The bounds are in the table's `measurement`: "counts", "rate" or "magnitude".
    """
    assert result.minimum
    bounds = [-np.inf, np.inf]
    for end, bound in enumerate((faintest, brightest)):
        if bound is not None:
            bounds[end] = np.exp(-MAGNITUDE_TO_LOG * bound) if measurement == "magnitude" else bound
    arguments = (result.weights.parts, result.minimum.point.predictions, result.scale)
    return result.problem.parts.derive(_cut, *arguments, bounds, measurement == "counts")


def _cut(
    data: Observations,
    weighting: Weighting,
    prediction: Prediction,
    scale: float,
    bounds: list[float],
    as_counts: bool,
) -> Observations:
    """Return one partition's observations, with the sources beyond the bounds held out."""
    total_counts = data.source_sums(prediction.proportional(data).counts)
    unweighted_rates = total_counts / data.source_sums(prediction.throughput)
    rates = np.where(data.source_sums(weighting.used) > 0, prediction.rates, unweighted_rates)
    brightness = data.per_row(source_brightness(data, rates * scale, as_counts=as_counts))
    is_within = (brightness >= bounds[0]) & (brightness <= bounds[1])
    return replace(data, held_out=~data.fitted(is_within))
