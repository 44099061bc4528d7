"""Which of a fit's exposures each row of a table belongs to, where no column says so.

A file is one exposure, and a wide table has one for each label. Either is known by its rows if the
fit had those, and otherwise, with a warning, by its header, its file's name or its label.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from selfcal_cli.calibration.applying.remarks import TableRemarks
from selfcal_cli.catalogue import exposures
from selfcal_cli.catalogue.digests import KeptDigests, RowDigests
from selfcal_cli.columns import header, lookup
from selfcal_cli.columns.mapping import ColumnMapping
from selfcal_cli.columns.reshaping import ROW_NUMBER, table_prefix
from selfcal_cli.columns.roles import Roles, measurement
from selfcal_cli.formats.column_text import TextColumn
from selfcal_cli.formats.table import RawTable
from selfcal_cli.model import labels
from selfcal_cli.model.arrays import Array, Ints
from selfcal_cli.scenario import fitting
from selfcal_cli.scenario.reading import scenario_of
from selfcal_cli.solution.contents import Solution

NOT_FITTED = "(not fitted)"  # in place of a header's id or a label, which the fit may have too
_FITTED_NAME = "(exposure)"  # a column that we give a wide table


class FittedExposures:
    """The exposures of a fit that have a zero point, or a copy of a term.

    With `trusts_labels`, a wide table's exposures go by their labels where their rows do not tell.
    """

    def __init__(self, solution: Solution, remarks: TableRemarks, *, trusts_labels: bool) -> None:
        self._remarks, self._trusts_labels = remarks, trusts_labels
        self._digests, self._fitted_roles = solution.exposure_digests, solution.columns
        self._kept = None if self._digests is None else KeptDigests(self._digests)
        self._fitted_names = _names_by_exposure(solution)
        self._was_guessed = "exposure" not in scenario_of(solution).table.columns.model_dump()
        self._known: dict[str, str] = {}  # the fit's name for each label of the table, so far

    def identified(self, table: RawTable, mapping: ColumnMapping) -> tuple[RawTable, ColumnMapping]:
        """Return a piece of a table and its mapping, with the fit's names for its exposures."""
        role = mapping.roles.get("exposure")
        if table.is_first_piece:
            self._known = {}
        if not (self._fitted_names and len(table)):
            return table, mapping
        if not isinstance(role, str):
            if table.is_first_piece and (name := self._name_of_file(table, mapping)):
                self._known[""] = name
            role = {"value": self._known[""]} if self._known else role
        elif exposures.is_by_layout(self._fitted_roles.get("exposure")):
            own, exposure = exposures.exposures_in(mapping.column(table, "exposure"))
            names = pa.array(self._names_of_labels(table, mapping, own, exposure), pa.string())
            role = _FITTED_NAME
            column = TextColumn(role, names.take(exposure), table.origin)
            table = replace(table, columns=table.columns | {role: column})
        if role is not None:
            mapping = replace(mapping, roles=mapping.roles | {"exposure": role})
        return table, mapping

    def _by_rows(
        self,
        table: RawTable,
        mapping: ColumnMapping,
        own: Array,
        exposure: Ints,
        prefixes: list[str],
    ) -> list[str]:
        """Return the fit's name for each of the labels `own`; a blank if it did not have the rows.

        `exposure` is each row's place among the labels, and `prefixes` what may precede them.
        """
        roles: Roles = {r: mapping.roles.get(r) for r in ("x", "y") if r in self._fitted_roles}
        # The digests are of the fit's measurement, even if another is calibrated now.
        kind = measurement(self._fitted_roles)
        name = self._fitted_roles.get(str(kind))
        if kind and isinstance(name, str) and lookup.column_name(table, name):
            roles[kind] = lookup.column_name(table, name)
        elif kind := measurement(mapping.roles):
            roles[kind] = mapping.roles[kind]
        if not (self._kept and kind and all(roles.values())):
            return [""] * len(own)
        is_wide = isinstance(mapping.roles.get("exposure"), str)
        source = self._fitted_roles.get("source") if is_wide else None
        digests = RowDigests(table, ColumnMapping(roles), exposure, source, self._kept.highest)
        return labels.texts(self._kept.names_of(digests, own, prefixes[::-1]))

    def _name_of_file(self, table: RawTable, mapping: ColumnMapping) -> str | None:
        """Return the fit's name for a table that is one exposure; None to keep the table's own."""
        role, file_names = mapping.roles.get("exposure"), _names_of_file(table)
        if self._digests is None:  # releases up to 2.0.0 kept none
            if role and role.get("header") in header.EXPOSURE_IDS and self._was_guessed:
                self._remarks.tell(
                    "warning",
                    "the table's exposure is known by its {} alone, which another "
                    "observation may share; fit again to know the exposures by their rows",
                    role["header"],
                )
            return None if role else self._by_file_name(file_names)
        one = (np.array([b""]), np.zeros(len(table), int))
        (name,) = self._by_rows(table, mapping, *one, file_names)
        if name and name not in file_names:
            self._remarks.tell("note", "the table has the rows of the fit's exposure {}", name)
        if name := name or self._by_header(table, mapping):
            return name
        self._remarks.tell(
            "note",
            "the table has the rows of none of the fit's exposures; if it is one of them, "
            "name it with --set 'table.columns.exposure={{value: NAME}}'",
        )
        return NOT_FITTED if role else None

    def _names_of_labels(
        self, table: RawTable, mapping: ColumnMapping, own: Array, exposure: Ints
    ) -> list[str]:
        """Return the fit's name for each of a wide table's labels, `own`, or NOT_FITTED."""
        role, texts = mapping.roles["exposure"], labels.texts(own)
        prefixes = _prefixes(table, role)
        by_rows = self._by_rows(table, mapping, own, exposure, prefixes)
        self._known |= {text: name for text, name in zip(texts, by_rows, strict=True) if name}
        if all(text in self._known for text in texts):
            return [self._known[text] for text in texts]
        if self._kept and exposures.is_by_layout(role) and not self._trusts_labels:
            self._remarks.tell(
                "note",
                "some or all of the table's exposures have the rows of none of the fit's; "
                "if they are the fitted ones, measured anew or for other sources, go by their "
                f"labels with --set 'table.columns.exposure=\"{role}\"'",
            )
            return [self._known.get(text, NOT_FITTED) for text in texts]
        self._remarks.tell(
            "warning",
            "exposures are taken to be the fit's by their labels ({}) alone, which "
            "another night's table may share"
            + ("" if self._kept else "; fit again to know the exposures by their rows"),
            role,
        )
        for prefix in prefixes:
            if any(labels.JOINT + prefix in labels.JOINT + name for name in self._fitted_names):
                break
        return [self._known.get(text, prefix + text) for text in texts]

    def _by_header(self, table: RawTable, mapping: ColumnMapping) -> str:
        """Return the one fitted exposure with the id in this table's header, or a blank.

        A table that the fit did not have may be another detector of a fitted exposure.
        """
        if self._digests is None or "exposure" not in mapping:
            return ""
        value = exposures.first_label(table, mapping, "exposure")
        own = exposures.header_id(header.observation(table), value).encode()
        names = labels.texts(np.unique(self._digests["exposure"][self._digests["header"] == own]))
        if len(names) != 1:
            return ""
        self._remarks.tell(
            "warning",
            "the table is taken to be the fit's exposure {} by its header alone, since "
            "the fit did not have its rows",
            names[0],
        )
        return names[0]

    def _by_file_name(self, file_names: list[str]) -> str | None:
        """Return the first of a file's possible names that an exposure of the fit has, or None."""
        known = [text for text in self._fitted_names if Path(file_names[-1]).name in text]
        for name in file_names:
            first, last = name + labels.JOINT, labels.JOINT + name
            if any(text == name or text.startswith(first) or text.endswith(last) for text in known):
                self._remarks.tell(
                    "warning",
                    "the table is taken to be the fit's exposure {} by its name alone, which "
                    "another night's file may share; fit again to know the exposures by their rows",
                    name,
                )
                return name
        return None


def _names_by_exposure(solution: Solution) -> list[str]:
    """Return the names of the zero points and of the terms' copies, if those go by the exposure."""
    names = []
    if "exposure" in fitting.names(scenario_of(solution).fit.zero_points):
        tables = (group.zero_points for group in solution.groups if group.zero_points is not None)
        names += [name for table in tables for name in labels.texts(table["group"])]
    for fitted in solution.solved_groups()[0].flat.response.terms:
        if "exposure" in fitted.term.recipe.per:
            names += fitted.term.groups
    return names


def _prefixes(table: RawTable, role: str) -> list[str]:
    """Return what a fit may have put before the labels of this wide table, from the longest."""
    origin = table.origin
    if role == ROW_NUMBER and origin.one_of_several:  # these have the table's part already
        origin = replace(origin, part="", one_of_several=False)
    return [*(table_prefix(origin, name) for name in [*_names_of_file(table), None]), ""]


def _names_of_file(table: RawTable) -> list[str]:
    """Return the ends of the path of the table's file, from the longest; and the path as given."""
    path = Path(table.origin.file)
    parts = path.absolute().parts
    return [str(Path(*parts[n:])) for n in range(len(parts))] + [str(path)]
