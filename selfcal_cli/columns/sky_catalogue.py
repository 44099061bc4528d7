"""A user's catalogue of real sources, for the simulator's sky."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np

from selfcal_cli.columns import lookup
from selfcal_cli.columns.mapping import MAGNITUDE_SENTINEL, ColumnMapping
from selfcal_cli.columns.roles import SKY, is_known, named_like
from selfcal_cli.errors import InputError, listing
from selfcal_cli.formats.readers import read_table
from selfcal_cli.formats.table import RawTable
from selfcal_cli.model.arrays import Floats

NAMES = {
    "ra": ("ra", "radeg", "raj2000", "raicrs", "rightascension", "alphaj2000", "coordra"),
    "dec": (
        *("dec", "decdeg", "dej2000", "decj2000", "deicrs", "decicrs"),
        *("declination", "deltaj2000", "coorddec"),
    ),
}


def read_sources(path: Path, given: Mapping[str, str | None]) -> dict[str, Floats]:
    """Read `ra` and `dec` in degrees, and the other roles that `given` names. NaN is missing."""
    table = read_table(path, partial(is_known, given=given, usual=NAMES))
    roles = {role: _named(table, name, role) for role, name in given.items() if name}
    roles |= {role: _guessed(table, role) for role in SKY if role not in roles}
    mapping = ColumnMapping(roles)
    found = {role: mapping.numbers(table, role) for role in roles if role in SKY}
    found |= {role: mapping.column(table, role).numbers() for role in roles if role not in SKY}
    beyond_pole = np.abs(found["dec"]) > 90
    if beyond_pole.any():
        raise InputError(
            f"{table.origin.where(int(beyond_pole.argmax()))}: '{roles['dec']}' is beyond 90 "
            "degrees; name the declination's column in sky.catalogue.dec"
        )
    if "colour" in found:
        found["colour"][np.abs(found["colour"]) >= MAGNITUDE_SENTINEL] = np.nan
    return found


def _named(table: RawTable, name: str, role: str) -> str:
    spelling = lookup.column_name(table, name)
    if spelling is None or spelling not in table.columns:
        raise lookup.no_column_error(table, name, f"sky.catalogue.{role}")
    return spelling


def _guessed(table: RawTable, role: str) -> str:
    """Take the column with the role's own name, or else the one with a usual name."""
    for names in ([role], NAMES[role]):
        matches = named_like(table.columns, names)
        if len(matches) == 1:
            return matches[0]
    raise InputError(
        f"{table.origin.file}: cannot tell which column is {role}; name one of "
        f"{listing(table.columns)} in sky.catalogue.{role}"
    )
