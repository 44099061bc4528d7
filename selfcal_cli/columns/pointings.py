"""A user's table of pointings, for the simulator."""

from functools import partial
from pathlib import Path

import numpy as np

from selfcal_cli.columns.mapping import ColumnMapping
from selfcal_cli.columns.roles import Roles, is_known, named_like, plain
from selfcal_cli.errors import InputError, listing
from selfcal_cli.formats.readers import read_table
from selfcal_cli.formats.table import RawTable
from selfcal_cli.model.arrays import Floats

NAMES = {
    "x": ("x", "xi", "dx"),
    "y": ("y", "eta", "dy"),
    "roll": ("roll", "theta", "angle", "pa", "rolldeg", "rollangle", "positionangle"),
    "time": ("time", "exptime", "exposuretime", "texp"),
}
LARGEST = 1e12


def read_pointings(path: Path, time: float, unit: str) -> tuple[list[Floats], str]:
    """Return x, y, the roll in degrees and the time in seconds, and then the unit of x and y.

    A table without them has a roll of 0 and this `time`. Positions are in `unit`, except that sky
    units give way to degrees if the table declares angles.
    """
    table = read_table(path, partial(is_known, given={}, usual=NAMES))
    roles = _roles(table)
    if unit == "sky" and any(table.columns[roles[axis]].converts_to("deg") for axis in "xy"):
        unit = "deg"
    units = {"roll": "deg"}
    if unit != "sky":
        units |= {"x": unit, "y": unit}
    mapping = ColumnMapping(roles, units)
    found = []
    for role in NAMES:
        values = mapping.numbers(table, role, default=time if role == "time" else 0.0)
        _check(table, role, values)
        found.append(values)
    return found, unit


def _roles(table: RawTable) -> Roles:
    """The roll and the time may be absent, unless a near miss suggests that one was meant."""
    roles = {}
    for role, names in NAMES.items():
        matches = named_like(table.columns, names)
        is_meant = role in ("x", "y") or any(role in plain(name) for name in table.columns)
        if len(matches) == 1:
            roles[role] = matches[0]
        elif matches or is_meant:
            raise InputError(
                f"{table.origin.file}: needs exactly one column named {' or '.join(names[:3])}; "
                f"its columns are {listing(table.columns)}"
            )
    return roles


def _check(table: RawTable, role: str, values: Floats) -> None:
    good = np.abs(values) < LARGEST
    if role == "time":
        good &= values > 0
    if not good.all():
        row = int(good.argmin())
        kind = "a positive" if role == "time" else "a finite"
        raise InputError(
            f"{table.origin.where(row)}: {role} is {values[row]:g}; give {kind} number"
        )
