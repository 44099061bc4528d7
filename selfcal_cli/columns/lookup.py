"""What a name stands for in a table: a column, an element of one, a keyword or a definition."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from selfcal_cli.columns import expressions, syntax
from selfcal_cli.errors import InputError, listing, suggestion
from selfcal_cli.formats import cells
from selfcal_cli.formats.table import RawTable
from selfcal_cli.formats.units import parse as parse_unit
from selfcal_cli.model.arrays import Bools

_MEASURE = re.compile(r"(-?\d+(?:[.,]\d*)?) +([A-Za-z].*)")  # as in 30 s
_ELEMENT = re.compile(r"(.+?)\s*\[\s*(\d{1,9})\s*\]")


def column_named(table: RawTable, name: str) -> str | None:
    """The table's spelling of a column or an element, in any letter case."""
    if name in table.columns:
        return name
    alike = [column for column in table.columns if column.lower() == name.lower()]
    if len(alike) == 1:
        return alike[0]
    element = _ELEMENT.fullmatch(name)
    if element and element[1] != name:
        vector = column_named(table, element[1])
        return f"{vector}[{int(element[2])}]" if vector in table.columns else None
    return None


def keyword_named(table: RawTable, name: str) -> str | None:
    """The path of a keyword, which may be named by its end alone if that is unique."""
    keywords, name = table.keywords, name.lower()
    if name in keywords:
        return name
    found = [path for path in keywords if path.endswith(f".{name}")]
    return found[0] if len({str(keywords[path]) for path in found}) == 1 else None


def has(table: RawTable, name: str) -> bool:
    return bool(column_named(table, name) or keyword_named(table, name))


def no_column(table: RawTable, name: str, key: str) -> str:
    hint = suggestion(name, table.columns)
    return f"has no column '{name}' ({key})" + (f"; {hint}" if hint.startswith("did") else "")


def no_keyword(table: RawTable, name: str, key: str) -> str:
    hint = suggestion(name.lower(), table.keywords) if table.keywords else "it has none"
    return f"has no header keyword '{name}' ({key}); {hint}"


def columns_of(table: RawTable) -> str:
    return f"Its columns are: {listing(table.columns, 200)}"


def holder(table: RawTable, name: str, key: str) -> tuple[RawTable, str]:
    """A table with what `name` stands for as a column, and that column's name."""
    column = column_named(table, name)
    if column:
        return with_element(table, column), column
    if keyword_named(table, name):
        return from_header(table, name, key)
    raise InputError(f"{table.title}: {no_column(table, name, key)}\n{columns_of(table)}")


def from_header(table: RawTable, name: str, key: str) -> tuple[RawTable, str]:
    path = keyword_named(table, name)
    if not path:
        raise InputError(f"{table.title}: {no_keyword(table, name, key)}")
    value = table.keywords[path]
    measure = _MEASURE.fullmatch(value) if isinstance(value, str) else None
    if measure and (unit := parse_unit(measure[2])) is not None:
        value = float(measure[1].replace(",", ".")) * unit
    elif isinstance(value, str) and table.decimal_comma:
        value = re.sub(r"^(-?\d+),(\d+)$", r"\1.\2", value)
    return constant(table, name, value), name


def constant(table: RawTable, name: str, value: Any) -> RawTable:
    """A table of the same rows, with this one value in each."""
    unit = str(getattr(value, "unit", ""))
    value = getattr(value, "isot", value)
    column = np.broadcast_to(value.encode() if isinstance(value, str) else value, len(table))
    return replace(table, columns={name: column}, units={name: unit}, decimal_comma=False)


def is_vector(table: RawTable, name: str) -> bool:
    return table.holds(name) == "vectors" or f"{name}_1" in table.columns


def with_element(table: RawTable, name: str) -> RawTable:
    """The table, with a name from `column_named` among its columns."""
    element = _ELEMENT.fullmatch(name)
    if name in table.columns or not element:
        return table
    vector, index = element[1], int(element[2])
    column = table.columns[vector]
    if table.holds(vector) != "vectors":  # Source Extractor's text has NAME, NAME_1, NAME_2, ...
        elements = [column]
        while f"{vector}_{len(elements)}" in table.columns:
            elements.append(table.columns[f"{vector}_{len(elements)}"])
    elif column.ndim == 1:  # of varying length
        found = [row[index] if index < np.size(row) else None for row in column]
        values = np.ma.array([value or 0 for value in found], mask=[v is None for v in found])
        elements, index = [values], 0
    else:
        flat = column.reshape(len(column), -1)
        elements = [flat[:, n] for n in range(min(flat.shape[1], index + 1))]
    if index >= len(elements):
        raise InputError(
            f"{table.title}: has no '{name}': the column has {len(elements)} value(s) a row, "
            "counted from 0"
        )
    unit = {name: str(table.unit(vector) or "")}
    return replace(table, columns=table.columns | {name: elements[index]}, units=table.units | unit)


def defined(table: RawTable, define: Mapping[str, str], units: Mapping[str, str]) -> RawTable:
    """The table with the columns of `table.define`, which have no unit."""
    for name, text in define.items():
        values = _evaluated(table, text, f"table.define.{name}", units)
        others = {key: unit for key, unit in table.units.items() if key != name}
        table = replace(table, columns=table.columns | {name: values}, units=others)
    return table


def selected(table: RawTable, select: str | None, units: Mapping[str, str]) -> Bools:
    """The rows for which the condition is known to hold."""
    if select is None:
        return np.ones(len(table), bool)
    values = _evaluated(table, select, "table.select", units)
    if values.dtype.kind != "b" and not np.isin(values.compressed(), (0, 1)).all():
        raise InputError(f"table.select: is not a condition; compare it, as in ({select}) == 0")
    return np.asarray(values.filled(0) != 0)


def _evaluated(table: RawTable, text: str, key: str, units: Mapping[str, str]) -> Any:
    tree = syntax.parse(text)
    names = dict.fromkeys(syntax.names_in(tree))
    if absent := [no_column(table, name, key) for name in names if not has(table, name)]:
        raise InputError(f"{table.title}: " + "\n  ".join(absent) + f"\n{columns_of(table)}")
    known: dict[tuple[str, bool], Any] = {}

    def lookup(name: str, as_text: bool) -> Any:
        if (name, as_text) not in known:
            known[name, as_text] = _operand(*holder(table, name, key), as_text, units.get(name))
        return known[name, as_text]

    try:
        values = expressions.evaluate(tree, lookup)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    data, mask = values.data, np.ma.getmaskarray(values)
    return np.ma.array(np.broadcast_to(data, len(table)), mask=np.broadcast_to(mask, len(table)))


def _operand(table: RawTable, name: str, as_text: bool, unit: str | None) -> Any:
    """A column as integers where it has them, so that bit masks and long ids stay exact."""
    holds = table.holds(name)
    values, masked = table.values(name)
    if holds == "text" and not as_text:
        absent = cells.among(values, cells.NO_ID)
        if (cells.matching(values, "true|false|t|f") | absent).all():
            return np.ma.array(cells.matching(values, "true|t"), mask=absent)
        as_text = not np.isfinite(table.numbers(name, lenient=True)).any()
    if as_text:
        labels, missing = table.labels(name)
        return np.ma.array(labels.astype("S"), mask=missing)
    if holds == "dates":
        return np.ma.masked_invalid(table.dates(name))
    if isinstance(values, pa.Array):
        masked = cells.among(values, cells.NO_ID)
        values = cells.exact_integers(cells.blanked(values, masked, "0"))
    if values is not None and values.dtype.kind in "biu" and not unit:
        exact = values.dtype.kind == "b" or (values.dtype.kind == "u" and values.itemsize == 8)
        return np.ma.array(values if exact else values.astype(np.int64), mask=masked)
    numbers = table.numbers(name, unit)
    return np.ma.array(numbers, mask=np.isnan(numbers))
