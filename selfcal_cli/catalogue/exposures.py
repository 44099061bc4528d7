"""Naming the exposures that no column names: a file, a header or a wide table's layout does.

A header's id is not always an identity: Euclid's EXPNUM starts again in each observation. Nor is a
label, which several wide tables may share. So each table first has exposures of its own, and they
get their names when all have been read.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from selfcal_cli.catalogue.digests import KEPT_DIGESTS, RowDigests, prefixed
from selfcal_cli.columns import header
from selfcal_cli.columns.mapping import ColumnMapping
from selfcal_cli.columns.options import ReadOptions
from selfcal_cli.columns.patterns import STAR
from selfcal_cli.columns.reshaping import ROW_NUMBER, table_prefix
from selfcal_cli.columns.roles import is_file_name
from selfcal_cli.formats.column import Column
from selfcal_cli.formats.column_array import ArrayColumn
from selfcal_cli.formats.table import RawTable
from selfcal_cli.model import labels
from selfcal_cli.model.arrays import Array, Ints


@dataclass(frozen=True)
class HeaderId:
    """What a table's header says of its exposure, where a keyword was guessed to name that."""

    key: str  # tells the table from all others
    file: str
    keyword: str
    value: str
    observation: str
    start: str
    detector: str

    @classmethod
    def of(cls, table: RawTable, mapping: ColumnMapping, file: str) -> "HeaderId":
        detector = table.origin.part
        if "detector" in mapping:
            detector = first_label(table, mapping, "detector")
        elif name := header.detector_keyword(table):
            detector = header.keyword_text(table, name)
        return cls(
            key=f"<{file}|{table.origin.part}>",
            file=file,
            keyword=mapping.roles["exposure"]["header"],
            value=first_label(table, mapping, "exposure"),
            observation=header.observation(table),
            start=header.start(table),
            detector=detector,
        )


@dataclass(frozen=True, eq=False)
class PieceExposures:
    """The exposures of one piece of a table: one for a file, and many for a wide table."""

    labels: Array
    digests: Array  # for each its lowest, if the fit has a use for them
    prefix: str  # tells a wide table's labels from those of the other tables, if need be
    header: HeaderId | None  # its key then stands in for the label

    @classmethod
    def of(
        cls, table: RawTable, mapping: ColumnMapping, options: ReadOptions, file: str | None
    ) -> "tuple[PieceExposures, Ints] | None":
        """Return a piece's exposures and each row's number among them; None if they are named."""
        role, given = mapping.roles.get("exposure"), options.columns.get("exposure")
        header_id = source = None
        if is_by_layout(role):
            names, exposure = exposures_in(mapping.column(table, "exposure"))
            source = mapping.roles.get("source")
        elif isinstance(role, dict) and (not given or is_file_name(given)):
            names = mapping.column(table, "exposure").rows(slice(1), table.origin).labels()[0]
            exposure = np.zeros(len(table), int)
            if "header" in role and not given:
                header_id = HeaderId.of(table, mapping, file or "")
                names = np.array([header_id.key.encode()])
        else:
            return None
        digests = np.zeros(0, np.uint64)
        if "exposure" in options.labels:
            digests = RowDigests(table, mapping, exposure, source).lowest()
        # The numbers of rows have their prefix already.
        prefix = table_prefix(table.origin, file) if role == STAR else ""
        return cls(names, digests, prefix, header_id), exposure

    def names(self, *, apart: bool) -> Array:
        return prefixed(self.prefix, self.labels) if apart and self.prefix else self.labels


def is_by_layout(role: object) -> bool:
    return role in (STAR, ROW_NUMBER)


def exposures_in(column: Column) -> tuple[Array, Ints]:
    """Return the labels that a column has, and each row's place among them."""
    is_numeric = isinstance(column, ArrayColumn) and column.holds == "numbers"
    values = pa.array(column.labels()[0]) if is_numeric else column.text()
    exposure = np.asarray(values.dictionary_encode().indices)  # far faster than sorting text
    a_row = np.zeros(exposure.max() + 1, int)
    a_row[exposure] = np.arange(len(exposure))
    return column.rows(a_row, column.origin).labels()[0], exposure


def first_label(table: RawTable, mapping: ColumnMapping, role: str) -> str:
    return labels.texts(mapping.column(table, role).rows(slice(1), table.origin).labels()[0])[0]


def header_id(observation: str, value: str) -> str:
    """Join a header's exposure id with the observation that it belongs to."""
    return f"{observation}-{value}" if observation else value


def exposure_names(guessed: Sequence[HeaderId]) -> tuple[dict[str, str], list[str]]:
    """Return the name of the exposure for each key, and a warning if the header's id fails."""
    by_id = {piece.key: piece.value for piece in guessed}
    if _tell_apart(by_id, guessed):
        return by_id, []
    by_observation = {piece.key: header_id(piece.observation, piece.value) for piece in guessed}
    by_start = {piece.key: piece.start for piece in guessed}
    if _tell_apart(by_observation, guessed):
        better, how = by_observation, "their observation too"
    elif _tell_apart(by_start, guessed):
        better, how = by_start, "the time when they started"
    else:
        better, how = _by_file(guessed), "their files"
    keyword = guessed[0].keyword
    warning = (
        f"the keyword {keyword} repeats between exposures, so these are told apart by {how}; if it "
        f"does name them, set table.columns.exposure: {{header: {keyword}}}"
    )
    return better, [warning]


def _tell_apart(names: dict[str, str], pieces: Sequence[HeaderId]) -> bool:
    """An exposure has a name, belongs to one observation, and has each detector in one file."""
    observations, files = defaultdict(set), defaultdict(set)
    for piece in pieces:
        if piece.observation:
            observations[names[piece.key]].add(piece.observation)
        files[names[piece.key], piece.detector].add(piece.file)
    is_single = all(len(found) == 1 for found in [*observations.values(), *files.values()])
    return is_single and all(names.values())


def _by_file(pieces: Sequence[HeaderId]) -> dict[str, str]:
    values = defaultdict(set)
    for piece in pieces:
        values[piece.file].add(piece.value)
    return {
        piece.key: piece.file if len(values[piece.file]) == 1 else f"{piece.file}-{piece.value}"
        for piece in pieces
    }


def digest_table(pieces: Sequence[PieceExposures], names: dict[str, str], *, apart: bool) -> Array:
    """Return each exposure's final name, its id in the header, and its digests, for a solution."""
    exposures, ids = [], []
    for piece in pieces:
        if said := piece.header:
            exposures.append(np.array([names[said.key].encode()]))
            ids.append(np.array([header_id(said.observation, said.value).encode()]))
        else:
            exposures.append(piece.names(apart=apart).astype("S"))
            ids.append(np.zeros(len(piece.labels), "S1"))
    exposure, in_header = np.concatenate(exposures), np.concatenate(ids)
    fields = [("exposure", exposure.dtype), ("header", in_header.dtype)]
    table = np.zeros(len(exposure), [*fields, ("digests", np.uint64, KEPT_DIGESTS)])
    table["exposure"], table["header"] = exposure, in_header
    table["digests"] = np.concatenate([piece.digests for piece in pieces])
    return table
