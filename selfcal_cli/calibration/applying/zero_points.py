"""Which of a fit's zero points each row of a table gets."""

import numpy as np

from selfcal_cli.columns.mapping import ColumnMapping
from selfcal_cli.formats.table import RawTable
from selfcal_cli.model import labels
from selfcal_cli.model.arrays import Array, Floats
from selfcal_cli.results.store import Result
from selfcal_cli.scenario import fitting

Groups = list[Array | slice]  # for each row of /fits, the table's rows that it is for


class FittedZeroPoints:
    def __init__(self, result: Result) -> None:
        self._fitted = result.read("zero_points")
        self._columns = fitting.names(result.value("scenario")["fit"]["zero_points"])

    def of(
        self, table: RawTable, mapping: ColumnMapping, groups: Groups, field: str = "zero_point"
    ) -> Floats:
        """Return that field of each row's fitted zero point, or NaN if it has none."""
        fitted = self._fitted
        if field not in (fitted.dtype.names or ()):
            return np.full(len(table), np.nan)
        if not all(mapping.can_find(table, name) for name in self._columns):
            return np.full(len(table), np.nan)
        columns = [mapping.find(table, n, "fit.zero_points").labels()[0] for n in self._columns]
        group_of_row = labels.combined(columns)
        found = np.full(len(table), np.nan)
        for number, rows in enumerate(groups):
            of_this_fit = fitted[fitted["realization"] == number]
            index = labels.lookup(group_of_row[rows], labels.texts(of_this_fit["group"]))
            found[rows] = np.append(of_this_fit[field], np.nan)[index]  # -1 is NaN
        return found
