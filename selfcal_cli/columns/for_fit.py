"""The mapping of a table that is to be fitted, checked for all that the fit needs."""

from collections.abc import Iterator
from dataclasses import replace

from selfcal_cli.columns import angles, definitions, header, lookup, measurements
from selfcal_cli.columns.agreement import check_same_roles, unit_warnings
from selfcal_cli.columns.guess import Guess, guess_roles
from selfcal_cli.columns.mapping import FIXED_UNITS, RATE_UNIT, ColumnMapping
from selfcal_cli.columns.options import ReadOptions, Remarks
from selfcal_cli.columns.problems import Problem, unrecognised
from selfcal_cli.columns.reshaping import Layout
from selfcal_cli.columns.roles import (
    MEASUREMENTS,
    POISSON,
    ROLES,
    SKY,
    UNCERTAINTIES,
    Roles,
    describe,
    measurement,
    named_like,
)
from selfcal_cli.columns.wide_advice import is_wide, refuse_if_wide
from selfcal_cli.errors import InputError, listing
from selfcal_cli.formats import units
from selfcal_cli.formats.table import RawTable


def mapping_for_fit(
    raw: RawTable,
    options: ReadOptions,
    first: ColumnMapping | None,
    remarks: Remarks,
    *,
    file_is_exposure: bool,
) -> ColumnMapping:
    """Decide a table's mapping from its first piece, and add to `remarks` what was noticed.

    `first` is the mapping of the fit's first table, which this one must agree with, and whose units
    it takes. With `file_is_exposure`, the file stands in for an exposure that nothing else names.
    """
    table = definitions.with_definitions(raw, options.define, first.units if first else {})
    guess = _guess(table, options, file_is_exposure=file_is_exposure)
    if "x" not in guess.found or is_wide(table, guess.found["x"]):
        refuse_if_wide(table, options)
    origin = replace(raw.origin, lines=None, rows=None)
    mapping = ColumnMapping(guess.roles(), magnitudes=options.magnitudes, origin=origin)
    _check_poisson(table, mapping)
    mapping = replace(mapping, units=_declared_units(table, raw, mapping, options))
    if options.keep_unused:
        used = [column for role, column in mapping.roles.items() if role != "date"]
        unused = [name for name in table.columns if name not in used]
        mapping = replace(mapping, unused={name: table.columns[name].holds for name in unused})
    remarks.warnings += guess.warnings
    remarks.warnings += header.conflicts(table, mapping.roles)

    detector_is_settled = "detector" in mapping or "detector" in options.columns
    if not detector_is_settled and (keyword := header.detector_keyword(table)):
        mapping = replace(mapping, unused_detector=header.keyword_text(table, keyword))
        if first and first.unused_detector not in ("", mapping.unused_detector):
            remarks.warnings.append(
                f"the tables' headers differ in {keyword}, which is not used; if it names the "
                f"detector, set table.columns.detector: {{header: {keyword}}}"
            )
    remarks.warnings += _contradicting_units(table, raw, mapping, options)
    remarks.notes += _notes(table, mapping.roles, options, file_is_exposure=file_is_exposure)
    if first is None:
        return mapping
    check_same_roles(mapping, first)
    if "date" in options.numbers and mapping.roles.get("date") != first.roles.get("date"):
        raise InputError(
            f"{table.title} and {first.origin.title}: have their dates under different names, "
            "which may count differently; map table.columns.date"
        )
    remarks.warnings += unit_warnings(mapping, first)
    return replace(mapping, units=first.units)


def _guess(table: RawTable, options: ReadOptions, *, file_is_exposure: bool) -> Guess:
    """Guess the roles, and add a problem for each thing that the fit needs and does not get."""
    wanted = set(ROLES)
    if options.match_radius:
        if options.columns.get("source") is not None:
            raise InputError(
                "table.match_radius and table.columns.source exclude each other; keep one"
            )
        wanted.remove("source")
    guess = guess_roles(table, options.columns, wanted, per_detector=options.per_detector)
    guess.check_exposure()
    if not options.match_radius:
        _make_sky_optional(guess)
    if not options.positions_for and (guess.lacks("x") or guess.lacks("y")):
        guess.found = {role: name for role, name in guess.found.items() if role not in ("x", "y")}
    for role, comment in _required_roles(guess.found, options).items():
        if guess.lacks(role):
            guess.problems.append(unrecognised(role, comment))
    if options.positions_for and {"x", "y"}.isdisjoint([*guess.found, *options.columns]):
        ways = [
            "set fit.degree: 0" if key == "fit.degree" else f"remove {key}"
            for key in options.positions_for
        ]
        guess.problems.append(Problem(f"to fit without positions, {' and '.join(ways)}"))
    if guess.lacks(*MEASUREMENTS):
        text = "no column is recognised as the measurement"
        guess.problems.append(Problem(text, "counts", comment="or rate, or magnitude"))
    if not options.has_floor and guess.lacks(*UNCERTAINTIES):
        kind = measurement(guess.found)
        measured = f"{kind} ({guess.found[kind]})" if kind else "measurement"
        text = f"no column is recognised as the variance or error of the {measured}"
        comment = "or variance; or variance: poisson; or set fit.scatter: auto"
        guess.problems.append(Problem(text, "error", comment=comment))
    for name, key in (options.numbers | options.labels).items():
        is_role = not guess.lacks(name) or (name == "exposure" and file_is_exposure)
        if not is_role and not lookup.has(table, name):
            guess.problems.append(_absent(table, name, key))
    return guess


def _absent(table: RawTable, name: str, key: str) -> Problem:
    """Where the scenario's `key` names a role, the remedy is to map it."""
    text = lookup.no_column(table, name, key)
    if name not in ROLES:
        return Problem(text)
    if name != "exposure":
        return Problem(text, name)
    if isinstance(table.original, Layout):
        return Problem(text, name, comment='or "*" if a row is a star; or ROW_NUMBER if a frame')
    return Problem(text, name, comment="any column with one value for each frame, such as a date")


def _make_sky_optional(guess: Guess) -> None:
    """Without matching, ra and dec only help to check the ids: keep a plain pair of angles."""
    guess.problems = [problem for problem in guess.problems if problem.role not in SKY]
    mapping = ColumnMapping(guess.found)
    columns = [mapping.column(guess.table, role) for role in SKY if role in mapping]
    written_alike = len(columns) == 2 and columns[0].holds == columns[1].holds
    if not (written_alike and all(map(angles.holds_angles, columns))):
        for role in SKY:
            guess.found.pop(role, None)


def _required_roles(found: Roles, options: ReadOptions) -> dict[str, str]:
    """List the roles that this fit cannot do without, each with a comment for the user."""
    required = {"x": "", "y": ""} if options.positions_for else {}
    if options.match_radius:
        required |= {"ra": "", "dec": ""}
    else:
        required["source"] = (
            "or {value: NAME} for one star; or {header: FILE_NAME} for a file a star; "
            "or set table.match_radius"
        )
    if options.per_detector:
        required["detector"] = "or {header: KEYWORD}; table.frame needs it"
    if found.get("variance") == POISSON and "rate" in found:
        required["time"] = "Poisson errors of a rate need it"
    if options.magnitudes == "counts" and "magnitude" in found:
        required["time"] = "or {header: KEYWORD}; table.magnitudes is counts"
    return required


def _check_poisson(table: RawTable, mapping: ColumnMapping) -> None:
    kind = measurement(mapping.roles)
    if not kind or mapping.roles.get("variance") != POISSON:
        return
    unit = mapping.declared_unit(table, kind)
    if kind == "magnitude" or (units.is_rate(unit) and not units.is_counted(unit)):
        what = "magnitudes" if kind == "magnitude" else f"fluxes in {unit}"
        raise InputError(
            f"{table.title}: {what} have no Poisson errors; map an error column, "
            "or set fit.scatter: auto"
        )


def _declared_units(
    table: RawTable, raw: RawTable, mapping: ColumnMapping, options: ReadOptions
) -> dict[str, str]:
    """Collect the units of all that the fit uses and that has no fixed unit."""
    found = {role: mapping.declared_unit(table, role) for role in ("x", "y")}
    found[RATE_UNIT] = measurements.rate_unit(table, mapping)
    for name, key in options.numbers.items():
        if (name not in mapping or name == "date") and mapping.can_find(table, name):
            found[name] = mapping.find(table, name, key).unit
    for expression in filter(None, [*options.define.values(), options.select]):
        for name in definitions.names_used(expression):
            if lookup.has(raw, name) and name not in {*found, *FIXED_UNITS, *MEASUREMENTS}:
                found[name] = lookup.find(raw, name, name).unit
    return {name: str(unit) for name, unit in found.items() if unit is not None}


def _contradicting_units(
    table: RawTable, raw: RawTable, mapping: ColumnMapping, options: ReadOptions
) -> Iterator[str]:
    """Warn where a unit contradicts the use that is made of its column."""
    for role in UNCERTAINTIES:
        unit = mapping.declared_unit(table, role)
        if unit is not None and measurements.error_scale(table, mapping, role) is None:
            yield (
                f"the {role} '{mapping.roles[role]}' is in {unit}, which does not convert "
                "to the measurement's unit, and is taken to be in that"
            )
    counts = mapping.roles.get("counts")
    expression = options.define.get(str(counts))
    if expression and "time" in mapping and "time" not in options.columns:
        used = [lookup.column_name(raw, name) for name in definitions.names_used(expression)]
        if any(units.is_rate(column.unit) for name, column in raw.columns.items() if name in used):
            yield (
                f"'{counts}' is made from a rate, and is taken as counts in the "
                f"exposure time; if it is a rate too, set table.columns.rate: {counts}"
            )


def _notes(
    table: RawTable, roles: Roles, options: ReadOptions, *, file_is_exposure: bool
) -> Iterator[str]:
    """Tell the mapping, and the guesses in it that a user may want to overrule."""
    shown = {r: c for r, c in roles.items() if options.match_radius or r not in SKY}
    exposure = ", exposure: the file" if file_is_exposure and "exposure" not in roles else ""
    yield f"columns: {describe(shown)}{exposure}"
    if isinstance(table.original, Layout) and table.original.labels:
        yield f"* stands for {listing(table.original.labels)}"
    if "flag" not in roles and "flag" not in options.columns:
        for name in named_like(table.columns, ("flags", "warningflags")):
            if name.lower() not in str(options.select).lower():
                yield (
                    f"the column '{name}' is not used; to leave out every row where it is "
                    f"non-zero, set table.columns.flag: {name}, or for some of its bits "
                    "table.select"
                )
    guessed_flux = "counts" not in options.columns and "flux" in str(roles.get("counts")).lower()
    if guessed_flux and "time" in roles:
        yield (
            f"'{roles['counts']}' is taken as counts in the exposure time; if it is per "
            f"second, set table.columns.rate: {roles['counts']}"
        )
