"""Reading users' tables as a fit read its own, and pairing each piece with its new columns."""

from collections.abc import Generator, Iterable, Mapping
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from selfcal_cli.calibration.applying.corrections import Corrections
from selfcal_cli.calibration.applying.exposures import FittedExposures
from selfcal_cli.calibration.applying.remarks import TableRemarks
from selfcal_cli.calibration.applying.source_finder import SourceFinder
from selfcal_cli.catalogue import setups
from selfcal_cli.catalogue.exposures import is_by_layout
from selfcal_cli.columns import lookup
from selfcal_cli.columns.borrowing import tell_matches, with_borrowed
from selfcal_cli.columns.definitions import names_used, possible_definitions, with_definitions
from selfcal_cli.columns.for_apply import inherited_roles, mapping_for_apply
from selfcal_cli.columns.joins import joined_table
from selfcal_cli.columns.mapping import ColumnMapping
from selfcal_cli.columns.options import MapFile, ReadOptions, Remarks
from selfcal_cli.columns.reshaping import reshaped, restored
from selfcal_cli.columns.roles import SKY, Roles, is_known
from selfcal_cli.errors import InputError, listing
from selfcal_cli.formats import readers
from selfcal_cli.formats.output import Added
from selfcal_cli.formats.readers import TableSource
from selfcal_cli.formats.table import RawTable
from selfcal_cli.scenario import fitting
from selfcal_cli.scenario.loader import Source
from selfcal_cli.scenario.reading import read_options, scenario_of
from selfcal_cli.solution.contents import Solution

_CHANGEABLE = ("columns", "path", "define", "magnitudes", "maps", "join")  # of `table`, by --set


class Calibrator:
    """Calibrates one table after another, and collects what there is to tell.

    `changes` are the user's to the fit's `table` section, and `at` has values for the terms'
    columns that the tables lack.
    """

    def __init__(self, solution: Solution, changes: Source, at: Mapping[str, Any]) -> None:
        self.remarks, self._of_table = Remarks(), TableRemarks()
        self._solution, self._options = solution, _read_options(solution, changes)
        fitted = ColumnMapping.from_stored(solution.columns)
        self._fitted = replace(fitted, typical_area=solution.inputs.typical_area)
        self._roles = self._fitted.roles | self._options.columns
        self.id_columns = [str(solution.columns.get(r)) for r in ("source", "exposure", "detector")]
        self._corrections, self._exposures = Corrections(solution, at, self._of_table), None
        given = self._options.columns.get("exposure")
        if (not given or is_by_layout(given)) and "exposure" not in at:
            self._exposures = FittedExposures(solution, self._of_table, trusts_labels=bool(given))
        self._sources = SourceFinder.of(solution)
        self._needed = _needed_columns(solution, self._roles, self._options) - set(at)

    def read(self, source: TableSource) -> readers.Pieces:
        """Return the pieces of a table as its file has them."""
        return readers.read_pieces(source, partial(is_known, given=self._roles), self._options.path)

    def calibrated(self, source: TableSource) -> Generator[tuple[RawTable, Added], None, None]:
        """Yield each piece of a file with its new columns. Each of its tables has its mapping."""
        options, fitted = self._options, self._fitted
        with closing(self.read(source)) as pieces:
            for piece in pieces:
                long = self._with_borrowed(reshaped(piece, replace(options, columns=self._roles)))
                self.remarks.warnings += long.warnings
                if piece.is_first_piece:
                    define = possible_definitions(long, options.define, self.remarks)
                table = with_definitions(long, define, fitted.units)
                if piece.is_first_piece:
                    mapping = mapping_for_apply(table, options, fitted, self.remarks)
                found = setups.setups_in(table, mapping, options, np.arange(len(table)))
                for remark in setups.differences(found, self._solution.inputs.setups):
                    self._of_table.tell("warning", *remark)
                named = (table, mapping)
                if self._exposures:
                    named = self._exposures.identified(table, mapping)
                added = self._corrections.columns_for(*named)
                if self._sources and all(role in mapping for role in SKY):
                    name = "matched_source" if lookup.column_name(piece, "source") else "source"
                    added[name] = self._sources.at(
                        *(mapping.numbers(table, r, lenient=True) for r in SKY)
                    )
                added = restored(added, table)
                new_names = {name.lower() for name in added}
                if clash := [name for name in piece.columns if name.lower() in new_names]:
                    raise InputError(
                        f"{piece.origin.file}: already has the column(s) {listing(clash)}; rename "
                        "them, or use the original table"
                    )
                yield piece, added

    def _with_borrowed(self, table: RawTable) -> RawTable:
        """Return a piece with those columns of the maps and joins that it needs and lacks."""
        options = self._options
        lacking = {lookup.whole_name(n) for n in self._needed if not lookup.has(table, n)}

        def is_lacking(names: Iterable[str]) -> bool:
            return bool(lacking.intersection(map(lookup.whole_name, names)))

        joins = [
            join
            for join in options.joins
            if lacking and is_lacking(dict(join.columns) or joined_table(join).columns)
        ]
        maps = {name: file for name, file in options.maps.items() if is_lacking([name])}
        given = inherited_roles(table, self._fitted.roles, options.columns) | options.columns
        options = replace(options, columns=given, joins=tuple(joins), maps=maps)
        digests = self._solution.inputs.map_digests
        return with_borrowed(table, options, self._fitted.units, self.remarks, digests)

    def finish_table(self, source: TableSource) -> tuple[int, int]:
        """Return the number of rows in the table just done, and how many of them were
        calibrated.
        """
        counts = self._corrections.finish_table()
        self._of_table.close(str(source))
        return counts

    def finish(self) -> Remarks:
        """Return all that there is to tell. If no row of any table got a response, raise
        instead.
        """
        self._corrections.require_some_response(listing(self._of_table.names, 3))
        tell_matches(self.remarks)
        self.remarks.warnings += self._solution.unmeasured
        self.remarks.extend(self._of_table.folded())
        self.remarks.drop_repeats()
        return self.remarks


def _needed_columns(solution: Solution, roles: Roles, options: ReadOptions) -> set[str]:
    """Return the names of all the columns that calibrating a table may use."""
    section, unused = scenario_of(solution).fit, ("reference", "reference_error", "flag", "source")
    names = {name for role, name in roles.items() if isinstance(name, str) and role not in unused}
    names |= {*solution.solved_groups()[0].flat.needs, *fitting.names(section.by)}
    names |= {
        *fitting.names(section.zero_points),
        *(key for join in options.joins for key in join.key),
    }
    return names.union(*map(names_used, options.define.values()))


def changed_maps(changes: Source) -> dict[str, MapFile]:
    """Return the maps among a user's changes to the fit's scenario."""
    return read_options(changes.checked()).maps


def _read_options(solution: Solution, changes: Source) -> ReadOptions:
    """Return the options of the fit's `table` section, with the user's changes to it."""
    changed = changes.checked().table
    if set(changes.document) - {"table"} or changed.model_fields_set - set(_CHANGEABLE):
        keys = [f"table.{key}" for key in _CHANGEABLE]
        raise InputError(f"--set: `apply` can change only {', '.join(keys[:-1])} and {keys[-1]}")
    fitted, new = read_options(scenario_of(solution)), read_options(changes.checked())
    never_guessed = {role: None for role, name in fitted.columns.items() if not name}
    replaced = {"path": "path", "magnitudes": "magnitudes", "join": "joins"}
    return replace(
        fitted,
        columns=never_guessed | new.columns,
        define=fitted.define | new.define,
        maps=fitted.maps | new.maps,
        **{
            name: getattr(new, name)
            for key, name in replaced.items()
            if key in changed.model_fields_set
        },
    )
