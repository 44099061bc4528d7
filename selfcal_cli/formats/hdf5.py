"""HDF5. A table is a dataset of records, as of astropy and pandas, or a group of columns."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import groupby
from pathlib import PurePosixPath
from typing import Any

import h5py
import numpy as np

from selfcal_cli.errors import InputError
from selfcal_cli.formats import astropy_yaml, conversion, pandas_hdf5
from selfcal_cli.formats.column import Origin, values_and_mask
from selfcal_cli.formats.output import Added, Output, unit_text
from selfcal_cli.formats.request import Request
from selfcal_cli.formats.table import TABLE_NUMBER, RawTable, piece_rows
from selfcal_cli.model.arrays import Array, encoded
from selfcal_cli.results import store

YAML = "__table_column_meta__"  # the attribute, or the dataset's suffix, of astropy's description
NEW_TABLE = "catalogue"  # the path of a table that comes from another format

Pieces = Iterator[tuple[RawTable, Added]]


def read(request: Request) -> Iterator[RawTable]:
    with store.open_hdf5(request.path) as file:
        paths = _table_paths(file)
        key = f"{request.table_path}/{pandas_hdf5.TABLE}".lstrip("/")
        if key in paths and pandas_hdf5.is_table(file[key]):  # it is named as pandas names it
            request = replace(request, table_path=key)
        chosen = request.choose(paths)
        has_unread_parts = _has_other_datasets(file, chosen.values())
        for table_number, path in enumerate(chosen.values(), 1):
            node = file[path or "/"]
            pandas_hdf5.refuse_fixed(node, str(request.path))
            header = _attributes_around(node) | {TABLE_NUMBER: table_number}
            for start, table, records in _pieces(node, request):
                yield RawTable.from_astropy(
                    table,
                    Origin(str(request.path), path, one_of_several=len(chosen) > 1, start=start),
                    header=header,
                    has_unread_parts=has_unread_parts,
                    zoned=pandas_hdf5.zoned_columns(node),
                    original=records,
                )


def _table_paths(file: Any) -> list[str]:
    """Find the datasets of records, and the groups that have several columns."""
    is_table: dict[str, bool] = {}
    with_vectors = set()

    def visit(path: str, node: Any) -> None:
        if not isinstance(node, h5py.Dataset) or not node.ndim or path.endswith(YAML):
            return
        group = path.rpartition("/")[0]
        if (frame := pandas_hdf5.key_of(node)) is not None:  # the rest is its indexes and the like
            is_table[frame.get(pandas_hdf5.TABLE, frame).name.lstrip("/")] = True
        elif node.ndim > 1:
            with_vectors.add(group)
        elif node.dtype.names:
            is_table[path] = True
        else:
            is_table[group] = group in is_table  # it is one from its second column on

    file.visititems(visit)
    paths = [path for path, found in is_table.items() if found]
    return paths or [path for path in is_table if path in with_vectors]


def _attributes_around(node: Any) -> dict[str, Any]:
    """Collect the attributes of the groups above a table, and those of the images beside it.

    The nearest group wins, and the images must agree.
    """
    siblings = (node.parent.get(name) for name in node.parent)
    images = [_attributes(each) for each in siblings if getattr(each, "ndim", 0) > 1]
    found = {
        key: value
        for image in images
        for key, value in image.items()
        if all(np.array_equal(other.get(key, value), value) for other in images)
    }
    for group in reversed(PurePosixPath(node.name).parents or [PurePosixPath("/")]):
        found |= _attributes(node.file[str(group)])
    return found


def _has_other_datasets(file: Any, table_paths: Iterable[str]) -> bool:
    """Whether there is a dataset that belongs to none of these tables."""
    tables = set(table_paths)

    def stop_at_other(path: str, node: Any) -> bool | None:
        owners = {path.removesuffix(f".{YAML}"), path.rpartition("/")[0]}
        if (frame := pandas_hdf5.key_of(node)) is not None:
            owners.add(f"{frame.name}/{pandas_hdf5.TABLE}".lstrip("/"))
        if isinstance(node, h5py.Dataset) and not owners & tables:
            return True
        return None  # h5py goes on for as long as it gets None

    return bool(file.visititems(stop_at_other))


def _pieces(node: Any, request: Request) -> Iterator[tuple[int, Any, Array | None]]:
    """Yield the index of each piece's first row, its astropy table, and its records if any."""
    lines = _yaml(node)
    description = astropy_yaml.parse(lines) if lines else {}
    description["meta"] = dict(description.get("meta", {})) | _attributes(node)
    members = {} if isinstance(node, h5py.Dataset) else _members(node, request)
    units = {}
    for key, member in members.items():
        attributes = _attributes(member)
        units[key] = str(attributes.get("unit") or attributes.get("units") or "")
    datasets = list(members.values()) or [node]
    _check_filters(datasets, request)
    step = piece_rows(sum(d.dtype.itemsize * int(np.prod(d.shape[1:])) for d in datasets))
    for start in range(0, len(datasets[0]), step):
        rows = slice(start, start + step)
        if members:
            records = None
            columns = {key: member[rows] for key, member in members.items()}
        else:
            records = node[rows]
            columns = {key: records[key] for key in records.dtype.names}
            if pandas_hdf5.is_table(node):
                columns = pandas_hdf5.columns_of(node, records)
        yield start, astropy_yaml.described_table(columns, description, units), records


def _check_filters(datasets: Iterable[Any], request: Request) -> None:
    for dataset in datasets:
        properties = dataset.id.get_create_plist()
        for code, _, _, name in map(properties.get_filter, range(properties.get_nfilters())):
            if not h5py.h5z.filter_avail(code):
                raise InputError(
                    f"{request.path}: is compressed with {name.decode(errors='replace') or code}, "
                    "which is not read; save it with zlib, or uncompressed"
                )


def _members(group: Any, request: Request) -> dict[str, Any]:
    """Return the datasets of a group that are its columns: those of the usual length."""
    arrays = {
        key: node
        for key, node in group.items()
        if isinstance(node, h5py.Dataset) and node.ndim and not node.dtype.names
        if not key.endswith(YAML)
    }
    flat = {key: len(node) for key, node in arrays.items() if node.ndim == 1}
    known = {length for key, length in flat.items() if request.is_known(key)}
    if len(known) > 1:
        raise InputError(
            f"{request.path}: its columns differ in length; give one value a row in each"
        )
    length = known.pop() if known else Counter(flat.values()).most_common(1)[0][0]
    return {key: node for key, node in arrays.items() if len(node) == length}


def _yaml(node: Any) -> list[str]:
    lines = node.file.get(f"{node.name}.{YAML}", node.attrs.get(YAML, ()))
    return [line.decode() for line in np.asarray(lines)]


def _attributes(node: Any) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray) and value.size == 1 and not value.dtype.names:
            value = value.flat[0]  # netCDF, IDL and R store a single value as an array
        if isinstance(value, bytes):
            return value.decode(errors="replace")
        return value.item() if isinstance(value, np.generic) else value

    found = {key: plain(value) for key, value in node.attrs.items() if key != YAML}
    if pandas_hdf5.key_of(node) is not None:
        return {key: value for key, value in found.items() if not pandas_hdf5.OWN.fullmatch(key)}
    return found


def write(output: Output) -> None:
    with store.creating_hdf5(output.path) as (file, disk):
        output.pieces = _checked(output.pieces, disk.check)
        if output.same_format:
            _copy_with_columns(output, file)
        else:
            _write_converted(output, file)


def _checked(pieces: Pieces, check: Callable[[], None]) -> Pieces:
    """Stop after the piece that has filled the disk."""
    for piece in pieces:
        yield piece
        check()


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


def _extend_records(node: Any, file: Any, pieces: Pieces) -> None:
    """Write the old and the new columns together, since they share each record."""
    is_pandas = pandas_hdf5.is_table(node)
    for piece, added in pieces:
        old = {name: piece.original[name] for name in piece.original.dtype.names}
        new = added
        if is_pandas:
            new = {pandas_hdf5.new_field(node): np.column_stack(list(added.values()))}
        _append(file, node.name, _as_records(old | new, node.dtype), node.compression)
    _copy_attributes(node, file[node.name], without={YAML})
    if is_pandas:
        pandas_hdf5.describe_block(node, file[node.name], added)
    if lines := _yaml(node):
        _describe(file, node.name, astropy_yaml.with_columns(lines, added))


def _extend_group(group: Any, pieces: Pieces) -> None:
    """Write only the new columns. The old ones are copied with the rest of the file."""
    for _, added in pieces:
        for name, column in added.items():
            dataset = _append(group, name, _storable(column))
            if unit := unit_text(column):
                dataset.attrs["unit"] = unit


def _storable(column: Any) -> Array:
    values = encoded(values_and_mask(column)[0])
    return values.astype(h5py.vlen_dtype(float)) if values.dtype.kind == "O" else values


def _as_records(columns: Mapping[str, Any], kept: Any = None) -> Array:
    """Make records. The fields of the type `kept` stay as they are."""
    old = kept.names if kept else ()
    arrays = {name: each if name in old else _storable(each) for name, each in columns.items()}
    dtype = [
        (name, kept[name]) if name in old else (name, array.dtype, array.shape[1:])
        for name, array in arrays.items()
    ]
    records = np.empty(len(next(iter(arrays.values()))), dtype)
    for name, array in arrays.items():
        records[name] = array
    return records


def _copy_rest(source: Any, target: Any) -> None:
    _copy_attributes(source, target, without=set(target.attrs))
    for name in source:
        link = source.get(name, getlink=True)
        if not isinstance(link, h5py.HardLink):
            target[name] = link
        elif name not in target:
            source.copy(name, target)
        elif isinstance(source[name], h5py.Group):
            _copy_rest(source[name], target[name])


def _copy_attributes(source: Any, target: Any, without: set[str]) -> None:
    """Each keeps its type, by which PyTables tells a text from a pickle."""
    for key in source.attrs:
        if key not in without:
            target.attrs.create(key, source.attrs[key], dtype=source.attrs.get_id(key).dtype)


def _describe(file: Any, path: str, lines: list[str]) -> None:
    file[f"{path}.{YAML}"] = np.array([line.encode() for line in lines])


def _append(group: Any, name: str, rows: Array, compression: str | None = None) -> Any:
    if name not in group:
        chunk, shape = max(1, min(len(rows), 2**20 // rows[:1].nbytes)), rows.shape[1:]
        options: Mapping[str, Any] = {"chunks": (chunk, *shape), "compression": compression}
        group.create_dataset(name, (0, *shape), rows.dtype, maxshape=(None, *shape), **options)
    dataset = group[name]
    dataset.resize(len(dataset) + len(rows), axis=0)
    dataset.write_direct(np.ascontiguousarray(rows), dest_sel=np.s_[len(dataset) - len(rows) :])
    return dataset
