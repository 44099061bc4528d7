"""Results to stdout, everything else to stderr, and the exit code."""

import json
import math
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click
import numpy as np

from selfcal_cli.errors import InputError, printable
from selfcal_cli.model.arrays import to_rows
from selfcal_cli.report import terminal
from selfcal_cli.report.views import views
from selfcal_cli.results.store import Result
from selfcal_cli.scenario.parsing import dump
from selfcal_cli.version import __version__

_DETAILS = ("terms", "references", "reserve", "errors")


def tell(kind: str, messages: Iterable[str]) -> None:
    for message in messages:
        click.echo(printable(f"{kind}: {message}"), err=True)


def print_json(**document: Any) -> None:
    """Strict JSON: what is not finite is null."""
    click.echo(json.dumps(_null_if_not_finite(document), indent=1, allow_nan=False, default=str))


def show(path: Path, *, quiet: bool, as_json: bool, strict: bool = False) -> None:
    """Print a result file's summary, and exit 1 if the run did not pass.

    If `strict`, a failed check counts as not passing.
    """
    with Result(path) as result:
        messages = {name: result.value(name) for name in ("notes", "warnings", "problems")}
        verdict, passed = result.text("verdict"), result.passed
        entries = _optional_entries(result)
        if strict and result.from_table and passed:
            if not entries["checks"]:
                raise InputError(
                    f"--strict: {path} has no checks; fit with fit.checks: true and --force"
                )
            passed = all(check["passed"] for check in entries["checks"])
        made = (result.text("selfcal_version"), result.text("numpy_version"))
        if made != (__version__, np.__version__):
            messages["notes"].append(
                "made by selfcal {} with NumPy {}; --force redoes it".format(*made)
            )
        tell("note", () if quiet else messages["notes"])
        if as_json:
            print_json(
                output=path,
                kind=result.kind,
                summary=result.summary,
                verdict=verdict,
                passed=passed,
                **entries,
                **messages,
            )
        else:
            for view in views(result):
                click.echo(terminal.text_table(view) + "\n")
            if "refined" in entries:
                refined = printable(dump(entries["refined"]))
                click.echo(f"Refined scenario\n{textwrap.indent(refined, '    ')}")
            for line in verdict.splitlines():
                click.echo(textwrap.fill(printable(line), terminal.WIDTH))
            click.echo(f"Result: {click.format_filename(path)}")
    tell("warning", messages["warnings"])
    tell("problem", messages["problems"])
    if not passed:
        raise click.exceptions.Exit(1)


def _optional_entries(result: Result) -> dict[str, Any]:
    """What only some results have, by its key in the JSON document."""
    entries: dict[str, Any] = {}
    if result.from_table:
        entries["checks"] = result.checks
        for name in _DETAILS:
            if name in result:
                entries[name] = to_rows(result.read(name))
    if result.has("method"):
        entries["method"] = result.text("method")
    if result.has("refined"):
        entries["refined"] = result.value("refined")
    return entries


def _null_if_not_finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _null_if_not_finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_null_if_not_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
