"""Recognising a wide table that the scenario does not describe, and saying how to describe it."""

import json
import re
from dataclasses import replace

from selfcal_cli.columns import patterns, reshaping
from selfcal_cli.columns.guess import guess_roles
from selfcal_cli.columns.options import ReadOptions
from selfcal_cli.columns.patterns import STAR
from selfcal_cli.columns.roles import (
    RARER_NAMES,
    ROLES,
    SKY,
    USUAL_NAMES,
    Roles,
    measurement,
    plain,
)
from selfcal_cli.errors import InputError
from selfcal_cli.formats.column import Column
from selfcal_cli.formats.table import RawTable

_APERTURE = re.compile(r"[TC]\d+")  # AstroImageJ's labels for its target and comparison stars
_DATE = re.compile(r"([bhm]?jd|date|time|utc?)(obs|mid|start|utc|tdb)?")  # as a plain name


def refuse_if_wide(table: RawTable, options: ReadOptions) -> None:
    """Raise an error with the `columns` to paste, if each row has several positions."""
    positions = {role: _pattern(table, role) for role in ("x", "y")}
    if not all(positions.values()):
        return
    given = {role: name for role, name in options.columns.items() if _is_kept(table, name)}
    given |= positions
    long = reshaping.reshaped(table, replace(options, columns=given))
    if STAR not in long.columns:
        return
    found = guess_roles(long, given, ROLES).found
    roles = {role: name for role, name in found.items() if role not in SKY}
    if not measurement(roles):
        roles["counts"] = "COLUMN_*"
    rows_are_frames, is_certain = _what_rows_are(table, long, roles)
    if rows_are_frames:
        frames = "Label" if "Label" in table.columns else reshaping.ROW_NUMBER
        labelled = {"source": roles.get("source", STAR), "exposure": roles.get("exposure", frames)}
    else:
        stars = roles["source"] if _is_of_row(roles, "source") else reshaping.ROW_NUMBER
        labelled = {"source": stars, "exposure": roles.get("exposure", STAR)}
    if options.match_radius:
        labelled.pop("source", None)
        roles.pop("source", None)
    roles |= labelled
    line = ", ".join(
        f"{r}: {json.dumps(roles[r], ensure_ascii=False)}" for r in ROLES if r in roles
    )
    doubt = ""
    if not is_certain:
        taken, other = ("frame", "star") if rows_are_frames else ("star", "frame")
        doubt = (
            f"\nThis takes each row to be a {taken}; if it is a {other}, swap source and exposure."
        )
    raise InputError(
        f"{table.title}: each row has several observations. Check this, in which * stands for "
        f"each of them, and add it to the fit's scenario (-c):\n"
        f"    table:\n      columns: {{{line}}}{doubt}"
    )


def _what_rows_are(table: RawTable, long: RawTable, roles: Roles) -> tuple[bool, bool]:
    """Say whether the rows seem to be frames rather than stars, and whether the table shows it."""
    if roles.get("source") == STAR:
        return True, True
    if STAR in str(roles.get("exposure")):
        return False, True
    of_time = [
        column
        for name, column in long.columns.items()
        if name in table.columns and (name == roles.get("time") or _is_date(column))
    ]
    # The stars of a match may share one date and one exposure time, but could not each have theirs.
    times_differ = any(len(column.text().unique()) > 1 for column in of_time)
    if _is_of_row(roles, "source"):
        return False, not times_differ
    has_apertures = _APERTURE.fullmatch(long.columns[STAR].text()[0].as_py())
    if has_apertures or isinstance(roles.get("exposure"), str):
        return True, True
    return bool(of_time), times_differ


def _is_of_row(roles: Roles, role: str) -> bool:
    return role in roles and STAR not in str(roles[role])


def _is_date(column: Column) -> bool:
    return column.holds == "dates" or bool(_DATE.fullmatch(plain(column.name)))


def _is_kept(table: RawTable, name: object) -> bool:
    """The advice keeps the user's roles, except for whole vectors and names that match nothing."""
    if not isinstance(name, str) or name == STAR:
        return True
    if STAR in name:
        return bool(patterns.matching(table.columns, name))
    return not is_wide(table, name)


def is_wide(table: RawTable, name: object) -> bool:
    """Whether this names a column of vectors or lists."""
    column = table.columns.get(name) if isinstance(name, str) else None
    return column is not None and (column.holds == "vectors" or column.has_lists)


def _pattern(table: RawTable, role: str) -> str | None:
    """Find a pattern with a usual name for the role, which stands for several values a row."""
    usual = USUAL_NAMES[role] | RARER_NAMES[role]
    candidates = []
    for name in table.columns:
        if plain(name) in usual and is_wide(table, name):
            return name + reshaping.ELEMENTS
        for cut in re.finditer(r"(?<=[\W_])\w|(?<=[A-Za-z])\d", name):
            before = name[: cut.start()]
            candidates.append(before + STAR + {"[": "]", "(": ")"}.get(before[-1], ""))
        candidates += [STAR + name[cut.start() :] for cut in re.finditer(r"[\W_]", name)]
    candidates = [pattern for pattern in dict.fromkeys(candidates) if _is_named(pattern, usual)]
    several = [each for each in candidates if len(patterns.matching(table.columns, each)) > 1]
    return max(several, key=len, default=None)


def _is_named(pattern: str, usual: set[str]) -> bool:
    """Whether it has such a name, perhaps with a remark in brackets, as in X(IJ)_*."""
    is_whole = all(pattern.count(left) == pattern.count(right) for left, right in ("()", "[]"))
    return is_whole and not usual.isdisjoint({plain(pattern), plain(pattern.strip("*_.- "))})
