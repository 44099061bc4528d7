"""Which of a fit's zero points each row of a table gets."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from selfcal_cli.catalogue import exposures
from selfcal_cli.columns import header, lookup
from selfcal_cli.columns.mapping import ColumnMapping
from selfcal_cli.columns.roles import measurement
from selfcal_cli.formats.table import RawTable
from selfcal_cli.model import labels
from selfcal_cli.model.arrays import Array, Floats
from selfcal_cli.results.store import Result
from selfcal_cli.scenario import fitting

Groups = list[Array | slice]  # for each row of /fits, the table's rows that it is for


class FittedZeroPoints:
    """Serves one file, piece by piece. `notes` and `warnings` say how its rows were recognised."""

    def __init__(self, result: Result) -> None:
        self._fitted = result.read("zero_points")
        self._columns = fitting.names(result.value("scenario")["fit"]["zero_points"])
        self._frames = result.read("frames") if "frames" in result else None
        self._fitted_roles = result.value("columns") if result.from_table else {}
        self.notes: list[str] = []
        self.warnings: list[str] = []

    def of(self, table: RawTable, mapping: ColumnMapping, groups: Groups) -> Floats:
        """Return each row's fitted zero point, or NaN if it has none."""
        fitted, columns = self._fitted, []
        for name in self._columns:
            if name == "exposure" and self._is_a_frame(table, mapping):
                exposure = self._exposure_by_rows(table, mapping)
            elif mapping.can_find(table, name):
                columns.append(mapping.find(table, name, "fit.zero_points").labels()[0])
                continue
            else:
                exposure = self._exposure_by_name(table)
            columns.append(np.full(len(table), exposure.encode()))
        group_of_row = labels.combined(columns)
        zero_point = np.full(len(table), np.nan)
        for number, rows in enumerate(groups):
            of_this_fit = fitted[fitted["realization"] == number]
            index = labels.lookup(group_of_row[rows], labels.texts(of_this_fit["group"]))
            zero_point[rows] = np.append(of_this_fit["zero_point"], np.nan)[index]  # -1 is NaN
        return zero_point

    def _is_a_frame(self, table: RawTable, mapping: ColumnMapping) -> bool:
        """Whether the fit recorded its frames, and no column or constant names this one."""
        if "exposure" in mapping:
            source = mapping.roles["exposure"]
            return self._frames is not None and isinstance(source, dict) and "header" in source
        return self._frames is not None and not lookup.column_name(table, "exposure")

    def _exposure_by_rows(self, table: RawTable, mapping: ColumnMapping) -> str:
        """Return the name of the fit's exposure that has the table's rows, or "" if none has."""
        assert self._frames is not None
        digests = exposures.row_digests(table, self._as_fitted(table, mapping))
        found = exposures.exposures_holding(self._frames, digests)
        if len(found) > 1:  # the fit had copies of it
            found = [name for name in found if name in _names_of_file(table)]
        if len(found) == 1:
            self.notes.append(f"the table has the rows of the fit's exposure {found[0]}")
            return found[0]
        if "exposure" in mapping:  # it may be of a detector that was not fitted
            value = exposures.first_label(table, mapping, "exposure")
            own = exposures.header_id(header.observation(table), value).encode()
            found = labels.texts(np.unique(self._frames["exposure"][self._frames["header"] == own]))
            if len(found) == 1:
                self.warnings.append(
                    f"the table is taken to be the fit's exposure {found[0]} by its header alone, "
                    "since the fit did not have its rows"
                )
                return found[0]
        self.notes.append(
            "the table has the rows of none of the fit's exposures; if it is one of them, name it "
            "with --set 'table.columns.exposure={value: NAME}'"
        )
        return ""

    def _as_fitted(self, table: RawTable, mapping: ColumnMapping) -> ColumnMapping:
        """Take the fit's measurement where the table has it, even if another is calibrated."""
        kind = measurement(self._fitted_roles)
        name = self._fitted_roles.get(kind)
        if not (kind and isinstance(name, str) and lookup.column_name(table, name)):
            return mapping
        roles = {role: mapping.roles[role] for role in ("x", "y")}
        return replace(mapping, roles=roles | {kind: lookup.column_name(table, name)})

    def _exposure_by_name(self, table: RawTable) -> str:
        """Return the name under which the file was one exposure of the fit, or "" if it was not.

        This serves the results that record no frames. The name is the first or last part of a
        group's name.
        """
        joint = labels.JOINT
        file_name = Path(table.origin.file).name
        known = [text for text in labels.texts(self._fitted["group"]) if file_name in text]
        for name in _names_of_file(table):
            first, last = name + joint, joint + name
            if any(text == name or text.startswith(first) or text.endswith(last) for text in known):
                self.warnings.append(
                    f"the table is taken to be the fit's exposure {name} by its name alone, which "
                    "another night's file may share; fit again to know the frames by their rows"
                )
                return name
        return ""


def _names_of_file(table: RawTable) -> list[str]:
    """List the ends of the file's path, from the longest."""
    path = Path(table.origin.file)
    parts = path.absolute().parts
    return [str(Path(*parts[n:])) for n in range(len(parts))] + [str(path)]
