"""Parquet, with the units, masks and metadata that astropy and romancal put in it."""

import json
import re
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute, parquet, types

from selfcal_cli.formats import astropy_yaml, cells
from selfcal_cli.formats.column import Origin, distinct_names, values_and_mask
from selfcal_cli.formats.conversion import to_astropy, with_plain_columns
from selfcal_cli.formats.output import Added, Output, unit_text
from selfcal_cli.formats.request import Request
from selfcal_cli.formats.table import RawTable, piece_rows

YAML = "table_meta_yaml"  # the key of astropy's description in the file's metadata
PANDAS_ATTRS = "PANDAS_ATTRS"  # the key of a data frame's `attrs`, in JSON


def read(request: Request) -> Iterator[RawTable]:
    with parquet.ParquetFile(request.path, buffer_size=2**16, pre_buffer=False) as file:
        schema = file.schema_arrow
        header = _texts(schema.metadata)
        description = astropy_yaml.parse(header.pop(YAML).split("\n")) if YAML in header else {}
        header = _pandas_attributes(header) | header
        header.pop(PANDAS_ATTRS, None)
        header = {k: v for k, v in header.items() if not k.startswith(("table::", "pandas"))}
        units = _units(schema)
        start = 0
        for batch in file.iter_batches(piece_rows(8 * _values_in_a_row(file)), use_threads=False):
            flat = pa.Table.from_batches([batch]).flatten()
            arrays = (_array(cells.unchunked(column)) for column in flat.columns)
            columns = dict(zip(distinct_names(flat.column_names), arrays, strict=True))
            kinds = zip(columns, flat.schema.types, strict=True)
            zoned = tuple(name for name, kind in kinds if getattr(kind, "tz", None))
            _reshape_matrices(columns, description)
            table = astropy_yaml.described_table(columns, description, units)
            origin = Origin(str(request.path), start=start)
            yield RawTable.from_astropy(table, origin, header=header, zoned=zoned, original=batch)
            start += len(batch)


def _pandas_attributes(header: dict[str, str]) -> dict[str, Any]:
    """Read a data frame's `attrs`. Arrow's own writer puts them in its description of the frame."""
    try:
        if PANDAS_ATTRS in header:
            return dict(json.loads(header[PANDAS_ATTRS]))
        return dict(json.loads(header["pandas"])["attributes"])
    except (KeyError, TypeError, ValueError):
        return {}


def _values_in_a_row(file: Any) -> int:
    """Count them in the first group of rows, with each element of a list."""
    if not file.num_row_groups:
        return 1
    group = file.metadata.row_group(0)
    values = sum(group.column(index).num_values for index in range(group.num_columns))
    return int(max(values // max(group.num_rows, 1), group.num_columns))


def _units(schema: Any) -> dict[str, str]:
    found = {}
    for field in schema:
        metadata = _texts(field.metadata)
        unit = metadata.get("unit") or metadata.get("units", "")
        if unit not in ("", "None"):
            found[field.name] = unit
    return found


def _reshape_matrices(columns: dict[str, Any], description: dict[str, Any]) -> None:
    """Parquet's vectors are flat. Astropy's description gives their shape, as in float64[2,2]."""
    for entry in description.get("datatype", ()):
        name = entry["name"]
        shape = re.search(r"\[(\d+(,\d+)+)\]$", entry.get("subtype", ""))
        if shape and name in columns:
            columns[name] = columns[name].reshape(-1, *map(int, shape[1].split(",")))


def _texts(metadata: dict[bytes, bytes] | None) -> dict[str, str]:
    pairs = (metadata or {}).items()
    return {key.decode(errors="replace"): value.decode(errors="replace") for key, value in pairs}


def _array(column: Any) -> Any:
    """Nulls are masked. Left to itself, Arrow would make floats of integers, and so round ids."""
    kind = column.type
    if types.is_dictionary(kind):
        return _array(column.dictionary_decode())
    if isinstance(kind, pa.BaseExtensionType):  # such as a UUID
        return _array(column.storage)
    if types.is_decimal(kind):
        return _array(_without_decimals(column))
    if types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        return _vectors(column)
    if types.is_string(kind) or types.is_large_string(kind):
        values = cells.to_bytes(column.cast(pa.string()).fill_null(""))
    elif types.is_integer(kind) or types.is_boolean(kind):
        values = column.fill_null(pa.scalar(0).cast(kind)).to_numpy(zero_copy_only=False)
    else:
        values = column.to_numpy(zero_copy_only=False)
    if column.null_count:
        return np.ma.array(values, mask=cells.to_bools(column.is_null()))
    return values


def _without_decimals(column: Any) -> Any:
    """Turn decimals into floats, integers, or text if they are whole and too long for integers."""
    text = column.cast(pa.string())
    if column.type.scale:
        return text.cast(pa.float64())
    if cells.cast(text.fill_null("0"), np.int64) is None:
        return text
    return text.cast(pa.int64())


def _vectors(column: Any) -> Any:
    """Lists of one length become a matrix. Others stay lists, in an array of objects."""
    present = ~cells.to_bools(column.is_null())
    lengths = compute.unique(compute.list_value_length(column).drop_null()).to_pylist()
    if len(lengths) != 1 or not lengths[0]:
        if types.is_floating(column.type.value_type) or types.is_integer(column.type.value_type):
            ends = np.cumsum(compute.list_value_length(column).fill_null(0)).tolist()
            flat = _array(column.flatten())
            return np.fromiter((flat[a:b] for a, b in pairwise([0, *ends])), object, len(column))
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
    # Through Python's own stream, a full disk gives the same error as in the other formats.
    with output.path.open("wb") as stream, ExitStack() as stack:
        writer = None
        for piece, added in output.as_one_table():
            if output.same_format:
                rows = _extended(piece.original, added)
            else:
                rows = _converted(piece, added, output)
            if writer is None:
                writer = stack.enter_context(parquet.ParquetWriter(stream, rows.schema))
            writer.write_table(rows)


def _extended(batch: Any, added: Added) -> Any:
    rows = pa.Table.from_batches([batch])
    # Lists of any other size may be of one length in this piece only.
    fixed_sizes = {getattr(field.type, "list_size", None) for field in rows.schema}
    for name, column in added.items():
        field, array = _field(name, column)
        if column.ndim > 1 and array.type.list_size not in fixed_sizes:
            array = array.cast(pa.list_(pa.float64()))
        rows = rows.append_column(field.with_type(array.type), array)
    metadata = dict(rows.schema.metadata or {})
    if text := metadata.get(YAML.encode()):
        lines = astropy_yaml.with_columns(text.decode().split("\n"), added)
        metadata[YAML.encode()] = "\n".join(lines)
    return rows.replace_schema_metadata(metadata)


def _converted(piece: RawTable, added: Added, output: Output) -> Any:
    table = with_plain_columns(to_astropy(piece, added, output))
    metadata = {YAML: "\n".join(astropy_yaml.describe(table))}
    fields, arrays = [], []
    for name, column in table.columns.items():
        field, array = _field(name, column)
        fields.append(field)
        arrays.append(array)
        if column.dtype.kind == "S":  # astropy looks for this
            metadata[f"table::len::{name}"] = str(column.dtype.itemsize)
    return pa.table(arrays, schema=pa.schema(fields, metadata))


def _field(name: str, column: Any) -> tuple[Any, Any]:
    """Return a column's Arrow field, and its values."""
    values, mask = values_and_mask(column)
    flat, mask = values.ravel(), mask.ravel()
    if values.dtype.kind in "SU":
        array = cells.replaced(cells.from_array(flat), mask, None)
    elif values.dtype.kind == "O":
        array = pa.array(list(values), pa.list_(pa.float64()))
    else:
        array = pa.array(
            flat.astype(flat.dtype.newbyteorder("=")), mask=mask if mask.any() else None
        )
    if values.ndim > 1:
        array = pa.FixedSizeListArray.from_arrays(array, values[0].size)
    unit = unit_text(column)
    return pa.field(name, array.type, metadata={"unit": unit} if unit else None), array
