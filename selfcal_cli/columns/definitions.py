"""`table.define` and `table.select`: expressions applied to the columns of a table."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache

import numpy as np

from selfcal_cli.columns import expressions, lookup, syntax
from selfcal_cli.columns.expressions import Values
from selfcal_cli.columns.options import Remarks
from selfcal_cli.errors import InputError, listing
from selfcal_cli.formats import cells
from selfcal_cli.formats.column import Column
from selfcal_cli.formats.column_array import ArrayColumn
from selfcal_cli.formats.table import RawTable
from selfcal_cli.model.arrays import Bools


def with_definitions(
    table: RawTable, define: Mapping[str, str], units: Mapping[str, str]
) -> RawTable:
    """Add the defined columns, which have no unit. Their inputs are converted to `units`."""
    for name, text in define.items():
        values = _evaluate(table, text, f"table.define.{name}", units)
        defined = ArrayColumn(name, values, table.origin)
        table = replace(table, columns=table.columns | {name: defined})
    return table


def possible_definitions(
    table: RawTable, define: Mapping[str, str], remarks: Remarks
) -> dict[str, str]:
    """Keep the definitions that this table has the columns for."""
    found: dict[str, str] = {}
    for name, expression in define.items():
        used = names_used(expression)
        absent = [other for other in used if other not in found and not lookup.has(table, other)]
        if absent:
            remarks.warnings.append(
                f"table.define.{name} is skipped: the table has no {listing(absent)}"
            )
        else:
            found[name] = expression
    return found


def selected(table: RawTable, select: str | None, units: Mapping[str, str]) -> Bools:
    """Say for which rows the condition is known to hold."""
    if select is None:
        return np.ones(len(table), bool)
    values = _evaluate(table, select, "table.select", units)
    if values.dtype.kind != "b" and not np.isin(values.compressed(), (0, 1)).all():
        raise InputError(f"table.select: is not a condition; compare it, as in ({select}) == 0")
    return np.asarray(values.filled(0) != 0)


def names_used(expression: str) -> list[str]:
    """List the columns and keywords in an expression."""
    return syntax.names_in(syntax.parse(expression))


def _evaluate(table: RawTable, text: str, key: str, units: Mapping[str, str]) -> Values:
    absent = [name for name in dict.fromkeys(names_used(text)) if not lookup.has(table, name)]
    if absent:
        problems = "\n  ".join(lookup.no_column(table, name, key) for name in absent)
        raise InputError(f"{table.title}: {problems}\n{lookup.column_listing(table)}")

    @cache
    def values_of(name: str, as_text: bool) -> Values:
        return _operand(lookup.find(table, name, key), units.get(name), as_text=as_text)

    try:
        values = expressions.evaluate(syntax.parse(text), values_of)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    data = np.broadcast_to(values.data, len(table))
    return np.ma.array(data, mask=np.broadcast_to(np.ma.getmaskarray(values), len(table)))


def _operand(column: Column, unit: str | None, *, as_text: bool) -> Values:
    """Read a column as integers where it has them, so that bit masks and long ids stay exact."""
    holds = column.holds
    if holds == "text" and not as_text:
        text = column.text()
        missing = cells.among(text, cells.NO_ID)
        if (cells.matching(text, "true|false|t|f") | missing).all():
            return np.ma.array(cells.matching(text, "true|t"), mask=missing)
        as_text = not np.isfinite(column.numbers(lenient=True)).any()
    if as_text:
        labels, missing = column.labels()
        return np.ma.array(labels.astype("S"), mask=missing)
    if holds == "dates":
        return np.ma.masked_invalid(column.dates())
    if not unit and (integers := column.integers()) is not None:
        return integers
    numbers = column.numbers(unit)
    return np.ma.array(numbers, mask=np.isnan(numbers))
