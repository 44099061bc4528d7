"""Parquet, with the units, masks and metadata that astropy and romancal put in it."""

import re
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute, parquet, types

from selfcal_cli.errors import InputError
from selfcal_cli.formats import Request, cells, described
from selfcal_cli.formats.output import Added, Output, plain_columns
from selfcal_cli.formats.table import RawTable, piece_rows, unmasked

YAML = "table_meta_yaml"


def read(request: Request) -> Iterator[RawTable]:
    with parquet.ParquetFile(request.path, buffer_size=2**16, pre_buffer=False) as file:
        schema = file.schema_arrow
        header = _texts(schema.metadata)
        description = described.parsed(header.pop(YAML).split("\n")) if YAML in header else {}
        header = {k: v for k, v in header.items() if not k.startswith(("table::", "pandas"))}
        notes = {field.name: _texts(field.metadata) for field in schema}
        units = {name: n.get("unit") or n.get("units", "") for name, n in notes.items()}
        units = {name: unit for name, unit in units.items() if unit not in ("", "None")}
        start = 0
        for batch in file.iter_batches(piece_rows(8 * len(schema)), use_threads=False):
            flat = pa.Table.from_batches([batch]).flatten()
            if len(set(flat.column_names)) < flat.num_columns:
                raise InputError(f"{request.path}: two columns have one name; rename one")
            columns = {name: _array(cells.whole(flat[name])) for name in flat.column_names}
            for entry in description.get("datatype", ()):  # Parquet's vectors are flat
                shape = re.search(r"\[(\d+(,\d+)+)\]$", entry.get("subtype", ""))
                if shape and entry["name"] in columns:
                    columns[entry["name"]] = columns[entry["name"]].reshape(
                        -1, *map(int, shape[1].split(","))
                    )
            about = {"header": header, "start": start, "native": batch}
            table = described.restored(columns, description, units)
            yield described.raw_table(table, str(request.path), **about)
            start += len(batch)


def _texts(metadata: dict[bytes, bytes] | None) -> dict[str, str]:
    pairs = (metadata or {}).items()
    return {key.decode(errors="replace"): value.decode(errors="replace") for key, value in pairs}


def _array(column: Any) -> Any:
    """Nulls are masked. Left to itself, Arrow would make floats of integers, and so round ids."""
    kind = column.type
    if types.is_dictionary(kind):
        return _array(column.dictionary_decode())
    if types.is_decimal(kind):
        text = column.cast(pa.string())
        is_whole = kind.scale == 0 and cells.cast(text.fill_null("0"), np.int64) is not None
        return _array(
            text.cast(pa.int64() if is_whole else pa.float64()) if kind.scale or is_whole else text
        )
    if types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        return _vectors(column)
    if types.is_string(kind) or types.is_large_string(kind):
        values = cells.as_bytes(column.cast(pa.string()).fill_null(""))
    elif types.is_integer(kind) or types.is_boolean(kind):
        values = column.fill_null(pa.scalar(0).cast(kind)).to_numpy(zero_copy_only=False)
    else:
        values = column.to_numpy(zero_copy_only=False)
    return np.ma.array(values, mask=cells.bools(column.is_null())) if column.null_count else values


def _vectors(column: Any) -> Any:
    present = ~cells.bools(column.is_null())
    lengths = compute.unique(compute.list_value_length(column).drop_null()).to_pylist()
    if len(lengths) != 1 or not lengths[0]:
        rows = np.empty(len(column), object)
        for index, row in enumerate(column.to_pylist()):
            rows[index] = row or []
        return rows
    flat = _array(column.flatten())
    vectors = flat.reshape(-1, lengths[0], *flat.shape[1:])
    if present.all():
        return vectors
    padded = np.ma.array(np.zeros((len(column), *vectors.shape[1:]), vectors.dtype), mask=True)
    padded[present] = vectors
    return padded


def write(output: Output) -> None:
    with ExitStack() as stack:
        writer = None
        for table, added in output.stacked():
            same = output.same_format
            rows = _extended(table.native, added) if same else _converted(table, added, output)
            writer = writer or stack.enter_context(parquet.ParquetWriter(output.path, rows.schema))
            writer.write_table(rows)


def _extended(batch: Any, added: Added) -> Any:
    rows = pa.Table.from_batches([batch])
    for name, column in added.items():
        rows = rows.append_column(*_field(name, column))
    metadata = dict(rows.schema.metadata or {})
    if text := metadata.get(YAML.encode()):
        metadata[YAML.encode()] = "\n".join(described.extended(text.decode().split("\n"), added))
    return rows.replace_schema_metadata(metadata)


def _converted(piece: RawTable, added: Added, output: Output) -> Any:
    table = plain_columns(output.typed(piece, added))
    metadata = {YAML: "\n".join(described.description_of(table))}
    fields, arrays = [], []
    for name, column in table.columns.items():
        field, array = _field(name, column)
        fields.append(field)
        arrays.append(array)
        if column.dtype.kind == "S":  # astropy looks for this
            metadata[f"table::len::{name}"] = str(column.dtype.itemsize)
    return pa.table(arrays, schema=pa.schema(fields, metadata))


def _field(name: str, column: Any) -> tuple[Any, Any]:
    """A column's field, and its values."""
    values, mask = unmasked(column)
    flat, mask = values.ravel(), mask.ravel()
    if values.dtype.kind in "SU":
        array = cells.blanked(cells.of(flat), mask, None)
    else:
        array = pa.array(
            flat.astype(flat.dtype.newbyteorder("=")), mask=mask if mask.any() else None
        )
    if values.ndim > 1:
        array = pa.FixedSizeListArray.from_arrays(array, values[0].size)
    unit = getattr(column, "unit", None)
    return pa.field(name, array.type, metadata={"unit": str(unit)} if unit else None), array
