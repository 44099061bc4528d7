"""Deciding which column has which role: by the user's word, then by names, units and header."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field

from selfcal_cli.columns import header, lookup, patterns, times
from selfcal_cli.columns.problems import Problem, mapping_error
from selfcal_cli.columns.reshaping import Layout
from selfcal_cli.columns.roles import (
    DATE_NAMES,
    MEASUREMENTS,
    POISSON,
    RARER_NAMES,
    ROLES,
    SKY,
    UNCERTAINTIES,
    USUAL_NAMES,
    Roles,
    measurement,
    named_like,
    plain,
)
from selfcal_cli.errors import InputError, listing
from selfcal_cli.formats import units
from selfcal_cli.formats.column import Column
from selfcal_cli.formats.table import RawTable

_FRAME_OR_LENGTH = ("exposure", "exp")  # such a column may name the frame, or give its length
_PIPELINE_ERRORS = {"mag": {"merr"}, "fluxfit": {"fluxerr", "fluxunc"}}  # IRAF's and photutils'
_AFFIXES = {"variance": ("var", "variance"), "error": ("err", "error", "sigma", "unc")}


def guess_roles(
    table: RawTable, given: Roles, wanted: Collection[str], *, per_detector: bool = False
) -> "Guess":
    """Find a column for each of the `wanted` roles that the table has. `given` is the user's."""
    guess = Guess(table, given, wanted)
    guess.take_given()
    for role in USUAL_NAMES:
        if role not in MEASUREMENTS + UNCERTAINTIES:
            guess.by_name(role)
    if guess.has_error_of_magnitude() and guess.lacks(*MEASUREMENTS):
        guess.by_name("magnitude")
    guess.by_name(*MEASUREMENTS)
    guess.by_name(*UNCERTAINTIES)
    guess.check_families()
    guess.take_same_element_of_error()
    guess.by_unit()
    guess.by_header(per_detector=per_detector)
    guess.find_date()
    return guess


@dataclass
class Guess:
    """The roles found so far. Problems are collected, so that all can be reported at once."""

    table: RawTable
    given: Roles
    wanted: Collection[str]
    found: Roles = field(default_factory=dict)
    problems: list[Problem] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def roles(self) -> Roles:
        """Return what was found, or raise the error that lists the problems."""
        if self.problems:
            raise mapping_error(self.table, self.problems)
        return {role: self.found[role] for role in ROLES if role in self.found}

    def lacks(self, *roles: str) -> bool:
        """Whether none of these roles has a column yet, or a problem of its own."""
        settled = {*self.found, *(problem.role for problem in self.problems)}
        return settled.isdisjoint(roles)

    def take_given(self) -> None:
        given = {r: c for r, c in self.given.items() if r in self.wanted and c is not None}
        for alternatives in (MEASUREMENTS, UNCERTAINTIES):
            clash = [role for role in alternatives if role in given]
            if len(clash) > 1:
                names = " and ".join(clash)
                raise InputError(f"table.columns: {names} exclude each other; keep one")
        for role, column in given.items():
            key = f"table.columns.{role}"
            if isinstance(column, str) and (role, column) != ("variance", POISSON):
                self._take_named(role, column, key)
            elif "header" in column and not lookup.keyword_path(self.table, column["header"]):
                text = lookup.no_keyword(self.table, column["header"], key)
                self.problems.append(Problem(text, role))
            else:
                self.found[role] = column

    def _take_named(self, role: str, name: str, key: str) -> None:
        if spelling := lookup.column_name(self.table, name):
            self.found[role] = lookup.column(self.table, spelling).name  # it checks an index too
            return
        advice = f"{{header: {name}}}" if lookup.keyword_path(self.table, name) else "COLUMN"
        self.problems.append(Problem(lookup.no_column(self.table, name, key), role, advice))

    def by_name(self, *alternatives: str) -> None:
        """Find a column for one of these roles. A role that has its own name in use goes first."""
        if not self.lacks(*alternatives):
            return
        options = {role: self._candidates(role) for role in alternatives if self._is_open(role)}
        if not any(options.values()):
            options = {role: self._free_columns(RARER_NAMES.get(role, ())) for role in options}
        possible = [role for role in options if options[role]]
        if not possible:
            return
        role = next((role for role in possible if named_like(options[role], [role])), possible[0])
        columns = [name for name in options[role] if name not in self.table.borrowed]
        columns = columns or options[role]
        if len(columns) == 1:
            self.found[role] = columns[0]
        else:
            text = f"{role} is ambiguous: it could be {' or '.join(columns)}"
            # The longer name is the more specific: star_id, where id numbers the rows.
            self.problems.append(Problem(text, role, max(columns, key=len)))

    def check_families(self) -> None:
        """Refuse a wide table's columns that would have a role, if only every label had one."""
        layout = self.table.original
        if not isinstance(layout, Layout) or not layout.labels:
            return
        unlabelled = [name for name in self.table.columns if patterns.STAR not in name]
        for role in USUAL_NAMES:
            alike = next((each for each in (MEASUREMENTS, UNCERTAINTIES) if role in each), (role,))
            is_settled = any(
                self.given.get(other) or patterns.STAR in str(self.found.get(other))
                for other in alike
            )
            is_settled |= role in ("source", "exposure") and role in self.found
            if is_settled or role in self.given or role in SKY or role not in self.wanted:
                continue
            usual = USUAL_NAMES[role] | RARER_NAMES.get(role, set())
            usual |= self._names_after_measurement(role)
            for pattern, absent in patterns.gaps(unlabelled, layout.labels, usual).items():
                text = (
                    f"has no {listing(absent, 5)}, so '{pattern}' cannot be the {role} of every "
                    "label; add what it lacks, or map it"
                )
                comment = "this leaves those labels out; or null, to do without it"
                self.problems.append(Problem(text, role, f'"{pattern}"', comment))

    def has_error_of_magnitude(self) -> bool:
        names = [str(self.found.get(role)).lower() for role in UNCERTAINTIES]
        return any("mag" in name or name == "merr" for name in names)

    def take_same_element_of_error(self) -> None:
        """The error of FLUX[2] is FLUXERR[2]."""
        kind = measurement(self.found)
        index = re.search(r"\[\d+\]$", str(self.found[kind])) if kind else None
        for role in UNCERTAINTIES:
            guessed = role in self.found and role not in self.given
            if index and guessed and lookup.is_vector(self.table, self.found[role]):
                self.found[role] = lookup.column(self.table, self.found[role] + index[0]).name

    def by_unit(self) -> None:
        """What is per second, or in janskys, is a rate by whatever name."""
        counts = self._column_of("counts")
        if counts is None or not units.is_rate(counts.unit):
            return
        if self.given.get("counts") and self.given.get("time"):
            self.warnings.append(
                f"'{counts.name}' is in {counts.unit}, and is still divided by the time, "
                "as table.columns asks; if the unit is right, map it to rate"
            )
        else:
            self.found["rate"] = self.found.pop("counts")

    def by_header(self, *, per_detector: bool) -> None:
        """Keywords stand in for the time, the detector and the exposure where no column does."""
        table, found = self.table, self.found
        if self._is_open("time") and (keyword := header.time_keyword(table)):
            found["time"] = {"header": keyword}
            if "counts" in found and "counts" not in self.given and header.image_is_rate(table):
                found["rate"] = found.pop("counts")
        needs_detector = per_detector and self._is_open("detector")
        if needs_detector and (keyword := header.detector_keyword(table)):
            found["detector"] = {"header": keyword}
        keyword = header.exposure_keyword(table) if self._is_open("exposure") else None
        if keyword and self._is_part_of_an_exposure():
            found["exposure"] = {"header": keyword}

    def find_date(self) -> None:
        """Take the most trusted column or keyword. The fit needs no date, so none is a problem."""
        columns = self.table.columns
        names = [column for name in DATE_NAMES for column in named_like(columns, [name])]
        names += [name for name in named_like(columns, ["time"]) if times.like_dates(columns[name])]
        dated = [name for name in names if columns[name].holds in ("numbers", "dates")]
        own = lookup.column_name(self.table, "date")
        if not self._is_open("date") or (own and own not in dated):  # a role would hide it
            return
        if dated:
            self.found["date"] = own or dated[0]
        elif keyword := header.date_keyword(self.table):
            self.found["date"] = {"header": keyword}

    def _is_part_of_an_exposure(self) -> bool:
        """Whether the table is one of several in its file, or has the rows of one detector."""
        if self.table.origin.one_of_several:
            return True
        detectors = self._column_of("detector")
        if detectors is None:
            return "header" in self.found.get("detector", {})
        labels = detectors.labels()[0]
        return bool((labels == labels[0]).all())

    def check_exposure(self) -> None:
        """A column named `exposure` was taken to name the frames. It may give their length."""
        column = self._column_of("exposure")
        if column is None or "exposure" in self.given or plain(column.name) not in _FRAME_OR_LENGTH:
            return
        if "time" in self.given or isinstance(self.found.get("time"), str):
            return
        name, detectors = column.name, self._column_of("detector")
        for frames in self._free_columns(USUAL_NAMES["exposure"]):
            if times.like_lengths_of(column, self.table.columns[frames], detectors):
                text = (
                    f"'{name}' is ambiguous: it could name the frames, or be the exposure time "
                    f"of those that '{frames}' names"
                )
                self.problems.append(Problem(text, "exposure", frames, f"or {name}"))
                self.problems.append(Problem("", "time", name, "if it is the exposure time"))
                return
        if times.like_seconds(column):
            self.warnings.append(
                f"'{name}' is taken to name the frames, but its values are like exposure times; "
                f"if they are, set table.columns.time: {name}"
            )

    def _is_open(self, role: str) -> bool:
        return role in self.wanted and role not in self.given and self.lacks(role)

    def _column_of(self, role: str) -> Column | None:
        """Return the role's column, unless it has none, or has a keyword or a constant."""
        name = self.found.get(role)
        return lookup.column(self.table, name) if isinstance(name, str) else None

    def _free_columns(self, plain_names: Collection[str]) -> list[str]:
        free = [column for column in self.table.columns if column not in self.found.values()]
        return named_like(free, plain_names)

    def _candidates(self, role: str) -> list[str]:
        matches = self._free_columns(USUAL_NAMES[role] | self._names_after_measurement(role))
        if role == "time":  # its own name does not win: beside `exptime`, `time` may be a date
            return self._time_candidates(matches)
        if role == "exposure":
            matches = [name for name in matches if name not in self._declared_lengths()]
        return named_like(matches, [role]) or matches

    def _time_candidates(self, matches: list[str]) -> list[str]:
        lengths = self._declared_lengths()
        if self.given.get("exposure") and not matches and not lengths:
            lengths = self._apparent_lengths()
        dates = [name for name in matches if times.like_dates(self.table.columns[name])]
        candidates = [name for name in matches if name not in dates] + lengths
        if dates and not candidates:
            self.warnings.append(
                f"the values of '{dates[0]}' are like dates, and are not used as exposure "
                "times; map table.columns.time to those, or to null"
            )
        return candidates

    def _declared_lengths(self) -> list[str]:
        """A column called `exposure` gives the frames' length if its unit is one of time."""
        names = self._free_columns(_FRAME_OR_LENGTH)
        return [name for name in names if self.table.columns[name].converts_to("s")]

    def _apparent_lengths(self) -> list[str]:
        """Once another column names the frames, one called `exposure` may be their length."""
        columns = [self.table.columns[name] for name in self._free_columns(_FRAME_OR_LENGTH)]
        numeric = [column for column in columns if column.holds == "numbers"]
        lengths = [column.name for column in numeric if times.like_seconds(column)]
        if numeric and not lengths:
            self.warnings.append(
                f"'{numeric[0].name}' is not used; set table.columns.time to it if it is the "
                "exposure time, or else to null"
            )
        return lengths

    def _names_after_measurement(self, role: str) -> set[str]:
        """List the names that a variance or an error may take from the measurement's column."""
        kind = measurement(self.found)
        if role not in UNCERTAINTIES or not kind or not isinstance(self.found[kind], str):
            return set()
        measured = plain(self.found[kind])
        names = set()
        for stem in {measured, kind, kind.replace("magnitude", "mag")}:
            for affix in _AFFIXES[role]:
                names |= {stem + affix, affix + stem}  # as in flux_err and err_flux
                names.add(re.sub("^(flux|mag)|$", rf"\1{affix}", stem, count=1))  # FLUXERR_AUTO
            if role == "error":
                names.add("e" + stem)
        if role == "error" and not self._free_columns(names | USUAL_NAMES[role]):
            return _PIPELINE_ERRORS.get(measured, set())
        return names
