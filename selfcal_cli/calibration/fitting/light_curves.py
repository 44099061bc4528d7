"""Calibrating every row of the fitted table, so that light curves need only the solution."""

from dataclasses import dataclass, replace

import numpy as np

from selfcal_cli.calibration.fitting.groups import GroupFit
from selfcal_cli.calibration.fitting.selection import Selection
from selfcal_cli.catalogue.partition import label_key, number_key
from selfcal_cli.catalogue.reasons import CODE
from selfcal_cli.columns.roles import measurement
from selfcal_cli.inference.problem import Prediction
from selfcal_cli.inference.weighting import Weighting
from selfcal_cli.model.arrays import Floats, Ints, Rows, taken
from selfcal_cli.model.fitted import FittedResponse
from selfcal_cli.model.forward import ForwardModel
from selfcal_cli.model.observations import Observations
from selfcal_cli.model.recipe import codes_key
from selfcal_cli.model.terms import MAGNITUDE_TO_LOG, Places


@dataclass(frozen=True, eq=False)
class _GroupModel:
    """As much of one group's fit as a worker needs to calibrate rows."""

    index: int
    selection: Selection
    response: FittedResponse  # without its covariance
    floor: float  # with the next, for the rows that the fit did not see
    error_factor: float
    # For each zero-point group, and last for a row that is in none:
    zero_point_rows: Ints  # its row in the table of zero points, or -1
    zero_points: Floats
    calibration_errors: Floats  # relative: of the zero point and the response together

    @classmethod
    def of(cls, group: GroupFit) -> "_GroupModel":
        """Return the model of a group's fit, which is NaN if that has no solution."""
        result, count = group.fit, len(group.zero_point_names) + 1
        rows, zero_points, errors = np.full(count, -1), np.ones(count), np.zeros(count)
        if result.options.zero_points and result.minimum:
            fitted = result.problem.groups
            rows[fitted], zero_points[fitted] = np.arange(len(fitted)), result.zero_points[0]
            # A zero point's full error has parts that the rates share, which no light curve shows.
            arguments = (result.weights.parts, result.minimum.point.predictions, count)
            information = np.sum(list(result.problem.parts.map(_information, *arguments)), axis=0)
            information += (result.options.zero_point_prior or np.inf) ** -2
            errors[fitted] = np.maximum(information[fitted], 1) ** -0.5
            errors[fitted] = np.maximum(errors[fitted], group.doubts_of_zero_points[fitted])
        response = replace(result.response, joint=np.empty((0, 0)))
        errors = np.hypot(errors, result.response_error)
        floor, learned = result.weights.floor, result.weights.scatter
        factor = learned.factor if learned else 1.0
        return cls(group.index, group.selection, response, floor, factor, rows, zero_points, errors)

    def calibrated(self, rows: Rows, variance: Floats) -> tuple[Floats, Floats, Ints]:
        """Return each row's counts without the instrument, their total 1-sigma error, and its row
        in the table of zero points. `variance` is that of the measured counts.
        """
        chosen = self.selection
        columns = {name: rows[number_key(name)] for name in chosen.numbers}
        columns |= {codes_key(per): copies.find(rows) for per, copies in chosen.groupings.items()}
        places = Places(rows["x"], rows["y"], rows["detector"], columns)
        zero_point = chosen.zero_points.find(rows) if chosen.zero_points else -np.ones(1, int)
        factor, counts = self.response.values(places) * self.zero_points[zero_point], rows["counts"]
        if not self.response.is_linear:
            terms = [(fitted.term, fitted.coefficients) for fitted in self.response.terms]
            undone = ForwardModel.at(terms, places, rows["time"]).inverse(counts)
            counts, variance = undone.linear, variance / undone.slope**2
        error = np.sqrt(variance + (self.calibration_errors[zero_point] * counts) ** 2)
        return counts / factor, error / factor, self.zero_point_rows[zero_point]


def _information(
    data: Observations, weighting: Weighting, prediction: Prediction, count: int
) -> Floats:
    """Return the inverse variance that one partition's rows give each ln(zero point), were all else
    known; shape [count].
    """
    model = prediction.linearised(data, weighting).model
    return np.asarray(np.bincount(data.group, data.observed() * model**2, count), float)


class RowCalibration:
    """Adds `group`, `calibrated`, `total_error` and `zero_point_row` to the rows of a chunk.

    The rows that the fit left out are calibrated too, as `apply` would.
    """

    def __init__(self, groups: list[GroupFit]) -> None:
        catalogue = groups[0].catalogue
        self._models = [_GroupModel.of(group) for group in groups]
        self._by, self._kind = catalogue.options.group_labels, measurement(catalogue.mapping)
        self._is_per_second = self._kind == "rate" or (
            self._kind == "magnitude" and catalogue.options.magnitudes == "rate"
        )

    def __call__(self, rows: Rows, outcome: Rows) -> Rows:
        """Return the new columns, of which the two measures are in the table's own terms."""
        count = len(rows["counts"])
        group, zero_point_row = np.full(count, -1, np.int16), np.full(count, -1, np.int32)
        value, error = np.full((2, count), np.nan)
        with np.errstate(all="ignore"):
            for model in self._models:
                is_in = (
                    rows[label_key(self._by)] == model.selection.group if self._by else slice(None)
                )
                chosen, has_floor = taken(rows, is_in), outcome["realization"][is_in] >= 0
                variance = outcome["variance"][is_in]
                floored = model.error_factor**2 * variance + (model.floor * chosen["counts"]) ** 2
                calibrated = model.calibrated(chosen, np.where(has_floor, variance, floored))
                value[is_in], error[is_in], zero_point_row[is_in] = calibrated
                group[is_in] = model.index
            value[rows["reason"] == CODE["sentinel"]] = np.nan
            if self._is_per_second:
                value, error = value / rows["time"], error / rows["time"]
            if self._kind == "magnitude":
                value, error = -np.log(value) / MAGNITUDE_TO_LOG, error / value / MAGNITUDE_TO_LOG
        columns: Rows = {
            "calibrated": value,
            "total_error": np.where(np.isnan(value), np.nan, error),
        }
        if self._by:
            columns["group"] = group
        if self._models[0].selection.zero_points:
            columns["zero_point_row"] = zero_point_row
        return columns
