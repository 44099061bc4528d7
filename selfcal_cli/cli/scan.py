"""selfcal scan."""

from typing import Any

import click

from selfcal_cli.cli import options


@click.command(epilog=options.example("selfcal scan quickstart --set realizations=100 -o quick.h5"))
@click.argument("scenario")
@options.running
@options.shard
def scan(**given: Any) -> None:
    """Simulate, fit and score every cell of a grid.

    SCENARIO is a YAML file or a bundled name. If a run is stopped, the same command resumes it.
    """
    from selfcal_cli.cli.running import RunOptions

    RunOptions(kind="scan", **given).execute()
