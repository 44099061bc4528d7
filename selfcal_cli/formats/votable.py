"""VOTable, which is read and written whole."""

import io
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.io import votable
from astropy.io.votable import exceptions, tree
from astropy.table import Table, vstack
from astropy.units import UnrecognizedUnit
from astropy.utils import minversion

from selfcal_cli.errors import InputError, brief
from selfcal_cli.files import read_bytes
from selfcal_cli.formats import astropy_private, conversion, votable_cells
from selfcal_cli.formats.column import Origin, distinct_names
from selfcal_cli.formats.output import Added, Output
from selfcal_cli.formats.request import Request
from selfcal_cli.formats.table import TABLE_NUMBER, RawTable

_TYPES_IT_LACKS = ("int8", "uint16", "uint32", "uint64", "float16")
# What a QUERY_STATUS says of an archive's answer, and the remedy.
_INCOMPLETE = {
    "OVERFLOW": ("was cut off at a limit of rows", "raise its MAXREC or TOP, or split it"),
    "ERROR": ("failed", "run it again"),
}


def read(request: Request) -> Iterator[RawTable]:
    document, retyped = _parse(read_bytes(request.path))
    elements = list(document.iter_tables())
    if not elements and (faults := _query_faults([document, *document.resources])):
        raise InputError(f"{request.path}: holds no table, since {faults[0]}")
    chosen = request.choose([element.name or "" for element in elements], range(len(elements)))
    for table_number, (index, label) in enumerate(chosen.items(), 1):
        element = elements[index]
        header: dict[str, Any] = {TABLE_NUMBER: table_number}
        holders = (document, *_resources_around(element, document), element)
        for holder in holders:
            header |= {entry.name: entry.value for entry in (*holder.infos, *holder.params)}
        rows = element.to_table(use_names_over_ids=True)
        names = distinct_names([field.name for field in element.fields])
        if names != rows.colnames:
            rows = Table(list(rows.columns.values()), names=names, meta=rows.meta, copy=False)
        table = RawTable.from_astropy(
            rows,
            Origin(str(request.path), label, one_of_several=len(chosen) > 1),
            header=header,
            has_unread_parts=len(elements) > len(chosen),
            original=index,
        )
        table = table.with_text_columns([names[field] for field in retyped.get(index, ())])
        said = tuple(f"{table}: may lack rows, since {fault}" for fault in _query_faults(holders))
        for piece in table.in_pieces():
            yield replace(piece, warnings=said) if piece.is_first_piece else piece


def _query_faults(holders: Iterable[Any]) -> list[str]:
    """Every status counts: a server writes OK before the rows, and what went wrong after them."""
    faults = []
    for info in (info for holder in holders for info in holder.infos):
        status = str(info.value).strip().upper()
        if str(info.name).upper() == "QUERY_STATUS" and status in _INCOMPLETE:
            cause, remedy = _INCOMPLETE[status]
            text = " ".join((info.content or "").split())
            detail = f": {brief(text, 120)}" if text else ""
            faults.append(f"its query {cause} (QUERY_STATUS is {status}{detail}); {remedy}")
    return list(dict.fromkeys(faults))


def _resources_around(element: Any, holder: Any) -> Iterator[Any]:
    for resource in holder.resources:
        if element in list(resource.iter_tables()):
            yield resource
            yield from _resources_around(element, resource)


def write(output: Output) -> None:
    if not output.same_format:
        _write_document(_converted(output), output)
        return
    added = defaultdict(list)
    for piece, columns in output.pieces:
        added[piece.original].append(columns)
    source = read_bytes(output.source)
    if parts := votable_cells.extended(source, added):
        with output.path.open("wb") as stream:
            stream.writelines(parts)
    else:
        document = _extended(_parse(source)[0], added)
        # XML would lose the spaces around a text, but astropy 6 cannot write a binary null.
        if b"BINARY2>" in source and minversion("astropy", "7"):
            document.set_all_tables_format("binary2")
        _write_document(document, output)


def _write_document(document: Any, output: Output) -> None:
    for field in document.iter_fields_and_params():
        _spell_unit(field)
    with output.path.open("wb") as stream:
        astropy_private.write_votable(document, stream)


@astropy_private.any_bytes_in_votable()
def _parse(source: bytes) -> tuple[Any, dict[int, set[int]]]:
    """Return the document, and for each table the fields whose cells had to be taken as text."""
    with warnings.catch_warnings(), suppress(ValueError, exceptions.W46, exceptions.W51):
        warnings.simplefilter("ignore")
        for loses_a_value in (exceptions.W46, exceptions.W51):
            warnings.simplefilter("error", loses_a_value)
        return votable.parse(io.BytesIO(source), verify="warn"), {}
    source, retyped = votable_cells.with_misfits_as_text(source)
    return votable.parse(io.BytesIO(source), verify="ignore"), dict(enumerate(retyped))


def _extended(document: Any, pieces: Mapping[int, list[Added]]) -> Any:
    """Give the tables with these indexes further fields. This serves the binary forms."""
    elements = list(document.iter_tables())
    for index, parts in pieces.items():
        element = elements[index]
        added = vstack([Table(columns) for columns in parts])
        old = element.array
        for column in added.columns.values():
            field = _new_field(document, column)
            element.fields.append(field)
            if field not in getattr(element, "all_fields", [field]):  # it may be the same list
                element.all_fields.append(field)
        element.array = old[:0]
        element.create_arrays(len(old))
        values = [old[name] for name in old.dtype.names] + list(added.columns.values())
        for name, column in zip(element.array.dtype.names, values, strict=True):
            element.array[name] = _with_masked_lists(column)
        if element.format == "fits":  # the rows were in another file
            element.format = "tabledata"
    return document


def _new_field(document: Any, column: Any) -> Any:
    if column.dtype.kind != "O":
        return tree.Field.from_table_column(document, column)
    return tree.Field(
        document, name=column.name, datatype="double", arraysize="*", unit=column.unit
    )


def _with_masked_lists(column: Any) -> Any:
    """Astropy's writer expects each new list to have a mask."""
    if not isinstance(column, Table.Column) or column.dtype.kind != "O":
        return column
    return np.fromiter((np.ma.array(row, mask=False) for row in column), object, len(column))


def _converted(output: Output) -> Any:
    pieces = (conversion.to_astropy(*piece, output) for piece in output.as_one_table())
    table = vstack(list(pieces), metadata_conflicts="silent")
    conversion.replace_dates(table, output, times_too=True)
    for name, column in list(table.columns.items()):
        if column.dtype.name in _TYPES_IT_LACKS:
            output.note_loss(f"the type of '{name}' ({column.dtype.name})")
            table[name] = column.astype(_wider_type(column))
    meta, table.meta = table.meta, {}
    for column in table.columns.values():
        column.format = None  # it would round the values
    document = votable.from_table(conversion.with_unicode(table))
    element = document.get_first_table()
    for key, value in meta.items():
        if isinstance(value, str | int | float | np.number):
            identifier = f"meta_{len(element.infos)}"
            element.infos.append(tree.Info(ID=identifier, name=str(key), value=str(value)))
        else:
            output.note_loss("nested metadata")
    return document


def _wider_type(column: Any) -> Any:
    if column.dtype.kind == "f":
        return np.float32
    return "S20" if column.max() >= 2**63 else np.int64


def _spell_unit(field: Any) -> None:
    """Astropy will not write a unit that the standard lacks, such as electron/s, unless as text."""
    if field.unit is not None:
        try:
            field.unit.to_string("vounit")
            field.unit.to_string("cds")
        except (ValueError, TypeError):
            field.unit = UnrecognizedUnit(re.sub(r" ?/ ?", "/", str(field.unit)))
