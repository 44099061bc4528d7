"""Which of a table's columns is which: the user's mapping first, then names, units and header."""

import re
import shlex
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from selfcal_cli.columns import evidence, lookup
from selfcal_cli.errors import InputError
from selfcal_cli.formats import units
from selfcal_cli.formats.table import RawTable

# A role maps to a column's name, to {"value": constant}, to {"header": keyword}, or to None for
# "there is none".
ColumnMap = dict[str, Any]

POISSON = "poisson"
MEASUREMENTS = ("counts", "rate", "magnitude")
UNCERTAINTIES = ("variance", "error")
REFERENCES = ("reference", "reference_error", "reference_colour")  # never guessed
SKY = ("ra", "dec")

# Compared in lower case and without punctuation. A role's own name is always among them.
USUAL = {
    "source": "sourceid srcid star starid object objectid objid obj id name gaiaid gaiasourceid",
    "exposure": (
        "exposureid expid expnum exp visit visitid frame frameid image imageid file filename"
    ),
    "detector": "detectorid det detid ccd ccdid ccdnum chip chipid sca",
    "x": "ximage xwinimage xcenter xcentre xcentroid xpix xpixel xpos xfp fpx xdet detx xfit",
    "y": "yimage ywinimage ycenter ycentre ycentroid ypix ypixel ypos yfp fpy ydet dety yfit",
    "time": "exptime exposuretime texp itime inttime",
    "counts": "count cts adu netcounts flux instflux fluxauto fluxaper fluxpsf psfflux fluxfit",
    "rate": "countrate cps",
    "magnitude": "mag instmag maginst magauto magaper magpsf psfmag",
    "variance": "var",
    "error": "err sigma uncertainty",
    "ra": "radeg raj2000 alphaj2000 coordra",
    "dec": "decdeg dej2000 decj2000 deltaj2000 coorddec",
    # Not `flags`: such bit masks are mostly informative, and would cost much of the data.
    "flag": "flagged bad",
}
ROLES = (*USUAL, *REFERENCES)
# Taken only where no usual name is.
_RARER = {"counts": {"aperturesum"}, "x": {"xpsf"}, "y": {"ypsf"}}
_ALIASES = {role: {role, *names.split()} for role, names in USUAL.items()}
_EITHER = ("exposure", "exp")  # a frame, or its length
_PIPELINE_ERRORS = {"mag": {"merr"}, "fluxfit": {"fluxerr", "fluxunc"}}  # IRAF, photutils
_SUFFIXES = {"variance": ("var", "variance"), "error": ("err", "error", "sigma", "unc")}


def plain(name: str) -> str:
    """A column's name without case, punctuation or a unit in brackets."""
    return re.sub(r"[\[(].*[\])]\s*$|[^a-z0-9]", "", name.lower())


def is_known(name: str, given: Mapping[str, Any]) -> bool:
    return name in given.values() or any(plain(name) in names for names in _ALIASES.values())


def find(table: RawTable, name: str, key: str) -> str:
    """The column that the scenario's `key` names, in any letter case."""
    column = lookup.column_named(table, name)
    if column is None or column not in table.columns:
        problem = lookup.no_column(table, name, key)
        raise InputError(f"{table.title}: {problem}\n{lookup.columns_of(table)}")
    return column


@dataclass(frozen=True)
class Gap:
    """Something that the user must settle, and the line of `table.columns` that would."""

    problem: str
    role: str = ""
    column: str = "COLUMN"
    remark: str = ""


@dataclass
class Resolution:
    """A mapping in the making. All its gaps are collected, to be reported at once."""

    table: RawTable
    given: ColumnMap
    roles: Collection[str]
    found: ColumnMap = field(default_factory=dict)
    gaps: list[Gap] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def mapping(self) -> ColumnMap:
        if self.gaps:
            raise _report(self.table, self.gaps)
        return {role: self.found[role] for role in ROLES if role in self.found}

    def lacks(self, *group: str) -> bool:
        """Whether none of these roles has a column, or a gap of its own."""
        return not {*self.found, *(gap.role for gap in self.gaps)}.intersection(group)

    def is_open(self, role: str) -> bool:
        return role in self.roles and role not in self.given and self.lacks(role)

    def take_given(self) -> None:
        chosen = {r: c for r, c in self.given.items() if r in self.roles and c is not None}
        for group in (MEASUREMENTS, UNCERTAINTIES):
            if len(clash := [role for role in group if role in chosen]) > 1:
                names = " and ".join(clash)
                raise InputError(f"table.columns: {names} exclude each other; keep one")
        for role, column in chosen.items():
            key = f"table.columns.{role}"
            if isinstance(column, str) and (role, column) != ("variance", POISSON):
                if name := lookup.column_named(self.table, column):
                    self.found[role], self.table = name, lookup.with_element(self.table, name)
                else:
                    keyword = lookup.keyword_named(self.table, column)
                    line = f"{{header: {column}}}" if keyword else "COLUMN"
                    self.gaps.append(Gap(lookup.no_column(self.table, column, key), role, line))
            elif "header" in column and not lookup.keyword_named(self.table, column["header"]):
                self.gaps.append(Gap(lookup.no_keyword(self.table, column["header"], key), role))
            else:
                self.found[role] = column

    def guess(self, *group: str) -> None:
        """One column for the first role of the group that has any; own names go first."""
        if not self.lacks(*group):
            return
        options = {role: self._candidates(role) for role in group if self.is_open(role)}
        if not any(options.values()):
            options = {role: self._named(_RARER.get(role, ())) for role in options}
        for role in sorted(options, key=lambda role: role not in map(plain, options[role])):
            if len(options[role]) > 1:
                problem = f"{role} is ambiguous: it could be {' or '.join(options[role])}"
                # The longer name is the more specific: star_id, where id numbers the rows.
                self.gaps.append(Gap(problem, role, max(options[role], key=len)))
                return
            if options[role]:
                self.found[role] = options[role][0]
                return

    def heed_unit(self) -> None:
        """What is per second, or in janskys, is a rate by whatever name."""
        column = self.found.get("counts")
        if not isinstance(column, str) or not units.is_rate(self.table.unit(column)):
            return
        if self.given.get("counts") and self.given.get("time"):
            self.warnings.append(
                f"'{column}' is in {self.table.unit(column)}, and is still divided by the time, "
                "as table.columns asks; if the unit is right, map it to rate"
            )
        else:
            self.found["rate"] = self.found.pop("counts")

    def heed_values(self) -> None:
        """A column named `exposure` may number the frames, or give their length."""
        column = self.found.get("exposure")
        if "exposure" in self.given or not isinstance(column, str) or plain(column) not in _EITHER:
            return
        if "time" in self.given or isinstance(self.found.get("time"), str):
            return
        frames = self._named(_ALIASES["exposure"])
        for frame in frames:
            if evidence.is_length_of(self.table, column, frame, self.found.get("detector")):
                problem = (
                    f"'{column}' is ambiguous: it could name the frames, or be the exposure time "
                    f"of those that '{frame}' names"
                )
                self.gaps.append(Gap(problem, "exposure", frame, f"or {column}"))
                self.gaps.append(Gap("", "time", column, "if it is the exposure time"))
                return
        if evidence.like_seconds(self.table, column):
            self.warnings.append(
                f"'{column}' is taken to name the frames, but its values are like exposure times; "
                f"if they are, set table.columns.time: {column}"
            )

    def heed_header(self, *, per_detector: bool) -> None:
        """Keywords stand in for the time, the detector and the exposure where no column does."""
        table, found = self.table, self.found
        if self.is_open("time") and (keyword := evidence.time_keyword(table)):
            found["time"] = {"header": keyword}
            if "counts" in found and "counts" not in self.given and evidence.image_is_rate(table):
                found["rate"] = found.pop("counts")
        if per_detector and self.is_open("detector") and (keyword := evidence.chip_keyword(table)):
            found["detector"] = {"header": keyword}
        if self.is_open("exposure") and (keyword := evidence.frame_keyword(table, found)):
            found["exposure"] = {"header": keyword}

    def _named(self, names: Collection[str]) -> list[str]:
        free = [column for column in self.table.columns if column not in self.found.values()]
        return [column for column in free if plain(column) in names]

    def _candidates(self, role: str) -> list[str]:
        matches = self._named(_ALIASES[role] | self._beside_measurement(role))
        durations = [c for c in self._named(_EITHER) if self.table.measures(c, "s")]
        if role == "exposure":
            matches = [column for column in matches if column not in durations]
        elif role == "time":
            if self.given.get("exposure") and not matches and not durations:
                durations = self._spare_durations()
            dates = [column for column in matches if evidence.like_dates(self.table, column)]
            matches = [column for column in matches if column not in dates] + durations
            if dates and not matches:
                self.warnings.append(
                    f"the values of '{dates[0]}' are like dates, and are not used as exposure "
                    "times; map table.columns.time to those, or to null"
                )
        own = [column for column in matches if plain(column) == role]
        # Beside an `exptime`, a `time` may well be a date.
        return own if own and role != "time" else matches

    def _spare_durations(self) -> list[str]:
        """Once another column names the frames, one called `exposure` may be their length."""
        spare = [c for c in self._named(_EITHER) if self.table.holds(c) == "numbers"]
        durations = [column for column in spare if evidence.like_seconds(self.table, column)]
        if spare and not durations:
            self.warnings.append(
                f"'{spare[0]}' is not used; set table.columns.time to it if it is the exposure "
                "time, or else to null"
            )
        return durations

    def _beside_measurement(self, role: str) -> set[str]:
        """The names that the measurement's variance or error may have."""
        kind = measurement(self.found)
        if role not in _SUFFIXES or not kind or not isinstance(self.found[kind], str):
            return set()
        names = set()
        for stem in {plain(self.found[kind]), kind, kind.replace("magnitude", "mag")}:
            for suffix in _SUFFIXES[role]:
                # flux_err, err_flux, and Source Extractor's FLUXERR_AUTO
                inside = re.sub("^(flux|mag)|$", rf"\1{suffix}", stem, count=1)
                names |= {stem + suffix, suffix + stem, inside}
            if role == "error":
                names.add("e" + stem)
        if role == "error" and not self._named(names | _ALIASES[role]):
            return _PIPELINE_ERRORS.get(plain(self.found[kind]), set())
        return names

    def match_element(self) -> None:
        """The error of FLUX[2] is FLUXERR[2]."""
        kind = measurement(self.found)
        element = re.search(r"\[\d+\]$", str(self.found[kind])) if kind else None
        for role in UNCERTAINTIES:
            guessed = role in self.found and role not in self.given
            if element and guessed and lookup.is_vector(self.table, self.found[role]):
                self.found[role] += element[0]
                self.table = lookup.with_element(self.table, self.found[role])


def resolution(
    table: RawTable, given: ColumnMap, roles: Collection[str], *, per_detector: bool = False
) -> Resolution:
    """What those of `roles` are that the table has: the one place where that is decided."""
    state = Resolution(table, given, roles)
    state.take_given()
    for role in USUAL:
        if role not in MEASUREMENTS + UNCERTAINTIES:
            state.guess(role)
    errors = [str(state.found.get(role)).lower() for role in UNCERTAINTIES]
    if state.lacks(*MEASUREMENTS) and any("mag" in name or name == "merr" for name in errors):
        state.guess("magnitude")
    state.guess(*MEASUREMENTS)
    state.guess(*UNCERTAINTIES)
    state.match_element()
    state.heed_unit()
    state.heed_header(per_detector=per_detector)
    return state


def measurement(mapping: ColumnMap) -> str | None:
    return next((role for role in MEASUREMENTS if role in mapping), None)


def needs(
    table: RawTable, problem: str, role: str, column: str = "COLUMN", more: str = ""
) -> InputError:
    """The error for a role that the user must map."""
    return _report(table, [Gap(problem, role, column, more.lstrip(" #"))])


def describe(mapping: ColumnMap) -> str:
    def shown(column: Any) -> str:
        if isinstance(column, dict):
            return "".join(f"{{{key}: {value}}}" for key, value in column.items())
        return str(column)

    return ", ".join(f"{role}: {shown(mapping[role])}" for role in ROLES if role in mapping)


def _report(table: RawTable, gaps: list[Gap]) -> InputError:
    problems = ";\n  ".join(gap.problem for gap in gaps if gap.problem)
    text = f"{table.title}: {problems.rstrip('.')}{'' if problems.endswith('?') else '.'}"
    text += f"\n{lookup.columns_of(table)}"
    mappable = [gap for gap in gaps if gap.role]
    if mappable:
        options = [shlex.quote(f"table.columns.{gap.role}={gap.column}") for gap in mappable]
        text += f"\nUse --set {' --set '.join(options)}, or add to the fit's scenario (-c):"
        text += "\n    table:\n      columns:"
    for gap in mappable:
        text += f"\n        {gap.role}: {gap.column}" + (f"   # {gap.remark}" if gap.remark else "")
    return InputError(text)
