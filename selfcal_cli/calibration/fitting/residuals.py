"""Every input row with what the fit made of it, in order, to join to the user's table."""

from collections.abc import Iterator

import numpy as np

from selfcal_cli.calibration.fitting.calibrating import Calibrated
from selfcal_cli.calibration.fitting.light_curves import RowCalibration
from selfcal_cli.calibration.fitting.selection import RESERVED
from selfcal_cli.catalogue.reasons import CODE
from selfcal_cli.catalogue.rejoin import rejoined, sent_back
from selfcal_cli.checks.sample import ROW
from selfcal_cli.inference.problem import Prediction
from selfcal_cli.inference.rates import mean_rates
from selfcal_cli.inference.weighting import Weighting
from selfcal_cli.model.arrays import Array, Ints
from selfcal_cli.model.observations import Observations
from selfcal_cli.storage.partitions import Store
from selfcal_cli.storage.shuffle import Shipment


def observation_tables(calibrated: Calibrated) -> Iterator[Array]:
    """Yield every input row with its model, residual and pull, as a table for each chunk,
    in order.
    """
    catalogue = calibrated.catalogue
    shipments: list[Shipment] = []
    for group in calibrated.groups:
        result = group.fit
        prediction = result.minimum.point.predictions if result.minimum else None
        arguments = (
            result.weights.parts,
            prediction,
            group.index,
            catalogue.starts,
            catalogue.backend.store,
        )
        shipments += result.problem.parts.map(_fitted_rows, *arguments)
    unlinked = np.concatenate([group.unlinked for group in calibrated.groups])
    yield from rejoined(catalogue, shipments, unlinked, RowCalibration(calibrated.groups))


def _fitted_rows(
    data: Observations,
    weighting: Weighting,
    prediction: Prediction | None,
    index: int,
    starts: Ints,
    store: Store,
) -> Shipment:
    """Return a shipment of one partition's rows to the chunks of the table that they came from.

    Each row has its model counts, variance, pull, share of its weight, and the code of the reason
    why it is not used.
    """
    model = spread = np.full(len(data), np.nan)
    if prediction:
        model = data.per_row(mean_rates(data, weighting, prediction)[0]) * prediction.throughput
        if prediction.tangent:
            model += prediction.tangent.intercept
        spread = weighting.residual_variance(data, prediction.throughput)
    every = np.ones(len(data), bool)
    reasons = {
        "reserved": data.columns.get(RESERVED, ~every),
        "cut": ~data.fitted(every),
        "": weighting.used,
        "variable": data.per_row(weighting.variable),
        "variance": weighting.variance <= 0,
        "clipped": every,
    }
    with np.errstate(all="ignore"):
        pull = (data.counts - model) / np.sqrt(
            np.where(spread > 1e-9, spread, np.nan) * weighting.variance
        )
    rows = {
        "row": data.columns[ROW],
        "realization": np.full(len(data), index, np.int16),
        "model": model,
        "variance": weighting.variance,
        "pull": pull,
        "weight": (weighting.shares * data.fitted()).astype(np.float32),
        "reason": np.select(list(reasons.values()), [np.uint8(CODE[name]) for name in reasons]),
    }
    return sent_back(rows, data.observed(every), starts, store)
