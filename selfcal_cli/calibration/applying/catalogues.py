"""A solution's sources, exposures and observations as tables for users. They need nothing else.

Each comes in pieces of bounded size. A column is left out if the fitted table had nothing for it.
"""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Column, MaskedColumn, Table

from selfcal_cli import files
from selfcal_cli.columns.mapping import RATE_UNIT
from selfcal_cli.columns.roles import measurement
from selfcal_cli.errors import InputError, listing
from selfcal_cli.formats import units, writers
from selfcal_cli.formats.column import Origin
from selfcal_cli.formats.table import RawTable
from selfcal_cli.model import labels
from selfcal_cli.model.arrays import Ints, Rows, encoded, stacked_rows, taken
from selfcal_cli.scenario import fitting
from selfcal_cli.scenario.reading import scenario_of
from selfcal_cli.solution.contents import JOINED, MASK, Solution

_FIRST = ("source", "ra", "dec", "rate", "error", "magnitude", "magnitude_error", "observations")
_UNITS = {
    "ra": "deg",
    "dec": "deg",
    "spread": "arcsec",
    "magnitude": "mag",
    "magnitude_error": "mag",
}


def sources(solution: Solution) -> Iterator[Table]:
    """Yield the table of sources, with a row for each source in each solved group."""
    rate_unit = solution.columns.get("units", {}).get(RATE_UNIT)
    known_units = _UNITS | {"rate": rate_unit, "error": rate_unit}
    for group in solution.solved_groups():
        for piece in group.rates():
            stored = [name for name in piece.dtype.names or () if name != "realization"]
            own = [
                n
                for n in dict.fromkeys([*_FIRST, *stored])
                if n in stored and not n.startswith(JOINED)
            ]
            table = Table({name: Column(piece[name], unit=known_units.get(name)) for name in own})
            _add_groups(table, solution, np.full(len(piece), group.index), index=1)
            for name in (name for name in stored if name + MASK in stored):
                plain = name.removeprefix(JOINED)
                is_taken = plain.lower() in map(str.lower, table.colnames)
                column = MaskedColumn(piece[name], mask=piece[name + MASK])
                table[f"joined_{plain}" if is_taken else plain] = column
            yield table


def observations(solution: Solution) -> Iterator[Table]:
    """Yield the light curves: every input row in its order, calibrated, with its total error."""
    frame, kind = solution.frame, measurement(solution.columns)
    unit = units.parse(solution.columns.get("units", {}).get(RATE_UNIT, ""))
    unit = (
        "mag"
        if kind == "magnitude"
        else unit and (unit * units.parse("s") if kind == "counts" else unit)
    )
    per = scenario_of(solution).fit.rates_per
    for rows in _rows(solution):
        table = Table({name: rows[name] for name in ("source", "exposure", "date") if name in rows})
        _add_groups(table, solution, rows["group"], index=len(table.columns))
        if "rates_per" in rows:
            table[f"{per}_value" if per in (*table.colnames, *_OWN_NAMES) else per] = rows[
                "rates_per"
            ]
        if len(frame.names) > 1:
            table["detector"] = encoded(np.array([*frame.names, ""]))[rows["detector"]]
        if frame.has_positions:
            x, y = frame.positions(rows["x"], rows["y"], rows["detector"])
            is_lost = frame.per_detector & (rows["detector"] < 0)
            table["x"], table["y"] = np.where(is_lost, np.nan, (x, y))
        for name in ("calibrated", "total_error"):
            table[name] = Column(rows[name], unit=unit or None)
        table.update(
            {name: rows[name] for name in ("pull", "weight", "used", "reason") if name in rows}
        )
        yield table


def exposures(solution: Solution) -> Iterator[Table]:
    """Yield the table of exposures, with a row for each exposure in each group that it has rows in.

    One that has several zero points, as for its detectors, gets their mean over its used rows.
    """
    totals = None
    for rows in _rows(solution):
        if "exposure" not in rows:
            raise InputError(
                f"{solution.name}: its table names no exposures; fit it with table.columns.exposure"
            )
        sums = _by_exposure(_summands(solution, rows))
        totals = _by_exposure(stacked_rows([totals, sums])) if totals else sums
    assert totals
    # Rows that belong to no group count with their exposure's first, if it has one.
    follows = np.append(totals["exposure"][1:] == totals["exposure"][:-1], False)
    strays = np.flatnonzero((totals["group"] < 0) & follows)
    totals["group"][strays] = totals["group"][strays + 1]
    totals = _by_exposure(totals)
    table = Table({"exposure": totals["exposure"]})
    _add_groups(table, solution, totals["group"], index=1)
    with np.errstate(all="ignore"):
        if "date" in totals:
            table["date"] = totals["date"] / totals["dated"]
        for name in ("zero_point", "zero_point_error") if "zero_point" in totals else ():
            table[name] = totals[name] / totals["with_zero_point"]
        table["used"], table["left_out"] = (
            totals[name].astype(int) for name in ("used", "left_out")
        )
        table["scatter"] = np.sqrt(totals["squares"] / totals["information"])
    if any(group.floors is not None for group in solution.groups):
        floors = {
            (group.index, row["exposure"]): row["floor"]
            for group in solution.groups
            for row in (() if group.floors is None else group.floors)
        }
        pairs = zip(totals["group"], totals["exposure"], strict=True)
        table["floor"] = [floors.get(pair, np.nan) for pair in pairs]
    yield table


def warnings_of(solution: Solution) -> list[str]:
    """Return the warnings that go with any of a solution's catalogues."""
    texts = list(solution.unmeasured)
    if failed := [str(group.label) for group in solution.groups if not group.solved]:
        texts.append(
            f"the fit has no solution for {listing(failed)}, so nothing there is calibrated"
        )
    if solution.header.format_version < 4:
        version = solution.header.selfcal_version
        texts.append(f"selfcal {version} kept no positions or variability; fit again to get them")
    return texts


def _summands(solution: Solution, rows: Rows) -> Rows:
    """Return each row's exposure and group, and what it adds to each of their sums."""
    used, tested = rows["used"], rows["used"] & np.isfinite(rows["pull"])
    sums = {"exposure": rows["exposure"], "group": rows["group"], "used": used, "left_out": ~used}
    with np.errstate(all="ignore"):
        sums["information"] = np.where(tested, rows["model"] ** 2 / rows["variance"], 0)
    sums["squares"] = np.where(tested, rows["pull"] ** 2, 0)
    if "date" in rows:
        sums |= {"date": np.nan_to_num(rows["date"]), "dated": np.isfinite(rows["date"])}
    if "zero_point_row" in rows:
        counted = sums["with_zero_point"] = used & (rows["zero_point_row"] >= 0)
        for name, stored in {"zero_point": "zero_point", "zero_point_error": "error"}.items():
            sums[name] = np.zeros(len(used))
            for group in (group for group in solution.groups if group.zero_points is not None):
                own = counted & (rows["group"] == group.index)
                sums[name][own] = group.zero_points[stored][rows["zero_point_row"][own]]  # type: ignore[index]
    return sums


def _by_exposure(rows: Rows) -> Rows:
    """Return the sums of the other columns for each pair of `exposure` and `group`, in order."""
    order = np.lexsort([rows["group"], rows["exposure"]])
    rows, keys = taken(rows, order), ("exposure", "group")
    changes = np.any([rows[key][1:] != rows[key][:-1] for key in keys], axis=0)
    starts = np.flatnonzero(np.append(True, changes))
    return {
        name: values[starts] if name in keys else np.add.reduceat(values, starts, dtype=float)
        for name, values in rows.items()
    }


def _rows(solution: Solution) -> Iterator[Rows]:
    """Yield the stored observations by column, with `group`; of one group, if the rest are cut."""
    solution.solved_groups()  # which refuses a fit without any
    is_cut = len(solution.groups) < len(solution.findings.summary)
    for piece in solution.observations():
        rows = {name: piece[name] for name in piece.dtype.names or ()}
        if "calibrated" not in rows:
            raise InputError(
                f"{solution.name}: was fitted by selfcal {solution.header.selfcal_version}, which "
                "did not calibrate its rows; fit again with --force"
            )
        rows.setdefault("group", np.zeros(len(piece), int))
        if is_cut:
            rows = taken(rows, rows["group"] == solution.groups[0].index)
        if len(rows["group"]):
            yield rows


def _add_groups(table: Table, solution: Solution, group: Ints, index: int) -> None:
    """Insert the column `by` with each row's label, and one for each of the columns of `fit.by`."""
    if not solution.is_grouped:
        return
    names = fitting.names(scenario_of(solution).fit.by)
    texts = [*(row["by"] for row in solution.findings.summary), ""]
    parts = [[*text.split(labels.JOINT, len(names) - 1), *[""] * len(names)] for text in texts]
    columns = {"by": texts} | {name: [part[n] for part in parts] for n, name in enumerate(names)}
    for name, values in reversed(columns.items()):
        if name not in (*table.colnames, *_OWN_NAMES):
            table.add_column(encoded(np.array(values))[group], index, name)


_OWN_NAMES = ("date", "x", "y", "detector", "scatter", "used", "reason", "pull", "weight")
CATALOGUES: dict[str, Callable[[Solution], Iterator[Table]]] = {
    "sources": sources,
    "exposures": exposures,
    "observations": observations,
}


def write_pieces(path: Path, tables: Callable[[], Iterator[Table]]) -> int:
    """Write a table that comes in pieces, in the format that the path's suffix names.

    Return its number of rows.
    """
    target, counts = writers.target_named(path), []

    def pieces() -> Iterator[RawTable]:
        """Yield the pieces as the writers take them."""
        count = 0
        for table in filter(len, tables()):
            yield RawTable.from_astropy(table, Origin(str(path), start=count))
            count += len(table)
        counts.append(count)

    with files.folder_for(path), files.atomic(path) as temporary:
        rows: Iterator[tuple[RawTable, dict[str, Any]]] = ((piece, {}) for piece in pieces())
        writers.write_table(target, temporary, None, rows, read_again=pieces, ids=["source"])
    return counts[0]
