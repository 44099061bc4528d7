"""selfcal validate."""

from typing import Any

import click

from selfcal_cli.cli import options


@click.command(epilog=options.example("selfcal validate validate-legendre"))
@click.argument("scenario")
@options.running
@options.shard
def validate(**given: Any) -> None:
    """Test chi2 and the pulls on one geometry with fresh counts.

    SCENARIO is a YAML file or a bundled name. Exits 1 if a test fails.
    """
    from selfcal_cli.cli.running import RunOptions

    RunOptions(kind="validate", **given).execute()
