"""HDF5. A table is a dataset of records, as astropy writes it, or a group of columns."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby
from typing import Any

import h5py
import numpy as np

from selfcal_cli.errors import InputError
from selfcal_cli.formats import PLACE, Request, described
from selfcal_cli.formats.output import Added, Output, as_records, plain_columns
from selfcal_cli.formats.table import RawTable, piece_rows
from selfcal_cli.model.arrays import Array
from selfcal_cli.results import store

YAML = "__table_column_meta__"
PATH = "catalogue"  # of a table that comes from another format


def read(request: Request) -> Iterator[RawTable]:
    with store.open_hdf5(request.path) as file:
        names = _tables(file)
        chosen = request.choose(names)
        beside = _has_more(file, chosen.values())
        for place, name in enumerate(chosen.values(), 1):
            node = file[name or "/"]
            header = _attributes(file) | _attributes(node.parent) | {PLACE: place}
            about = {"header": header, "part": name, "several": len(chosen) > 1, "beside": beside}
            yield from _pieces(node, str(request.path), about)


def _tables(file: Any) -> list[str]:
    found: dict[str, int] = {}  # with the number of columns; 2 stands for any records

    def visit(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.ndim == 1 and not name.endswith(YAML):
            table = name if node.dtype.names else name.rpartition("/")[0]
            found[table] = found.get(table, 0) + (2 if node.dtype.names else 1)

    file.visititems(visit)
    return [name for name, columns in found.items() if columns > 1]


def _has_more(file: Any, tables: Iterable[str]) -> bool:
    """Whether there is a dataset that belongs to none of these tables."""
    own = set(tables)

    def other(name: str, node: Any) -> bool | None:
        places = {name.removesuffix(f".{YAML}"), name.rpartition("/")[0]}
        return (isinstance(node, h5py.Dataset) and not places & own) or None

    return bool(file.visititems(other))


def _pieces(node: Any, name: str, about: dict[str, Any]) -> Iterator[RawTable]:
    lines = _yaml(node)
    description = described.parsed(lines) if lines else {}
    description["meta"] = dict(description.get("meta", {})) | _attributes(node)
    members = {} if isinstance(node, h5py.Dataset) else _members(node, name)
    units = {}
    for key, member in members.items():
        attributes = _attributes(member)
        units[key] = str(attributes.get("unit") or attributes.get("units") or "")
    datasets = list(members.values()) or [node]
    step = piece_rows(sum(d.dtype.itemsize * int(np.prod(d.shape[1:])) for d in datasets))
    for start in range(0, len(datasets[0]), step):
        rows = slice(start, start + step)
        records = None if members else node[rows]
        if records is None:
            columns = {key: member[rows] for key, member in members.items()}
        else:
            columns = {key: records[key] for key in records.dtype.names}
        table = described.restored(columns, description, units)
        yield described.raw_table(table, name, start=start, native=records, **about)


def _members(group: Any, name: str) -> dict[str, Any]:
    """The columns of a group."""
    arrays = {
        key: node
        for key, node in group.items()
        if isinstance(node, h5py.Dataset) and node.ndim and not node.dtype.names
        if not key.endswith(YAML)
    }
    lengths = {len(node) for node in arrays.values() if node.ndim == 1}
    if len(lengths) > 1:
        raise InputError(f"{name}: its columns differ in length; give one value a row in each")
    return {key: node for key, node in arrays.items() if len(node) in lengths}


def _yaml(node: Any) -> list[str]:
    lines = node.file.get(f"{node.name}.{YAML}", node.attrs.get(YAML, ()))
    return [line.decode() for line in np.asarray(lines)]


def _attributes(node: Any) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, bytes):
            return value.decode(errors="replace")
        return value.item() if isinstance(value, np.generic) else value

    return {key: plain(value) for key, value in node.attrs.items() if key != YAML}


def write(output: Output) -> None:
    # The file is renamed into place when complete, so it needs no lock.
    with h5py.File(output.path, "w", locking=False) as file:
        if output.same_format:
            with store.open_hdf5(output.source) as source:
                for name, pieces in groupby(output.pieces, lambda piece: piece[0].part):
                    _extend(source[name or "/"], file, pieces)
                _copy_rest(source, file)
            return
        for piece, added in output.stacked():
            table = output.typed(piece, added)
            output.dates_as_text(table)
            masks = [name for name in piece.columns if output.layouts[name].masked]
            table = plain_columns(table, masks)
            if PATH not in file:
                _describe(file, PATH, described.description_of(table))
            _append(file, PATH, as_records(table.columns))


def _extend(node: Any, file: Any, pieces: Iterator[tuple[RawTable, Added]]) -> None:
    """Write a table's new columns, and if it is made of records, the old ones with them."""
    for table, added in pieces:
        if table.native is not None:
            old = {name: table.native[name] for name in table.native.dtype.names}
            _append(file, node.name, as_records(old | added), node.compression)
            continue
        for name, column in added.items():
            dataset = _append(file.require_group(node.name), name, as_records({name: column})[name])
            if getattr(column, "unit", None):
                dataset.attrs["unit"] = str(column.unit)
    if isinstance(node, h5py.Dataset):
        file[node.name].attrs.update({k: v for k, v in node.attrs.items() if k != YAML})
        if lines := _yaml(node):
            _describe(file, node.name, described.extended(lines, added))


def _copy_rest(source: Any, target: Any) -> None:
    target.attrs.update(source.attrs)
    for name in source:
        link = source.get(name, getlink=True)
        if not isinstance(link, h5py.HardLink):
            target[name] = link
        elif name not in target:
            source.copy(name, target)
        elif isinstance(source[name], h5py.Group):
            _copy_rest(source[name], target[name])


def _describe(file: Any, path: str, lines: list[str]) -> None:
    file[f"{path}.{YAML}"] = np.array([line.encode() for line in lines])


def _append(group: Any, name: str, rows: Array, compression: str | None = None) -> Any:
    if name not in group:
        chunk = max(1, min(len(rows), 2**20 // rows.dtype.itemsize))
        options: Mapping[str, Any] = {"chunks": (chunk,), "compression": compression}
        group.create_dataset(name, (0,), rows.dtype, maxshape=(None,), **options)
    dataset = group[name]
    dataset.resize(len(dataset) + len(rows), axis=0)
    dataset[-len(rows) :] = rows
    return dataset
