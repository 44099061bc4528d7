"""A table's measurement and its variance, from counts, rates or magnitudes."""

from typing import Any, NamedTuple

import numpy as np

from selfcal_cli.columns.mapping import MAGNITUDE_SENTINEL, RATE_UNIT, ColumnMapping
from selfcal_cli.columns.roles import POISSON, measurement
from selfcal_cli.formats import units
from selfcal_cli.formats.table import RawTable
from selfcal_cli.model.arrays import Bools, Floats
from selfcal_cli.model.terms import MAGNITUDE_TO_LOG

SENTINELS = (-99, -999, -9999, -99999, -999999)  # counts that pipelines write for none
BELIEVED_SIGMA = 5  # such counts are a measurement if they lie within so many errors of zero


class Measured(NamedTuple):
    value: Floats
    variance: Floats | None  # None if the table gives no errors
    is_sentinel: Bools


def as_given(table: RawTable, mapping: ColumnMapping) -> Measured:
    """Read the measurement in the table's own terms: magnitudes stay magnitudes.

    It is multiplied by any pixel area.
    """
    kind = _kind(mapping)
    value = mapping.numbers(table, kind)
    variance = _variance(table, mapping, value)
    if kind == "magnitude":
        is_sentinel = np.abs(value) >= MAGNITUDE_SENTINEL
        if variance is not None:
            is_sentinel |= variance >= MAGNITUDE_SENTINEL**2
    else:
        is_sentinel = np.isin(value, SENTINELS)
        if variance is not None:
            is_sentinel &= ~(value**2 < BELIEVED_SIGMA**2 * variance)
    is_sentinel &= np.isfinite(value)
    if "pixel_area" in mapping:
        area = pixel_area(table, mapping)
        if kind == "magnitude":
            value = value - np.log(area) / MAGNITUDE_TO_LOG
        else:
            value, variance = value * area, None if variance is None else variance * area**2
    return Measured(value, variance, is_sentinel)


def pixel_area(table: RawTable, mapping: ColumnMapping) -> Floats:
    """Read each row's pixel area over the typical one; NaN where it is not above 0."""
    area = mapping.numbers(table, "pixel_area") / mapping.typical_area
    return np.where(area > 0, area, np.nan)


def as_counts(table: RawTable, mapping: ColumnMapping, time: Floats) -> Measured:
    """Read the measurement as counts in the exposure time, in the unit of the first table."""
    value, variance, is_sentinel = given = as_given(table, mapping)
    kind = _kind(mapping)
    slope: Floats | float  # the size of d counts / d value, which propagates the variance
    if kind == "magnitude":
        counts = np.exp(-MAGNITUDE_TO_LOG * value)
        if mapping.magnitudes == "rate":
            counts *= time
        slope = MAGNITUDE_TO_LOG * counts
    else:
        slope = counts_per_unit(table, mapping, time)
        if kind == "counts" and slope == 1:
            return given
        counts = slope * value
    counts[np.isinf(value)] = np.nan
    return Measured(counts, None if variance is None else variance * np.square(slope), is_sentinel)


def counts_per_unit(table: RawTable, mapping: ColumnMapping, time: Floats) -> Floats | float:
    """Return the counts that a measurement of 1 stands for. Magnitudes have no such scale."""
    kind = _kind(mapping)
    if kind == "magnitude":
        return 1.0
    scale = units.factor(rate_unit(table, mapping), mapping.units.get(RATE_UNIT)) or 1.0
    return scale * time if kind == "rate" else scale


def exposure_time(table: RawTable, mapping: ColumnMapping) -> Floats:
    """Read the exposure time in seconds. It is 1 if the table has none."""
    return mapping.numbers(table, "time", 1.0)


def rate_unit(table: RawTable, mapping: ColumnMapping) -> Any:
    """Return the unit of the sources' rates, if the measurement declares one."""
    unit = mapping.declared_unit(table, "rate" if "rate" in mapping else "counts")
    if not units.is_linear(unit):
        return None
    return unit / units.parse("s") if "counts" in mapping else unit


def error_scale(table: RawTable, mapping: ColumnMapping, role: str) -> float | None:
    """Return the factor from the unit of the error, or variance, to that of the measurement.

    It is None if they do not convert. An error without a unit has that of the measurement's column.
    """
    kind = _kind(mapping)
    power = 2 if role == "variance" else 1
    error_unit = mapping.declared_unit(table, role)
    measured_unit = mapping.declared_unit(table, kind)
    if kind == "magnitude":
        if error_unit is None:
            return (units.factor(measured_unit, "mag") or 1) ** power
        return units.factor(error_unit, f"mag{power}")
    if error_unit is None or not units.is_linear(measured_unit):
        return 1
    return units.factor(error_unit, measured_unit**power)


def _variance(table: RawTable, mapping: ColumnMapping, value: Floats) -> Floats | None:
    if mapping.roles.get("variance") == POISSON:
        if "rate" not in mapping:
            return value.copy()
        per_second = units.per_second(mapping.declared_unit(table, "rate"))
        return value / (mapping.numbers(table, "time") * per_second)
    if "variance" in mapping:
        return mapping.numbers(table, "variance") * (error_scale(table, mapping, "variance") or 1)
    if "error" in mapping:
        error = mapping.numbers(table, "error") * (error_scale(table, mapping, "error") or 1)
        return np.asarray(error * np.abs(error))  # a negative error must be found out later
    return None


def _kind(mapping: ColumnMapping) -> str:
    kind = measurement(mapping.roles)
    assert kind
    return kind
