"""The options that several commands share."""

import re
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from selfcal_cli import limits
from selfcal_cli.workers.dask_waiting import DEFAULT_WAIT

Command = TypeVar("Command", bound=Callable[..., Any])
FILE = click.Path(path_type=Path, readable=False)
ARGUMENTS = "selfcal.arguments"  # where the context keeps the command line


def _parse_shard(_: click.Context, __: click.Parameter, text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    match = re.fullmatch(r"(\d{1,9})/(\d{1,9})", text)
    if not match or not 1 <= int(match[1]) <= int(match[2]) <= limits.SHARDS:
        raise click.BadParameter(
            f"'{text}' is not I/N with 1 <= I <= N <= {limits.SHARDS}, such as 2/8"
        )
    return int(match[1]), int(match[2])


def combined(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


settings = click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="KEY=VALUE",
    help="Override a scenario key; repeatable.",
)
force = click.option("--force", is_flag=True, help="Replace an existing output.")
printing = combined(
    click.option("--quiet", "-q", is_flag=True, help="Print no progress or notes."),
    click.option(
        "--json", "as_json", is_flag=True, help="Print one JSON document in place of tables."
    ),
)
shard = click.option(
    "--shard",
    callback=_parse_shard,
    metavar="I/N",
    help="Compute only share I of N, and do not assemble.",
)
scratch = click.option(
    "--scratch",
    type=FILE,
    metavar="DIR",
    help="Where a large table is kept while it is fitted.  [default: the output's folder]",
)
running = combined(
    click.option("--output", "-o", type=FILE, help="The result file.  [default: NAME-COMMAND.h5]"),
    settings,
    click.option(
        "--jobs",
        "-j",
        type=click.IntRange(1, 4096),
        metavar="N",
        help="Worker processes.  [default: the cores that this process may use]",
    ),
    click.option(
        "--dask", metavar="ADDRESS", help="Run on the Dask cluster whose scheduler is there."
    ),
    click.option(
        "--dask-wait",
        type=click.IntRange(min=0),
        default=DEFAULT_WAIT,
        show_default=True,
        metavar="SECONDS",
        help="How long to wait whenever that cluster has no workers.",
    ),
    force,
    printing,
)


def example(*lines: str) -> str:
    """A help epilog that click does not rewrap."""
    return "\b\nExample:\n" + "\n".join(f"  {line}" for line in lines)


def command_line() -> str:
    return shlex.join(["selfcal", *click.get_current_context().meta.get(ARGUMENTS, ())])
