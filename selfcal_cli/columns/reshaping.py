"""Reshaping a table to a row for each observation, and new columns back to the table's shape.

A `*` in a name stands for the same label in every name that has one, and each label makes a row.
The columns x_1, x_2, ... become one column that is named `x_*`, and the vectors or lists in x
become `x[*]`. The labels are in the column `*`. So the mapping knows nothing of shapes.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from selfcal_cli.columns import definitions, lookup, patterns
from selfcal_cli.columns.options import ReadOptions
from selfcal_cli.columns.patterns import STAR
from selfcal_cli.columns.roles import BASE_NAME, FILE_NAME, MEASUREMENTS
from selfcal_cli.errors import InputError
from selfcal_cli.formats import folders, units
from selfcal_cli.formats.column import Column, Origin
from selfcal_cli.formats.column_array import ArrayColumn
from selfcal_cli.formats.column_text import TextColumn
from selfcal_cli.formats.table import RawTable
from selfcal_cli.model.arrays import Array, Ints

ROW_NUMBER = "ROW_NUMBER"  # a column that we give a table on request
ELEMENTS = "[*]"


@dataclass(frozen=True, eq=False)
class Layout:
    """Where the observations lie in a piece of a wide table, whose slots are counted row by row."""

    lengths: Ints  # the number of slots in each row
    filled: Ints  # the slots that hold an observation
    labels: list[str]  # those in the columns' names; none for vectors and lists
    shape: tuple[int, ...] = ()  # that of each row's vector; none for lists


def reshaped(raw: RawTable, options: ReadOptions, file_name: str | None = None) -> RawTable:
    """Return the piece with a row for each observation, and with what its file's path says.

    `file_name` tells the file from the others of a fit, if there are several.
    """
    names = _names_in(options)
    table = _with_path(raw, names, file_name)
    starred = [re.sub(r"\[\d+\]$", "", name) for name in names if STAR in name and name != STAR]
    starred = [name for name in starred if not lookup.column_name(table, name)]
    if vectors := [vector for name in starred if (vector := _vector(table, name))]:
        slots, layout, used = _slots_of_vectors(table, vectors)
    elif (found := patterns.families(table, starred)).labels:
        slots, layout, used = _slots_of_families(table, found)
        if table.is_first_piece:
            table = replace(table, warnings=(*table.warnings, *found.warnings))
    else:
        return table

    layout = replace(layout, filled=_filled(slots, layout, options))
    rows = np.repeat(np.arange(len(table)), layout.lengths)[layout.filled]
    places = layout.filled - (layout.lengths.cumsum() - layout.lengths)[rows]
    origin = replace(table.origin, rows=rows)
    index = places * len(table) + rows if layout.labels else layout.filled
    columns = {name: slots.pop(name).rows(index, origin) for name in list(slots)}
    for name, column in table.columns.items():
        is_named = any(other.lower().startswith(name.lower()) for other in names)
        is_spare = name in used or len(column.shape) > 1 or column.has_lists
        if name in names or not is_spare or (is_named and name not in used):
            columns[name] = column.rows(rows, origin)
    labels = pa.array(layout.labels or map(str, range(max(layout.lengths.max(), 1))), pa.string())
    columns.setdefault(STAR, TextColumn(STAR, labels.take(places), origin))
    return replace(table, origin=origin, columns=columns, original=layout)


def restored(added: Mapping[str, Any], table: RawTable) -> dict[str, Any]:
    """Give the new columns of a `reshaped` piece the shape that the piece had before."""
    layout = table.original
    if not isinstance(layout, Layout):
        return dict(added)
    found: dict[str, Any] = {}
    for name, column in added.items():
        values = np.full(layout.lengths.sum(), np.nan)
        values[layout.filled] = column
        if layout.labels:
            by_label = values.reshape(-1, len(layout.labels)).T
            parts = {f"{name}_{k}": part for k, part in zip(layout.labels, by_label, strict=True)}
        elif layout.shape:
            parts = {name: values.reshape(-1, *layout.shape)}
        else:
            lists = np.split(values, layout.lengths.cumsum()[:-1])
            parts = {name: np.fromiter(lists, object, len(lists))}
        unit = getattr(column, "unit", None)
        found |= {
            key: type(column)(part, unit=unit) if unit else part for key, part in parts.items()
        }
    return found


def table_prefix(origin: Origin, file_name: str | None) -> str:
    """Return what tells a table's rows or labels from those of a fit's other tables, if any."""
    if not (file_name or origin.one_of_several):
        return ""
    return ":".join(filter(None, [file_name, origin.part])) + ":"


def _names_in(options: ReadOptions) -> list[str]:
    """List all that the scenario may mean as a column."""
    names = [name for name in options.columns.values() if isinstance(name, str)]
    for expression in filter(None, [*options.define.values(), options.select]):
        names += definitions.names_used(expression)
    return list(dict.fromkeys([*names, *options.numbers, *options.labels]))


def _with_path(table: RawTable, names: Sequence[str], file_name: str | None) -> RawTable:
    """Add the file's names, partition columns and ROW_NUMBER. The table's own ones win."""
    path, columns = Path(table.origin.file), dict(table.columns)
    for name, value in folders.partition_values(path).items():
        if not lookup.column_name(table, name):
            columns[name] = TextColumn(name, pa.repeat(value, len(table)), table.origin)
    if ROW_NUMBER in names and not lookup.has(table, ROW_NUMBER):
        numbers: Array = table.origin.start + 1 + np.arange(len(table))
        if prefix := table_prefix(table.origin, file_name):  # each table has its own first row
            numbers = np.char.add(prefix.encode(), numbers.astype("S"))
        columns[ROW_NUMBER] = ArrayColumn(ROW_NUMBER, numbers, table.origin)
    header = table.header
    for keyword, value in {FILE_NAME: file_name or path.name, BASE_NAME: path.name}.items():
        if not lookup.keyword_path(table, keyword):
            header = header | {keyword: value}
    return replace(table, columns=columns, header=header)


def _vector(table: RawTable, name: str) -> str | None:
    """Return the column of vectors or lists that a name such as flux[*] means."""
    stem = lookup.column_name(table, name.removesuffix(ELEMENTS))
    if stem in table.columns and name.endswith(ELEMENTS):
        column = table.columns[stem]
        return stem if len(column.shape) > 1 or column.has_lists else None
    return None


Slots = tuple[dict[str, Column], Layout, set[str]]  # and the columns that they were made of


def _slots_of_vectors(table: RawTable, named: Sequence[str]) -> Slots:
    """Flatten the named vectors or lists, and all others of their lengths."""
    slots: dict[str, Column] = {}
    lengths = None
    for name in dict.fromkeys([*named, *table.columns]):
        if not _vector(table, name + ELEMENTS):
            continue
        elements, own = table.columns[name].flattened()
        lengths = own if lengths is None else lengths
        if (own == lengths).all():
            unit = str(elements.unit or "")
            slots[name + ELEMENTS] = replace(elements, name=name + ELEMENTS, unit_text=unit)
        elif name in named:
            row = int((own != lengths).argmax())
            raise InputError(
                f"{table.origin.where(row)}: '{name}' has {own[row]} value(s) and '{named[0]}' has "
                f"{lengths[row]}; give each one value for every observation"
            )
    assert lengths is not None
    return slots, Layout(lengths, np.zeros(0, int), [], table.columns[named[0]].shape[1:]), set()


def _slots_of_families(table: RawTable, found: patterns.Families) -> Slots:
    """Join the columns of each family end to end."""
    slots = {
        pattern: _joined(pattern, [table.columns[name] for name in names], table.origin)
        for pattern, names in found.columns.items()
    }
    layout = Layout(np.full(len(table), len(found.labels)), np.zeros(0, int), found.labels)
    used = {name for names in found.columns.values() for name in names}
    return {name: column for name, column in slots.items() if column is not None}, layout, used


def _joined(name: str, columns: Sequence[Column], origin: Origin) -> Column | None:
    """Join columns in the unit of the first that has one. Those that cannot be give None."""
    first = columns[0]
    unit = next((column.unit for column in columns if column.unit is not None), None)
    scales = {1 if c.unit is None else units.factor(c.unit, unit) for c in columns}
    if None in scales or len({column.shape for column in columns}) > 1:
        return None
    if scales != {1}:
        numbers = np.concatenate([column.numbers(unit, lenient=True) for column in columns])
        return ArrayColumn(name, numbers, origin, str(unit))
    if len({(type(c), isinstance(c, TextColumn) or c.holds) for c in columns}) > 1:
        text = pa.concat_arrays([column.spelled() for column in columns])
        return TextColumn(name, text, origin, str(unit or ""))
    data = first.concatenated(columns[1:])
    return replace(first, name=name, data=data, unit_text=str(unit or ""))


def _filled(slots: Mapping[str, Column], layout: Layout, options: ReadOptions) -> Ints:
    """Find the slots that have a position or a measurement. The others are no observations."""
    given = {str(options.columns.get(role)).lower() for role in ("x", "y", *MEASUREMENTS)}
    telling: Iterable[Column] = [column for name, column in slots.items() if name.lower() in given]
    is_empty = np.logical_and.reduce([column.blanks() for column in telling or slots.values()])
    if layout.labels:
        is_empty = is_empty.reshape(len(layout.labels), -1).T.ravel()
    filled = np.flatnonzero(~is_empty)
    return filled if len(filled) else np.arange(len(is_empty[:1]))  # a mapping needs a row
