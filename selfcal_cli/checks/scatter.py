"""How much repeated observations scatter: before a fit, after it, and by their stated errors."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from selfcal_cli.inference.outcome import Fit
from selfcal_cli.inference.problem import Prediction
from selfcal_cli.inference.weighting import Weighting
from selfcal_cli.model.arrays import Floats
from selfcal_cli.model.observations import Observations

BIN = 0.4  # of log10(rate): one magnitude


@dataclass(frozen=True)
class Scatter:
    """The weighted rms fractional scatter of repeated observations, over the fitted rows."""

    before: float  # with a flat response
    after: float
    stated: float  # what the stated errors alone would give

    @classmethod
    def of(cls, result: Fit) -> "Scatter":
        """Return the fractional scatter before the fit, after it, and by the stated errors.

        The last two are NaN if the fit has no solution.
        """
        prediction = result.minimum.point.predictions if result.minimum else None
        sums = np.sum(
            list(result.problem.parts.map(_sums, result.weights.parts, prediction)), axis=0
        )
        with np.errstate(all="ignore"):
            return cls(*np.sqrt(sums[:, 0] / sums[:, 1]).tolist())


def _sums(data: Observations, weighting: Weighting, prediction: Prediction | None) -> Floats:
    """Return one partition's sums for the scatter before, after and as stated, shape [3, 2].

    Each row has the weighted sum of squared residuals and that of squared model counts, so the
    scatter is the root of their ratio. The last two rows are NaN without a prediction.
    """
    weights = weighting.weights * data.repeated(data.observed(data.fitted(weighting.used)))

    def about(rows: Observations, throughput: Floats) -> tuple[float, float]:
        """Return the weighted sums of squared residuals and squared model, with rates refitted."""
        rates, information = rows.rates(throughput, weights)
        residuals = rows.counts - data.per_row(rates) * throughput
        return float((weights * residuals) @ residuals), float(rates**2 @ information)

    if prediction is None:
        return np.array([about(data, data.time), (np.nan, np.nan), (np.nan, np.nan)])
    after = about(prediction.proportional(data), prediction.throughput)
    stated = (weights * data.residual_variance(prediction.throughput, weights)) @ data.variance
    return np.array([about(data, data.time), after, (stated, after[1])])


def by_brightness(result: Fit, marked: str) -> dict[int, Floats]:
    """Return sums for the scatter of the fitted and of the marked sources, in bins of rate.

    The key is floor(log10(rate) / BIN), in rising order. Each value has shape [2, 3]: for the
    fitted sources and those set in the column `marked`, the number of rows, the weighted squared
    residuals and the weighted squared model. Both sets allow for their own fitted rates, so only
    overfitting tells them apart.
    """
    assert result.minimum
    total: dict[int, Floats] = defaultdict(lambda: np.zeros((2, 3)))
    arguments = (result.weights.parts, result.minimum.point.predictions, result.scale, marked)
    for binned in result.problem.parts.map(_binned, *arguments):
        for number, sums in binned.items():
            total[number] = total[number] + sums
    return dict(sorted(total.items()))


def _binned(
    data: Observations, weighting: Weighting, prediction: Prediction, scale: float, marked: str
) -> dict[int, Floats]:
    """Return one partition's sums for the scatter, keyed by the bin floor(log10(rate) / BIN).

    Each value has shape [2, 3]: for the fitted sources and those set in the column `marked`, the
    number of rows, the weighted squared residuals and the weighted squared model.
    """
    data = prediction.proportional(data)
    weights = weighting.weights * data.repeated(data.observed(weighting.used))
    rates = data.per_row(data.rates(prediction.throughput, weights)[0])
    model = rates * prediction.throughput
    freedom = data.residual_variance(prediction.throughput, weights)
    summands = np.array(
        [weights > 0, weights * (data.counts - model) ** 2, weights * model**2 * freedom]
    )
    bins = np.floor(np.log10(np.where(rates > 0, rates * scale, 1)) / BIN).astype(int)
    sets = [data.fitted(rates > 0), data.columns[marked] & (rates > 0)]
    return {
        int(number): np.array([summands[:, rows & (bins == number)].sum(axis=1) for rows in sets])
        for number in np.unique(bins[(rates > 0) & (weights > 0)])
    }
