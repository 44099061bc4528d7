"""Testing the roles of a table's columns against their values."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from selfcal_cli.catalogue.chunks import Chunk
from selfcal_cli.catalogue.partition import Partition, label_key
from selfcal_cli.columns.mapping import ColumnMapping
from selfcal_cli.columns.options import ReadOptions
from selfcal_cli.columns.roles import UNCERTAINTIES, measurement, plain
from selfcal_cli.errors import InputError, quoted_column
from selfcal_cli.model import labels
from selfcal_cli.model.arrays import Array, Floats, Rows, taken
from selfcal_cli.storage.partitions import Partitioned

TESTED_ROWS = 20_000  # of a partition
LEAST_TIMES = 5  # different ones; fewer may rise in turn by chance
NEARLY_ALL = 0.9  # of the steps from one of a source's rows to its next
LEAST_ROWS = 1.5  # of an exposure, on average: with fewer, most have one row
_ORDERS = ("row", label_key("exposure"))  # in either of these, a date may grow


class MisreadError(InputError):
    """A column is not what it was taken for. The tables can be read again with these `changes` to
    the scenario, and the message then becomes a warning.
    """

    def __init__(self, message: str, changes: dict[str, Any]) -> None:
        super().__init__(message)
        self.changes = changes


def check_errors(chunks: Sequence[Chunk], mapping: ColumnMapping) -> None:
    """Raise MisreadError if the error, or the variance, is 0 in every row that has one."""
    given = {role: mapping.roles[role] for role in UNCERTAINTIES if role in mapping}
    has_numbers = any("variance" in chunk.with_numbers for chunk in chunks)
    if given and has_numbers and not any(chunk.has_errors for chunk in chunks):
        raise MisreadError(
            f"'{next(iter(given.values()))}' is 0 throughout, so the table has no errors",
            {f"table.columns.{role}": None for role in UNCERTAINTIES},
        )


def check_times(
    parts: Partitioned[Partition], mapping: ColumnMapping, options: ReadOptions, rows_lost: int
) -> list[str]:
    """Raise MisreadError if a column that was guessed to be the exposure time is a date.

    It is one if it grows from exposure to exposure while the counts do not. If it only changes
    without them, return a warning. `rows_lost` were left out for a time of 0 or less.
    """
    name = mapping.roles.get("time")
    if not isinstance(name, str) or "time" in options.columns:
        return []
    rows = max(parts.map(_first_rows), key=lambda some: len(some["time"]))
    times = np.unique(rows["time"])
    steps = np.diff(rows["time"])[rows["source"][1:] == rows["source"][:-1]]
    if len(times) < 3 or not np.any(steps):
        return []
    grows = any(_runs_one_way(rows, order) for order in rows if order in _ORDERS)
    kind, is_suspect = measurement(mapping.roles), grows and len(times) >= LEAST_TIMES
    if kind == "counts" or (kind == "magnitude" and options.magnitudes == "counts"):
        slope, error = _power_of_time(rows)
        contradicts = abs(slope - 1) > max(0.5, 3 * error)
        is_date = (grows and contradicts) or (is_suspect and (slope < 0.5 or error > 1))
        is_own = len(times) >= LEAST_TIMES and np.mean(steps != 0) > NEARLY_ALL
        in_doubt = (contradicts and (is_own or grows)) or (is_suspect and error > 0.25)
    else:  # the time cancels in a rate, unless it costs rows
        is_date, in_doubt = is_suspect and rows_lost > 0, False
    if is_date and plain(name) == "time":
        changes = {"table.columns.time": None}
        raise MisreadError(
            f"'{name}' grows from exposure to exposure while the counts do not, and so is taken "
            f"for a date; if it is the exposure time, set table.columns.time: {name}",
            changes | ({} if "date" in mapping else {"table.columns.date": name}),
        )
    if in_doubt:
        return [
            f"'{name}' is taken for the exposure time, but the counts are not seen to follow it, "
            "which zero points would hide; if it is a date, set table.columns.time: null"
        ]
    return []


def _first_rows(part: Partition) -> Rows:
    """Return what the test of the times needs of a partition's first rows with positive counts."""
    rows = {n: v for n, v in part.rows.items() if n in ("source", "time", "counts", *_ORDERS)}
    return taken(rows, np.flatnonzero(rows["counts"][:TESTED_ROWS] > 0))


def _runs_one_way(rows: Rows, order: str) -> bool:
    """Return whether each source's times only rise, or only fall, in the order of this column."""
    index = np.lexsort([rows[order], rows["source"]])
    steps = np.diff(rows["time"][index])[np.diff(rows["source"][index]) == 0]
    return bool(max(np.sum(steps > 0), np.sum(steps < 0)) > NEARLY_ALL * np.sum(steps != 0))


def _power_of_time(rows: Rows) -> tuple[float, float]:
    """Return the slope of ln(counts) with ln(time) within sources, and its 1-sigma error.

    The error allows for what the rows of one exposure share, such as a cloud.
    """
    source = np.unique(rows["source"], return_inverse=True)[1]
    time, counts = (
        values - (np.bincount(source, values) / np.bincount(source))[source]
        for values in (np.log(rows["time"]), np.log(rows["counts"]))
    )
    slope = time @ counts / (time @ time)
    exposure = np.unique(rows.get(label_key("exposure"), rows["time"]), return_inverse=True)[1]
    by_exposure = np.bincount(exposure, time * (counts - slope * time))
    return float(slope), float(np.linalg.norm(by_exposure) / (time @ time))


def refuse_lone_rows(
    parts: Partitioned[Partition],
    names: dict[str, Array],
    mapping: ColumnMapping,
    options: ReadOptions,
    rows: int,
    sources: int,
) -> None:
    """Raise InputError if most values of a column that has a zero point, or a copy of a term, for
    each value are in one row only. Such a fit would take every change of a source away.
    """
    for name, key in options.labels.items():
        is_fitted = key == "fit.zero_points" or key.endswith(".per")
        if not is_fitted or LEAST_ROWS * len(names[name]) <= rows:
            continue
        present = np.unique(np.concatenate(list(parts.map(_codes, name))))
        if LEAST_ROWS * len(present) > rows:
            column = mapping.roles.get(name, name)
            remedy = "name a column that a whole exposure shares"
            if rounded := _rounded(names[name][present], str(column), rows // sources):
                role = "table.columns.exposure" if name == "exposure" else key
                remedy += ", or round this one:\n"
                remedy += f"    --set 'table.define.frame={rounded}' --set {role}=frame"
            raise InputError(
                f"{key}: the groups of '{column}' have one row each ({len(present):,} for "
                f"{rows:,} rows), so they would absorb every real change of a source; {remedy}"
            )


def _codes(part: Partition, name: str) -> Array:
    """Return the distinct codes that one partition has for a column of labels."""
    return np.unique(part.rows[label_key(name)])


def _rounded(names: Array, column: str, visits: int) -> str:
    """Return an expression that gives one value to the nearby dates of an exposure's rows.

    It is blank if the names are no numbers. A source has about so many `visits`.
    """
    try:
        values: Floats = np.sort(np.array(labels.texts(names), float))
    except ValueError:
        return ""
    gaps = np.diff(values)
    if not 1 < visits <= len(gaps) or not np.isfinite(gaps).all():
        return ""
    least = np.sort(gaps)[1 - visits]  # between exposures
    centres = np.array(
        [part.mean() for part in np.split(values, np.flatnonzero(gaps >= least) + 1)]
    )
    spacings = np.diff(centres)
    steps = [
        float(f"{s:.7g}") for s in (spacings.mean(), *spacings.min() * np.linspace(1, 0.5, 50))
    ]
    # The best step parts no exposure, and joins none.
    numbers = [len(np.unique(np.rint((values - centres[0]) / step))) for step in steps]
    step = steps[int(np.abs(np.array(numbers) - len(centres)).argmin())]
    return f"round(({quoted_column(column)} - {centres[0]:.13g}) / {step!r})"
