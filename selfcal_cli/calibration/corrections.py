"""The columns that a fit adds to a table."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from selfcal_cli.analysis.summary import solved
from selfcal_cli.columns import roles as columns
from selfcal_cli.columns.mapped import Labels, Mapped
from selfcal_cli.errors import InputError, listing
from selfcal_cli.model import labels
from selfcal_cli.model.arrays import Array, Bools, Floats, taken, to_rows
from selfcal_cli.model.flat import Flat
from selfcal_cli.model.terms import MAGNITUDE_TO_LOG, Places
from selfcal_cli.results.store import Result
from selfcal_cli.scenario import fitting


def flats_of(result: Result) -> dict[str | None, Flat]:
    """The responses of a fit by their `fit.by` value; None is the key of a lone one."""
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
    """Serves one table, piece by piece, and keeps count of what there is to tell.

    `at` has values for the terms' columns that the table lacks.
    """

    def __init__(self, result: Result, at: Mapping[str, Any] | None = None) -> None:
        self._flats, self._fitted = flats_of(result), result.value("scenario")["fit"]
        self._flat, self._at = next(iter(self._flats.values())), at or {}
        self._columns = result.value("columns") if result.from_table else {}
        self._labels = [row.get("by") for row in to_rows(result.read("fits"))]
        self._zero_points = result.read("zero_points") if "zero_points" in result else None
        self._references = to_rows(result.read("references")) if "references" in result else []
        self._notes: list[str] = []
        self._count: Counter[str] = Counter()

    @property
    def rows(self) -> int:
        return self._count["rows"]

    @property
    def calibrated(self) -> int:
        return self.rows - self._count["lost"]

    def of(self, table: Mapped) -> dict[str, Any]:
        """The new columns for these rows: the same names and types for every piece."""
        groups = self._rows_of_fits(table)
        response, error = self._responses(table, groups)
        added, factor = {"response": response, "response_error": error}, response
        if self._zero_points is not None and columns.measurement(table.mapping):
            added["zero_point"] = self._zero_point_of(table, groups, self._zero_points)
            self._count["unknown"] += int(np.isnan(added["zero_point"]).sum())
            factor = response * np.nan_to_num(added["zero_point"], nan=1.0)
        added |= _calibrated(table, factor, error / response)
        if self._references and "calibrated" in added:
            added |= self._magnitudes(table, groups, factor, error / response)
        return added

    def _rows_of_fits(self, table: Mapped) -> list[Array | slice]:
        """For each row of /fits, the table's rows that it is for."""
        if not self._fitted["by"]:
            return [slice(None)]
        values, missing = table.named_labels(self._fitted["by"], "fit.by")
        index = labels.lookup(values, labels.texts(np.array(self._labels)))
        return [(index == n) & ~missing for n in range(len(self._labels))]

    def _responses(self, table: Mapped, groups: list[Array | slice]) -> Floats:
        """Each row's response and its error."""
        frame = self._flat.frame
        for role in ("x", "y", "detector")[: 2 + frame.by_label]:
            if role not in table.mapping:
                raise columns.needs(table.table, f"no column is recognised as {role}", role)
        x, y, detector = table.numbers("x"), table.numbers("y"), None
        labelled = "detector" in self._columns and len(frame.names) > 1
        if "detector" in table.mapping and (frame.by_label or labelled):
            names = Labels.of([table.labels("detector")[0]])
            detector = frame.index(names.texts)[names.codes]
        values, missing = self._term_columns(table)
        found = np.full((2, len(x)), np.nan)
        with np.errstate(invalid="ignore", over="ignore"):
            u, v, detector = frame.place(x, y, detector)
            detector = np.where(missing, -1, detector)
            for label, rows in zip(self._labels, groups, strict=True):
                if flat := self._flats.get(label):
                    own = Places(u[rows], v[rows], detector[rows], taken(values, rows))
                    found[:, rows] = flat.response.with_error(
                        own.x, own.y, own.detector, own.columns
                    )
                    on = np.isfinite(found[0, rows])
                    self._count["beyond"] += int((flat.extrapolated(own.x, own.y) & on).sum())
                    self._count["prior"] += int((flat.response.unsupported(own) & on).sum())
        self._count["rows"] += len(x)
        self._count["lost"] += int(np.isnan(found[0]).sum())
        return found

    def _term_columns(self, table: Mapped) -> tuple[dict[str, Array], Bools]:
        """Those that the table has or `at` gives, and the rows that lack a value in one."""
        count = len(table.table)
        given, missing = self._flat.columns(self._at, (count,)), np.zeros(count, bool)
        for name, pivot in self._flat.needs.items():
            if table.has(name) and name in self._flat.numeric:
                given[name] = table.named_numbers(name, "fit.terms")
                missing |= ~np.isfinite(given[name])
            elif table.has(name):
                given[name], absent = table.named_labels(name, "fit.terms")
                missing |= absent
            elif name not in given:
                where = "its mean" if pivot is None else f"the pivot, {pivot:.8g}"
                self._notes.append(
                    f"the table has no column '{name}', so its terms are taken at {where}"
                )
        return given, missing

    def _zero_point_of(self, table: Mapped, groups: list[Array | slice], fitted: Array) -> Floats:
        """Each row's fitted zero point; NaN if it has none."""
        count, parts = len(table.table), []
        for name in fitting.names(self._fitted["zero_points"]):
            if table.has(name):
                parts.append(table.named_labels(name, "fit.zero_points")[0])
            else:
                parts.append(np.full(count, self._file_among(table, fitted["group"]).encode()))
        own, values = labels.combined(parts), np.full(count, np.nan)
        for index, rows in enumerate(groups):
            known = fitted[fitted["realization"] == index]
            found = labels.lookup(own[rows], labels.texts(known["group"]))
            values[rows] = np.r_[known["zero_point"], np.nan][found]
        return values

    def _file_among(self, table: Mapped, groups: Array) -> str:
        """The file itself may have been one exposure of the fit."""
        path, joint = Path(table.table.name), labels.JOINT
        parts = path.absolute().parts
        known = "\n".join(f"{joint}{text}{joint}" for text in ("", *labels.texts(groups), ""))
        for text in (*(str(Path(*parts[n:])) for n in range(len(parts))), str(path)):
            if f"\n{joint}{text}{joint}" in known or f"{joint}{text}{joint}\n" in known:
                self._notes.append(
                    f"the table is taken to be the fit's exposure {text}, by its name"
                )
                return text
        return ""

    def _magnitudes(
        self, table: Mapped, groups: list[Array | slice], factor: Floats, relative_error: Floats
    ) -> dict[str, Floats]:
        """On the references' scale, with the errors of its level and slope."""
        name, found = self._columns.get("reference_colour"), np.full((2, len(factor)), np.nan)
        colour = np.full(len(factor), np.nan)
        if isinstance(name, str) and table.has(name):
            colour = table.named_numbers(name, "table.columns.reference_colour")
        if name:
            self._count["colourless"] += int(np.isnan(colour).sum())
        with np.errstate(all="ignore"):
            counts, variance, time, sentinel = table.counts()
            plain = -np.log(np.where(sentinel, np.nan, counts / time / factor)) / MAGNITUDE_TO_LOG
            own = np.hypot(
                np.nan if variance is None else np.sqrt(variance) / counts, relative_error
            )
        for scale, rows in zip(self._references, groups, strict=True):
            c = np.nan_to_num(colour[rows], nan=scale["median_colour"])
            added = scale["level_error"] ** 2 + c * (
                2 * scale["covariance"] + c * scale["colour_slope_error"] ** 2
            )
            found[0, rows] = plain[rows] + scale["level"] + scale["colour_slope"] * c
            found[1, rows] = np.sqrt((own[rows] / MAGNITUDE_TO_LOG) ** 2 + added)
        return {"calibrated_magnitude": found[0], "calibrated_magnitude_error": found[1]}

    def remarks(self, name: str) -> tuple[list[str], list[str]]:
        """After the last piece: notes and warnings, or an error if no row got a response."""
        count, notes, warnings = self._count, list(dict.fromkeys(self._notes)), []
        if self.rows and not self.calibrated:
            by = self._fitted["by"]
            groups = f", and that {by} is one of {listing(self._flats)}" if by else ""
            raise InputError(
                f"{name}: no row gets a response; check that its positions and detectors are in "
                f"the fit's terms{groups}"
            )
        if count["lost"]:
            warnings.append(
                f"{count['lost']:,} of {self.rows:,} rows get no response (NaN): their position "
                "or a term's column is missing, they lie outside the field or in a gap, or their "
                "detector or group has no fit"
            )
        if count["beyond"]:
            notes.append(
                f"{count['beyond']:,} row(s) lie beyond the outline of the fitted sources; "
                "see response_error"
            )
        if count["prior"]:
            notes.append(
                f"{count['prior']:,} row(s) lie in a cell or group that the fit had no rows in"
            )
        if count["colourless"]:
            notes.append(
                f"{count['colourless']:,} row(s) have no colour, and get the references' median"
            )
        if count["unknown"]:
            warnings.append(
                f"{count['unknown']:,} row(s) have no fitted zero point, and are calibrated "
                "without one"
            )
        return notes, warnings


def _calibrated(table: Mapped, factor: Floats, relative_error: Floats) -> dict[str, Floats]:
    """The measurement without the instrument, in its own terms; its error has the response's."""
    kind = columns.measurement(table.mapping)
    if not kind:
        return {}
    with np.errstate(all="ignore"):
        value, variance, sentinel = table.measured()
        value[sentinel] = np.nan
        if kind == "magnitude":
            value, slope = value + np.log(factor) / MAGNITUDE_TO_LOG, np.ones(len(value))
            added = relative_error / MAGNITUDE_TO_LOG
        else:
            value, slope = value / factor, 1 / factor
            added = value * relative_error
        own = np.nan if variance is None else np.sqrt(variance) * slope
        found = {"calibrated": value, "calibrated_error": np.hypot(own, added)}
    if unit := table.unit(kind):
        from astropy.table import Column

        unit = "mag" if kind == "magnitude" else unit
        return {key: Column(values, unit=unit) for key, values in found.items()}
    return found
