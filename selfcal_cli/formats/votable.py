"""VOTable, which is read and written whole."""

import io
import re
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import votable
from astropy.io.votable import tree
from astropy.table import Table, vstack

from selfcal_cli.files import read_bytes
from selfcal_cli.formats import PLACE, Request, described
from selfcal_cli.formats.output import Output, with_unicode
from selfcal_cli.formats.table import RawTable


def read(request: Request) -> Iterator[RawTable]:
    document = _parse(request.path)
    elements = list(document.iter_tables())
    chosen = request.choose([element.name or "" for element in elements], range(len(elements)))
    for place, (index, label) in enumerate(chosen.items(), 1):
        element = elements[index]
        header: dict[str, Any] = {PLACE: place}
        resources = [r for r in document.resources if element in list(r.iter_tables())]
        for holder in (document, *resources, element):
            header |= {entry.name: entry.value for entry in (*holder.infos, *holder.params)}
        table = element.to_table(use_names_over_ids=True)
        about = {"header": header, "part": label, "several": len(chosen) > 1, "native": index}
        about["beside"] = len(elements) > len(chosen)
        yield from described.raw_table(table, str(request.path), **about).sliced()


def write(output: Output) -> None:
    document = _extended(output) if output.same_format else _converted(output)
    for field in document.iter_fields_and_params():
        _spell_unit(field)
    with output.path.open("wb") as stream:
        # Astropy's writer in C overruns its buffer on rows of certain lengths, and may crash.
        document.to_xml(stream, _debug_python_based_parser=True)


def _parse(path: Path) -> Any:
    return votable.parse(io.BytesIO(read_bytes(path)), verify="ignore")


def _extended(output: Output) -> Any:
    """The input's document, with further fields in the tables that were read."""
    document = _parse(output.source)
    elements = list(document.iter_tables())
    for index, pieces in groupby(output.pieces, lambda piece: piece[0].native):
        element, added = elements[index], vstack([Table(added) for _, added in pieces])
        old = element.array
        for column in with_unicode(added).columns.values():
            field = tree.Field.from_table_column(document, column)
            element.fields.append(field)
            if field not in getattr(element, "all_fields", [field]):  # it may be the same list
                element.all_fields.append(field)
        element.array = old[:0]
        element.create_arrays(len(old))
        values = [old[name] for name in old.dtype.names] + list(added.columns.values())
        for name, column in zip(element.array.dtype.names, values, strict=True):
            element.array[name] = column
        if element.format == "fits":  # the rows were in another file
            element.format = "tabledata"
    return document


def _converted(output: Output) -> Any:
    table = vstack(
        [output.typed(*piece) for piece in output.stacked()], metadata_conflicts="silent"
    )
    output.dates_as_text(table, times=True)
    for name, column in list(table.columns.items()):
        if column.dtype.name in ("int8", "uint16", "uint32", "uint64", "float16"):
            output.lose(f"the type of '{name}' ({column.dtype.name})")
            wide = "S20" if column.max() >= 2**63 else np.int64
            table[name] = column.astype(np.float32 if column.dtype.kind == "f" else wide)
    meta, table.meta = table.meta, {}
    for column in table.columns.values():
        column.format = None  # it would round the values
    document = votable.from_table(with_unicode(table))
    element = document.get_first_table()
    for key, value in meta.items():
        if isinstance(value, str | int | float | np.number):
            identifier = f"meta_{len(element.infos)}"
            element.infos.append(tree.Info(ID=identifier, name=str(key), value=str(value)))
        else:
            output.lose("nested metadata")
    return document


def _spell_unit(field: Any) -> None:
    """Astropy will not write a unit that the standard lacks, such as electron/s, unless as text."""
    from astropy.units import UnrecognizedUnit

    if field.unit is not None:
        try:
            field.unit.to_string("vounit")
            field.unit.to_string("cds")
        except (ValueError, TypeError):
            field._unit = UnrecognizedUnit(re.sub(r" ?/ ?", "/", str(field.unit)))
