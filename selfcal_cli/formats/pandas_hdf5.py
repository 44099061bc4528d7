"""The tables that pandas keeps in HDF5, whose columns are described by pickled attributes."""

import io
import pickle
import re
from collections.abc import Mapping
from pathlib import PurePosixPath
from typing import Any, NoReturn

import h5py
import numpy as np

from selfcal_cli.errors import InputError
from selfcal_cli.model.arrays import Array

TABLE = "table"  # the dataset of records, in the group that pandas' key names
# The attributes that describe a data frame, and say nothing about the observations.
OWN = re.compile(
    r"CLASS|TITLE|VERSION|NROWS|FIELD_.*|.*_(kind|dtype|meta|cols|type|version)|.*nan_rep"
    r"|data_columns|non_index_axes|encoding|errors|info|levels|metadata"
)


class _PlainUnpickler(pickle.Unpickler):
    """It builds lists, text and numbers, and never runs code that a file names."""

    def find_class(self, module: str, name: str) -> NoReturn:
        raise pickle.UnpicklingError(f"it holds a Python object, {module}.{name}")


class _Unread:
    """It stands in for a Python object in a pickle, and ignores all that it is given."""

    def __init__(self, *arguments: Any) -> None: ...

    def __setstate__(self, state: Any) -> None: ...

    def __call__(self, *arguments: Any) -> "_Unread":
        return self


class _SkippingUnpickler(pickle.Unpickler):
    """It runs no code either, but reads on past an object such as a time zone or a frequency."""

    def find_class(self, module: str, name: str) -> type[_Unread]:
        return _Unread


def key_of(node: Any) -> Any:
    """Return the group of the data frame that a node is or lies in, or None.

    That is the outermost, since the categories of a column are a frame within it.
    """
    path = PurePosixPath(node.name)
    groups = (node.file[str(each)] for each in [*reversed(path.parents), path])
    return next((group for group in groups if "pandas_type" in group.attrs), None)


def is_table(node: Any) -> bool:
    return "values_cols" in node.parent.attrs and node == node.parent.get(TABLE)


def refuse_fixed(node: Any, name: str) -> None:
    if key_of(node) is not None and not is_table(node):
        raise InputError(
            f"{name}: is in pandas' fixed format, which is not read; save it with "
            'to_hdf(..., format="table"), or with to_parquet'
        )


def columns_of(node: Any, records: Array) -> dict[str, Array]:
    """Take the records apart. Columns of one type may share a field, as a block."""
    columns: dict[str, Array] = {}
    for field in _unpickled(node.parent, "values_cols"):
        block = _decoded(node, field, records[field])
        names = _unpickled(node, f"{field}_kind")
        columns |= dict(zip(map(str, names), block.reshape(len(block), -1).T, strict=True))
    order = [str(name) for name in _unpickled(node.parent, "non_index_axes")[0][1]]
    columns = {name: columns[name] for name in order}
    if (index := _index_name(node)) and index not in columns:
        return {index: _index_values(node, records["index"])} | columns
    return columns


def zoned_columns(node: Any) -> tuple[str, ...]:
    """Name the columns whose dates have a time zone. They are stored in UTC."""
    if not is_table(node):
        return ()
    names = [_index_name(node)] if _info(node, "index").get("tz") else []
    for field in _unpickled(node.parent, "values_cols"):
        if _info(node, field).get("tz"):
            names += _unpickled(node, f"{field}_kind")
    return tuple(map(str, names))


def _info(node: Any, field: str) -> dict[str, Any]:
    """Return what pandas notes of a field: its time zone, and the name of an index."""
    try:
        return dict(_SkippingUnpickler(io.BytesIO(node.parent.attrs["info"])).load()[field])
    except (pickle.UnpicklingError, KeyError, AttributeError, TypeError):
        return {}


def _index_name(node: Any) -> str | None:
    """An index without a name is kept as `index`, unless it only stands in for several."""
    if node.parent.attrs["table_type"] == b"appendable_multiframe":
        return None
    name = _info(node, "index").get("index_name")
    return str(name) if name and not isinstance(name, _Unread) else "index"


def _index_values(node: Any, values: Array) -> Any:
    kind = node.attrs.get("index_kind", b"").decode()
    return values if kind == "string" else _decoded(node, "index", values, kind)


def _decoded(node: Any, field: str, values: Array, dtype: str = "") -> Any:
    dtype = dtype or node.attrs.get(f"{field}_dtype", b"").decode()
    if (categories := node.parent.get(f"meta/{field}/meta/{TABLE}")) is not None:
        labels = _decoded(categories, "values", categories["values"])
        return np.ma.array(labels[values], mask=values < 0)
    if dtype == "bool":
        return values.astype(bool)
    if time := re.match(r"(datetime64|timedelta64)(?:\[(\w+))?", dtype):
        return values.astype(f"{time[1]}[{time[2] or 'ns'}]")
    if values.dtype.kind == "S":
        return np.ma.array(values, mask=values == _blank(node, field))
    return values


def _blank(node: Any, field: str) -> bytes:
    """Return the text that stands for a missing one."""
    for attributes, key in ((node.attrs, f"{field}_nan_rep"), (node.parent.attrs, "nan_rep")):
        if isinstance(text := attributes.get(key), bytes) and text != _pickled(None):
            return bytes(text)
    return b"nan"


def new_field(node: Any) -> str:
    """Name the block of the new columns."""
    names = (f"values_block_{number}" for number in range(len(node.dtype.names) + 1))
    return next(name for name in names if name not in node.dtype.names)


def describe_block(source: Any, target: Any, added: Mapping[str, Any]) -> None:
    """Tell pandas and PyTables of the block that the `target` dataset has beyond its `source`."""
    field, number, names = new_field(source), len(source.dtype.names), list(added)
    for key, text in ((f"FIELD_{number}_NAME", field), (f"{field}_dtype", "float64")):
        target.attrs.create(key, text.encode(), dtype=h5py.string_dtype("utf-8", len(text)))
    target.attrs[f"FIELD_{number}_FILL"] = 0.0
    target.attrs[f"{field}_kind"] = _pickled(names)
    target.attrs[f"{field}_meta"] = _pickled(None)
    ((axis, old_names),) = _unpickled(source.parent, "non_index_axes")
    group = target.parent
    group.attrs["non_index_axes"] = _pickled([(axis, old_names + names)])
    group.attrs["values_cols"] = _pickled([*_unpickled(source.parent, "values_cols"), field])


def _unpickled(node: Any, key: str) -> Any:
    return _PlainUnpickler(io.BytesIO(node.attrs[key])).load()


def _pickled(value: Any) -> Any:
    return np.bytes_(pickle.dumps(value, protocol=0))
