"""A table seen through its column mapping, and several such tables as one."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from selfcal_cli.columns import lookup
from selfcal_cli.columns.roles import POISSON, REFERENCES, ROLES, ColumnMap, measurement
from selfcal_cli.errors import InputError
from selfcal_cli.formats import units
from selfcal_cli.formats.table import RawTable
from selfcal_cli.model.arrays import Array, Bools, Floats, Ints, decoded
from selfcal_cli.model.terms import MAGNITUDE_TO_LOG

UNITS = {"time": "s", "magnitude": "mag", "ra": "deg", "dec": "deg"}
UNITS |= dict.fromkeys(REFERENCES, "mag")
RATE_UNIT = "(rates)"  # the key in `Mapped.units` for counts a second, of whichever role
MAGNITUDE_SENTINEL = 90.0  # 99, -99, 99.999, ...
SENTINELS = (-99, -999, -9999, -99999, -999999)


@dataclass(frozen=True, eq=False)
class Mapped:
    """Columns by their role; constants and keywords are spread over the rows.

    `units` has, for roles and other names, the unit that this table's is converted to.
    """

    table: RawTable
    mapping: ColumnMap
    units: dict[str, str] = field(default_factory=dict)
    magnitudes: str = "rate"  # or counts: what they are magnitudes of

    def numbers(self, role: str, default: float = np.nan, *, lenient: bool = False) -> Floats:
        if role not in self.mapping:
            return np.full(len(self.table), default)
        table, name = self._column(role)
        if role == "ra" and table.measures(name, "h"):
            return 15 * table.numbers(name, "h", lenient=lenient)
        return table.numbers(name, UNITS.get(role) or self.units.get(role), lenient=lenient)

    def reference(self, role: str) -> Floats:
        """A reference magnitude, its error or a colour; NaN for a sentinel."""
        values = self.numbers(role)
        return np.where(np.abs(values) < MAGNITUDE_SENTINEL, values, np.nan)

    def unit(self, role: str) -> Any:
        """The astropy unit that the role's column declares, or None."""
        if role not in self.mapping or self.mapping[role] == POISSON:
            return None
        table, name = self._column(role)
        return table.unit(name)

    def has(self, name: str) -> bool:
        """Whether this is a role, a column, an element of one or a header keyword."""
        return self._is_role(name) or lookup.has(self.table, name)

    def named_numbers(self, name: str, key: str) -> Floats:
        """What the scenario's `key` names, with NaN where it is missing. Dates are MJD."""
        table, column = self.named(name, key)
        try:
            if table.holds(column) == "dates":
                return table.dates(column)
            if name in REFERENCES and self._is_role(name):
                return self.reference(name)
            if self._is_role(name):
                return self.numbers(name)
            return table.numbers(column, self.units.get(name))
        except InputError as error:
            raise InputError(f"{key} needs numbers, but {error}") from None

    def named_labels(self, name: str, key: str) -> tuple[Array, Bools]:
        """What the scenario's `key` names as ids, and which are missing."""
        table, column = self.named(name, key)
        return table.labels(column)

    def named(self, name: str, key: str) -> tuple[RawTable, str]:
        """A table that has a role, or else a column or keyword of this name, and its name there."""
        return self._column(name) if self._is_role(name) else lookup.holder(self.table, name, key)

    def labels(self, role: str) -> tuple[Array, Bools]:
        table, name = self._column(role)
        return table.labels(name)

    def flagged(self) -> Bools:
        if "flag" not in self.mapping:
            return np.zeros(len(self.table), bool)
        table, name = self._column("flag")
        return table.flags(name)

    def measured(self) -> tuple[Floats, Floats | None, Bools]:
        """The measurement and its variance in the table's own terms, and which are sentinels.

        An error that is not positive gives a variance that is not either.
        """
        kind = measurement(self.mapping)
        assert kind
        value = self.numbers(kind)
        variance: Floats | None = None
        if self.mapping.get("variance") == POISSON:
            per_second = units.per_second(self.unit(kind))
            variance = value / (self.numbers("time") * per_second if kind == "rate" else 1)
        elif "variance" in self.mapping:
            variance = self.numbers("variance") * (self.error_scale("variance") or 1)
        elif "error" in self.mapping:
            variance = self.numbers("error") * (self.error_scale("error") or 1)
            variance *= np.abs(variance)
        if kind == "magnitude":
            sentinel = np.abs(value) >= MAGNITUDE_SENTINEL
            if variance is not None:
                sentinel |= variance >= MAGNITUDE_SENTINEL**2
        else:  # -999 counts are believed if the error allows them
            sentinel = np.isin(value, SENTINELS)
            if variance is not None:
                sentinel[sentinel] = ~(value[sentinel] ** 2 < 25 * variance[sentinel])
        return value, variance, sentinel & np.isfinite(value)

    def error_scale(self, role: str) -> float | None:
        """From the unit of the error or variance to the measurement's; None if that cannot be.

        Without a unit of its own, it is in that of the measurement's column.
        """
        kind, power = measurement(self.mapping), 2 if role == "variance" else 1
        assert kind
        own, declared = self.unit(role), self.unit(kind)
        if kind == "magnitude":
            if own is None:
                return (units.factor(declared, "mag") or 1) ** power
            return units.factor(own, f"mag{power}")
        if own is None or not hasattr(declared, "bases"):
            return 1
        return units.factor(own, declared**power)

    def counts(self) -> tuple[Floats, Floats | None, Floats, Bools]:
        """Counts, their variance, the time, and which rows are sentinels."""
        value, variance, sentinel = self.measured()
        time, kind = self.numbers("time", 1.0), measurement(self.mapping)
        if kind == "magnitude":
            counts = np.exp(-MAGNITUDE_TO_LOG * value) * (time if self.magnitudes == "rate" else 1)
            slope = MAGNITUDE_TO_LOG * counts
        else:
            scale = units.factor(self.rate_unit(), self.units.get(RATE_UNIT)) or 1.0
            if kind == "counts" and scale == 1:
                return value, variance, time, sentinel
            slope = scale * (time if kind == "rate" else np.ones(len(time)))
            counts = slope * value
        counts[np.isinf(value)] = np.nan
        return counts, None if variance is None else variance * slope**2, time, sentinel

    def rate_unit(self) -> Any:
        """The unit of the sources' rates, if the measurement declares one."""
        unit = self.unit("rate" if "rate" in self.mapping else "counts")
        if not hasattr(unit, "bases"):
            return None
        return unit / units.parse("s") if "counts" in self.mapping else unit

    def _is_role(self, name: str) -> bool:
        return name in ROLES and name in self.mapping and self.mapping[name] != POISSON

    def _column(self, role: str) -> tuple[RawTable, str]:
        column = self.mapping[role]
        if isinstance(column, str):
            return lookup.with_element(self.table, column), column
        key = f"table.columns.{role}"
        if "header" in column:
            return lookup.from_header(self.table, column["header"], key)
        return lookup.constant(self.table, key, column["value"]), key


@dataclass(frozen=True, eq=False)
class Labels:
    """A column of ids as `names[codes]`, with `names` sorted."""

    names: Array
    codes: Ints

    @classmethod
    def of(cls, pieces: Sequence[Array]) -> "Labels":
        """From one array a file. If their types differ, the ids are compared as text."""
        if len({piece.dtype.kind for piece in pieces}) > 1:
            pieces = [piece.astype("S") for piece in pieces]
        values = joined(pieces)
        if values.dtype.kind == "i" and values.min() >= 0 and values.max() <= len(values):
            present = np.bincount(values) > 0  # small integers need no sorting
            return cls(np.flatnonzero(present), (present.cumsum(dtype=np.int32) - 1)[values])
        names, codes = np.unique(values, return_inverse=True)
        return cls(names, codes.astype(np.int32))

    @property
    def texts(self) -> Array:
        return decoded(self.names).astype(str)


def joined(pieces: Sequence[Array]) -> Array:
    """Concatenated, without copying a lone piece."""
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
