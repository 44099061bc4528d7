"""The rates and their errors.

Were the parameters known, a rate r would have the variance 1 / D, with D its information. It also
follows the parameters, by dr = -B dp / sqrt(D). If the response is divided by S, the rates are
multiplied by S, which adds r d(ln S). So

    Var[r] = (1 + Var[(B - r sqrt(D) grad ln S) dp]) / D.

If the rows have a fractional scatter f that their weights lack, that adds (f r)^2 sum e^4.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from selfcal_cli.inference.layout import Layout
from selfcal_cli.inference.matrices import as_array
from selfcal_cli.inference.normal import BlockDerivatives, derivatives
from selfcal_cli.inference.problem import Prediction
from selfcal_cli.inference.reported import ReportedErrors
from selfcal_cli.inference.weighting import Weighting
from selfcal_cli.model.arrays import Floats
from selfcal_cli.model.observations import Observations

VALUES_AT_ONCE = 2_000_000


@dataclass(frozen=True, eq=False)
class Rates:
    """Of one partition's sources. A variable one has its mean, and the error of that."""

    values: Floats
    errors: Floats


def rates_with_errors(
    data: Observations,
    weighting: Weighting,
    prediction: Prediction,
    at_curvature: Prediction,
    layout: Layout,
    errors: ReportedErrors,
    scale: float,
    only_block: BlockDerivatives | None,
) -> Rates:
    """On the scale that is reported. `at_curvature` is where the covariance was computed."""
    blocks = [only_block] if only_block else _derivatives(data, weighting, at_curvature, layout)
    signal = prediction.rates * np.sqrt(at_curvature.information)
    inherited, step = np.empty(len(signal)), VALUES_AT_ONCE // max(layout.dense, 1)
    for block, (dense, zero_points) in zip(data.blocks, blocks, strict=True):
        for start in range(0, len(block.visits), step):
            some = slice(start, start + step)
            inherited[block.sources][some] = errors.variances(
                [each.b[some] for each in dense],
                zero_points.b[some] if zero_points else None,
                signal[block.sources][some],
            )
    values, scatter = mean_rates(data, weighting, prediction)
    variances = (1 + inherited) / at_curvature.information
    if errors.rate_scatter:
        shares = at_curvature.linearised(data, weighting).direction ** 2
        variances += (errors.rate_scatter * values) ** 2 * data.source_sums(
            data.observed() * shares**2
        )
    if scatter is not None:
        variances = np.where(weighting.variable, scatter, variances)
    return Rates(values * scale, np.sqrt(variances) * scale)


def _derivatives(
    data: Observations, weighting: Weighting, prediction: Prediction, layout: Layout
) -> Iterator[BlockDerivatives]:
    about = prediction.linearised(data, weighting, with_held_out=True)
    return (derivatives(block, layout, about) for block in data.blocks)


def mean_rates(
    data: Observations, weighting: Weighting, prediction: Prediction
) -> tuple[Floats, Floats | None]:
    """The rates on the solver's scale. If any source varies, also the variance of each mean."""
    if not weighting.variable.any():
        return prediction.rates, None
    data = prediction.proportional(data)
    observed = data.observed()
    each, visits = data.counts / prediction.throughput, np.maximum(data.source_sums(observed), 1)
    means = data.source_sums(each * observed) / visits
    squares = data.source_sums((each - data.per_row(means)) ** 2 * observed)
    # A lone row is variable if it disagrees with its reference, and has only its own error.
    alone = data.source_sums(observed * weighting.variance / prediction.throughput**2)
    scatter = np.where(visits > 1, squares / np.maximum(visits * (visits - 1), 1), alone)
    return np.where(weighting.variable, means, prediction.rates), scatter


def rate_gradients(
    data: Observations, weighting: Weighting, prediction: Prediction, layout: Layout
) -> Floats:
    """dr / dp as a dense matrix [sources, parameters]."""
    blocks = _derivatives(data, weighting, prediction, layout)
    b = np.empty((len(data.visits), layout.size))
    for block, (dense, zero_points) in zip(data.blocks, blocks, strict=True):
        ranges = [*dense, zero_points] if zero_points else dense
        b[block.sources] = np.hstack([as_array(each.b) for each in ranges])
    return np.asarray(-b / np.sqrt(prediction.information)[:, None])
