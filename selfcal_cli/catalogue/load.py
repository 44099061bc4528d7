"""Users' files as pieces of bounded size, in the terms of a fit."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from selfcal_cli.catalogue.reasons import CODE
from selfcal_cli.columns import evidence, lookup
from selfcal_cli.columns import roles as columns
from selfcal_cli.columns.mapped import RATE_UNIT, Mapped
from selfcal_cli.columns.meaning import Meaning, Reading, meaning_of
from selfcal_cli.errors import InputError
from selfcal_cli.formats import cells, readers
from selfcal_cli.formats.table import RawTable
from selfcal_cli.model.arrays import Array, Floats

__all__ = ["Piece", "Reading", "pieces_of", "read_pieces", "settled"]

LARGEST = 1e100  # beyond it, squares overflow
OTHER_WIDTH = 64  # characters kept of a text that nothing asks for
_BANDS = ("filter", "band", "filtername", "bandname", "passband", "bandpass")


@dataclass(frozen=True, eq=False)
class Piece:
    """Consecutive rows of one table. Positions are in the first table's unit."""

    name: str
    mapping: columns.ColumnMap  # and under "units", those to which `apply` must convert
    measured: dict[str, Floats]  # x, y, time, counts, variance; ra, dec and references, if any
    ids: dict[str, Array]  # source, exposure and detector, where there are any
    numbers: dict[str, Floats]  # those of `Reading.numbers`
    labels: dict[str, Array]  # those of `Reading.labels`
    others: dict[str, Array]  # floats with NaN for missing, or bytes with b"" for missing
    reason: Array  # to leave each row out: a CODE
    notes: list[str]
    warnings: list[str]


def settled(paths: Sequence[Path], reading: Reading) -> Reading:
    """The reading with what the first table decides for all, so that files can be read apart."""
    for path in paths:
        with closing(_tables(path, reading)) as tables:
            for table in tables:
                return replace(reading, first=meaning_of(table, reading, by_file=len(paths) > 1))
    if len(paths) == 1:
        raise readers.empty(str(paths[0]))
    raise InputError(f"all {len(paths):,} tables are empty; they need a row for each observation")


def read_pieces(path: Path, reading: Reading, exposure: str | None = None) -> Iterator[Piece]:
    """A file's rows, in order. `exposure` names the exposure if nothing in the file does."""
    found = False
    for piece in _pieces(_tables(path, reading), reading, exposure):
        found = True
        yield piece
    if not found:
        mapping = _stored(reading.first) if reading.first else {}
        warning = f"{path}: the table is empty, and is skipped"
        yield Piece(str(path), mapping, {}, {}, {}, {}, {}, np.zeros(0, np.uint8), [], [warning])


def pieces_of(table: Any, reading: Reading) -> Iterator[Piece]:
    """The rows of a table in memory."""
    yield from _pieces(readers.from_columns(table, "the table").sliced(), reading, None)


def _tables(path: Path, reading: Reading) -> readers.Tables:
    return readers.read_tables(path, partial(columns.is_known, given=reading.columns), reading.path)


def _pieces(tables: Iterable[RawTable], reading: Reading, exposure: str | None) -> Iterator[Piece]:
    for table in tables:
        if table.start == 0:
            meaning = meaning_of(table, reading, by_file=bool(exposure))
            reading = replace(reading, first=reading.first or meaning)
        yield _piece(table, meaning, reading, exposure)


def _piece(raw: RawTable, meaning: Meaning, reading: Reading, exposure: str | None) -> Piece:
    first = reading.first or meaning
    table = lookup.defined(raw, reading.define, meaning.units)
    by_file = {"exposure": {"value": exposure}} if exposure else {}
    mapped = Mapped(table, by_file | meaning.mapping, meaning.units, reading.magnitudes)
    with np.errstate(all="ignore"):
        counts, variance, time, sentinel = mapped.counts()
    measured = {"x": mapped.numbers("x"), "y": mapped.numbers("y"), "counts": counts, "time": time}
    measured["variance"] = np.zeros(len(counts)) if variance is None else variance
    if reading.match_radius:
        measured |= {role: mapped.numbers(role) for role in columns.SKY}
    numbers = {name: mapped.named_numbers(name, key) for name, key in reading.numbers.items()}
    missing = np.zeros(len(counts), bool)
    for values in (*measured.values(), *numbers.values()):
        missing |= ~(np.abs(values) < LARGEST)
    if not reading.match_radius and "ra" in first.mapping | meaning.mapping:
        measured |= {role: mapped.numbers(role, lenient=True) for role in columns.SKY}
    measured |= {
        role: mapped.reference(role) for role in columns.REFERENCES if role in mapped.mapping
    }
    ids: dict[str, Array] = {}
    labels: dict[str, Array] = {}
    for role in ("source", "exposure", "detector"):
        if role in mapped.mapping:
            ids[role], absent = mapped.labels(role)
            if role != "exposure" or role in reading.labels:
                missing |= absent
    for name, key in reading.labels.items():
        if name in ids:
            labels[name] = ids[name]
        else:
            labels[name], absent = mapped.named_labels(name, key)
            missing |= absent
    faults = {
        "unselected": ~lookup.selected(table, reading.select, meaning.units),
        "flagged": mapped.flagged(),
        "sentinel": sentinel,
        "missing": missing,
        "time": time <= 0,
        "variance": np.zeros_like(missing) if variance is None else variance < LARGEST**-2,
    }
    reason = np.select(
        list(faults.values()), [np.uint8(CODE[name]) for name in faults], np.uint8(0)
    )
    return Piece(
        name=table.name,
        mapping=_stored(meaning),
        measured=measured,
        ids=ids,
        numbers=numbers,
        labels=labels,
        others=_others(table, meaning, first) if reading.others else {},
        reason=reason,
        notes=meaning.notes,
        warnings=[*table.warnings, *(meaning.warnings if raw.start == 0 else [])],
    )


def _stored(meaning: Meaning) -> columns.ColumnMap:
    units = {name: unit for name, unit in meaning.units.items() if unit != "pix"}
    if "reference" not in meaning.mapping:  # only calibrated magnitudes depend on it
        units.pop(RATE_UNIT, None)
    return meaning.mapping | ({"units": units} if units else {})


def _others(table: RawTable, meaning: Meaning, first: Meaning) -> dict[str, Array]:
    """The columns of one value a row that have no role, each of the first table's type."""
    found: dict[str, Array] = {}
    for name, own in meaning.holds.items():
        holds = first.holds.get(name, own)
        with suppress(InputError):
            if holds == "text":
                found[name] = _short_text(table, name)
            elif "dates" in (holds, own) and holds != own:
                found[name] = np.full(len(table), np.nan)
            elif holds == "dates":
                found[name] = table.dates(name, lenient=True)
            elif holds == "numbers":
                found[name] = table.numbers(name, lenient=True)
    band = evidence.band(table)
    if band and not any(columns.plain(name) in _BANDS for name in table.columns):
        found["filter"] = np.full(len(table), band.encode())
    return found


def _short_text(table: RawTable, name: str) -> Array:
    values, masked = table.values(name)
    if not isinstance(values, pa.Array):
        values = cells.of(values.astype("S"))
    values = cells.as_ids(pa.compute.utf8_slice_codeunits(values, 0, OTHER_WIDTH))
    return cells.as_bytes(cells.blanked(values, masked | cells.among(values, cells.NO_ID)))
