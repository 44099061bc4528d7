"""A table on its way to a file, and what a change of format does to its columns."""

import json
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from selfcal_cli.errors import InputError
from selfcal_cli.formats import PLACE, cells, units
from selfcal_cli.formats.described import SERIALIZED
from selfcal_cli.formats.table import RawTable, unmasked
from selfcal_cli.model.arrays import Array, decoded, encoded

Added = dict[str, Any]  # new columns, of the same names and types for every piece

NUMBER_WIDTH = 32  # bytes that spell any number
# Not 007, 2024_01, 12E3 or an integer that a float would round: those may be names.
_PLAIN_NUMBER = (
    r"[-+]?(0|[1-9]\d{0,14}|(\d+[.,]\d*|[.,]\d+)(e[-+]?\d+)?|\de[-+]?\d+|\d+e[-+]\d+|nan|inf)|"
)


@dataclass
class Layout:
    """What one column needs in all its pieces, which a binary format must know before the first."""

    types: list[Any]  # that lose nothing, the best first; none if it is text
    width: int = 1  # as text, in bytes
    masked: bool = False
    has_lowest: bool = False  # whether an integer type's lowest value is in use
    typed: bool = False  # by its file, and not by us


@dataclass
class Output:
    """What a format's `write` is given."""

    path: Path  # a temporary one
    name: Path  # the final one
    kind: str
    delimiter: str | None  # of text; None for the input's own
    source: Path
    source_kind: str
    first: RawTable
    pieces: Iterator[tuple[RawTable, Added]]
    read_again: Callable[[], Iterable[RawTable]]
    ids: list[str]  # columns that must never become floats
    losses: dict[str, None] = field(default_factory=dict)  # in order

    @property
    def same_format(self) -> bool:
        return self.kind == self.source_kind

    def lose(self, what: str) -> None:
        self.losses[what] = None

    def lose_metadata(self) -> None:
        if self.metadata or SERIALIZED in self.first.meta:
            self.lose("the metadata")

    @cached_property
    def metadata(self) -> dict[str, Any]:
        """The first table's, with the keywords from around it."""
        found = self.first.header | self.first.meta
        above = getattr(self.first.native, "above", [])
        if comments := [line.strip().lstrip("# ") for line in above if line.strip("# \t,;")]:
            found["comments"] = comments
        return {key: value for key, value in found.items() if key not in (SERIALIZED, PLACE)}

    def stacked(self) -> Iterator[tuple[RawTable, Added]]:
        """The pieces, for a format that holds one table."""
        for table, added in self.pieces:
            if table.several:
                self.lose("several tables (they are joined, with the first one's header)")
            alike = list(table.columns) == list(self.first.columns)
            if not alike or any(table.unit(n) != self.first.unit(n) for n in table.columns):
                raise InputError(
                    f"{self.name}: cannot hold the tables of {self.source}, whose columns or "
                    "units differ; write them in their own format, or choose one with table.path"
                )
            yield table, added

    @cached_property
    def layouts(self) -> dict[str, Layout]:
        """This takes a pass over the input."""
        found: dict[str, Layout] = {}
        for table in self.read_again():
            for name in table.columns:
                own = _layout(table, name, is_id=name in self.ids)
                found[name] = _merged(found.get(name, own), own)
        return found

    def typed(self, table: RawTable, added: Added) -> Any:
        """A piece as an astropy table whose types suit every piece. Text is bytes."""
        from astropy.table import Column, MaskedColumn, Table

        columns = {}
        for name, column in table.columns.items():
            if hasattr(column, "jd1"):
                columns[name] = column
                continue
            layout = self.layouts[name]
            values, mask = _typed(table, name, layout)
            if getattr(column, "dtype", None) == np.dtype(object) and np.ndim(column[0]):
                self.lose(f"the lists in '{name}' (they are written as text)")
            keys = ("description", "format", "meta") if isinstance(column, Column) else ()
            about = {key: getattr(column, key) for key in keys}
            text = table.units.get(name, "")
            about["unit"] = _unit(getattr(column, "unit", None) or units.parse(text) or text)
            if layout.masked:
                columns[name] = MaskedColumn(values, mask=mask, copy=False, **about)
            else:
                columns[name] = Column(values, copy=False, **about)
        meta = self.metadata | {k: v for k, v in table.meta.items() if k == SERIALIZED}
        return Table(columns | added, meta=meta, copy=False)

    def dates_as_text(self, table: Any, *, times: bool = False) -> None:
        """For formats without dates or durations; `times` if they lack astropy's too."""
        from astropy.table import Column, MaskedColumn

        for name, column in list(table.columns.items()):
            kind = "T" if hasattr(column, "jd1") else column.dtype.kind
            if kind == "M" or (kind == "T" and times):
                self.lose(f"the dates in '{name}' (they are written as text)")
                values, mask = unmasked(date_text(column))
                masked = self.layouts[name].masked
                table[name] = MaskedColumn(values, mask=mask) if masked else values
            elif kind == "m":
                values, mask = unmasked(column)
                table[name] = Column(
                    np.where(mask, np.nan, values / np.timedelta64(1, "s")), unit="s"
                )


def plain_columns(table: Any, masks: Collection[str] = ()) -> Any:
    """Times as two columns of Julian dates, and a column for each of `masks`, as astropy has it."""
    from astropy.table import Column, SerializedColumn, Table, represent_mixins_as_columns

    described = dict(table.meta.get(SERIALIZED, {}))
    columns = {}

    def with_mask(name: str, column: Any) -> dict[str, Any]:
        about = {key: getattr(column, key) for key in ("unit", "description", "format", "meta")}
        values, mask = unmasked(column)
        columns[name], columns[f"{name}.mask"] = Column(values, **about), mask
        return {
            "__class__": "astropy.table.column.MaskedColumn",
            "data": SerializedColumn({"name": name}),
            "mask": SerializedColumn({"name": f"{name}.mask"}),
        }

    for name, column in table.columns.items():
        if hasattr(column, "jd1"):
            parts = represent_mixins_as_columns(Table({name: column}))
            described |= parts.meta[SERIALIZED]
            columns.update(parts.columns)
            for half in ("jd1", "jd2") if name in masks else ():
                key = f"{name}.{half}"
                described[name][half] = SerializedColumn(with_mask(key, parts[key]))
        elif name in masks:
            described[name] = with_mask(name, column)
        else:
            columns[name] = column
    meta = dict(table.meta) | ({SERIALIZED: described} if described else {})
    return Table(columns, meta=meta, copy=False)


def with_unicode(table: Any) -> Any:
    """For formats whose text is not bytes."""
    for name, column in list(table.columns.items()):
        if not hasattr(column, "jd1") and column.dtype.kind == "S":
            values, mask = unmasked(column)
            masked = {"mask": mask} if hasattr(column, "mask") else {}
            about = {key: getattr(column, key) for key in ("unit", "description", "meta")}
            table[name] = type(column)(decoded(values), **masked, **about)
    return table


def date_text(column: Any) -> Any:
    """Dates in ISO's form, at one width; other columns as they are."""
    if hasattr(column, "jd1"):
        exact = column.copy()
        exact.precision = 6 if column.precision <= 6 else 9
        values, mask = unmasked(exact.isot)
    elif column.dtype.kind == "M":
        values, mask = unmasked(column)
        width = len(np.datetime_as_string(np.zeros((), values.dtype)))
        values, mask = values.astype(f"S{width}"), mask | np.isnat(values)
    else:
        return column
    return np.ma.array(np.where(mask, b"", encoded(values)), mask=mask)


def object_text(values: Array) -> Array:
    """Python objects as bytes: text as it is, and lists as JSON."""

    def text(value: Any) -> bytes:
        if value is None or isinstance(value, bytes):
            return value or b""
        if isinstance(value, np.ndarray | list | dict):
            value = json.dumps(value.tolist() if hasattr(value, "tolist") else value, default=str)
        return str(value).encode()

    return np.array([text(value) for value in values.flat], "S").reshape(values.shape)


def _unit(unit: Any) -> Any:
    """An astropy unit if we can make one of it, since few formats keep an unknown one."""
    return (units.parse(str(unit)) or unit) if unit and not hasattr(unit, "bases") else unit or None


def _layout(table: RawTable, name: str, *, is_id: bool) -> Layout:
    column = table.columns[name]
    if hasattr(column, "jd1"):
        return Layout([], masked=bool(np.any(column.mask)))
    if isinstance(column, pa.Array):
        blank = cells.among(column, [""])
        digits = cells.blanked(column, blank, "0")
        types: list[Any] = [
            t for t in (np.int64, np.uint64) if cells.exact_integers(digits, t) is not None
        ]
        if not is_id and cells.matching(column, _PLAIN_NUMBER).all():
            bad = cells.numbers(column, decimal_comma=table.decimal_comma)[1]
            types += [] if bad.any() else [np.float64]
        width = pa.compute.max(pa.compute.binary_length(column)).as_py()
        return Layout([np.dtype(kind) for kind in types], width or 1, bool(blank.any()))
    values, mask = unmasked(column)
    if values.dtype.kind in "OSU":
        values = object_text(values) if values.dtype.kind == "O" else encoded(values)
        return Layout([], values.dtype.itemsize, bool(mask.any()))
    lowest = values.dtype.kind == "i" and (values[~mask] == np.iinfo(values.dtype).min).any()
    masked = mask.any() or (values.dtype.kind == "M" and np.isnat(values).any())
    return Layout([values.dtype.newbyteorder("=")], NUMBER_WIDTH, bool(masked), bool(lowest), True)


def _merged(one: Layout, other: Layout) -> Layout:
    types = [kind for kind in one.types if kind in other.types]
    typed = one.typed and other.typed
    if typed and not types:
        types = [np.promote_types(one.types[0], other.types[0])]
    masked, lowest = one.masked or other.masked, one.has_lowest or other.has_lowest
    return Layout(types, max(one.width, other.width), masked, lowest, typed)


def _typed(table: RawTable, name: str, layout: Layout) -> tuple[Array, Array]:
    column, kind = table.columns[name], layout.types[0] if layout.types else f"S{layout.width}"
    if isinstance(column, pa.Array):
        blank = cells.among(column, [""])
        if not layout.types:
            return cells.as_bytes(column).astype(kind), blank
        if kind == np.float64:
            return table.numbers(name), blank
        return np.array(cells.blanked(column, blank, "0").cast(pa.from_numpy_dtype(kind))), blank
    values, mask = unmasked(column)
    values = object_text(values) if values.dtype.kind == "O" else encoded(values)
    return values.astype(kind, copy=False), mask


def as_records(columns: Mapping[str, Any]) -> Array:
    arrays = {name: encoded(unmasked(column)[0]) for name, column in columns.items()}
    kinds = [(name, array.dtype, array.shape[1:]) for name, array in arrays.items()]
    rows = np.empty(len(next(iter(arrays.values()))), kinds)
    for name, array in arrays.items():
        rows[name] = array
    return rows
