"""Giving a piece of a table the columns that it borrows: those of `table.join` and `table.maps`.

They are added before the table's mapping is decided, so that they can have roles, and serve in
`table.define` and `table.select`. Finding them takes a few roles first, such as the positions.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from selfcal_cli.columns import definitions, lookup
from selfcal_cli.columns.guess import guess_roles
from selfcal_cli.columns.joins import AMBIGUOUS, joined_table
from selfcal_cli.columns.mapping import ColumnMapping
from selfcal_cli.columns.maps import Digests, Maps
from selfcal_cli.columns.options import Join, ReadOptions, Remarks
from selfcal_cli.columns.problems import mapping_error, unrecognised
from selfcal_cli.columns.roles import FILE_NAME, ROLES, SKY
from selfcal_cli.errors import InputError, listing
from selfcal_cli.formats.column_array import column_of
from selfcal_cli.formats.table import RawTable
from selfcal_cli.model import labels
from selfcal_cli.model.arrays import Ints


def with_borrowed(
    table: RawTable,
    options: ReadOptions,
    units: Mapping[str, str],
    remarks: Remarks,
    digests: Digests | None = None,
) -> RawTable:
    """Return the piece with the joins' and the maps' columns, and count its matches in
    `remarks`.
    """
    for join in options.joins:
        rows = _matching_rows(table, join, options, units)
        table = _with_columns(table, joined_table(join).taken(rows), "table.join", join.file)
        table = replace(table, joined_rows=(*table.joined_rows, rows))
        counts = [len(rows), np.count_nonzero(rows >= 0), np.count_nonzero(rows == AMBIGUOUS)]
        remarks.matches[join] = remarks.matches.get(join, 0) + np.array(counts)
    if options.maps:
        table = _with_columns(
            table, _map_columns(table, options, units, digests or {}), "table.maps"
        )
    return table


def tell_matches(remarks: Remarks) -> list[str]:
    """Put the counts of the joins' matches into words, once all the tables have been read.

    Return the warnings among them, which are of the joins that matched nothing.
    """
    unmatched = []
    for join, (rows, matched, ambiguous) in remarks.matches.items():
        text = f"table.join: {Path(join.file).name} matched {matched:,} of {rows:,} rows"
        remarks.warnings += joined_table(join).warnings
        if ambiguous:
            text += f"; {ambiguous:,} more had several matches, and so have none"
        if matched:
            remarks.notes.append(text)
        else:
            unmatched.append(f"{text}; check its {'key' if join.key else 'match_radius'}")
    remarks.warnings += unmatched
    return unmatched


def _with_columns(table: RawTable, arrays: Mapping[str, Any], key: str, file: str = "") -> RawTable:
    """Return the piece with more columns. A message on one of their values names `file` too."""
    if clash := [name for name in arrays if lookup.column_name(table, name)]:
        remedy = "choose or rename them, as in columns: {NEW_NAME: ITS_NAME}"
        raise InputError(
            f"{table.title}: already has the column(s) {listing(clash)}, which {key} would add; "
            + (remedy if key == "table.join" else "give the map another name")
        )
    origin = table.origin
    if file:
        origin = replace(origin, file=f"{Path(file).name} as joined to {origin.file}")
    columns = {name: column_of(name, data, origin) for name, data in arrays.items()}
    return replace(table, columns=table.columns | columns, borrowed=table.borrowed | set(columns))


def _with_roles(
    table: RawTable, options: ReadOptions, units: Mapping[str, str], needed: list[str], key: str
) -> tuple[RawTable, ColumnMapping]:
    """Return the piece with those definitions that it has the columns for, and the roles so far."""
    define = definitions.possible_definitions(table, options.define, Remarks())
    table = definitions.with_definitions(table, define, units)
    guess = guess_roles(table, options.columns, ROLES, per_detector=options.per_detector)
    if "exposure" in needed and guess.lacks("exposure"):
        guess.found["exposure"] = {"header": FILE_NAME}
    if lacking := [role for role in needed if role not in guess.found]:
        problems = [problem for problem in guess.problems if problem.role in lacking]
        raise mapping_error(
            table, problems or [unrecognised(r, f"{key} needs it") for r in lacking]
        )
    return table, ColumnMapping(guess.found, dict(units))


def _matching_rows(
    table: RawTable, join: Join, options: ReadOptions, units: Mapping[str, str]
) -> Ints:
    roles = [name for name in join.key or SKY if name in ROLES]
    table, mapping = _with_roles(table, options, units, roles, "table.join")
    if join.key:
        return joined_table(join).rows_with(
            [mapping.find(table, n, "table.join") for n in join.key]
        )
    return joined_table(join).rows_at(*(mapping.numbers(table, r, lenient=True) for r in SKY))


def _map_columns(
    table: RawTable, options: ReadOptions, units: Mapping[str, str], digests: Digests
) -> dict[str, Any]:
    frame = options.frame
    assert frame
    roles = ["x", "y", "detector"] if frame.per_detector else ["x", "y"]
    table, mapping = _with_roles(table, options, units, roles, "table.maps")
    names, code = np.array(frame.names), None
    if "detector" in mapping:
        distinct, code = np.unique(
            mapping.column(table, "detector").labels()[0], return_inverse=True
        )
        names = np.array(labels.texts(distinct))
    with np.errstate(invalid="ignore", over="ignore"):
        named = frame.index(names)[code] if frame.per_detector else None
        u, v, detector = frame.place(
            mapping.numbers(table, "x"), mapping.numbers(table, "y"), named
        )
    key = (detector if code is None else code) * len(frame.plane) + detector
    key[(detector < 0) | (names[0 if code is None else code] == "")] = -1
    maps, columns = Maps(options.maps, frame, digests), {}
    for name in options.maps:
        column = None
        for each in np.unique(key[key >= 0]).tolist():
            rows, (label, index) = np.flatnonzero(key == each), divmod(each, len(frame.plane))
            values = maps.values(name, index, str(names[label]), u[rows], v[rows])
            if column is None:  # integers stay so, for the bits of a mask
                column = np.ma.array(
                    np.zeros(len(table), int if values.dtype.kind in "biu" else float), mask=True
                )
            column[rows] = values
        columns[name] = np.full(len(table), np.nan) if column is None else column
    return columns
