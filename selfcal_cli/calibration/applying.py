"""Calibrating catalogues with a fit, piece by piece."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from selfcal_cli import files
from selfcal_cli.calibration.corrections import Corrections
from selfcal_cli.columns import lookup, syntax
from selfcal_cli.columns import roles as columns
from selfcal_cli.columns.mapped import Mapped
from selfcal_cli.columns.roles import MEASUREMENTS, UNCERTAINTIES, ColumnMap
from selfcal_cli.errors import InputError, listing
from selfcal_cli.formats import readers, writers
from selfcal_cli.formats.output import Added
from selfcal_cli.formats.table import RawTable
from selfcal_cli.formats.writers import Target
from selfcal_cli.results.store import Result
from selfcal_cli.scenario.loader import Source

_POSITION_ROLES = ("x", "y", "detector", "exposure")
_MEASUREMENT_ROLES = ("time", *MEASUREMENTS, *UNCERTAINTIES)


@dataclass
class Applied:
    """For each file written, its rows and how many were calibrated; and what to tell the user."""

    counts: dict[Path, tuple[int, int]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Plan:
    """How the fit read its tables, with the user's changes."""

    stored: ColumnMap
    given: ColumnMap
    units: dict[str, str]
    define: dict[str, str]
    path: str | None
    magnitudes: str
    per_detector: bool

    def read(self, path: Path) -> readers.Tables:
        known = partial(columns.is_known, given=self.stored | self.given)
        return readers.read_tables(path, known, self.path)


def targets_of(tables: Sequence[Path], output: Path | None) -> dict[Path, Target]:
    """Where each table goes: to the one file named, or into a folder."""
    first = tables[0]
    if output is None and len(tables) == 1:
        output = Path(f"{Path(first.name.removesuffix('.gz')).stem}-calibrated.csv")
    is_file = output and not output.is_dir() and (output.exists() or "." in output.name)
    if output and is_file and len(tables) == 1:
        return {first: writers.named_target(output, first)}
    like_table = output and output.suffix.lower() in writers.DELIMITERS | writers.FORMATS
    if output is None or (is_file and (like_table or output.exists())):
        raise InputError("several tables go into a folder; name one, as in -o calibrated")
    targets = {table: writers.own_target(output, table) for table in tables}
    if len({target.path for target in targets.values()}) < len(tables):
        raise InputError(
            f"{output}: two of the tables have one name; calibrate them into different folders"
        )
    return targets


def apply_fit(
    result: Result, targets: Mapping[Path, Target], changes: Source, at: Mapping[str, Any]
) -> Applied:
    """Read tables as the fit read its own, except for `changes` to the `table` section.

    No output appears until all are complete.
    """
    plan, applied = _plan(result, changes), Applied()
    ids = [str(plan.stored.get(role)) for role in ("source", "exposure", "detector")]
    with ExitStack() as outputs:
        for path, target in targets.items():
            with closing(plan.read(path)) as tables:
                first = next(tables, None)
                if first is None:
                    applied.warnings.append(f"{path}: the table is empty, and is skipped")
                    continue
                corrections = Corrections(result, at)
                outputs.enter_context(files.folder_for(target.path))
                losses = writers.write_table(
                    target,
                    outputs.enter_context(files.atomic(target.path)),
                    path,
                    _corrected(chain([first], tables), plan, corrections, applied),
                    read_again=partial(plan.read, path),
                    ids=ids,
                )
            notes, warnings = corrections.remarks(str(path))
            named = f"{path}: " if len(targets) > 1 else ""
            applied.notes += [named + note for note in notes]
            applied.warnings += [named + warning for warning in warnings] + losses
            applied.counts[target.path] = (corrections.rows, corrections.calibrated)
    if not applied.counts:
        raise readers.empty(listing(targets))
    applied.notes = list(dict.fromkeys(applied.notes))
    applied.warnings = list(dict.fromkeys(applied.warnings))
    return applied


def _plan(result: Result, changes: Source) -> _Plan:
    section, fitted = changes.checked().table, result.value("scenario")["table"]
    changed = section.model_fields_set
    if set(changes.document) - {"table"} or changed - {"columns", "path", "define", "magnitudes"}:
        raise InputError(
            "--set: `apply` can change only table.columns and table.path, table.define and "
            "table.magnitudes"
        )
    stored = dict(result.value("columns")) if result.from_table else {}
    absent = {role: None for role, column in fitted["columns"].items() if column is None}
    return _Plan(
        units=stored.pop("units", {}),
        stored=stored,
        given=absent | section.columns.model_dump(),
        define=fitted.get("define", {}) | section.define,
        path=section.path or fitted["path"],
        magnitudes=section.magnitudes
        if "magnitudes" in changed
        else fitted.get("magnitudes", "rate"),
        per_detector=fitted["frame"] != "field",
    )


def _corrected(
    tables: Iterator[RawTable], plan: _Plan, corrections: Corrections, applied: Applied
) -> Iterator[tuple[RawTable, Added]]:
    for raw in tables:
        applied.warnings += raw.warnings
        if raw.start == 0:
            define = _possible(raw, plan.define, applied.warnings)
        table = lookup.defined(raw, define, plan.units)
        if raw.start == 0:
            mapping = _mapping(table, plan, applied.warnings)
            applied.notes.append(f"columns: {columns.describe(mapping)}")
        mapped = Mapped(table, mapping, plan.units, plan.magnitudes)
        added = corrections.of(mapped)
        if clash := [name for name in raw.columns if name.lower() in added]:
            raise InputError(
                f"{raw.name}: already has the column(s) {listing(clash)}; rename them, or use the "
                "original table"
            )
        yield raw, added


def _possible(table: RawTable, define: Mapping[str, str], warnings: list[str]) -> dict[str, str]:
    """The definitions that this table has the columns for."""
    found: dict[str, str] = {}
    for name, text in define.items():
        used = syntax.names_in(syntax.parse(text))
        absent = [other for other in used if other not in found and not lookup.has(table, other)]
        if absent:
            warnings.append(f"table.define.{name} is skipped: the table has no {listing(absent)}")
        else:
            found[name] = text
    return found


def _mapping(table: RawTable, plan: _Plan, warnings: list[str]) -> ColumnMap:
    """The measurement is welcome, but not needed."""
    try:
        return _resolved(table, plan, _POSITION_ROLES + _MEASUREMENT_ROLES)
    except InputError as error:
        mapping = _resolved(table, plan, _POSITION_ROLES)
        if any(plan.given.get(role) for role in _MEASUREMENT_ROLES):
            raise
        cause = str(error).partition("\n")[0].rstrip(".;")
        warnings.append(f"only the response is added: {cause}; choose with --set table.columns")
        return mapping


def _resolved(table: RawTable, plan: _Plan, roles: tuple[str, ...]) -> ColumnMap:
    """The user's changes, then the fit's columns where this table has them, then guesses."""

    def is_there(column: str | dict[str, str]) -> bool:
        if isinstance(column, str):
            return column == columns.POISSON or bool(lookup.column_named(table, column))
        return "value" in column or bool(lookup.keyword_named(table, column["header"]))

    given = plan.given
    usable = {role: column for role, column in plan.stored.items() if is_there(column)}
    if columns.measurement(given) or not columns.measurement(usable):
        usable = {k: v for k, v in usable.items() if k not in MEASUREMENTS + UNCERTAINTIES}
    if any(role in given for role in UNCERTAINTIES):
        usable = {k: v for k, v in usable.items() if k not in UNCERTAINTIES}
    state = columns.resolution(table, usable | given, roles, per_detector=plan.per_detector)
    return state.mapping()
