"""The columns that a fit adds to a table."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from selfcal_cli.calibration.applying.remarks import TableRemarks
from selfcal_cli.catalogue.labels import Labels
from selfcal_cli.columns import measurements
from selfcal_cli.columns.mapping import ColumnMapping
from selfcal_cli.columns.problems import mapping_error, unrecognised
from selfcal_cli.columns.roles import measurement
from selfcal_cli.errors import InputError, listing
from selfcal_cli.formats.table import RawTable
from selfcal_cli.model import labels
from selfcal_cli.model.arrays import Array, Bools, Floats, Ints, Row, Rows, to_rows
from selfcal_cli.model.fitted import Linearised
from selfcal_cli.model.terms import (
    MAGNITUDE_TO_LOG,
    MODEL_COLUMNS,
    MODEL_COUNTS,
    MODEL_RATE,
    Places,
)
from selfcal_cli.scenario import fitting
from selfcal_cli.scenario.reading import scenario_of
from selfcal_cli.solution.contents import GroupSolution, Solution

# What is said of the rows that were counted for each reason.
NOTES = {
    "extrapolated": "{0:,} row(s) lie beyond the outline of the fitted sources; see response_error",
    "unsupported": "{0:,} row(s) lie in a cell or group that the fit had no rows in",
    "no colour": "{0:,} row(s) have no colour, and get the references' median",
}
WARNINGS = {
    "no response": "{0:,} of {1:,} rows get no response (NaN): their position or a term's column "
    "is missing, they lie outside the field or in a gap, or their detector or group has no fit",
    "beyond the range": "{0:,} row(s) lie beyond the range of counts that the curves were fitted "
    "to, so their linearity is extrapolated",
    "no time": "{0:,} row(s) have no time above 0, and are left blank",
    "no inverse": "{0:,} row(s) have more counts than the fitted curve ever gives, and are left "
    "blank",
    "no area": "{0:,} row(s) have no pixel area above 0, and are left blank",
    "doubtful": "{0:,} row(s) have a zero point that the fit doubts, and their errors include that",
    "no zero point": "{0:,} row(s) have no fitted zero point, and are calibrated without one",
}


RowsOfGroups = list[
    tuple[GroupSolution, Array | slice]
]  # each solved group, and a table's rows in it


class Corrections:
    """Makes the new columns of a table, piece by piece, and counts what there is to tell.

    `at` has values for the terms' columns that the table lacks.
    """

    def __init__(self, solution: Solution, at: Mapping[str, Any], remarks: TableRemarks) -> None:
        self._solution, self._groups = solution, solution.solved_groups()
        self._first_flat = self._groups[0].flat  # all have its coordinate frame and its terms
        self._at = {name: value for name, value in at.items() if name not in MODEL_COLUMNS}
        self._section, self._fitted_roles = scenario_of(solution).fit, solution.columns
        self._has_references = self._groups[0].references is not None
        self._remarks, self._has_any_response = remarks, False
        self._count: Counter[str] = Counter()

    def columns_for(self, table: RawTable, mapping: ColumnMapping) -> dict[str, Any]:
        """Return the new columns for one piece of a table, by name, with a value for each row.

        Every piece gets the same names and types. Without a measurement there are only `response`
        and `response_error`.
        """
        groups = self._rows_of_groups(table, mapping)
        u, v, detector = self._positions(table, mapping)
        columns, missing = self._term_columns(table, mapping)
        places = Places(u, v, np.where(missing, -1, detector), columns)
        response, error = self._response(places, groups)
        added = {"response": response, "response_error": error}
        if not measurement(mapping.roles):
            return added
        self._require_fitted_scale(table, mapping)
        if not (self._first_flat.response.is_linear or "time" in self._fitted_roles):
            roles = {role: name for role, name in mapping.roles.items() if role != "time"}
            mapping = replace(mapping, roles=roles)  # the curves and offsets are for a time of 1
        factor, relative_error = response, error / response
        if self._groups[0].zero_points is not None:
            zero_point = self._zero_points(table, mapping, groups, "zero_point")
            self._count["no zero point"] += int(np.isnan(zero_point).sum())
            added["zero_point"] = zero_point
            factor = response * np.nan_to_num(zero_point, nan=1.0)
            doubt = np.nan_to_num(self._zero_points(table, mapping, groups, "doubt", "doubtful"))
            self._count["doubtful"] += int(np.count_nonzero(doubt))
            relative_error = np.hypot(relative_error, doubt)
        if "pixel_area" in mapping:
            added["relative_area"] = measurements.pixel_area(table, mapping)
            self._count["no area"] += int(
                (np.isnan(added["relative_area"]) & np.isfinite(factor)).sum()
            )
        time = measurements.exposure_time(table, mapping)
        if self._first_flat.response.is_linear:  # the time then cancels, and a row needs none
            time = np.where(time > 0, time, 1.0)
        with np.errstate(all="ignore"):
            linearised = self._linearised(
                table, mapping, groups, places, time, factor, relative_error
            )
            scale = measurements.counts_per_unit(table, mapping, time)
            if not self._first_flat.response.is_linear:
                added |= {"linearity": linearised.linearity, "offset": linearised.offset / scale}
            added |= _calibrated(table, mapping, factor, scale, linearised)
            if self._has_references:
                added |= self._magnitudes(table, mapping, groups, factor, linearised)
        return added

    def _require_fitted_scale(self, table: RawTable, mapping: ColumnMapping) -> None:
        """Raise InputError if the table's measurement cannot be put on the scale of the fit's.

        Curves, offsets and references hold for the fit's own counts or rates, and for no others.
        """
        kind, fitted_kind = measurement(mapping.roles), measurement(self._fitted_roles)
        terms = [f.term for f in self._first_flat.response.terms if f.term.role != "factor"]
        if terms and fitted_kind and (kind == "magnitude") != (fitted_kind == "magnitude"):
            raise InputError(
                f"{table.title}: the fit's curves and offsets are on the scale of its "
                f"{fitted_kind} column, which this table's {kind} cannot be put on; map the "
                f"same kind of measurement with --set table.columns.{fitted_kind}=COLUMN"
            )
        has_counts = kind == "counts" or (kind == "magnitude" and mapping.magnitudes == "counts")
        needs_rates = self._has_references or any(term.goes_by_rate for term in terms)
        needs_counts = any(not term.goes_by_rate for term in terms)
        needs_time = needs_rates if has_counts else needs_counts
        if needs_time and "time" in self._fitted_roles and "time" not in mapping:
            comment = "or {value: SECONDS}; the fit's curves, offsets or references need it"
            raise mapping_error(table, [unrecognised("time", comment)])

    def _linearised(
        self,
        table: RawTable,
        mapping: ColumnMapping,
        groups: RowsOfGroups,
        places: Places,
        time: Floats,
        factor: Floats,
        relative_error: Floats,
    ) -> Linearised:
        """Return what a linear detector would have counted in each row, with its error, in counts.

        That is the measurement without the fit's curves and offsets. `factor` is the response times
        the zero point, and `relative_error` the response's fractional error.
        """
        counts, _, is_sentinel = measurements.as_counts(table, mapping, time)
        counts = np.where(is_sentinel, np.nan, counts)
        ones = np.ones(len(table))
        if self._first_flat.response.is_linear:
            return Linearised(counts, ones, ones, 0 * ones, np.abs(counts) * relative_error)
        has_time = time > 0
        self._count["no time"] += int((~has_time & np.isfinite(factor)).sum())
        factor = np.where(has_time, factor, np.nan)
        columns = {field.name: np.nan * ones for field in fields(Linearised)}
        for group, rows in groups:
            of_group = group.flat.response.linearised(places[rows], counts[rows], time[rows])
            for name, values in columns.items():
                values[rows] = np.where(np.isfinite(factor[rows]), getattr(of_group, name), np.nan)
        is_given = np.isfinite(counts * factor)
        self._count["no inverse"] += int((is_given & np.isnan(columns["linear"])).sum())
        beyond = np.zeros(len(table), bool)
        for name, brightness in ((MODEL_COUNTS, counts), (MODEL_RATE, counts / time)):
            low, high = self._solution.ranges.get(name, (-np.inf, np.inf))
            beyond |= (brightness < low) | (brightness > high)
        self._count["beyond the range"] += int((beyond & is_given).sum())
        return Linearised(**columns)

    def _rows_of_groups(self, table: RawTable, mapping: ColumnMapping) -> RowsOfGroups:
        """Return each solved group of the fit, with the table's rows that belong to it."""
        if not self._solution.is_grouped:
            return [(self._groups[0], slice(None))]
        columns = [
            mapping.find(table, n, "fit.by").labels() for n in fitting.names(self._section.by)
        ]
        values, missing = (
            labels.combined([c[0] for c in columns]),
            np.any([c[1] for c in columns], axis=0),
        )
        index = labels.lookup(values, labels.texts(np.array([g.label for g in self._groups])))
        return [(group, (index == n) & ~missing) for n, group in enumerate(self._groups)]

    def _zero_points(
        self,
        table: RawTable,
        mapping: ColumnMapping,
        groups: RowsOfGroups,
        field: str,
        of: str = "zero_points",
    ) -> Floats:
        """Return one field of each row's fitted zero point, shape [rows]; NaN if it has none.

        `of` names the solution's table that has the field.
        """
        values, names = np.full(len(table), np.nan), fitting.names(self._section.zero_points)
        is_stored = any(getattr(group, of) is not None for group, _ in groups)
        if not (is_stored and all(mapping.can_find(table, name) for name in names)):
            return values
        keys = labels.combined(
            [mapping.find(table, n, "fit.zero_points").labels()[0] for n in names]
        )
        for group, rows in groups:
            if (fitted := getattr(group, of)) is not None and field in (fitted.dtype.names or ()):
                index = labels.lookup(keys[rows], labels.texts(fitted["group"]))
                values[rows] = np.append(fitted[field], np.nan)[index]  # -1 is NaN
        return values

    def _response(self, all_places: Places, groups: RowsOfGroups) -> tuple[Floats, Floats]:
        """Return each row's response and its 1-sigma error, which are NaN where no fit applies."""
        response, error = np.full((2, len(all_places)), np.nan)
        for group, rows in groups:
            flat = group.flat
            places = all_places[rows]
            with np.errstate(invalid="ignore", over="ignore"):
                response[rows], error[rows] = flat.response.with_error(
                    places.x, places.y, places.detector, places.columns
                )
                extrapolated = flat.extrapolated(places.x, places.y)
                unsupported = flat.response.unsupported(places)
            has_response = np.isfinite(response[rows])
            self._count["extrapolated"] += int((extrapolated & has_response).sum())
            self._count["unsupported"] += int((unsupported & has_response).sum())
        self._count["rows"] += len(all_places)
        self._count["no response"] += int(np.isnan(response).sum())
        return response, error

    def _positions(self, table: RawTable, mapping: ColumnMapping) -> tuple[Floats, Floats, Ints]:
        """Return each row's field coordinates, and its detector or -1."""
        frame = self._first_flat.frame
        needed = ["x", "y"] if frame.has_positions else []
        for role in [*needed, "detector"] if frame.by_label else needed:
            if role not in mapping:
                raise mapping_error(table, [unrecognised(role)])
        x, y = mapping.numbers(table, "x"), mapping.numbers(table, "y")
        detector = None
        fit_had_labels = "detector" in self._fitted_roles and len(frame.names) > 1
        if "detector" in mapping and (frame.by_label or fit_had_labels):
            named = Labels.of([mapping.column(table, "detector").labels()[0]])
            detector = frame.index(named.texts)[named.codes]
        with np.errstate(invalid="ignore", over="ignore"):
            return frame.place(x, y, detector)

    def _term_columns(self, table: RawTable, mapping: ColumnMapping) -> tuple[Rows, Bools]:
        """Return the columns that the terms need, by name, and a mask of the rows that lack a
        value.

        Each comes from the table or else from `at`. One that neither has is left out, and so is
        taken at its pivot.
        """
        flat = self._first_flat
        columns = flat.columns(self._at, (len(table),))
        missing = np.zeros(len(table), bool)
        for name, pivot in flat.needs.items():
            if name in MODEL_COLUMNS:
                continue
            if not mapping.can_find(table, name):
                if name not in columns:
                    where = (
                        "the mean of their groups" if pivot is None else f"the pivot, {pivot:.8g}"
                    )
                    text = f"the table has no column '{name}', so its terms are taken at {where}"
                    self._remarks.tell("note", text.replace("{", "{{").replace("}", "}}"))
            elif name in flat.numeric:
                columns[name] = mapping.find_numbers(table, name, "fit.terms")
                missing |= ~np.isfinite(columns[name])
                if name in flat.logarithmic:
                    missing |= columns[name] <= 0
            else:
                columns[name], absent = mapping.find(table, name, "fit.terms").labels()
                missing |= absent
        return columns, missing

    def _magnitudes(
        self,
        table: RawTable,
        mapping: ColumnMapping,
        groups: RowsOfGroups,
        factor: Floats,
        linearised: Linearised,
    ) -> dict[str, Floats]:
        """Return the columns `calibrated_magnitude` and `calibrated_magnitude_error`, in
        magnitudes.

        They are on the references' scale: the instrumental magnitude + level + slope * colour.
        """
        colour = self._colour(table, mapping)
        time = measurements.exposure_time(table, mapping)
        variance = measurements.as_counts(table, mapping, time).variance
        instrumental = -np.log(linearised.linear / time / factor) / MAGNITUDE_TO_LOG
        measured_error = np.nan if variance is None else np.sqrt(variance) / linearised.slope
        row_error = (
            np.hypot(measured_error, linearised.error) / linearised.linear / MAGNITUDE_TO_LOG
        )
        magnitude, error = np.full((2, len(table)), np.nan)
        level_error = self._zero_points(table, mapping, groups, "level_error")
        for group, rows in groups:
            assert group.references is not None
            (scale,) = to_rows(group.references)
            c = np.nan_to_num(colour[rows], nan=scale["median_colour"])
            scale_variance = _scale_variance(scale, c)
            # A zero point shares some of the level's error, and has some of its own.
            change = level_error[rows] ** 2 - _scale_variance(scale, scale["median_colour"])
            scale_variance = np.maximum(scale_variance + np.nan_to_num(change), 0)
            magnitude[rows] = instrumental[rows] + scale["level"] + scale["colour_slope"] * c
            error[rows] = np.sqrt(row_error[rows] ** 2 + scale_variance)
        return {"calibrated_magnitude": magnitude, "calibrated_magnitude_error": error}

    def _colour(self, table: RawTable, mapping: ColumnMapping) -> Floats:
        """Return each row's reference colour in magnitudes, with NaN where the table has none."""
        name = self._fitted_roles.get("reference_colour")
        colour = np.full(len(table), np.nan)
        if isinstance(name, str) and mapping.can_find(table, name):
            colour = mapping.find_numbers(table, name, "table.columns.reference_colour")
        if name:
            self._count["no colour"] += int(np.isnan(colour).sum())
        return colour

    def finish_table(self) -> tuple[int, int]:
        """Return the numbers of all and of calibrated rows in a table, and tell what was counted.

        The counting then starts again.
        """
        count, self._count = self._count, Counter()
        has_response = count["rows"] > count["no response"]
        self._has_any_response |= has_response
        if not has_response:
            self._remarks.tell("warning", "no row gets a response; {}", self._where_to_look())
        for why in (why for why in (*NOTES, *WARNINGS) if count[why] and has_response):
            template = NOTES.get(why) or WARNINGS[why]
            self._remarks.tell(
                "note" if why in NOTES else "warning", template, count[why], count["rows"]
            )
        blank = sum(count[why] for why in ("no response", "no time", "no inverse", "no area"))
        return count["rows"], count["rows"] - blank

    def require_some_response(self, names: str) -> None:
        """Raise InputError if no row of any of the named tables got a response."""
        if not self._has_any_response:
            raise InputError(f"{names}: no row gets a response; {self._where_to_look()}")

    def _where_to_look(self) -> str:
        """Return the remedy for a table in which no row gets a response."""
        by = labels.JOINT.join(fitting.names(self._section.by))
        groups = f", and that {by} is one of {listing(g.label for g in self._groups)}" if by else ""
        return f"check that its positions and detectors are in the fit's terms{groups}"


def _scale_variance(scale: Row, colour: Floats) -> Floats:
    """Return the variance of level + slope * colour, in mag^2, for one group's reference
    `scale`.
    """
    of_slope = colour * (2 * scale["covariance"] + colour * scale["colour_slope_error"] ** 2)
    return np.asarray(scale["level_error"] ** 2 + of_slope)


def _calibrated(
    table: RawTable,
    mapping: ColumnMapping,
    factor: Floats,
    scale: Floats | float,
    linearised: Linearised,
) -> dict[str, Floats]:
    """Return the columns `calibrated` and `calibrated_error`, in the unit of the measurement.

    They are the measurement with the instrument taken out, and its 1-sigma error with that of the
    fit. `factor` is the response times the zero point, and `scale` the counts that a measurement of
    1 stands for.
    """
    kind = measurement(mapping.roles)
    assert kind
    value, variance, is_sentinel = measurements.as_given(table, mapping)
    value[is_sentinel] = np.nan
    error = np.nan if variance is None else np.sqrt(variance) / linearised.slope
    if kind == "magnitude":
        share = 1 + linearised.offset / (linearised.linear * linearised.linearity)
        gain = linearised.linearity * share  # the measured counts over the linear ones
        value = value + np.log(factor * gain) / MAGNITUDE_TO_LOG
        error = np.hypot(error * gain, linearised.error / linearised.linear / MAGNITUDE_TO_LOG)
    else:
        value = (value - linearised.offset / scale) / linearised.linearity / factor
        error = np.hypot(error, linearised.error / scale) / factor
    columns = {"calibrated": value, "calibrated_error": error}
    if unit := mapping.declared_unit(table, kind):
        from astropy.table import Column

        unit = "mag" if kind == "magnitude" else unit
        return {name: Column(values, unit=unit) for name, values in columns.items()}
    return columns
