"""A user's catalogue of real sources, for the simulator's sky."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from selfcal_cli.columns.roles import find, plain
from selfcal_cli.errors import InputError, listing
from selfcal_cli.formats.readers import read_table
from selfcal_cli.formats.table import RawTable
from selfcal_cli.model.arrays import Floats

POSITIONS = {
    "ra": ("ra", "radeg", "raj2000", "raicrs", "rightascension", "alphaj2000", "coordra"),
    "dec": (
        *("dec", "decdeg", "dej2000", "decj2000", "deicrs", "decicrs"),
        *("declination", "deltaj2000", "coorddec"),
    ),
}
SENTINEL = 90.0  # colours of 99, -99.9 and the like stand for none


def read_sources(path: Path, given: Mapping[str, str | None]) -> dict[str, Floats]:
    """`ra` and `dec` in degrees, and the other roles that `given` names; NaN where absent."""

    def known(name: str) -> bool:
        return name in given.values() or any(plain(name) in usual for usual in POSITIONS.values())

    table = read_table(path, known)
    names = {role: find(table, n, f"sky.catalogue.{role}") for role, n in given.items() if n}
    names |= {role: _guessed(table, role) for role in POSITIONS if role not in names}
    found = {
        role: table.numbers(name, "deg" if role in POSITIONS else None)
        for role, name in names.items()
    }
    if (beyond := np.abs(found["dec"]) > 90).any():
        raise InputError(
            f"{table.where(int(beyond.argmax()))}: '{names['dec']}' is beyond 90 degrees; "
            "name the declination's column in sky.catalogue.dec"
        )
    if "colour" in found:
        found["colour"][np.abs(found["colour"]) >= SENTINEL] = np.nan
    return found


def _guessed(table: RawTable, role: str) -> str:
    """The column with the role's own name, or else the one with a usual name."""
    for usual in ((role,), POSITIONS[role]):
        matches = [column for column in table.columns if plain(column) in usual]
        if len(matches) == 1:
            return matches[0]
    raise InputError(
        f"{table.name}: cannot tell which column is {role}; name one of "
        f"{listing(table.columns)} in sky.catalogue.{role}"
    )
