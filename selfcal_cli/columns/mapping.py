"""The column mapping: which column has each role, and in which unit its values are wanted."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from selfcal_cli.columns import angles, lookup
from selfcal_cli.columns.roles import POISSON, REFERENCES, ROLES, SKY, Roles
from selfcal_cli.errors import InputError
from selfcal_cli.formats.column import Column, Content, Origin
from selfcal_cli.formats.table import RawTable
from selfcal_cli.model.arrays import Floats

FIXED_UNITS = {"time": "s", "ra": "deg", "dec": "deg"}
FIXED_UNITS |= dict.fromkeys(("magnitude", *REFERENCES), "mag")
RATE_UNIT = "(rates)"  # the key in `units` for the measurement as a rate, whatever its role
MAGNITUDE_SENTINEL = 90.0  # magnitudes of 99, -99, 99.999 and the like stand for none


@dataclass(frozen=True)
class ColumnMapping:
    """How to read a table by role. It is decided on the first piece, and holds for every piece.

    It serves `fit`, `apply`, lists of pointings and sky catalogues alike.
    """

    roles: Roles
    # The unit to convert to, for roles without a fixed one and for other columns by name.
    units: dict[str, str] = field(default_factory=dict)
    magnitudes: str = "rate"  # or "counts": what magnitudes are of
    typical_area: float = 1.0  # what the role `pixel_area` is relative to

    # A fit also records the following, and compares its later tables with its first.
    origin: Origin = field(default_factory=lambda: Origin(""))
    unused: dict[str, Content] = field(default_factory=dict)  # the columns that have no role
    unused_detector: str = ""  # the detector that the header names, if nothing has that role

    def __contains__(self, role: str) -> bool:
        return role in self.roles

    def column(self, table: RawTable, role: str) -> Column:
        """Return the role's column. A keyword or a constant is repeated in every row."""
        source = self.roles[role]
        if isinstance(source, str):
            return lookup.column(table, source)
        key = f"table.columns.{role}"
        if "header" in source:
            return lookup.keyword_column(table, source["header"], key)
        return lookup.constant_column(table, key, source["value"])

    def declared_unit(self, table: RawTable, role: str) -> Any:
        """Return the astropy unit that the role's column has in this table, or None."""
        return self.column(table, role).unit if self._has_column(role) else None

    def numbers(
        self, table: RawTable, role: str, default: float = np.nan, *, lenient: bool = False
    ) -> Floats:
        """Read a role in its wanted unit. If it has no column, every row gets the default."""
        if role not in self:
            return np.full(len(table), default)
        column = self.column(table, role)
        if role in SKY:
            return angles.degrees(column, role, lenient=lenient)
        numbers = column.numbers(FIXED_UNITS.get(role) or self.units.get(role), lenient=lenient)
        if role in REFERENCES:
            return np.where(np.abs(numbers) < MAGNITUDE_SENTINEL, numbers, np.nan)
        return numbers

    def dates(self, table: RawTable) -> Floats:
        """Read the role `date`: numbers as they are, and calendar dates as modified
        Julian dates.
        """
        column = self.column(table, "date")
        if isinstance(self.roles["date"], dict):  # the same in every row
            column = column.rows(slice(1), table.origin)
        is_calendar = column.holds == "dates"
        values = column.dates(lenient=True) if is_calendar else column.numbers(lenient=True)
        return np.broadcast_to(values, len(table)).copy()

    # Keys such as fit.by take any name: a role, a column, an element or a header keyword.

    def can_find(self, table: RawTable, name: str) -> bool:
        return self._is_role(name) or lookup.has(table, name)

    def find(self, table: RawTable, name: str, key: str) -> Column:
        """Return what the scenario's `key` names. A role goes before a column of the same name."""
        return self.column(table, name) if self._is_role(name) else lookup.find(table, name, key)

    def find_numbers(self, table: RawTable, name: str, key: str) -> Floats:
        """Read what the scenario's `key` names as numbers. Dates become modified Julian dates."""
        column = self.find(table, name, key)
        try:
            if column.holds == "dates":
                return column.dates()
            if self._is_role(name):
                return self.numbers(table, name)
            return column.numbers(self.units.get(name))
        except InputError as error:
            raise InputError(f"{key} needs numbers, but {error}") from None

    def as_stored(self) -> dict[str, Any]:
        """Return what a result file keeps: the roles, and the units that `apply` converts to."""
        units = {name: unit for name, unit in self.units.items() if unit != "pix"}
        return self.roles | {"units": units} if units else dict(self.roles)

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "ColumnMapping":
        roles = {role: source for role, source in stored.items() if role != "units"}
        return cls(roles, stored.get("units", {}))

    def _has_column(self, role: str) -> bool:
        return role in self and self.roles[role] != POISSON

    def _is_role(self, name: str) -> bool:
        return name in ROLES and self._has_column(name)
