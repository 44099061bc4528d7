"""selfcal simulate."""

from typing import Any

import click

from selfcal_cli.cli import options


@click.command(
    epilog=options.example("selfcal simulate level3 --set realizations=20 -o surveys.h5")
)
@click.argument("scenario")
@options.running
@options.shard
def simulate(**given: Any) -> None:
    """Write an ensemble of synthetic surveys.

    SCENARIO is a YAML file or a bundled name. `selfcal fit` takes the result.
    """
    from selfcal_cli.cli.running import RunOptions

    RunOptions(kind="simulate", **given).execute()
