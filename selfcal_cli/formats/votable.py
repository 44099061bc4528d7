"""VOTable, which is read and written whole."""

import io
import re
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import votable
from astropy.io.votable import converters, tree
from astropy.table import Table, vstack
from astropy.units import UnrecognizedUnit

from selfcal_cli.files import read_bytes
from selfcal_cli.formats import astropy_private, conversion
from selfcal_cli.formats.column import Origin, distinct_names
from selfcal_cli.formats.output import Output
from selfcal_cli.formats.request import Request
from selfcal_cli.formats.table import TABLE_NUMBER, RawTable

_TYPES_IT_LACKS = ("int8", "uint16", "uint32", "uint64", "float16")


def read(request: Request) -> Iterator[RawTable]:
    document = _parse(request.path)
    elements = list(document.iter_tables())
    chosen = request.choose([element.name or "" for element in elements], range(len(elements)))
    for table_number, (index, label) in enumerate(chosen.items(), 1):
        element = elements[index]
        header: dict[str, Any] = {TABLE_NUMBER: table_number}
        for holder in (document, *_resources_around(element, document), element):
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
        yield from table.in_pieces()


def _resources_around(element: Any, holder: Any) -> Iterator[Any]:
    for resource in holder.resources:
        if element in list(resource.iter_tables()):
            yield resource
            yield from _resources_around(element, resource)


def write(output: Output) -> None:
    document = _extended(output) if output.same_format else _converted(output)
    for field in document.iter_fields_and_params():
        _spell_unit(field)
        _keep_digits(field)
    with output.path.open("wb") as stream:
        astropy_private.write_votable(document, stream)


def _parse(path: Path) -> Any:
    return votable.parse(io.BytesIO(read_bytes(path)), verify="ignore")


def _extended(output: Output) -> Any:
    """Return the input's document, with further fields in the tables that were read."""
    document = _parse(output.source)
    elements = list(document.iter_tables())
    for index, pieces in groupby(output.pieces, lambda pair: pair[0].original):
        element = elements[index]
        added = vstack([Table(columns) for _, columns in pieces])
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


def _keep_digits(field: Any) -> None:
    """`precision` and `width` are for display, but astropy's writer would round to them."""
    precision, width = field.precision, field.width
    if precision or width:
        field.precision = field.width = None
        field.converter = converters.get_converter(field)
        field.precision, field.width = precision, width


def _spell_unit(field: Any) -> None:
    """Astropy will not write a unit that the standard lacks, such as electron/s, unless as text."""
    if field.unit is not None:
        try:
            field.unit.to_string("vounit")
            field.unit.to_string("cds")
        except (ValueError, TypeError):
            field.unit = UnrecognizedUnit(re.sub(r" ?/ ?", "/", str(field.unit)))
