"""Reading users' tables as a fit read its own, and pairing each piece with its new columns."""

from collections.abc import Generator, Mapping
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

from selfcal_cli.calibration.applying.corrections import Corrections
from selfcal_cli.calibration.applying.exposures import FittedExposures
from selfcal_cli.catalogue.exposures import is_by_layout
from selfcal_cli.columns.definitions import with_definitions
from selfcal_cli.columns.for_apply import mapping_for_apply, possible_definitions
from selfcal_cli.columns.mapping import ColumnMapping
from selfcal_cli.columns.options import ReadOptions, Remarks
from selfcal_cli.columns.reshaping import reshaped, restored
from selfcal_cli.columns.roles import is_known
from selfcal_cli.errors import InputError, listing
from selfcal_cli.formats import readers
from selfcal_cli.formats.output import Added
from selfcal_cli.formats.readers import TableSource
from selfcal_cli.formats.table import RawTable
from selfcal_cli.scenario.loader import Source
from selfcal_cli.scenario.reading import scenario_of
from selfcal_cli.solution.contents import Solution

_CHANGEABLE = {"columns", "path", "define", "magnitudes"}  # the keys of `table` that --set takes


class Calibrator:
    """Calibrates one table after another, and collects in `remarks` what there is to tell.

    `changes` are the user's to the fit's `table` section, and `at` has values for the terms'
    columns that the tables lack.
    """

    def __init__(self, solution: Solution, changes: Source, at: Mapping[str, Any]) -> None:
        self.remarks, self._of_table = Remarks(), Remarks()
        self._options = _read_options(solution, changes)
        self._fitted = ColumnMapping.from_stored(solution.columns)
        self._roles = self._fitted.roles | self._options.columns
        self.id_columns = [str(solution.columns.get(r)) for r in ("source", "exposure", "detector")]
        self._corrections, self._exposures = Corrections(solution, at), None
        given = self._options.columns.get("exposure")
        if (not given or is_by_layout(given)) and "exposure" not in at:
            self._exposures = FittedExposures(solution, self._of_table, trusts_labels=bool(given))

    def read(self, source: TableSource) -> readers.Pieces:
        """Return the pieces of a table as its file has them."""
        return readers.read_pieces(source, partial(is_known, given=self._roles), self._options.path)

    def calibrated(self, source: TableSource) -> Generator[tuple[RawTable, Added], None, None]:
        """Yield each piece of a file with its new columns. Each of its tables has its mapping."""
        options, fitted = self._options, self._fitted
        with closing(self.read(source)) as pieces:
            for piece in pieces:
                long = reshaped(piece, replace(options, columns=self._roles))
                self.remarks.warnings += long.warnings
                if piece.is_first_piece:
                    define = possible_definitions(long, options.define, self.remarks)
                table = with_definitions(long, define, fitted.units)
                if piece.is_first_piece:
                    mapping = mapping_for_apply(table, options, fitted, self.remarks)
                named = (table, mapping)
                if self._exposures:
                    named = self._exposures.identified(table, mapping)
                added = restored(self._corrections.columns_for(*named), table)
                new_names = {name.lower() for name in added}
                if clash := [name for name in piece.columns if name.lower() in new_names]:
                    raise InputError(
                        f"{piece.origin.file}: already has the column(s) {listing(clash)}; rename "
                        "them, or use the original table"
                    )
                yield piece, added

    def finish(self, source: TableSource, *, is_named: bool) -> tuple[int, int]:
        """Return the number of rows in the table just done, and how many of them were calibrated.

        What was noticed in it goes to `remarks`, after the file's name if `is_named`.
        """
        counts = self._corrections.finish(str(source), self._of_table)
        prefix = f"{source}: " if is_named else ""
        self.remarks.notes += [prefix + text for text in self._of_table.notes]
        self.remarks.warnings += [prefix + text for text in self._of_table.warnings]
        self._of_table.notes, self._of_table.warnings = [], []
        return counts


def _read_options(solution: Solution, changes: Source) -> ReadOptions:
    """Return the options of the fit's `table` section, with the user's changes to it."""
    changed, fitted = changes.checked().table, scenario_of(solution).table
    if set(changes.document) - {"table"} or changed.model_fields_set - _CHANGEABLE:
        raise InputError(
            "--set: `apply` can change only table.columns and table.path, table.define and "
            "table.magnitudes"
        )
    never_guessed = {role: None for role, name in fitted.columns.model_dump().items() if not name}
    return ReadOptions(
        columns=never_guessed | changed.columns.model_dump(),
        define=fitted.define | changed.define,
        path=changed.path or fitted.path,
        magnitudes=(changed if "magnitudes" in changed.model_fields_set else fitted).magnitudes,
        per_detector=fitted.frame != "field",
    )
