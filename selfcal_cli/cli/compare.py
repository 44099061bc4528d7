"""selfcal compare."""

from pathlib import Path
from typing import Any

import click

from selfcal_cli.cli import options
from selfcal_cli.errors import InputError, listing

RTOL = 1e-6


@click.command(
    epilog=options.example(
        "selfcal compare quick.h5 baseline.json --update", "selfcal compare quick.h5 baseline.json"
    )
)
@click.argument("result", type=options.FILE)
@click.argument("baseline", type=options.FILE)
@click.option("--update", is_flag=True, help="Write BASELINE from RESULT.")
@click.option(
    "--statistical",
    is_flag=True,
    help="Allow Monte Carlo error: for other seeds or NumPy versions.",
)
@click.option(
    "--rtol",
    type=float,
    default=RTOL,
    show_default=True,
    help="The tight comparison's relative tolerance.",
)
@options.force
@options.printing
def compare(
    *,
    result: Path,
    baseline: Path,
    update: bool,
    statistical: bool,
    rtol: float,
    force: bool,
    quiet: bool,
    as_json: bool,
) -> None:
    """Check a result's summary against a pinned baseline.

    Exits 1, with a table of what moved, if they differ.
    """
    from selfcal_cli.analysis.comparison import moved
    from selfcal_cli.campaign.baselines import Baseline
    from selfcal_cli.cli import printing
    from selfcal_cli.report import terminal, views
    from selfcal_cli.results import store
    from selfcal_cli.scenario import cells
    from selfcal_cli.solution.file import opened

    if not 0 <= rtol < 1:
        raise InputError(f"--rtol: {rtol} should be from 0 up to 1, such as 1e-6")
    if not update and baseline.is_file() and store.is_result(baseline):
        raise InputError(
            f"{baseline}: is a result, and `compare` takes a baseline. For the change of the "
            "response "
            f"between two fits, use `selfcal diff {result} {baseline}`; to pin a baseline, --update"
        )
    with opened(result) as contents:
        now = Baseline.of(contents)
    changes: list[dict[str, Any]] = []
    if update:
        now.write(baseline, result, force=force)
        verdict = f"Pinned {len(now.rows)} row(s): {baseline}"
    else:
        pinned = Baseline.read(baseline)
        if pinned.kind != now.kind:
            raise InputError(
                f"{baseline}: pins a `{pinned.kind}` result, and {result} is from "
                f"`{now.kind}`; compare like with like"
            )
        changes, count = moved(pinned.rows, now.rows, rtol=rtol, statistical=statistical)
        within = "Monte Carlo error" if statistical else f"a relative {rtol:g}"
        verdict = f"PASSED: all {count} values agree within {within}."
        if changes:
            verdict = f"FAILED: {len(changes)} of {count} values moved by more than {within}."
        keys = [
            text
            for text in cells.changes(pinned.scenario, now.scenario)
            if not text.startswith("cells ")
        ]
        if keys and not quiet:
            printing.tell(
                "note", [f"the scenario differs from the baseline's in {listing(keys, 8)}"]
            )
        if changes and not statistical and pinned.numpy_version != now.numpy_version:
            reason = (
                f"the baseline was made with NumPy {pinned.numpy_version} and the result with "
                f"{now.numpy_version}, whose random draws may differ; use --statistical, "
                "or --update"
            )
            printing.tell("warning", [reason])
    if as_json:
        printing.print_json(output=baseline, summary=changes, verdict=verdict, passed=not changes)
    elif changes:
        click.echo(f"{terminal.text_table(views.changes_view(changes))}\n\n{verdict}")
    else:
        click.echo(verdict)
    if changes:
        raise click.exceptions.Exit(1)
