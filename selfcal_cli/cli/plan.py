"""selfcal plan."""

from typing import Any

import click

from selfcal_cli.cli import options


@click.command(epilog=options.example("selfcal plan level3 --set sky.sources_per_field=30"))
@click.argument("scenario")
@options.running
def plan(**given: Any) -> None:
    """Find the fewest exposures that meet the requirement.

    SCENARIO is a YAML file or a bundled name. Exits 1, with the reason, if no number will do.
    """
    from selfcal_cli.campaign import planning
    from selfcal_cli.cli.running import RunOptions

    request = RunOptions(kind="plan", **given)
    planning.plan(request.source, request.target, request.workers)
    request.show()
