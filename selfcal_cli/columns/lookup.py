"""What a name stands for in a table: a column, an element of one, or a header keyword."""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np

from selfcal_cli.errors import InputError, listing, suggestion
from selfcal_cli.formats import units
from selfcal_cli.formats.column import Column
from selfcal_cli.formats.column_array import ConstantColumn
from selfcal_cli.formats.table import RawTable

FILTERS: tuple[str, ...] = (
    "FILTER",
    "BAND",
    "optical_element",
    "FILTNAME",
    "FILTNAM",
    "BANDPASS",
    "PASSBAND",
)
FILTERS += ("FILTNAM1", "INSFLNAM", "ESO INS FILT1 NAME", "FILTER1", "FILTER2", "PUPIL")
_NUMBER_WITH_UNIT = re.compile(r"(-?\d+(?:[.,]\d*)?) +([A-Za-z].*)")  # as in 30 s
_ELEMENT = re.compile(r"(.+?)\s*\[\s*(\d{1,9})\s*\]")  # as in FLUX_APER[2]


def column_name(table: RawTable, name: str) -> str | None:
    """Return the table's spelling of a column or an element, which may be named in any case."""
    if name in table.columns:
        return name
    alike = [column for column in table.columns if column.lower() == name.lower()]
    if len(alike) == 1:
        return alike[0]
    if element := _ELEMENT.fullmatch(name):
        vector = column_name(table, element[1])
        if vector in table.columns:
            return f"{vector}[{int(element[2])}]"
    return None


def whole_name(name: str) -> str:
    """Return what all spellings of a column and its elements share, as `flux` for `FLUX[2]`."""
    element = _ELEMENT.fullmatch(name)
    return (element[1] if element else name).lower()


def keyword_path(table: RawTable, name: str) -> str | None:
    """Return the path of a keyword, which may be named by its end alone if that is unique."""
    keywords, name = table.keywords, name.lower()
    if name in keywords:
        return name
    found = [path for path in keywords if path.endswith(f".{name}")]
    values = {str(keywords[path]) for path in found}
    if not found and name == "filter":  # which the messages call so, by whatever keyword
        return next(filter(None, (keyword_path(table, other) for other in FILTERS[1:])), None)
    return found[0] if len(values) == 1 else None


def has(table: RawTable, name: str) -> bool:
    return bool(column_name(table, name) or keyword_path(table, name))


def find(table: RawTable, name: str, key: str) -> Column:
    """Return the column, element or keyword that the scenario's `key` names."""
    if spelling := column_name(table, name):
        return column(table, spelling)
    if keyword_path(table, name):
        return keyword_column(table, name, key)
    raise no_column_error(table, name, key)


def column(table: RawTable, name: str) -> Column:
    """Return a column or an element, by a name as `column_name` spells it."""
    element = _ELEMENT.fullmatch(name)
    if name in table.columns or not element:
        return table.columns[name]
    vector = table.columns[element[1]]
    found = _element(table, vector, int(element[2]))
    return replace(found, name=name, unit_text=str(vector.unit or ""))


def is_vector(table: RawTable, name: str) -> bool:
    return table.columns[name].holds == "vectors" or f"{name}_1" in table.columns


def _element(table: RawTable, vector: Column, index: int) -> Column:
    if vector.holds == "vectors":
        count = math.prod(vector.shape[1:])
        has_varying_length = len(vector.shape) == 1
        if index < count or has_varying_length:
            return vector.element(index)
    else:  # Source Extractor's text has the columns NAME, NAME_1, NAME_2, ...
        elements = [vector]
        while (following := f"{vector.name}_{len(elements)}") in table.columns:
            elements.append(table.columns[following])
        count = len(elements)
        if index < count:
            return elements[index]
    raise InputError(
        f"{table.title}: has no '{vector.name}[{index}]': the column has {count} value(s) a row, "
        "counted from 0"
    )


def keyword_column(table: RawTable, name: str, key: str) -> Column:
    """Make a column that has a keyword's value in every row."""
    path = keyword_path(table, name)
    if not path:
        raise InputError(f"{table.title}: {no_keyword(table, name, key)}")
    value = table.keywords[path]
    if isinstance(value, str):
        written = _NUMBER_WITH_UNIT.fullmatch(value)
        if written and (unit := units.parse(written[2])) is not None:
            value = float(written[1].replace(",", ".")) * unit
        elif table.decimal_comma:
            value = re.sub(r"^(-?\d+),(\d+)$", r"\1.\2", value)
    return constant_column(table, name, value)


def constant_column(table: RawTable, name: str, value: Any) -> Column:
    """Make a column that has this value in every row. It may be astropy's quantity or time."""
    unit = str(getattr(value, "unit", ""))
    value = getattr(value, "isot", value)
    if isinstance(value, str):
        value = value.encode()
    return ConstantColumn(name, np.broadcast_to(value, len(table)), table.origin, unit)


def no_column(table: RawTable, name: str, key: str) -> str:
    problem = f"has no column '{name}' ({key})"
    hint = suggestion(name, table.columns)
    return f"{problem}; {hint}" if hint.startswith("did you mean") else problem


def no_keyword(table: RawTable, name: str, key: str) -> str:
    hint = suggestion(name.lower(), table.keywords) if table.keywords else "it has none"
    return f"has no header keyword '{name}' ({key}); {hint}"


def column_listing(table: RawTable) -> str:
    return f"Its columns are: {listing(table.columns, 200)}"


def no_column_error(table: RawTable, name: str, key: str) -> InputError:
    return InputError(f"{table.title}: {no_column(table, name, key)}\n{column_listing(table)}")
