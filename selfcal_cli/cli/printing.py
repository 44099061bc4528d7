"""Results to stdout, everything else to stderr, and the exit code."""

import json
import math
import textwrap
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click
import numpy as np

from selfcal_cli.errors import InputError, printable
from selfcal_cli.model.arrays import to_rows
from selfcal_cli.report import terminal
from selfcal_cli.report.views import views
from selfcal_cli.results.findings import KINDS_OF_MESSAGE
from selfcal_cli.results.store import Result
from selfcal_cli.scenario.parsing import dump
from selfcal_cli.solution.contents import Solution
from selfcal_cli.solution.file import opened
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
    with opened(path) as result:
        header, findings = result.header, result.findings
        entries, tables = _optional_entries(result), views(result)
    said = {f"{kind}s": findings.texts(kind) for kind in reversed(KINDS_OF_MESSAGE)}
    passed = findings.passed
    if strict and isinstance(result, Solution) and passed:
        if not result.checks:
            raise InputError(
                f"--strict: {path} has no checks; fit with fit.checks: true and --force"
            )
        passed = all(check.passed for _, check in result.checks)
    made = (header.selfcal_version, header.numpy_version)
    if made != (__version__, np.__version__):
        said["notes"].append("made by selfcal {} with NumPy {}; --force redoes it".format(*made))
    tell("note", () if quiet else said["notes"])
    if as_json:
        print_json(
            output=path,
            kind=header.kind,
            summary=findings.summary,
            verdict=findings.verdict,
            passed=passed,
            **entries,
            **said,
        )
    else:
        for view in tables:
            click.echo(terminal.text_table(view) + "\n")
        if "refined" in entries:
            refined = printable(dump(entries["refined"]))
            click.echo(f"Refined scenario\n{textwrap.indent(refined, '    ')}")
        for line in findings.verdict.splitlines():
            click.echo(textwrap.fill(printable(line), terminal.WIDTH))
        click.echo(f"Result: {click.format_filename(path)}")
    tell("warning", said["warnings"])
    tell("problem", said["problems"])
    if not passed:
        raise click.exceptions.Exit(1)


def _optional_entries(result: Result | Solution) -> dict[str, Any]:
    """What only some results have, by its key in the JSON document."""
    if isinstance(result, Result):
        return {"method": result.text("method")} if result.has("method") else {}
    entries: dict[str, Any] = {
        "checks": [{"realization": group.index} | asdict(check) for group, check in result.checks]
    }
    for name in _DETAILS:
        if tables := [t for group in result.groups if (t := getattr(group, name)) is not None]:
            entries[name] = to_rows(np.concatenate(tables))
    return entries | ({"refined": result.refined} if result.refined else {})


def _null_if_not_finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _null_if_not_finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_null_if_not_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
