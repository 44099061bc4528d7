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
    """Return the same named columns, with only the rows that `index` selects."""
    return {name: values[index] for name, values in rows.items()}


def stacked_rows(parts: Sequence[Rows]) -> Rows:
    """Return one set of named columns that has the rows of all the parts, one after another."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def records(columns: Mapping[str, Any]) -> Array:
    """Return a structured array with one field for each of the named columns, shape [rows].

    Scalars are repeated in every row, and text is stored as UTF-8 bytes.
    """
    arrays = {name: encoded(np.asarray(values)) for name, values in columns.items()}
    (length,) = np.broadcast_shapes(*(array.shape for array in arrays.values())) or (1,)
    table = np.empty(length, [(name, array.dtype) for name, array in arrays.items()])
    for name, array in arrays.items():
        table[name] = array
    return table


def encoded(values: Array) -> Array:
    """Return an array of text as UTF-8 bytes, as HDF5 holds it, and any other array unchanged."""
    return np.char.encode(values, "utf-8") if values.dtype.kind == "U" else values


def decoded(values: Array) -> Array:
    """Return an array of UTF-8 bytes as text, and any other array unchanged."""
    return np.char.decode(values, "utf-8", "replace") if values.dtype.kind == "S" else values


def from_rows(rows: Sequence[Row]) -> Array:
    """Return a structured array with one record for each dict. A missing number becomes NaN."""
    names = dict.fromkeys(name for row in rows for name in row)
    return records({name: [row.get(name, np.nan) for row in rows] for name in names})


def to_rows(table: Array) -> list[Row]:
    """Return a structured array as a list with one dict of plain Python values for each row."""
    columns = {name: decoded(table[name]).tolist() for name in table.dtype.names or ()}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
