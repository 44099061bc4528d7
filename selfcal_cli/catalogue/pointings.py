"""A user's table of pointings."""

from pathlib import Path

import numpy as np

from selfcal_cli.columns.roles import plain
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


def read_pointings(path: Path, time: float, unit: str) -> tuple[list[Floats], str]:
    """x, y, roll in degrees (0 if absent) and time (`time` if absent); and the unit of x and y.

    That is `unit`, unless the table declares angles.
    """
    table = read_table(path, lambda name: any(plain(name) in names for names in NAMES.values()))
    columns = {role: _column(table, role) for role in NAMES}
    if any(table.measures(columns[axis], "deg") for axis in "xy") and unit == "sky":
        unit = "deg"
    found = []
    for role, target, default in zip(
        NAMES, (unit, unit, "deg", "s"), (0, 0, 0.0, time), strict=True
    ):
        name, wanted = columns[role], None if target == "sky" else target
        values = table.numbers(name, wanted) if name else np.full(len(table), default)
        bad = ~(np.abs(values) < 1e12) | ((values <= 0) & (role == "time"))
        if bad.any():
            row = int(bad.argmax())
            kind = "a positive" if role == "time" else "a finite"
            raise InputError(f"{table.where(row)}: {role} is {values[row]:g}; give {kind} number")
        found.append(values)
    return found, unit


def _column(table: RawTable, role: str) -> str:
    """Its name. Roll and time may be absent, unless a near miss suggests that one was meant."""
    matches = [column for column in table.columns if plain(column) in NAMES[role]]
    wanted = role in ("x", "y") or any(role in plain(column) for column in table.columns)
    if len(matches) > 1 or (wanted and not matches):
        raise InputError(
            f"{table.name}: needs exactly one column named {' or '.join(NAMES[role][:3])}; "
            f"its columns are {listing(table.columns)}"
        )
    return matches[0] if matches else ""
