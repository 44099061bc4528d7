"""What a flat's history says of where it came from."""

from pathlib import Path

from selfcal_cli.solution.contents import Solution
from selfcal_cli.version import __version__


def history(solution: Solution) -> list[str]:
    """Return lines that name this version, the fit, and the digest of the tables that it had."""
    header = solution.header
    return [
        f"Written by selfcal {__version__}",
        f"Fit: {Path(solution.name).name}, made by selfcal {header.selfcal_version}",
        f"Its input: {header.identity.get('input')}",
    ]
