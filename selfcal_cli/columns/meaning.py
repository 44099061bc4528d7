"""What a fit makes of one table: its mapping and units, checked against the first table's."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from selfcal_cli.columns import evidence, lookup, syntax
from selfcal_cli.columns import roles as columns
from selfcal_cli.columns.mapped import RATE_UNIT, UNITS, Mapped
from selfcal_cli.columns.roles import ColumnMap, Gap
from selfcal_cli.errors import InputError
from selfcal_cli.formats import units
from selfcal_cli.formats.table import RawTable


@dataclass(frozen=True)
class Meaning:
    """What is decided from a table's first rows, and then holds for all of them."""

    name: str
    mapping: ColumnMap
    units: dict[str, str]  # for `Mapped`
    holds: dict[str, str]  # for each column that `Reading.others` brings along
    chip: str  # the detector in the header, if it is not used
    notes: list[str]
    warnings: list[str]


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How to read a table: the scenario's `table` section, and what the fit will need.

    `numbers` and `labels` name further columns, or roles, each with the key that asks for it.
    """

    columns: ColumnMap
    define: dict[str, str] = field(default_factory=dict)
    select: str | None = None
    magnitudes: str = "rate"
    path: str | None = None
    match_radius: float | None = None
    per_detector: bool = False
    has_floor: bool = False
    numbers: dict[str, str] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)
    others: bool = False  # whether to bring along the columns that nothing asks for
    first: Meaning | None = None  # of the table that the rest must be like


def meaning_of(raw: RawTable, reading: Reading, *, by_file: bool) -> Meaning:
    """`by_file` says that the file's name stands in for an exposure that nothing else names."""
    first = reading.first
    table = lookup.defined(raw, reading.define, first.units if first else {})
    mapping, warnings = _mapping(table, reading, by_file=by_file)
    mapped = Mapped(table, mapping)
    own = _units(mapped, raw, reading)
    chip = ""
    if "detector" not in mapping | reading.columns and (keyword := evidence.chip_keyword(table)):
        chip = evidence.keyword_text(table, keyword)
        if first and first.chip not in ("", chip):
            warnings.append(
                f"the tables' headers differ in {keyword}, which is not used; if it names the "
                f"detector, set table.columns.detector: {{header: {keyword}}}"
            )
    warnings += _doubts(mapped, raw, reading)
    if first:
        _check_roles(table.title, mapping, own, first, reading)
        warnings += _unit_warnings(table.title, own, first)
    holds = {}
    if reading.others:
        holds = {name: table.holds(name) for name in table.columns if name not in mapping.values()}
    notes = list(_remarks(table, mapping, reading, by_file=by_file))
    shared = first.units if first else own
    return Meaning(table.title, mapping, shared, holds, chip, notes, warnings)


def _mapping(table: RawTable, reading: Reading, *, by_file: bool) -> tuple[ColumnMap, list[str]]:
    """The table's mapping, once it is known to have all that a fit needs, and any warnings."""
    if reading.match_radius and reading.columns.get("source") is not None:
        raise InputError("table.match_radius and table.columns.source exclude each other; keep one")
    roles = set(columns.ROLES) - ({"source"} if reading.match_radius else set())
    state = columns.resolution(table, reading.columns, roles, per_detector=reading.per_detector)
    state.heed_values()
    found = state.found
    if not reading.match_radius:  # then ra and dec are welcome, but never in the way
        state.gaps = [gap for gap in state.gaps if gap.role not in columns.SKY]
        places = [Mapped(table, found).named(r, r) for r in columns.SKY if r in found]
        if sum(holder.holds(name) == "numbers" for holder, name in places) < 2:
            for role in columns.SKY:
                found.pop(role, None)
    kind = columns.measurement(found)
    for role, remark in _required(found, reading).items():
        if state.lacks(role):
            state.gaps.append(Gap(f"no column is recognised as {role}", role, remark=remark))
    if state.lacks(*columns.MEASUREMENTS):
        problem = "no column is recognised as the measurement"
        state.gaps.append(Gap(problem, "counts", remark="or rate, or magnitude"))
    if not reading.has_floor and state.lacks(*columns.UNCERTAINTIES):
        of = f"{kind} ({found[kind]})" if kind else "measurement"
        problem = f"no column is recognised as the variance or error of the {of}"
        remark = "or variance; or variance: poisson; or set fit.error_floor"
        state.gaps.append(Gap(problem, "error", remark=remark))
    for name, key in (reading.numbers | reading.labels).items():
        known = not state.lacks(name) or (name == "exposure" and by_file)
        if not (known or lookup.has(table, name)):
            state.gaps.append(Gap(lookup.no_column(table, name, key)))
    mapping = state.mapping()
    if kind and mapping.get("variance") == columns.POISSON:
        unit = Mapped(table, mapping).unit(kind)
        if kind == "magnitude" or (units.is_rate(unit) and not units.is_counted(unit)):
            what = "magnitudes" if kind == "magnitude" else f"fluxes in {unit}"
            raise InputError(
                f"{table.title}: {what} have no Poisson errors; map an error column, "
                "or set fit.error_floor"
            )
    return mapping, state.warnings


def _required(found: ColumnMap, reading: Reading) -> dict[str, str]:
    """The roles that this fit cannot do without, each with a remark."""
    required = {"x": "", "y": ""}
    if reading.match_radius:
        required |= {"ra": "", "dec": ""}
    else:
        required["source"] = "or {value: NAME} for one star; or set table.match_radius"
    if reading.per_detector:
        required["detector"] = "or {header: KEYWORD}; table.frame needs it"
    if found.get("variance") == columns.POISSON and "rate" in found:
        required["time"] = "Poisson errors of a rate need it"
    if reading.magnitudes == "counts" and "magnitude" in found:
        required["time"] = "or {header: KEYWORD}; table.magnitudes is counts"
    return required


def _units(mapped: Mapped, raw: RawTable, reading: Reading) -> dict[str, str]:
    """The declared units of all that has no fixed one."""
    found = {"x": mapped.unit("x"), "y": mapped.unit("y"), RATE_UNIT: mapped.rate_unit()}
    for name, key in reading.numbers.items():
        if name not in mapped.mapping and mapped.has(name):
            table, column = mapped.named(name, key)
            found[name] = table.unit(column)
    for text in filter(None, [*reading.define.values(), reading.select]):
        for name in syntax.names_in(syntax.parse(text)):
            if lookup.has(raw, name) and name not in {*found, *UNITS, *columns.MEASUREMENTS}:
                table, column = lookup.holder(raw, name, name)
                found[name] = table.unit(column)
    return {name: str(unit) for name, unit in found.items() if unit is not None}


def _check_roles(
    name: str, mapping: ColumnMap, own: dict[str, str], first: Meaning, reading: Reading
) -> None:
    def roles(mapping: ColumnMap) -> set[str]:
        found = {"variance" if role == "error" else role for role in mapping}
        needs_time = "counts" in found or ("magnitude" in found and reading.magnitudes == "counts")
        if not needs_time:
            found.add("time")  # it cancels
        if RATE_UNIT in own and RATE_UNIT in first.units and "counts" in found:
            found = found - {"counts"} | {"rate"}  # the units convert one to the other
        return found - {"flag", *columns.SKY}

    if differing := roles(mapping) ^ roles(first.mapping):
        raise InputError(
            f"{name} and {first.name}: only one has a column for "
            f"{' and '.join(sorted(differing))}; give the files the same columns, or set those "
            "to null in table.columns"
        )


def _unit_warnings(name: str, own: dict[str, str], first: Meaning) -> Iterator[str]:
    """Of units that cannot be converted to the first table's, but may yet be the same."""
    for key in dict.fromkeys([*first.units, *own]):
        mine, theirs = (units.parse(found.get(key, "")) for found in (own, first.units))
        if units.factor(mine, theirs) is not None:
            continue
        what = "the measurement" if key == RATE_UNIT else key
        if mine is None or theirs is None:
            if str(mine or theirs) != "pix":
                yield f"only some tables give a unit for {what}; the others are taken to share it"
        elif units.is_counted(mine) and units.is_counted(theirs):
            yield (
                f"some tables have {what} in {mine} and others in {theirs}, and these are taken "
                "to be the same; if they are not, fit zero points"
            )
        else:
            raise InputError(
                f"{name} and {first.name}: {what} is in {mine} and in {theirs}, which cannot be "
                "converted; give the files one unit, or fit them apart"
            )


def _doubts(mapped: Mapped, raw: RawTable, reading: Reading) -> Iterator[str]:
    """Where a unit contradicts the use that is made of its column."""
    mapping = mapped.mapping
    for role in columns.UNCERTAINTIES:
        if mapped.unit(role) is not None and mapped.error_scale(role) is None:
            yield (
                f"the {role} '{mapping[role]}' is in {mapped.unit(role)}, which does not convert "
                "to the measurement's unit, and is taken to be in that"
            )
    formula = reading.define.get(str(mapping.get("counts")))
    if formula and "time" in mapping and "time" not in reading.columns:
        used = [lookup.column_named(raw, name) for name in syntax.names_in(syntax.parse(formula))]
        if any(name in raw.columns and units.is_rate(raw.unit(str(name))) for name in used):
            yield (
                f"'{mapping['counts']}' is made from a rate, and is taken as counts in the "
                f"exposure time; if it is a rate too, set table.columns.rate: {mapping['counts']}"
            )


def _remarks(
    table: RawTable, mapping: ColumnMap, reading: Reading, *, by_file: bool
) -> Iterator[str]:
    shown = {r: c for r, c in mapping.items() if reading.match_radius or r not in columns.SKY}
    exposure = ", exposure: the file" if by_file and "exposure" not in mapping else ""
    yield f"columns: {columns.describe(shown)}{exposure}"
    if "flag" not in mapping and "flag" not in reading.columns:
        for name in table.columns:
            is_flags = columns.plain(name) in ("flags", "warningflags")
            if is_flags and name.lower() not in str(reading.select).lower():
                yield (
                    f"the column '{name}' is not used; to leave out every row where it is "
                    f"non-zero, set table.columns.flag: {name}, or for some of its bits "
                    "table.select"
                )
    guessed = "counts" not in reading.columns and "flux" in str(mapping.get("counts")).lower()
    if guessed and "time" in mapping:
        yield (
            f"'{mapping['counts']}' is taken as counts in the exposure time; if it is per "
            f"second, set table.columns.rate: {mapping['counts']}"
        )
