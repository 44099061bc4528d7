"""Reading each piece of a table by its column mapping, into the arrays that a fit needs."""

from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from pyarrow import compute

from selfcal_cli.catalogue.exposures import PieceExposures, exposures_in
from selfcal_cli.catalogue.keywords import keywords_of
from selfcal_cli.catalogue.partition import join_key, number_key
from selfcal_cli.catalogue.reasons import CODE
from selfcal_cli.catalogue.setups import Setups, setups_in
from selfcal_cli.columns import definitions, header, lookup, measurements
from selfcal_cli.columns.borrowing import with_borrowed
from selfcal_cli.columns.for_fit import mapping_for_fit
from selfcal_cli.columns.mapping import ColumnMapping
from selfcal_cli.columns.options import ReadOptions, Remarks
from selfcal_cli.columns.reshaping import reshaped
from selfcal_cli.columns.roles import (
    FILTER_NAMES,
    REFERENCES,
    SKY,
    is_file_name,
    is_known,
    named_like,
)
from selfcal_cli.errors import InputError
from selfcal_cli.formats import cells, readers
from selfcal_cli.formats.column import Column
from selfcal_cli.formats.table import RawTable
from selfcal_cli.model.arrays import Array, Bools, Ints, Rows
from selfcal_cli.model.jackknife_groups import NIGHT
from selfcal_cli.model.labels import combined, scrambled

LARGEST = 1e100  # beyond this, squares overflow
NIGHT_NAMES = ("night", "obs_night", "day_obs", "dayobs")  # of a column or a keyword
UNUSED_TEXT_WIDTH = 64  # so many characters are kept of a text that has no role


class MappedRows(NamedTuple):
    """One piece of a table as arrays, in the units of the fit's first table."""

    # x, y, time, counts, variance and reason. Where the table has them, also source, ra, dec, the
    # references, and under `number_key` the columns that the terms use.
    rows: Rows
    labels: Rows  # exposure, detector and the columns that the fit groups by
    unused: Rows  # the columns without a role: floats with NaN for none, or bytes
    setups: Setups  # of the usable rows
    keywords: dict[str, bytes]  # those without a role
    exposures: tuple[PieceExposures, Ints] | None = None  # if no column names them; and each row's
    file: str = ""  # its name, if the fit has several


def first_mapping(paths: Sequence[readers.TableSource], options: ReadOptions) -> ColumnMapping:
    """Map the first table that has rows. With that known, each file can be read on its own."""
    for path in paths:
        with closing(_read(path, options)) as pieces:
            for piece in pieces:
                several = len(paths) > 1 and not is_file_name(options.columns.get("source"))
                table = with_borrowed(reshaped(piece, options), options, {}, Remarks())
                return mapping_for_fit(table, options, None, Remarks(), file_is_exposure=several)
    if len(paths) == 1:
        raise readers.empty_table_error(str(paths[0]))
    raise InputError(f"all {len(paths):,} tables are empty; they need a row for each observation")


def load_file(
    path: readers.TableSource,
    file_name: str | None,
    options: ReadOptions,
    first: ColumnMapping,
    remarks: Remarks,
) -> Iterator[MappedRows]:
    """Read a file's rows, in order. Each of its tables gets a mapping of its own.

    `file_name` tells it from the other files, if there are any.
    """
    is_empty = True
    file_is_exposure = bool(file_name) and not is_file_name(options.columns.get("source"))
    for raw in _read(path, options):
        is_empty = False
        piece = with_borrowed(reshaped(raw, options, file_name), options, first.units, remarks)
        remarks.warnings += piece.warnings
        if piece.is_first_piece:
            mapping = mapping_for_fit(
                piece, options, first, remarks, file_is_exposure=file_is_exposure
            )
            if file_is_exposure and "exposure" not in mapping:
                mapping = replace(mapping, roles=mapping.roles | {"exposure": {"value": file_name}})
        if not len(piece):
            continue
        table = definitions.with_definitions(piece, options.define, mapping.units)
        exposures = PieceExposures.of(table, mapping, options, file_name)
        mapped = _mapped_rows(table, mapping, options, first)
        yield mapped._replace(exposures=exposures, file=file_name or "")
    if is_empty:
        remarks.warnings.append(f"{path}: the table is empty, and is skipped")


def _read(path: readers.TableSource, options: ReadOptions) -> readers.Pieces:
    return readers.read_pieces(path, partial(is_known, given=options.columns), options.path)


def _mapped_rows(
    table: RawTable, mapping: ColumnMapping, options: ReadOptions, first: ColumnMapping
) -> MappedRows:
    time = measurements.exposure_time(table, mapping)
    with np.errstate(all="ignore"):
        counts, variance, is_sentinel = measurements.as_counts(table, mapping, time)

    # A row needs all of these.
    rows: Rows = {role: mapping.numbers(table, role, 0.0) for role in ("x", "y")}
    rows |= {"counts": counts, "time": time}
    rows["variance"] = np.zeros(len(table)) if variance is None else variance
    if options.match_radius:
        rows |= {role: mapping.numbers(table, role) for role in SKY}
    for name, key in options.numbers.items():
        rows[number_key(name)] = mapping.find_numbers(table, name, key)
    labels, missing = _labels(table, mapping, options)
    for values in rows.values():
        missing |= ~(np.abs(values) < LARGEST)

    # It can do without these.
    if not options.match_radius and ("ra" in mapping or "ra" in first):
        rows |= {role: mapping.numbers(table, role, lenient=True) for role in SKY}
    rows |= {role: mapping.numbers(table, role) for role in REFERENCES if role in mapping}
    rows |= {join_key(n): index.astype(np.int32) for n, index in enumerate(table.joined_rows)}
    if "date" in first:
        rows["date"] = mapping.dates(table) if "date" in mapping else np.full(len(table), np.nan)
    if options.keeps_nights:
        rows |= _nights(table, rows)
    if "pixel_area" in mapping:
        rows["pixel_area"] = measurements.pixel_area(table, mapping)

    if "source" in mapping:
        rows["source"] = labels["source"] if "source" in options.labels else labels.pop("source")
    faults = {"unselected": ~definitions.selected(table, options.select, mapping.units)}
    if "flag" in mapping:
        faults["flagged"] = mapping.column(table, "flag").flags()
    faults |= {"sentinel": is_sentinel, "missing": missing, "time": time <= 0}
    if variance is not None:
        faults["variance"] = variance < LARGEST**-2
    codes = [np.uint8(CODE[name]) for name in faults]
    rows["reason"] = np.select(list(faults.values()), codes, np.uint8(0))  # the first that applies
    unused = _unused_columns(table, mapping, first) if options.keep_unused else {}
    settings = setups_in(table, mapping, options, np.flatnonzero(rows["reason"] == 0))
    keywords = keywords_of(table, mapping) if options.keep_unused else {}
    return MappedRows(rows, labels, unused, settings, keywords)


def _nights(table: RawTable, rows: Rows) -> Rows:
    """Return the column `night`, whose values differ by days between nights; none if unknown."""
    for name in NIGHT_NAMES:
        if lookup.has(table, name):
            names, index = exposures_in(lookup.find(table, name, name))
            return {NIGHT: 1e9 * scrambled(names.astype("S"))[index]}
    return {NIGHT: rows["date"]} if "date" in rows else {}


def _labels(table: RawTable, mapping: ColumnMapping, options: ReadOptions) -> tuple[Rows, Bools]:
    """Read the ids and the labels of groups, and say which rows lack one that they need."""
    labels: Rows = {}
    missing = np.zeros(len(table), bool)
    for role in ("source", "exposure", "detector"):
        if role in mapping:
            labels[role], absent = mapping.column(table, role).labels()
            if role != "exposure" or role in options.labels:
                missing |= absent
    for name, key in options.labels.items():
        if name not in labels:
            labels[name], absent = mapping.find(table, name, key).labels()
            missing |= absent
    if options.group_labels:
        labels[options.group_labels] = combined([labels[name] for name in options.by])
    return labels, missing


def _unused_columns(table: RawTable, mapping: ColumnMapping, first: ColumnMapping) -> Rows:
    """Read the columns that have no role, each as the type that it has in the first table."""
    found: Rows = {}
    for name, holds in mapping.unused.items():
        column, wanted = table.columns[name], first.unused.get(name, holds)
        with suppress(InputError):  # a column that the fit does not use must not stop it
            if wanted == "text":
                found[name] = _short_text(column)
            elif wanted == holds == "dates":
                found[name] = column.dates(lenient=True)
            elif "dates" in (wanted, holds):
                found[name] = np.full(len(table), np.nan)
            elif wanted == "numbers":
                found[name] = column.numbers(lenient=True)
    band = header.filter_name(table)
    if band and not named_like(table.columns, FILTER_NAMES):
        found["filter"] = np.full(len(table), band.encode())
    return found


def _short_text(column: Column) -> Array:
    text = cells.normalised_ids(compute.utf8_slice_codeunits(column.text(), 0, UNUSED_TEXT_WIDTH))
    return cells.to_bytes(cells.replaced(text, cells.among(text, cells.NO_ID), ""))
