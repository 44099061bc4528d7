"""A term as a scenario gives it, and the functions of a column that it may follow."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

import numpy as np

from selfcal_cli.errors import InputError
from selfcal_cli.model.arrays import Floats
from selfcal_cli.model.basis import Basis, legendre_from_powers
from selfcal_cli.model.terms import MODEL_COLUMNS, MODEL_RATE, Prior

TAIL = 0.001  # of a column's values, on each side: they do not set its scale
FAR = 100  # times the highest counts: such a pivot must be in another physical unit
LEAST_BRIGHTNESS = 1e-6  # of the pivot: a curve in the logarithm is constant below that


@dataclass(frozen=True)
class Times:
    """The functions of a column that a term follows: P_k(u) - P_k(0) for k = 1 to `degree`.

    u = (value - pivot) / scale, or with `log`, u = log10(value / pivot) / scale. With a period, the
    functions are the sine and cosine of each harmonic instead.
    """

    column: str
    degree: int = 1
    pivot: float | None = None
    scale: float | None = None
    period: float | None = None
    log: bool = False

    @property
    def count(self) -> int:
        """Return the number of functions: one a degree, or with a period two for each harmonic."""
        return self.degree * (2 if self.period else 1)

    @property
    def reach(self) -> float | None:
        """Return a typical distance of the column's values from the pivot, in the column's unit.

        That is the pivot itself with `log`, and otherwise the period or the scale; None if not set.
        """
        return self.pivot if self.log else self.period or self.scale

    def settled(self, values: Floats, key: str) -> "Times":
        """Return a copy whose missing pivot and scale are set from the column's values.

        The pivot is the median, and the scale puts nearly all values within |u| <= 1. A periodic
        column gets a pivot of 0 and needs no scale. Raise InputError, naming the scenario's `key`,
        if the values cannot be used.
        """
        if self.log and self.column in MODEL_COLUMNS:
            values = values[values > 0]
        if not len(values) or values.min() == values.max():
            raise InputError(
                f"{key}.times: '{self.column}' has the same value in every row, so nothing can "
                "depend on it; name another column, or remove the term"
            )
        if self.log and values.min() <= 0:
            raise InputError(
                f"{key}.times.log: '{self.column}' goes down to {values.min():g}, which has no "
                "logarithm; leave such rows out with table.select, or remove log"
            )
        if self.column in MODEL_COLUMNS and abs(self.pivot or 0) > FAR * np.abs(values).max():
            raise InputError(
                f"{key}.times.pivot: '{self.column}' reaches only {values.max():.3g} (magnitudes "
                "count as 10^(-0.4 m)); give a pivot within its range, or none"
            )
        if self.period:
            return replace(self, pivot=self.pivot or 0.0)
        pivoted = replace(self, pivot=float(np.median(values))) if self.pivot is None else self
        ends = np.quantile(values, [TAIL, 1 - TAIL], method="nearest")
        reach = np.abs(pivoted._offsets(ends)).max() or np.abs(pivoted._offsets(values)).max()
        return replace(pivoted, scale=self.scale or float(reach))

    def __call__(self, values: Floats) -> Floats:
        """Return each function of the column at each of its values, shape [functions, values]."""
        offsets = self._offsets(values)
        if self.period:
            phases = np.outer(np.arange(1, self.degree + 1), offsets * (2 * np.pi / self.period))
            return np.stack([np.sin(phases), np.cos(phases)], axis=1).reshape(self.count, -1)
        basis = Basis("legendre", self.degree)
        return np.asarray(basis.axis(offsets / (self.scale or 1.0)) - basis.axis(np.zeros(1)))[1:]

    def in_powers(self) -> Floats:
        """Return each function's coefficients in u, u^2, ..., shape [functions, powers]."""
        return legendre_from_powers(self.degree)[1:, 1:]

    def scaled(self, values: Floats) -> Floats:
        """Return u for these values of the column."""
        return self._offsets(values) / (self.scale or 1.0)

    def value_at(self, u: float) -> float:
        """Return the value of the column at which the polynomials' argument is u."""
        offset = u * (self.scale or 1.0)
        return float((self.pivot or 1.0) * 10**offset if self.log else (self.pivot or 0.0) + offset)

    def argument(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the polynomials' argument u and du / d ln(value), each shape [values]."""
        scale = self.scale or 1.0
        slope = np.full(len(values), 1 / math.log(10)) if self.log else values
        return self.scaled(values), slope / scale

    def _offsets(self, values: Floats) -> Floats:
        """Return each value less the pivot, or with `log`, log10(value / pivot), not yet scaled."""
        if not self.log:
            return values - (self.pivot or 0.0)
        if self.column in MODEL_COLUMNS:  # noise may give a faint source a rate of 0 or less
            values = np.maximum(np.abs(values), LEAST_BRIGHTNESS * (self.pivot or 1.0))
        return np.log10(np.where(values > 0, values, np.nan) / (self.pivot or 1.0))


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """A term as a scenario gives it, before it has met any data."""

    name: str
    degree: int = 0
    cells: tuple[int, int] = (1, 1)
    within: Literal["field", "detector"] = "field"
    times: Times | None = None
    per: tuple[str, ...] = ()
    prior: Prior = "auto"
    adds: Literal["counts", "rate"] | None = None

    @property
    def is_curve(self) -> bool:
        """Return whether the term is a non-linearity: it follows the model's counts or rate."""
        return self.times is not None and self.times.column in MODEL_COLUMNS

    @property
    def goes_by_rate(self) -> bool:
        """Return whether the term is a curve in the count rate, or an offset added to the rate."""
        return self.adds == "rate" or (self.times is not None and self.times.column == MODEL_RATE)

    @property
    def needs_positions(self) -> bool:
        """Return whether the term depends on a row's x and y."""
        return bool(self.degree or self.cells != (1, 1) or {"x", "y"} & set(self.needs))

    @property
    def number_column(self) -> str | None:
        """Return the name of the table's numeric column that the term follows, or None.

        A curve gives None, since the model supplies the counts or the rate that it follows.
        """
        return self.times.column if self.times and not self.is_curve else None

    @property
    def varies_with(self) -> frozenset[str]:
        """Return the names of the table's columns that the term depends on, except "detector"."""
        return frozenset(self.needs) - {"detector"}

    @property
    def needs(self) -> tuple[str, ...]:
        """Return the names of the table's columns that the term depends on: `times`, then `per`."""
        return (self.number_column, *self.per) if self.number_column else self.per

    def keys(self) -> dict[str, Any]:
        """Return the term as a scenario's keys and values, without the name and the defaults."""
        times = self.times and {k: v for k, v in asdict(self.times).items() if v is not None}
        if times and not times["log"]:
            del times["log"]
        if times and times["degree"] == 1:
            del times["degree"]
        keys = {
            "adds": self.adds,
            "degree": self.degree,
            "cells": list(self.cells) if self.cells != (1, 1) else None,
            "within": self.within if self.within != "field" else None,
            "times": times["column"] if times and len(times) == 1 else times,
            "per": self.per[0] if len(self.per) == 1 else list(self.per),
        }
        prior = {} if self.prior == "auto" else {"prior": self.prior}
        return {key: value for key, value in keys.items() if value} | prior


def codes_key(per: tuple[str, ...]) -> str:
    """Return the name of the column of `Places` that may hold each row's copy of a term.

    That column has indices, which were worked out beforehand from the term's `per` columns.
    """
    return "group of " + repr(per)
