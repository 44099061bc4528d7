"""Which of a fit's exposures a table is or has, where no column says so."""

from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa

from selfcal_cli.catalogue import exposures, wide_frames
from selfcal_cli.catalogue.wide_lookup import KeptFrames
from selfcal_cli.columns import header, lookup
from selfcal_cli.columns.mapping import ColumnMapping
from selfcal_cli.columns.options import Remarks
from selfcal_cli.columns.reshaping import ROW_NUMBER, table_prefix
from selfcal_cli.columns.roles import measurement
from selfcal_cli.formats.column_text import TextColumn
from selfcal_cli.formats.table import RawTable
from selfcal_cli.model import labels
from selfcal_cli.model.arrays import Array, Ints
from selfcal_cli.results.store import Result
from selfcal_cli.scenario import fitting

NOT_FITTED = "(not fitted)"  # in place of a header's id, which a fitted exposure may have too
_FITTED_NAME = "(exposure)"  # a column that we give a wide table


class FittedFrames:
    """The exposures of a fit that have a zero point, or coefficients of a term.

    With `trusts_labels`, a wide table's frames go by their labels where their rows do not tell.
    """

    def __init__(self, result: Result, *, trusts_labels: bool = False) -> None:
        self._trusts_labels = trusts_labels
        self._known: dict[str, str] = {}  # the labels that a table's pieces have settled so far
        self._frames = result.read("frames") if "frames" in result else None
        self._groups = _groups_of_exposures(result)
        self._fitted_roles = result.value("columns") if result.from_table else {}
        given = result.value("scenario")["table"]["columns"]
        self._was_mapped = "exposure" in given  # and not guessed

    def recognised(
        self, table: RawTable, mapping: ColumnMapping, remarks: Remarks
    ) -> ColumnMapping:
        """Return the mapping with the name that the table's exposure has in the fit."""
        source = mapping.roles.get("exposure")
        if not self._groups or isinstance(source, str):
            return mapping
        if self._frames is not None:
            name = self._by_rows(table, mapping, remarks) or self._by_header(
                table, mapping, remarks
            )
            if not name:
                remarks.notes.append(
                    "the table has the rows of none of the fit's exposures; if it is one of them, "
                    "name it with --set 'table.columns.exposure={value: NAME}'"
                )
        elif source is None:
            name = self._by_name(table, remarks)
        else:
            if source.get("header") in header.EXPOSURE_IDS and not self._was_mapped:
                remarks.warnings.append(
                    f"the table's exposure is known by its {source['header']} alone, which another "
                    "observation may share; fit again to know the frames by their rows"
                )
            return mapping
        if name is None and source is None:
            return mapping
        return replace(mapping, roles=mapping.roles | {"exposure": {"value": name or NOT_FITTED}})

    def renamed(
        self, table: RawTable, mapping: ColumnMapping, remarks: Remarks
    ) -> tuple[RawTable, ColumnMapping]:
        """Give a piece's frames the names that they have in the fit of a wide table."""
        role = mapping.roles.get("exposure")
        was_wide = wide_frames.is_by_layout(self._fitted_roles.get("exposure"))
        if not (self._groups and was_wide and isinstance(role, str) and len(table)):
            return table, mapping
        if table.is_first_piece:
            self._known = {}
        own, frame = wide_frames.frames_in(mapping.column(table, "exposure"))
        texts = labels.texts(own)
        if self._frames is not None:
            found = self._frames_by_rows(table, mapping, own, frame)
            self._known |= {text: name for text, name in zip(texts, found, strict=False) if name}
        names = [self._known.get(text, "") for text in texts]
        if not all(names):
            others = self._frames_by_label(table, role, texts, remarks)
            names = [name or other for name, other in zip(names, others, strict=True)]
        if names == texts:
            return table, mapping
        column = TextColumn(_FITTED_NAME, pa.array(names, pa.string()).take(frame), table.origin)
        table = replace(table, columns=table.columns | {_FITTED_NAME: column})
        return table, replace(mapping, roles=mapping.roles | {"exposure": _FITTED_NAME})

    @cached_property
    def _kept(self) -> KeptFrames:
        assert self._frames is not None
        return KeptFrames(self._frames)

    def _frames_by_rows(
        self, table: RawTable, mapping: ColumnMapping, own: Array, frame: Ints
    ) -> list[str]:
        digested = self._for_digests(table, mapping)
        if digested is None:
            return []
        source = self._fitted_roles.get("source")
        digests = wide_frames.FrameDigests(table, digested, frame, source, self._kept.highest)
        prefixes = _prefixes(table, mapping.roles["exposure"])
        return labels.texts(self._kept.names_of(digests, own, prefixes[::-1]))

    def _frames_by_label(
        self, table: RawTable, role: str, texts: list[str], remarks: Remarks
    ) -> list[str]:
        """Name frames whose rows the fit is not known to have had."""
        if self._frames is not None and wide_frames.is_by_layout(role) and not self._trusts_labels:
            remarks.notes.append(
                "some or all of the table's frames have the rows of none of the fit's exposures; "
                "if they are the fitted ones, measured anew or for other sources, go by their "
                f"labels with --set 'table.columns.exposure=\"{role}\"'"
            )
            return [NOT_FITTED] * len(texts)
        remarks.warnings.append(
            f"frames are taken to be the fit's exposures by their labels ({role}) alone, which "
            "another night's table may share"
            + ("; fit again to know the frames by their rows" if self._frames is None else "")
        )
        for prefix in _prefixes(table, role):
            if any(labels.JOINT + prefix in labels.JOINT + group for group in self._groups):
                break
        return [prefix + text for text in texts]

    def _for_digests(self, table: RawTable, mapping: ColumnMapping) -> ColumnMapping | None:
        """Map what the fit digested of its rows, if the table has that."""
        mapping = self._as_fitted(table, mapping)
        if "x" not in self._fitted_roles:
            roles = {role: name for role, name in mapping.roles.items() if role not in ("x", "y")}
            mapping = replace(mapping, roles=roles)
        elif not ("x" in mapping and "y" in mapping):
            return None
        return mapping if measurement(mapping.roles) else None

    def _by_rows(self, table: RawTable, mapping: ColumnMapping, remarks: Remarks) -> str | None:
        assert self._frames is not None
        digested = self._for_digests(table, mapping)
        if digested is None:
            return None
        found = exposures.exposures_holding(self._frames, exposures.row_digests(table, digested))
        if len(found) > 1:  # the fit had copies of it
            found = [name for name in found if name in _names_of_file(table)]
        if len(found) != 1:
            return None
        if found[0] not in _names_of_file(table):
            remarks.notes.append(f"the table has the rows of the fit's exposure {found[0]}")
        return found[0]

    def _as_fitted(self, table: RawTable, mapping: ColumnMapping) -> ColumnMapping:
        """Take the fit's measurement where the table has it, even if another is calibrated."""
        kind = measurement(self._fitted_roles)
        name = self._fitted_roles.get(kind)
        if not (kind and isinstance(name, str) and lookup.column_name(table, name)):
            return mapping
        roles = {role: source for role, source in mapping.roles.items() if role in ("x", "y")}
        return replace(mapping, roles=roles | {kind: lookup.column_name(table, name)})

    def _by_header(self, table: RawTable, mapping: ColumnMapping, remarks: Remarks) -> str | None:
        """A table that the fit did not have may be another detector of a fitted exposure."""
        assert self._frames is not None
        if "exposure" not in mapping:
            return None
        value = exposures.first_label(table, mapping, "exposure")
        own = exposures.header_id(header.observation(table), value).encode()
        found = labels.texts(np.unique(self._frames["exposure"][self._frames["header"] == own]))
        if len(found) != 1:
            return None
        remarks.warnings.append(
            f"the table is taken to be the fit's exposure {found[0]} by its header alone, since "
            "the fit did not have its rows"
        )
        return found[0]

    def _by_name(self, table: RawTable, remarks: Remarks) -> str | None:
        """Results up to 2.0.0 record no frames, but a file's name is part of its group's."""
        joint, file_name = labels.JOINT, Path(table.origin.file).name
        known = [text for text in self._groups if file_name in text]
        for name in _names_of_file(table):
            first, last = name + joint, joint + name
            if any(text == name or text.startswith(first) or text.endswith(last) for text in known):
                remarks.warnings.append(
                    f"the table is taken to be the fit's exposure {name} by its name alone, which "
                    "another night's file may share; fit again to know the frames by their rows"
                )
                return name
        return None


def _groups_of_exposures(result: Result) -> list[str]:
    """List the groups of the zero points and of the terms, if they go by the exposure."""
    groups = []
    columns = fitting.names(result.value("scenario")["fit"]["zero_points"])
    if "zero_points" in result and "exposure" in columns:
        groups += labels.texts(result.read("zero_points")["group"])
    for term in result.value("terms") if result.has("terms") else ():
        if "exposure" in term["per"]:
            groups += term["groups"]
    return groups


def _prefixes(table: RawTable, role: str) -> list[str]:
    """List what a fit may have put before the labels of this table's frames, from the longest."""
    origin = table.origin
    if role == ROW_NUMBER and origin.one_of_several:  # these have the table's part already
        origin = replace(origin, part="", one_of_several=False)
    return [*(table_prefix(origin, name) for name in [*_names_of_file(table), None]), ""]


def _names_of_file(table: RawTable) -> list[str]:
    """List the ends of the file's path, from the longest."""
    path = Path(table.origin.file)
    parts = path.absolute().parts
    return [str(Path(*parts[n:])) for n in range(len(parts))] + [str(path)]
