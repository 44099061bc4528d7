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
    """The rates of one partition's sources and their 1-sigma errors, each of shape [sources].

    A variable source has its mean rate, and the error of that mean.
    """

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
    """Return one partition's `Rates`, with their marginal errors, on the reported scale.

    `prediction` is at the solution, and `at_curvature` where the covariance was computed. `scale`
    turns the solver's rates into reported ones. `only_block` has the derivatives of a table of one
    block, if they were kept.
    """
    blocks = [only_block] if only_block else _derivatives(data, weighting, at_curvature, layout)
    signal = prediction.rates * np.sqrt(at_curvature.information)
    inherited, step = np.empty(len(signal)), VALUES_AT_ONCE // max(layout.dense, 1)
    for block, (dense, zero_points) in zip(data.blocks, blocks, strict=True):
        for start in range(0, len(block.visits), step):
            batch = slice(start, start + step)
            inherited[block.sources][batch] = errors.variances(
                [part.b[batch] for part in dense],
                zero_points.b[batch] if zero_points else None,
                signal[block.sources][batch],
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
    """Return an iterator over each block's derivatives, with the held-out sources included.

    J [rows, parameters] is the derivative of the model over its error. B [sources, parameters] is
    its part along each source's rate, and so says how that rate follows the parameters.
    """
    about = prediction.linearised(data, weighting, with_held_out=True)
    return (derivatives(block, layout, about) for block in data.blocks)


def mean_rates(
    data: Observations, weighting: Weighting, prediction: Prediction
) -> tuple[Floats, Floats | None]:
    """Return the sources' rates on the solver's scale, and the variance of each one's mean rate.

    Both have the shape [sources]. A variable source gets the unweighted mean of its rows' rates,
    and any other its fitted rate. The variances come from the scatter of the rows, and are None if
    no source varies.
    """
    if not weighting.variable.any():
        return prediction.rates, None
    data = prediction.proportional(data)
    observed = data.observed()
    by_row, visits = data.counts / prediction.throughput, np.maximum(data.source_sums(observed), 1)
    means = data.source_sums(by_row * observed) / visits
    squares = data.source_sums((by_row - data.per_row(means)) ** 2 * observed)
    # A lone row is variable if it disagrees with its reference, and has only its own error.
    alone = data.source_sums(observed * weighting.variance / prediction.throughput**2)
    scatter = np.where(visits > 1, squares / np.maximum(visits * (visits - 1), 1), alone)
    return np.where(weighting.variable, means, prediction.rates), scatter


def rate_gradients(
    data: Observations, weighting: Weighting, prediction: Prediction, layout: Layout
) -> Floats:
    """Return the derivative of each best rate by each parameter, shape [sources, parameters].

    The rates are one partition's, on the solver's scale.
    """
    blocks = _derivatives(data, weighting, prediction, layout)
    b = np.empty((len(data.visits), layout.size))
    for block, (dense, zero_points) in zip(data.blocks, blocks, strict=True):
        ranges = [*dense, zero_points] if zero_points else dense
        b[block.sources] = np.hstack([as_array(part.b) for part in ranges])
    return np.asarray(-b / np.sqrt(prediction.information)[:, None])
