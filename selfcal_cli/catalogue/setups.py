"""How the instrument was set up for each exposure, as the tables' columns and headers say.

A fit holds for one filter, and for positions in one kind of pixel. So an exposure whose set-up is
not the usual one is named, in the fit and whenever the fit is applied.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from selfcal_cli.catalogue.exposures import exposures_in, first_label
from selfcal_cli.checks.candidates import BANDS
from selfcal_cli.columns import header
from selfcal_cli.columns.definitions import names_used
from selfcal_cli.columns.mapping import ColumnMapping
from selfcal_cli.columns.options import ReadOptions
from selfcal_cli.columns.roles import FILTER_NAMES, plain
from selfcal_cli.columns.windows import Readout
from selfcal_cli.errors import listing
from selfcal_cli.formats.column import Column
from selfcal_cli.formats.table import RawTable
from selfcal_cli.model import labels
from selfcal_cli.model.arrays import Ints

FILTER, BINNING = "filter", "binning"
MOST_VALUES = 50  # a column with as many is no part of the set-up
NAMED = 5  # exposures, for each value
_X_BINNING = re.compile(r"[xh]?bin(ning)?[x1]?|ccdx?bin1?|ccdsum")
_READOUT = re.compile(
    r"[xyhv]?bin(ning)?[xy12]?|ccd[xy]?bin[12]?|ccdsum|ltm[12]{2}|ltv[12]|substrt[12]|[xy]orgsubf"
    r"|ccdsec|detsec|subarray|esodetwin1(bin|str)[xy]"
)
_SECTIONS = ("CCDSEC", "DETSEC", "ESO DET WIN1 STRX", "ESO DET WIN1 STRY")  # of a window
_CONVERT = "convert x and y with table.define"


class Setting(NamedTuple):
    """One part of a set-up. Its `kind` is the same whichever column or keyword tells it."""

    kind: str
    name: str  # as the table has it
    value: str


@dataclass
class Seen:
    """How many rows have a setting, and the names of the first few of their exposures."""

    rows: int = 0
    exposures: list[str] = field(default_factory=list)


Setups = dict[Setting, Seen]


def setups_in(table: RawTable, mapping: ColumnMapping, options: ReadOptions, rows: Ints) -> Setups:
    """Return the filters, binnings and windows of these rows of a table."""
    found: Setups = {}
    if not len(rows):
        return found
    # Positions that the user defines from the readout are converted already.
    used = (name for text in options.define.values() for name in names_used(text))
    has_pixels = "x" in mapping and not any(_READOUT.fullmatch(plain(name)) for name in used)
    for name, column in table.columns.items():
        is_setting = BANDS.search(name) or (has_pixels and _READOUT.fullmatch(plain(name)))
        if is_setting and name not in mapping.roles.values() and name not in table.borrowed:
            found |= _in_column(table, mapping, column, rows)
    everywhere = Seen(len(rows), [table.title])
    if (band := header.filter_name(table)) and all(s.kind != FILTER for s in found):
        found[Setting(FILTER, FILTER, band)] = everywhere
    if has_pixels and header.has_keywords(table):
        is_one_detector = isinstance(mapping.roles.get("detector"), dict)
        part = first_label(table, mapping, "detector") if is_one_detector else table.origin.part
        readout = Readout.of(table)
        if all(setting.kind != BINNING for setting in found):
            binning = " x ".join(f"{each:g}" for each in dict.fromkeys(readout.binning))
            found[Setting(BINNING, BINNING, binning)] = everywhere
        windows = {"window's corner": "({:g}, {:g})".format(*readout.corner)}
        windows |= {name: header.keyword_text(table, name) for name in _SECTIONS}
        found |= {
            Setting(f"{n} {part}", n, text): everywhere for n, text in windows.items() if text
        }
    return found


def _in_column(table: RawTable, mapping: ColumnMapping, column: Column, rows: Ints) -> Setups:
    """Return each value of a column in these rows; none if it has too many to be a setting."""
    if column.holds not in ("text", "numbers"):
        return {}
    if len(exposures_in(column.rows(rows[:1000], table.origin))[0]) >= MOST_VALUES:
        return {}
    values, index = exposures_in(column.rows(rows, table.origin))
    name, found = column.name, {}
    kind = FILTER if plain(name) in (*FILTER_NAMES, "opticalelement") else plain(name)
    kind = BINNING if _X_BINNING.fullmatch(kind) else kind
    for number, value in enumerate(labels.texts(values) if len(values) < MOST_VALUES else ()):
        if kind == BINNING:  # as a header's is spelled
            value = " x ".join(dict.fromkeys(re.findall(r"(?<![\d.])\d+", value)))
        own, exposures = rows[index == number], [table.title]
        if isinstance(mapping.roles.get("exposure"), str):
            some = mapping.column(table, "exposure").rows(own[:5000], table.origin)
            exposures = labels.texts(exposures_in(some)[0][: NAMED + 1])
        if value not in ("", "nan"):
            found[Setting(kind, name, value)] = Seen(len(own), exposures)
    return found


def together(parts: Iterable[Setups]) -> Setups:
    """Return the set-ups of several pieces as one."""
    total: Setups = {}
    for setting, seen in (pair for part in parts for pair in part.items()):
        so_far = total.get(setting, Seen())
        exposures = list(dict.fromkeys(so_far.exposures + seen.exposures))[: NAMED + 1]
        total[setting] = Seen(so_far.rows + seen.rows, exposures)
    return total


def _by_kind(setups: Setups) -> dict[str, list[Setting]]:
    """Return the settings of each kind, one for each value, with the most usual first."""
    rows: Counter[tuple[str, str]] = Counter()
    for setting, seen in setups.items():
        rows[setting.kind, setting.value.lower()] += seen.rows
    kinds: dict[str, dict[str, Setting]] = {}
    for setting in sorted(setups, key=lambda s: (-rows[s.kind, s.value.lower()], s)):
        kinds.setdefault(setting.kind, {}).setdefault(setting.value.lower(), setting)
    return {kind: list(by_value.values()) for kind, by_value in kinds.items()}


def _is_filter(kind: str) -> bool:
    """Return whether a kind of setting is a filter or a grism, and not part of the readout."""
    return bool(BANDS.search(kind.partition(" ")[0]))


def pools_filters(setups: Setups, options: ReadOptions) -> bool:
    """Return whether the rows are of several filters that the fit does not tell apart."""
    return any(_is_filter(usual.kind) for usual, *_ in _mixed(setups, options))


def _is_told_apart(kind: str, options: ReadOptions) -> bool:
    """Return whether the fit has a group, a zero point or a term for each value of this kind."""
    if _is_filter(kind):
        return any(BANDS.search(name) for name in options.labels)
    return any(_READOUT.fullmatch(plain(name)) for name in options.by)


def _mixed(setups: Setups, options: ReadOptions) -> list[list[Setting]]:
    """Return the settings of each kind that has several, which the fit does not tell apart."""
    return [
        settings
        for kind, settings in _by_kind(setups).items()
        if 1 < len(settings) < MOST_VALUES and not _is_told_apart(kind, options)
    ]


def warnings_of(setups: Setups, options: ReadOptions) -> list[str]:
    """Return a warning for each kind of setting in which some exposures differ from the rest."""
    warnings = []
    for usual, *others in _mixed(setups, options):
        odd = "; ".join(f"{_exposures(setups[s])}: {s.value}" for s in others[:NAMED])
        if _is_filter(usual.kind):
            by = f"[{usual.name}, {', '.join(options.by)}]" if options.by else usual.name
            warnings.append(
                f"the column '{usual.name}' has several values (mostly {usual.value}; {odd}), "
                f"which are pooled into one response and one rate a source; set fit.by: {by}"
            )
        else:
            warnings.append(
                f"the {usual.name} is mostly {usual.value}, but not in {odd}. Those rows are "
                f"misplaced if x and y are in their own pixels; leave them out, or {_CONVERT}"
            )
    return warnings[:NAMED]


def _exposures(seen: Seen) -> str:
    """Return the names of a setting's first few exposures, for a message."""
    return ", ".join(seen.exposures[:NAMED]) + " and more" * (len(seen.exposures) > NAMED)


def remembered(setups: Setups, options: ReadOptions) -> dict[str, list[str]]:
    """Return each kind's values that the fit holds for: the usual one, or all it tells apart."""
    return {
        kind: [s.value for s in (settings if _is_told_apart(kind, options) else settings[:1])]
        for kind, settings in _by_kind(setups).items()
    }


def filters_of(setups: Setups) -> list[str]:
    """Return all the filters among the settings, sorted."""
    return sorted({setting.value for setting in setups if setting.kind == FILTER})


def differences(setups: Setups, fitted: Mapping[str, Sequence[str]]) -> Iterator[tuple[str, ...]]:
    """Yield a warning's template and its values for each kind of setting that is not the fit's."""
    for kind, settings in _by_kind(setups).items():
        known = [value.lower() for value in fitted.get(kind, ())]
        if known and (odd := [s for s in settings if s.value.lower() not in known]):
            what = f"the {settings[0].name.replace('{', '{{').replace('}', '}}')} is {{}} in {{}}"
            if _is_filter(kind):
                template = f"{what}, but the fit's is {{}}, so its response may not hold there"
            else:
                template = (
                    f"{what}, but the fit's is {{}}, so the rows are misplaced if x and y are in "
                    f"their own pixels; {_CONVERT}"
                )
            values = listing(sorted(s.value for s in odd), NAMED)
            yield template, values, _exposures(setups[odd[0]]), listing(fitted[kind], NAMED)
