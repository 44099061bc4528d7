"""Writing a table in another format than its own, by way of an astropy table."""

from collections.abc import Collection
from typing import Any

import numpy as np
from astropy.table import (
    Column,
    MaskedColumn,
    SerializedColumn,
    Table,
    represent_mixins_as_columns,
    vstack,
)
from astropy.time import Time

from selfcal_cli.formats import spelling
from selfcal_cli.formats.astropy_yaml import SERIALIZED
from selfcal_cli.formats.column import values_and_mask
from selfcal_cli.formats.column_array import NUMBER_WIDTH, ArrayColumn, BinaryColumn
from selfcal_cli.formats.output import Added, Output, storage_needs
from selfcal_cli.formats.table import RawTable
from selfcal_cli.model.arrays import decoded


def to_astropy(piece: RawTable, added: Added, output: Output) -> Any:
    """Make an astropy table of a piece, with types that suit every piece. Text becomes bytes."""
    columns = {}
    for name, column in piece.columns.items():
        columns[name] = column.to_astropy(output.storage_needs[name])
        if isinstance(column, ArrayColumn) and column.has_lists:
            output.note_loss(f"the lists in '{name}' (they are written as text)")
        if isinstance(column, BinaryColumn):
            output.note_loss(f"the bytes in '{name}' (they are written in hexadecimal)")
    for name, values in added.items():
        columns[name] = values
        if values.dtype.kind == "O":  # lists, as long as the input's own
            longest = max(needs.longest_list for needs in output.storage_needs.values())
            text = spelling.objects_as_text(np.asarray(values))
            columns[name] = text.astype(f"S{NUMBER_WIDTH * max(longest, 1)}")
    meta = dict(output.metadata)
    if SERIALIZED in piece.meta:
        meta[SERIALIZED] = piece.meta[SERIALIZED]
    return Table(columns, meta=meta, copy=False)


def as_astropy(pieces: list[tuple[RawTable, Added]], ids: list[str]) -> Any:
    """Join the pieces and their new columns in one astropy table, whose text is Unicode."""
    needs, first = storage_needs((piece for piece, _ in pieces), ids), pieces[0][0]
    parts = [
        Table({name: c.to_astropy(needs[name]) for name, c in piece.columns.items()} | added)
        for piece, added in pieces
    ]
    table = vstack(parts)
    table.meta = {key: v for key, v in (first.header | first.meta).items() if key != SERIALIZED}
    return with_unicode(table)


def replace_dates(table: Any, output: Output, *, times_too: bool = False) -> None:
    """Turn NumPy's dates into text and its durations into seconds, for formats that lack them.

    Astropy's times are turned into text as well if `times_too`.
    """

    def put_text(name: str, text: Any) -> None:
        output.note_loss(f"the dates in '{name}' (they are written as text)")
        values, mask = values_and_mask(text)
        masked = output.storage_needs[name].masked
        table[name] = MaskedColumn(values, mask=mask) if masked else values

    for name, column in list(table.columns.items()):
        if isinstance(column, Time):
            if times_too:
                put_text(name, spelling.times_as_text(column))
        elif column.dtype.kind == "M":
            put_text(name, spelling.datetimes_as_text(column))
        elif column.dtype.kind == "m":
            values, mask = values_and_mask(column)
            seconds = np.where(mask, np.nan, values / np.timedelta64(1, "s"))
            table[name] = Column(seconds, unit="s")


def with_plain_columns(table: Any, separate_masks: Collection[str] = ()) -> Any:
    """Split each time into two columns of Julian dates, and split off the masks that are named.

    The metadata describes both as astropy does, so that astropy puts them together again.
    """
    descriptions = dict(table.meta.get(SERIALIZED, {}))
    columns = {}

    def split_off_mask(name: str, column: Any) -> dict[str, Any]:
        values, mask = values_and_mask(column)
        attributes = {k: getattr(column, k) for k in ("unit", "description", "format", "meta")}
        columns[name] = Column(values, **attributes)
        columns[f"{name}.mask"] = mask
        return {
            "__class__": "astropy.table.column.MaskedColumn",
            "data": SerializedColumn({"name": name}),
            "mask": SerializedColumn({"name": f"{name}.mask"}),
        }

    for name, column in table.columns.items():
        if isinstance(column, Time):
            parts = represent_mixins_as_columns(Table({name: column}))
            descriptions |= parts.meta[SERIALIZED]
            columns.update(parts.columns)
            if name in separate_masks:
                for half in ("jd1", "jd2"):
                    key = f"{name}.{half}"
                    descriptions[name][half] = SerializedColumn(split_off_mask(key, parts[key]))
        elif name in separate_masks:
            descriptions[name] = split_off_mask(name, column)
        else:
            columns[name] = column
    meta = dict(table.meta)
    if descriptions:
        meta[SERIALIZED] = descriptions
    return Table(columns, meta=meta, copy=False)


def with_unicode(table: Any) -> Any:
    """Decode the bytes in a table of plain columns, for formats whose text is Unicode."""
    for name, column in list(table.columns.items()):
        if isinstance(column, Column) and column.dtype.kind == "S":
            values, mask = values_and_mask(column)
            attributes = {key: getattr(column, key) for key in ("unit", "description", "meta")}
            if isinstance(column, MaskedColumn):
                attributes["mask"] = mask
            table[name] = type(column)(decoded(values), **attributes)
    return table
