"""The mapping of a table that is to be calibrated: the fit's own, as far as the table allows."""

from dataclasses import replace

from selfcal_cli.columns import lookup
from selfcal_cli.columns.guess import guess_roles
from selfcal_cli.columns.mapping import ColumnMapping
from selfcal_cli.columns.options import ReadOptions, Remarks
from selfcal_cli.columns.problems import mapping_error, unrecognised
from selfcal_cli.columns.roles import (
    MEASUREMENTS,
    POISSON,
    SKY,
    UNCERTAINTIES,
    Roles,
    describe,
    measurement,
)
from selfcal_cli.errors import InputError
from selfcal_cli.formats.table import RawTable

_POSITION_ROLES = ("x", "y", "detector", "exposure")
_MEASUREMENT_ROLES = ("time", *MEASUREMENTS, *UNCERTAINTIES)


def mapping_for_apply(
    table: RawTable, options: ReadOptions, fitted: ColumnMapping, remarks: Remarks
) -> ColumnMapping:
    """Take the user's roles, then the fit's where this table has them, and guess the rest.

    A table whose measurement is unclear still gets the response, unless the user mapped one.
    """
    given = inherited_roles(table, fitted.roles, options.columns) | options.columns
    if not options.match_radius:
        given |= dict.fromkeys(SKY)

    def found(wanted: tuple[str, ...]) -> Roles:
        # Another table's date may count differently, and the sky only serves to find the sources.
        wanted += tuple(role for role in ("date", "pixel_area", *SKY) if given.get(role))
        return guess_roles(table, given, wanted, per_detector=options.per_detector).roles()

    try:
        roles = found(_POSITION_ROLES + _MEASUREMENT_ROLES)
    except InputError as error:
        roles = found(_POSITION_ROLES)
        if any(options.columns.get(role) for role in _MEASUREMENT_ROLES):
            raise
        cause = str(error).partition("\n")[0].rstrip(".;")
        remarks.warnings.append(
            f"only the response is added: {cause}; choose with --set table.columns"
        )
    if "pixel_area" in fitted and "pixel_area" not in {*roles, *given} and measurement(roles):
        comment = "the fit's measurements were multiplied by it; or null, if these are already"
        raise mapping_error(table, [unrecognised("pixel_area", comment)])
    remarks.notes.append(f"columns: {describe(roles)}")
    return replace(fitted, roles=roles, magnitudes=options.magnitudes)


def inherited_roles(table: RawTable, fitted: Roles, given: Roles) -> Roles:
    """Keep the fit's roles that this table has, and that the user's do not replace."""
    roles = {role: source for role, source in fitted.items() if _is_in(table, source)}
    replaced: tuple[str, ...] = ()
    if measurement(given) or not measurement(roles):
        replaced = MEASUREMENTS + UNCERTAINTIES  # an error goes with its own measurement
    elif any(role in given for role in UNCERTAINTIES):
        replaced = UNCERTAINTIES
    return {role: source for role, source in roles.items() if role not in replaced}


def _is_in(table: RawTable, source: str | dict[str, str]) -> bool:
    if isinstance(source, str):
        return source == POISSON or bool(lookup.column_name(table, source))
    return "value" in source or bool(lookup.keyword_path(table, source["header"]))
