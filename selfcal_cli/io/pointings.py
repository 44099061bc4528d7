"""A user's table of pointings."""

from pathlib import Path

import numpy as np

from selfcal_cli.errors import InputError, listing
from selfcal_cli.io.columns import plain
from selfcal_cli.io.readers import read_table
from selfcal_cli.model.arrays import Floats

NAMES = {
    "x": ("x", "xi", "dx"),
    "y": ("y", "eta", "dy"),
    "roll": ("roll", "theta", "angle", "pa"),
    "time": ("time", "exptime"),
}


def read_pointings(path: Path, time: float) -> list[Floats]:
    """x, y, roll in degrees (0 if absent) and time (`time` if absent)."""
    table = read_table(path, lambda name: any(plain(name) in names for names in NAMES.values()))
    found = []
    for (role, names), default in zip(NAMES.items(), (None, None, 0.0, time), strict=True):
        matches = [column for column in table.columns if plain(column) in names]
        if len(matches) > 1 or (not matches and default is None):
            raise InputError(
                f"{path}: needs exactly one column named {' or '.join(names)}; "
                f"its columns are {listing(table.columns)}"
            )
        values = table.numbers(matches[0]) if matches else np.full(len(table), default)
        bad = ~(np.abs(values) < 1e12) | ((values <= 0) & (role == "time"))
        if bad.any():
            row = int(bad.argmax())
            kind = "a positive" if role == "time" else "a finite"
            raise InputError(f"{table.where(row)}: {role} is {values[row]:g}; give {kind} number")
        found.append(values)
    return found
