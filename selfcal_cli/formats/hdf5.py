"""HDF5. A table is a dataset of records, as astropy writes it, or a group of columns."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby
from typing import Any

import h5py
import numpy as np

from selfcal_cli.errors import InputError
from selfcal_cli.formats import astropy_yaml, conversion
from selfcal_cli.formats.column import Origin, values_and_mask
from selfcal_cli.formats.output import Added, Output, unit_text
from selfcal_cli.formats.request import Request
from selfcal_cli.formats.table import TABLE_NUMBER, RawTable, piece_rows
from selfcal_cli.model.arrays import Array, encoded
from selfcal_cli.results import store

YAML = "__table_column_meta__"  # the attribute, or the dataset's suffix, of astropy's description
NEW_TABLE = "catalogue"  # the path of a table that comes from another format


def read(request: Request) -> Iterator[RawTable]:
    with store.open_hdf5(request.path) as file:
        chosen = request.choose(_table_paths(file))
        has_unread_parts = _has_other_datasets(file, chosen.values())
        for table_number, path in enumerate(chosen.values(), 1):
            node = file[path or "/"]
            header = _attributes(file) | _attributes(node.parent) | {TABLE_NUMBER: table_number}
            for start, table, records in _pieces(node, str(request.path)):
                yield RawTable.from_astropy(
                    table,
                    Origin(str(request.path), path, one_of_several=len(chosen) > 1, start=start),
                    header=header,
                    has_unread_parts=has_unread_parts,
                    original=records,
                )


def _table_paths(file: Any) -> list[str]:
    """Find the datasets of records, and the groups that have several columns."""
    is_table: dict[str, bool] = {}

    def visit(path: str, node: Any) -> None:
        if not isinstance(node, h5py.Dataset) or node.ndim != 1 or path.endswith(YAML):
            return
        if node.dtype.names:
            is_table[path] = True
        else:
            group = path.rpartition("/")[0]
            is_table[group] = group in is_table  # it is one from its second column on

    file.visititems(visit)
    return [path for path, found in is_table.items() if found]


def _has_other_datasets(file: Any, table_paths: Iterable[str]) -> bool:
    """Whether there is a dataset that belongs to none of these tables."""
    tables = set(table_paths)

    def stop_at_other(path: str, node: Any) -> bool | None:
        owners = {path.removesuffix(f".{YAML}"), path.rpartition("/")[0]}
        if isinstance(node, h5py.Dataset) and not owners & tables:
            return True
        return None  # h5py goes on for as long as it gets None

    return bool(file.visititems(stop_at_other))


def _pieces(node: Any, name: str) -> Iterator[tuple[int, Any, Array | None]]:
    """Yield the index of each piece's first row, its astropy table, and its records if any."""
    lines = _yaml(node)
    description = astropy_yaml.parse(lines) if lines else {}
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
        if members:
            records = None
            columns = {key: member[rows] for key, member in members.items()}
        else:
            records = node[rows]
            columns = {key: records[key] for key in records.dtype.names}
        yield start, astropy_yaml.described_table(columns, description, units), records


def _members(group: Any, name: str) -> dict[str, Any]:
    """Return the datasets of a group that are its columns."""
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
            _copy_with_columns(output, file)
        else:
            _write_converted(output, file)


def _copy_with_columns(output: Output, file: Any) -> None:
    with store.open_hdf5(output.source) as source:
        for path, pieces in groupby(output.pieces, lambda pair: pair[0].origin.part):
            node = source[path or "/"]
            if isinstance(node, h5py.Dataset):
                _extend_records(node, file, pieces)
            else:
                _extend_group(file.require_group(node.name), pieces)
        _copy_rest(source, file)


def _write_converted(output: Output, file: Any) -> None:
    for piece, added in output.as_one_table():
        table = conversion.to_astropy(piece, added, output)
        conversion.replace_dates(table, output)
        masked = [name for name in piece.columns if output.storage_needs[name].masked]
        table = conversion.with_plain_columns(table, separate_masks=masked)
        if NEW_TABLE not in file:
            _describe(file, NEW_TABLE, astropy_yaml.describe(table))
        _append(file, NEW_TABLE, _as_records(table.columns))


def _extend_records(node: Any, file: Any, pieces: Iterator[tuple[RawTable, Added]]) -> None:
    """Write the old and the new columns together, since they share each record."""
    for piece, added in pieces:
        old = {name: piece.original[name] for name in piece.original.dtype.names}
        _append(file, node.name, _as_records(old | added), node.compression)
    file[node.name].attrs.update({k: v for k, v in node.attrs.items() if k != YAML})
    if lines := _yaml(node):
        _describe(file, node.name, astropy_yaml.with_columns(lines, added))


def _extend_group(group: Any, pieces: Iterator[tuple[RawTable, Added]]) -> None:
    """Write only the new columns. The old ones are copied with the rest of the file."""
    for _, added in pieces:
        for name, column in added.items():
            dataset = _append(group, name, encoded(values_and_mask(column)[0]))
            if unit := unit_text(column):
                dataset.attrs["unit"] = unit


def _as_records(columns: Mapping[str, Any]) -> Array:
    arrays = {name: encoded(values_and_mask(column)[0]) for name, column in columns.items()}
    dtype = [(name, array.dtype, array.shape[1:]) for name, array in arrays.items()]
    records = np.empty(len(next(iter(arrays.values()))), dtype)
    for name, array in arrays.items():
        records[name] = array
    return records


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
