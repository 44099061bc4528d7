"""Regression: which numbers of a summary have moved from a pinned one."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from selfcal_cli.analysis.summary import QUANTILES, quantile_interval, samples, share_interval
from selfcal_cli.model.arrays import Array, Row

FALSE_ALARMS = 0.01  # of a statistical comparison, over all its values together
ABSOLUTE_TOLERANCE = 1e-12

Intervals = dict[str, tuple[float, float]]


@dataclass(frozen=True)
class Pinned:
    """A summary row: what names it, its values, and their Monte Carlo intervals.

    A statistical comparison looks only at the values that have an interval.
    """

    name: str
    values: Row
    intervals: Intervals


def tail(values: int) -> float:
    """The probability that each interval leaves out on each side.

    Two intervals of z sigma fail to overlap when their centres differ by sqrt(2) z sigma of that
    difference, which sets z for the wanted rate of false alarms.
    """
    return float(special.ndtr(special.ndtri(FALSE_ALARMS / 2 / max(values, 1)) / math.sqrt(2)))


def ensemble_intervals(table: Array, row: Row, tail: float) -> Intervals:
    """For a cell's quantiles and shares. A maximum is too noisy, and iterations are no result."""
    intervals = {
        f"{name}_{key}": quantile_interval(values, quantile, tail)
        for name, values in samples(table).items()
        for key, quantile in QUANTILES.items()
        if quantile < 1 and name != "iterations"
    }
    total = row["realizations"]
    if "failed" in row:  # as a share, so that it compares across numbers of realizations
        intervals["failed"] = share_interval(row["failed"], total, tail)
    if math.isfinite(row.get("share", math.nan)):
        intervals["share"] = share_interval(round(row["share"] * total), total, tail)
    return intervals


def plan_intervals(trials: Array, confidence: float, row: Row, tail: float) -> Intervals:
    """The exposures between the last trial that surely missed and the first that surely met."""
    if row["status"] != "ok":
        return {}
    bounds = np.array([share_interval(t["met"], t["realizations"], tail) for t in trials])
    low = trials["exposures"][bounds[:, 1] < confidence].max(initial=0) + 1
    high = trials["exposures"][bounds[:, 0] >= confidence].min(initial=2 * int(row["exposures"]))
    return {"exposures": (float(min(low, row["exposures"])), float(high))}


def moved(
    baseline: list[Pinned], result: list[Pinned], *, rtol: float, statistical: bool
) -> tuple[list[Row], int]:
    """A row for each value that moved, and how many values were compared."""
    checks = list(_checks(baseline, result, rtol, statistical))
    return [row for row, agrees in checks if not agrees], len(checks)


def _checks(
    baseline: list[Pinned], result: list[Pinned], rtol: float, statistical: bool
) -> Iterator[tuple[Row, bool]]:
    old, new = ({row.name: row for row in rows} for rows in (baseline, result))
    for name in old | new:
        if name not in old or name not in new:
            sides = ("present" if name in side else "absent" for side in (old, new))
            yield _change(name, "the row", *sides), False
            continue
        before, after = old[name], new[name]
        for key, value in before.values.items():  # a later release may add columns
            now = after.values.get(key, "absent")
            if not statistical or key in ("status", "passed") or key not in after.values:
                yield _change(name, key, value, now), _close(value, now, rtol)
            elif key in before.intervals and key in after.intervals:
                (low, high), (other_low, other_high) = before.intervals[key], after.intervals[key]
                gap = max(low, other_low) - min(high, other_high)
                yield _change(name, key, value, now), gap <= 0 or _close(value, now, rtol)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _close(old: Any, new: Any, rtol: float) -> bool:
    if not (_is_number(old) and _is_number(new)):
        return bool(old == new)
    both_missing = math.isnan(old) and math.isnan(new)
    return both_missing or math.isclose(old, new, rel_tol=rtol, abs_tol=ABSOLUTE_TOLERANCE)


def _change(name: str, key: str, old: Any, new: Any) -> Row:
    relative = (new - old) / abs(old) if _is_number(old) and _is_number(new) and old else math.nan
    return {"row": name, "value": key, "baseline": old, "result": new, "change": relative}
