"""Rows of a user's table as its file has them, before any column has a meaning."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from selfcal_cli.formats.astropy_yaml import SERIALIZED
from selfcal_cli.formats.column import Column, Origin, values_and_mask
from selfcal_cli.formats.column_array import column_of
from selfcal_cli.formats.column_text import TextColumn

# A piece of a table has at most this many rows, and about this many bytes of a binary file or text.
PIECE_ROWS = 500_000
PIECE_BYTES = 32 * 2**20
TEXT_BYTES = 16 * 2**20
TABLE_NUMBER = "TABLE_NUMBER"  # a keyword that we give each of the tables read from a file, from 1
KEYWORD_DEPTH = 8  # metadata that is nested deeper gives no keywords


@dataclass(frozen=True, eq=False)
class RawTable:
    """A table, or a piece of one: some of its consecutive rows."""

    origin: Origin
    columns: dict[str, Column]
    meta: dict[str, Any] = field(default_factory=dict)  # the table's own metadata
    header: dict[str, Any] = field(default_factory=dict)  # keywords from around the table
    conflicting: frozenset[str] = frozenset()  # the keywords that are given several values
    comments: tuple[str, ...] = ()  # the lines above the header of a delimited text
    warnings: tuple[str, ...] = ()
    decimal_comma: bool = False
    has_unread_parts: bool = False  # whether the file has tables or images that are not read
    zoned: tuple[str, ...] = ()  # the columns whose dates have a time zone, and are read in UTC
    borrowed: frozenset[str] = frozenset()  # the columns that came from maps and joined tables
    joined_rows: tuple[Any, ...] = ()  # for each join, the other table's row for each of these
    original: Any = None  # what its own format needs to write these rows back unchanged

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any], origin: Origin, **fields: Any) -> "RawTable":
        columns = {name: column_of(name, data, origin) for name, data in arrays.items()}
        return cls(origin, columns, **fields)

    @classmethod
    def from_astropy(cls, table: Any, origin: Origin, **fields: Any) -> "RawTable":
        arrays, meta = _arrays_and_meta(table)
        return cls.from_arrays(arrays, origin, meta=meta, **fields)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def __str__(self) -> str:
        return self.title

    @property
    def title(self) -> str:
        return self.origin.title

    @property
    def is_first_piece(self) -> bool:
        return self.origin.start == 0

    @cached_property
    def keywords(self) -> dict[str, Any]:
        """Every single value in the header and metadata, by its dotted path in lower case."""
        return dict(_single_values(self.meta, "")) | dict(_single_values(self.header, ""))

    def with_text_columns(self, names: Iterable[str]) -> "RawTable":
        """Let these columns be judged cell by cell, as those of a delimited text are."""
        old = [self.columns[name] for name in names if name in self.columns]
        texts = {
            c.name: TextColumn(c.name, c.text(), self.origin, str(c.declared_unit or ""))
            for c in old
        }
        return replace(self, columns=self.columns | texts)

    def in_pieces(self) -> Iterator["RawTable"]:
        """Cut a table that was read whole into pieces."""
        for start in range(0, len(self), PIECE_ROWS):
            rows = slice(start, start + PIECE_ROWS)
            origin = replace(self.origin, start=start)
            columns = {name: column.rows(rows, origin) for name, column in self.columns.items()}
            yield replace(self, origin=origin, columns=columns)


def piece_rows(row_bytes: int = 1) -> int:
    """Return how many rows of this size make a piece."""
    return max(1, min(PIECE_ROWS, PIECE_BYTES // max(row_bytes, 1)))


def text_block_bytes() -> int:
    """Return how much of a text is read at once."""
    return TEXT_BYTES


def _arrays_and_meta(table: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """Take an astropy table apart.

    Times stay whole. Any other object becomes plain columns, such as a SkyCoord's ra and dec, and
    the metadata says how to put it together again.
    """
    import astropy.table
    from astropy.time import Time, TimeDelta
    from astropy.units import Quantity

    arrays, meta = {}, dict(table.meta)
    for name, column in table.columns.items():
        if isinstance(column, TimeDelta):
            column = column.to("s")
        if isinstance(column, Quantity):
            column = _quantity_as_column(column)
        is_plain = isinstance(column, astropy.table.Column) and not column.dtype.names
        if is_plain or isinstance(column, Time):
            arrays[name] = column
        else:
            parts = astropy.table.represent_mixins_as_columns(astropy.table.Table({name: column}))
            arrays.update(parts.columns)
            meta[SERIALIZED] = meta.get(SERIALIZED, {}) | parts.meta.get(SERIALIZED, {})
    return arrays, meta


def _quantity_as_column(quantity: Any) -> Any:
    import astropy.table

    values, mask = values_and_mask(quantity)
    attributes = {"unit": quantity.unit, "description": quantity.info.description}
    if mask.any():
        return astropy.table.MaskedColumn(values, mask=mask, copy=False, **attributes)
    return astropy.table.Column(values, copy=False, **attributes)


def _single_values(tree: Mapping[Any, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        path = f"{prefix}{key}".lower()
        if isinstance(value, Mapping) and "value" in value:  # as in IPAC and IRAF headers
            value = value["value"]
        if isinstance(value, list) and len(value) == 1:
            value = value[0]
        if isinstance(value, Mapping):
            if key != SERIALIZED and prefix.count(".") < KEYWORD_DEPTH:
                yield from _single_values(value, f"{path}.")
        elif isinstance(value, str | bytes | int | float) or getattr(value, "shape", None) == ():
            yield path, value
