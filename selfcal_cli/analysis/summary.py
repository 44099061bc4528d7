"""An ensemble in a row: quantiles of its columns, and their Monte Carlo uncertainty."""

import numpy as np
from scipy import special

from selfcal_cli.analysis.metrics import Requirement
from selfcal_cli.model.arrays import Array, Bools, Floats, Row

QUANTILES = {"median": 0.5, "q10": 0.1, "q90": 0.9, "max": 1.0}
_NOT_SUMMARISED = ("realization", "status", "chi2", "p_value")


def solved(fits: Array) -> Bools:
    """Which rows of a table of fits have a solution."""
    return np.asarray(fits["status"] == b"ok")


def samples(table: Array) -> dict[str, Floats]:
    """The finite values of each summarised column, over the realizations that did not fail."""
    names = table.dtype.names or ()
    kept = solved(table) if "status" in names else slice(None)
    columns = {name: table[name][kept] for name in names if name not in _NOT_SUMMARISED}
    return {name: values[np.isfinite(values)].astype(float) for name, values in columns.items()}


def summarise(table: Array, requirement: Requirement | None = None) -> Row:
    """The row for a table of fits, or of surveys."""
    row: Row = {"realizations": len(table)}
    if "status" in (table.dtype.names or ()):
        row["failed"] = int((~solved(table)).sum())
    for name, values in samples(table).items():
        found = np.quantile(values if len(values) else [np.nan], list(QUANTILES.values()))
        row |= {f"{name}_{key}": float(q) for key, q in zip(QUANTILES, found, strict=True)}
    if requirement:
        row |= share(int(requirement.met(table[requirement.metric]).sum()), len(table))
    return row


def share(met: int, total: int) -> Row:
    """The share that meets a requirement, with its 95% confidence interval."""
    low, high = share_interval(met, total, 0.025)
    return {"share": met / total, "share_low": low, "share_high": high}


def share_interval(count: int, total: int, tail: float) -> tuple[float, float]:
    """The Clopper-Pearson interval that leaves `tail` of the probability on each side."""
    low = special.betaincinv(count, total - count + 1, tail) if count else 0.0
    high = special.betaincinv(count + 1, total - count, 1 - tail) if count < total else 1.0
    return float(low), float(high)


def quantile_interval(values: Floats, quantile: float, tail: float) -> tuple[float, float]:
    """A distribution-free interval for a quantile, from the order statistics around it."""
    ordered = np.concatenate([[-np.inf], np.sort(values), [np.inf]])
    below = special.bdtr(np.arange(len(values) + 1), len(values), quantile)
    low, high = below.searchsorted([tail, 1 - tail])
    return float(ordered[low]), float(ordered[min(high + 1, len(values) + 1)])
