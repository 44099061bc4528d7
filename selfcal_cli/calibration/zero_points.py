"""Which of a fit's zero points each row of a table gets."""

from pathlib import Path

import numpy as np

from selfcal_cli.columns.mapping import ColumnMapping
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
        self.notes: list[str] = []
        self.warnings: list[str] = []

    def of(self, table: RawTable, mapping: ColumnMapping, groups: Groups) -> Floats:
        """Return each row's fitted zero point, or NaN if it has none."""
        fitted, columns = self._fitted, []
        for name in self._columns:
            if mapping.can_find(table, name):
                columns.append(mapping.find(table, name, "fit.zero_points").labels()[0])
            else:
                exposure = self._exposure_of_file(table, fitted["group"])
                columns.append(np.full(len(table), exposure.encode()))
        group_of_row = labels.combined(columns)
        zero_point = np.full(len(table), np.nan)
        for number, rows in enumerate(groups):
            of_this_fit = fitted[fitted["realization"] == number]
            index = labels.lookup(group_of_row[rows], labels.texts(of_this_fit["group"]))
            zero_point[rows] = np.append(of_this_fit["zero_point"], np.nan)[index]  # -1 is NaN
        return zero_point

    def _exposure_of_file(self, table: RawTable, groups: Array) -> str:
        """Return the name under which the file was one exposure of the fit, or "" if it was not.

        That name is an end of the file's path, and the first or last part of a group's name.
        """
        path, joint = Path(table.origin.file), labels.JOINT
        parts = path.absolute().parts
        names = [str(Path(*parts[n:])) for n in range(len(parts))] + [str(path)]
        known = [text for text in labels.texts(groups) if path.name in text]
        for name in names:
            first, last = name + joint, joint + name
            if any(text == name or text.startswith(first) or text.endswith(last) for text in known):
                self.notes.append(
                    f"the table is taken to be the fit's exposure {name}, by its name"
                )
                return name
        return ""
