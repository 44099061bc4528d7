"""The columns that a fit adds to a table."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from selfcal_cli.analysis.summary import solved
from selfcal_cli.calibration.applying.zero_points import FittedZeroPoints, Groups
from selfcal_cli.catalogue.labels import Labels
from selfcal_cli.columns import measurements
from selfcal_cli.columns.mapping import ColumnMapping
from selfcal_cli.columns.options import Remarks
from selfcal_cli.columns.problems import mapping_error, unrecognised
from selfcal_cli.columns.roles import measurement
from selfcal_cli.errors import InputError, listing
from selfcal_cli.formats.table import RawTable
from selfcal_cli.model import labels
from selfcal_cli.model.arrays import Bools, Floats, Ints, Row, Rows, to_rows
from selfcal_cli.model.fitted import Linearised
from selfcal_cli.model.flat import Flat
from selfcal_cli.model.terms import (
    MAGNITUDE_TO_LOG,
    MODEL_COLUMNS,
    MODEL_COUNTS,
    MODEL_RATE,
    Places,
)
from selfcal_cli.results.store import Result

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
    "no zero point": "{0:,} row(s) have no fitted zero point, and are calibrated without one",
}


def flats_of(result: Result) -> dict[str | None, Flat]:
    """Return a fit's responses by their value of `fit.by`. A lone one has the key None."""
    if result.kind != "fit" or not (result.from_table or result.length("fits") == 1):
        raise InputError(
            f"{result.path}: is no single fit; `apply` takes the output of `selfcal fit` on a table"
        )
    fits = result.read("fits")
    if "by" not in (fits.dtype.names or ()):
        return {None: result.flat(0)}
    good = np.flatnonzero(solved(fits)).tolist() or [0]
    return {fits["by"][index].decode(): result.flat(index) for index in good}


class Corrections:
    """Makes the new columns of one file, piece by piece, and counts what there is to tell.

    `at` has values for the terms' columns that the table lacks.
    """

    def __init__(self, result: Result, at: Mapping[str, Any] | None = None) -> None:
        self._flats = flats_of(result)
        self._first_flat = next(iter(self._flats.values()))  # all have its frame and its terms
        self._at = {name: v for name, v in (at or {}).items() if name not in MODEL_COLUMNS}
        self._ranges = result.value("ranges") if result.has("ranges") else {}
        self._unmeasured = result.value("unmeasured") if result.has("unmeasured") else []
        self._fit_section = result.value("scenario")["fit"]
        self._fitted_roles = result.value("columns") if result.from_table else {}
        self._by_values = [row.get("by") for row in to_rows(result.read("fits"))]
        self._zero_points = FittedZeroPoints(result) if "zero_points" in result else None
        self._references = to_rows(result.read("references")) if "references" in result else []
        self._notes: list[str] = []
        self._count: Counter[str] = Counter()

    @property
    def rows(self) -> int:
        return self._count["rows"]

    @property
    def calibrated(self) -> int:
        return self.rows - sum(self._count[why] for why in ("no response", "no time", "no inverse"))

    def columns_for(self, table: RawTable, mapping: ColumnMapping) -> dict[str, Any]:
        """Make the new columns for one piece. Every piece gets the same names and types."""
        groups = self._rows_of_each_fit(table, mapping)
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
        if self._zero_points is not None:
            zero_point = self._zero_points.of(table, mapping, groups)
            self._count["no zero point"] += int(np.isnan(zero_point).sum())
            added["zero_point"] = zero_point
            factor = response * np.nan_to_num(zero_point, nan=1.0)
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
            if self._references:
                added |= self._magnitudes(table, mapping, groups, factor, linearised)
        return added

    def _require_fitted_scale(self, table: RawTable, mapping: ColumnMapping) -> None:
        """Curves, offsets and references hold for the fit's own counts or rates, and no others."""
        kind, fitted_kind = measurement(mapping.roles), measurement(self._fitted_roles)
        terms = [f.term for f in self._first_flat.response.terms if f.term.role != "factor"]
        if terms and fitted_kind and (kind == "magnitude") != (fitted_kind == "magnitude"):
            raise InputError(
                f"{table.title}: the fit's curves and offsets are on the scale of its "
                f"{fitted_kind} column, which this table's {kind} cannot be put on; map the "
                f"same kind of measurement with --set table.columns.{fitted_kind}=COLUMN"
            )
        has_counts = kind == "counts" or (kind == "magnitude" and mapping.magnitudes == "counts")
        by_rate = [term.recipe.goes_by_rate for term in terms] + [True for _ in self._references]
        if has_counts in by_rate and "time" in self._fitted_roles and "time" not in mapping:
            comment = "or {value: SECONDS}; the fit's curves, offsets or references need it"
            raise mapping_error(table, [unrecognised("time", comment)])

    def _linearised(
        self,
        table: RawTable,
        mapping: ColumnMapping,
        groups: Groups,
        places: Places,
        time: Floats,
        factor: Floats,
        relative_error: Floats,
    ) -> Linearised:
        """Undo the curves and offsets, in counts."""
        counts, _, is_sentinel = measurements.as_counts(table, mapping, time)
        counts = np.where(is_sentinel, np.nan, counts)
        ones = np.ones(len(table))
        if self._first_flat.response.is_linear:
            return Linearised(counts, ones, ones, 0 * ones, np.abs(counts) * relative_error)
        has_time = time > 0
        self._count["no time"] += int((~has_time & np.isfinite(factor)).sum())
        factor = np.where(has_time, factor, np.nan)
        found = {field.name: np.nan * ones for field in fields(Linearised)}
        for value, rows in zip(self._by_values, groups, strict=True):
            if flat := self._flats.get(value):
                own = flat.response.linearised(places[rows], counts[rows], time[rows])
                for name, values in found.items():
                    values[rows] = np.where(np.isfinite(factor[rows]), getattr(own, name), np.nan)
        is_given = np.isfinite(counts * factor)
        self._count["no inverse"] += int((is_given & np.isnan(found["linear"])).sum())
        beyond = np.zeros(len(table), bool)
        for name, levels in ((MODEL_COUNTS, counts), (MODEL_RATE, counts / time)):
            low, high = self._ranges.get(name, (-np.inf, np.inf))
            beyond |= (levels < low) | (levels > high)
        self._count["beyond the range"] += int((beyond & is_given).sum())
        return Linearised(**found)

    def _rows_of_each_fit(self, table: RawTable, mapping: ColumnMapping) -> Groups:
        by = self._fit_section["by"]
        if not by:
            return [slice(None)]
        values, missing = mapping.find(table, by, "fit.by").labels()
        fit = labels.lookup(values, labels.texts(np.array(self._by_values)))
        return [(fit == number) & ~missing for number in range(len(self._by_values))]

    def _response(self, all_places: Places, groups: Groups) -> tuple[Floats, Floats]:
        """Return each row's response and its error, which are NaN where no fit applies."""
        response, error = np.full((2, len(all_places)), np.nan)
        for value, rows in zip(self._by_values, groups, strict=True):
            flat = self._flats.get(value)
            if not flat:
                continue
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
        """Take the terms' columns from the table or from `at`, and say which rows lack a value."""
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
                    self._notes.append(
                        f"the table has no column '{name}', so its terms are taken at {where}"
                    )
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
        groups: Groups,
        factor: Floats,
        linearised: Linearised,
    ) -> dict[str, Floats]:
        """Put each row on the references' scale, by adding level + slope * colour."""
        colour = self._colour(table, mapping)
        time = measurements.exposure_time(table, mapping)
        variance = measurements.as_counts(table, mapping, time).variance
        instrumental = -np.log(linearised.linear / time / factor) / MAGNITUDE_TO_LOG
        measured_error = np.nan if variance is None else np.sqrt(variance) / linearised.slope
        row_error = (
            np.hypot(measured_error, linearised.error) / linearised.linear / MAGNITUDE_TO_LOG
        )
        magnitude, error, level_error = np.full((3, len(table)), np.nan)
        if self._zero_points:
            level_error = self._zero_points.of(table, mapping, groups, "level_error")
        for scale, rows in zip(self._references, groups, strict=True):
            c = np.nan_to_num(colour[rows], nan=scale["median_colour"])
            scale_variance = _scale_variance(scale, c)
            # A zero point shares some of the level's error, and has some of its own.
            change = level_error[rows] ** 2 - _scale_variance(scale, scale["median_colour"])
            scale_variance = np.maximum(scale_variance + np.nan_to_num(change), 0)
            magnitude[rows] = instrumental[rows] + scale["level"] + scale["colour_slope"] * c
            error[rows] = np.sqrt(row_error[rows] ** 2 + scale_variance)
        return {"calibrated_magnitude": magnitude, "calibrated_magnitude_error": error}

    def _colour(self, table: RawTable, mapping: ColumnMapping) -> Floats:
        name = self._fitted_roles.get("reference_colour")
        colour = np.full(len(table), np.nan)
        if isinstance(name, str) and mapping.can_find(table, name):
            colour = mapping.find_numbers(table, name, "table.columns.reference_colour")
        if name:
            self._count["no colour"] += int(np.isnan(colour).sum())
        return colour

    def remarks(self, name: str) -> Remarks:
        """Sum up after the last piece, or raise an error if no row got a response."""
        count, notes = self._count, list(dict.fromkeys(self._notes))
        warnings: list[str] = list(self._unmeasured)
        if self.rows and self.rows == count["no response"]:
            by = self._fit_section["by"]
            groups = f", and that {by} is one of {listing(self._flats)}" if by else ""
            raise InputError(
                f"{name}: no row gets a response; check that its positions and detectors are in "
                f"the fit's terms{groups}"
            )
        return Remarks(notes + _counted(NOTES, count), warnings + _counted(WARNINGS, count))


def _scale_variance(scale: Row, colour: Floats) -> Floats:
    """Of level + slope * colour, for a row of /references."""
    of_slope = colour * (2 * scale["covariance"] + colour * scale["colour_slope_error"] ** 2)
    return np.asarray(scale["level_error"] ** 2 + of_slope)


def _counted(texts: Mapping[str, str], count: Counter[str]) -> list[str]:
    return [text.format(count[why], count["rows"]) for why, text in texts.items() if count[why]]


def _calibrated(
    table: RawTable,
    mapping: ColumnMapping,
    factor: Floats,
    scale: Floats | float,
    linearised: Linearised,
) -> dict[str, Floats]:
    """The measurement without the instrument, in its own terms. Its error has the fit's too.

    `scale` is the counts that a measurement of 1 stands for.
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
    found = {"calibrated": value, "calibrated_error": error}
    if unit := mapping.declared_unit(table, kind):
        from astropy.table import Column

        unit = "mag" if kind == "magnitude" else unit
        return {name: Column(values, unit=unit) for name, values in found.items()}
    return found
