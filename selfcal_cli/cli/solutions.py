"""What `apply`, `export` and `diff` share: naming a solution, and the options for its flat."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from selfcal_cli import limits
from selfcal_cli.cli import options
from selfcal_cli.errors import InputError

if TYPE_CHECKING:
    from selfcal_cli.solution.contents import Solution

at = click.option(
    "--at",
    "at",
    multiple=True,
    metavar="COLUMN=VALUE",
    help="Take a term's column at this value, not at its pivot. Several values (1,2,3) make a "
    "flat a cube.",
)
flat = options.combined(
    click.option(
        "--flat-size",
        type=click.IntRange(2, limits.FLAT_PIXELS),
        help="Pixels along each side.  [default: 512; or a mission's own]",
    ),
    click.option(
        "--mission-pixels",
        is_flag=True,
        help="Give the flat an extension for each detector, for a fit with table.frame: mission.",
    ),
    at,
)


def read(name: str | Path, settings: tuple[str, ...]) -> "Solution":
    """Read FIT or FIT:GROUP. Its maps are where the --set options say, if they have moved."""
    from selfcal_cli.calibration.applying.calibrator import changed_maps
    from selfcal_cli.files import split_group
    from selfcal_cli.scenario.loader import load
    from selfcal_cli.solution.file import read_solution

    path, label = split_group(name)
    return read_solution(path, changed_maps(load(None, settings))).only(label)


def refuse_other_settings(settings: tuple[str, ...]) -> None:
    if any(not setting.startswith("table.maps") for setting in settings):
        raise InputError("--set: this command takes only table.maps, for maps that have moved")


def parsed_values(at: tuple[str, ...]) -> dict[str, list[str]]:
    """Split the --at options into each column's values."""
    given: dict[str, list[str]] = {}
    for text in at:
        name, equals, values = text.partition("=")
        if not (equals and values):
            raise InputError(f"--at {text}: write COLUMN=VALUE, as in --at colour=0.8")
        given.setdefault(name, []).extend(map(str.strip, values.split(",")))
    return given


def column_values(at: tuple[str, ...], solution: "Solution") -> dict[str, list[Any]]:
    """Return the values of the --at options, which must be for the solution's terms."""
    from selfcal_cli.calibration.applying import flats

    given = parsed_values(at)
    solution.solved_groups()
    try:
        return flats.column_values(solution, given)
    except InputError as error:
        raise InputError(f"--at: {error}") from None


def single_values(values: dict[str, list[Any]], *, allows_cubes: bool = False) -> dict[str, Any]:
    """Keep the columns that have one value. Several are refused, unless a flat takes those."""
    single = {name: each[0] for name, each in values.items() if len(each) == 1}
    if len(single) < len(values) and not allows_cubes:
        raise InputError("--at: several values are for --flat; give one here for each column")
    return single


def check_outputs(paths: Iterable[Path], inputs: Iterable[Path], *, force: bool) -> None:
    from selfcal_cli import files

    inputs = [files.split_group(path)[0] for path in inputs]
    for path in paths:
        files.check_output(path, inputs)
        files.refuse_overwrite(path, force=force)
