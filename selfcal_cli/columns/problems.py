"""The error that tells a user which columns to map, and how."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass

from selfcal_cli.columns import lookup
from selfcal_cli.errors import InputError
from selfcal_cli.formats.table import RawTable


@dataclass(frozen=True)
class Problem:
    """Something that the user must settle, and the line of `table.columns` that would do it."""

    text: str
    role: str = ""  # blank if no line would
    column: str = "COLUMN"
    comment: str = ""


def unrecognised(role: str, comment: str = "") -> Problem:
    return Problem(f"no column is recognised as {role}", role, comment=comment)


def mapping_error(table: RawTable, problems: Sequence[Problem]) -> InputError:
    """Report all the problems at once, with the options and the YAML that would solve them."""
    causes = ";\n  ".join(problem.text for problem in problems if problem.text)
    if not causes.endswith("?"):
        causes = causes.rstrip(".") + "."
    lines = [f"{table.title}: {causes}", lookup.column_listing(table)]
    solvable = [problem for problem in problems if problem.role]
    if solvable:
        options = [shlex.quote(f"table.columns.{each.role}={each.column}") for each in solvable]
        lines.append(f"Use --set {' --set '.join(options)}, or add to the fit's scenario (-c):")
        lines += ["    table:", "      columns:"]
    for problem in solvable:
        comment = f"   # {problem.comment}" if problem.comment else ""
        lines.append(f"        {problem.role}: {problem.column}{comment}")
    return InputError("\n".join(lines))
