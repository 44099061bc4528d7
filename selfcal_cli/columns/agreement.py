"""Whether a later table of a fit agrees with the first, in its roles and its units."""

from collections.abc import Iterator

from selfcal_cli.columns.mapping import RATE_UNIT, ColumnMapping
from selfcal_cli.columns.roles import SKY
from selfcal_cli.errors import InputError
from selfcal_cli.formats import units


def check_same_roles(later: ColumnMapping, first: ColumnMapping) -> None:
    """Refuse two tables of which only one has a role that changes the fit."""
    units_convert = RATE_UNIT in later.units and RATE_UNIT in first.units
    differing = _essential_roles(later, units_convert) ^ _essential_roles(first, units_convert)
    if differing:
        raise InputError(
            f"{later.origin.title} and {first.origin.title}: only one has a column for "
            f"{' and '.join(sorted(differing))}; give the files the same columns, or set those "
            "to null in table.columns"
        )


def _essential_roles(mapping: ColumnMapping, units_convert: bool) -> set[str]:
    """Return the roles, with one name for those that can stand in for each other."""
    roles = {"variance" if role == "error" else role for role in mapping.roles}
    needs_time = "counts" in roles or ("magnitude" in roles and mapping.magnitudes == "counts")
    if not needs_time:
        roles.add("time")  # it cancels, so a table is as good without it
    if units_convert and "counts" in roles:
        roles = (roles - {"counts"}) | {"rate"}
    return roles - {"flag", "date", *SKY}


def unit_warnings(later: ColumnMapping, first: ColumnMapping) -> Iterator[str]:
    """Warn of units that do not convert but may be the same, and refuse those that cannot be."""
    for key in dict.fromkeys([*first.units, *later.units]):
        unit = units.parse(later.units.get(key, ""))
        first_unit = units.parse(first.units.get(key, ""))
        if units.factor(unit, first_unit) is not None:
            continue
        what = "the measurement" if key == RATE_UNIT else key
        if unit is None or first_unit is None:
            if str(unit or first_unit) != "pix":
                yield f"only some tables give a unit for {what}; the others are taken to share it"
        elif units.is_counted(unit) and units.is_counted(first_unit):
            yield (
                f"some tables have {what} in {unit} and others in {first_unit}, and these are "
                "taken to be the same; if they are not, fit zero points"
            )
        else:
            raise InputError(
                f"{later.origin.title} and {first.origin.title}: {what} is in {unit} and in "
                f"{first_unit}, which cannot be converted; give the files one unit, or fit them "
                "apart"
            )
