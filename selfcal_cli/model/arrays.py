"""Names for the array types, and the record tables that results are made of."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Array = NDArray[Any]
Row = dict[str, Any]
Rows = dict[str, Array]  # columns of equal length


def taken(rows: Rows, index: Array | slice) -> Rows:
    return {name: values[index] for name, values in rows.items()}


def stacked_rows(parts: Sequence[Rows]) -> Rows:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def records(columns: Mapping[str, Any]) -> Array:
    """A structured array. Scalars are broadcast, and text is stored as UTF-8 bytes."""
    arrays = {name: encoded(np.asarray(values)) for name, values in columns.items()}
    (length,) = np.broadcast_shapes(*(array.shape for array in arrays.values())) or (1,)
    table = np.empty(length, [(name, array.dtype) for name, array in arrays.items()])
    for name, array in arrays.items():
        table[name] = array
    return table


def encoded(values: Array) -> Array:
    """Text as UTF-8 bytes, which is how HDF5 tables hold it; other arrays as they are."""
    return np.char.encode(values, "utf-8") if values.dtype.kind == "U" else values


def decoded(values: Array) -> Array:
    """Bytes as text; other arrays as they are."""
    return np.char.decode(values, "utf-8", "replace") if values.dtype.kind == "S" else values


def from_rows(rows: Sequence[Row]) -> Array:
    """A structured array of the rows. A number that a row lacks is NaN."""
    names = dict.fromkeys(name for row in rows for name in row)
    return records({name: [row.get(name, np.nan) for row in rows] for name in names})


def to_rows(table: Array) -> list[Row]:
    """The rows of a structured array, as plain Python values."""
    columns = {name: decoded(table[name]).tolist() for name in table.dtype.names or ()}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
