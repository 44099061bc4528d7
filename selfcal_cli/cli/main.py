"""The `selfcal` command: its subcommands, and how it ends when something goes wrong."""

import gc
import io
import os
import signal
import sys
from types import FrameType
from typing import Any

import click

from selfcal_cli.cli import options
from selfcal_cli.cli.apply import apply
from selfcal_cli.cli.compare import compare
from selfcal_cli.cli.diff import diff
from selfcal_cli.cli.example import example
from selfcal_cli.cli.export import export
from selfcal_cli.cli.fit import fit
from selfcal_cli.cli.plan import plan
from selfcal_cli.cli.report import report
from selfcal_cli.cli.scan import scan
from selfcal_cli.cli.simulate import simulate
from selfcal_cli.cli.submit import submit
from selfcal_cli.cli.validate import validate
from selfcal_cli.errors import InputError, printable
from selfcal_cli.version import __version__
from selfcal_cli.workers.environment import (
    DISK_FULL,
    ONE_BLAS_THREAD,
    STOP_SIGNALS,
    explain_broken_pyarrow,
)


class _Stopped(KeyboardInterrupt):
    """A scheduler's signal, which ends a run as Ctrl-C does."""


class _Program(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta[options.ARGUMENTS] = list(args)
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        code = 2
        try:
            with explain_broken_pyarrow():
                return super().invoke(ctx)
        except InputError as error:
            message = f"error: {error}"
        except BrokenPipeError:
            raise  # click ends quietly when a reader such as `head` has left
        except OSError as error:
            remedy = "check the path and its permissions"
            if error.errno in DISK_FULL:
                remedy = "free some space and run the same command again; finished work is kept"
            where = f"{error.filename}: " if error.filename else ""
            message = f"error: {where}{error.strerror or error}; {remedy}"
        except MemoryError:
            message = "error: out of memory; allow more, or use fewer --jobs or a smaller problem"
        except KeyboardInterrupt as stop:
            code = 128 + (stop.args[0] if isinstance(stop, _Stopped) else signal.SIGINT)
            message = "stopped; the same command goes on from any finished chunks"
        click.echo(printable(message), err=True)
        raise click.exceptions.Exit(code)


@click.group(
    cls=_Program,
    commands=[
        simulate,
        fit,
        validate,
        scan,
        plan,
        apply,
        export,
        diff,
        report,
        compare,
        submit,
        example,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog=options.example(
        "selfcal scan quickstart -o quick.h5", "selfcal report quick.h5 -o report"
    ),
)
@click.version_option(__version__, prog_name="selfcal", message="%(prog)s %(version)s")
def program() -> None:
    """Relative flux self-calibration of survey instruments.

    Exits 0 when done, 1 when the science says no, and 2 on bad input.
    """


def _raise_stopped(number: int, _: FrameType | None) -> None:
    # A scheduler may send several signals, and a later one must not cut short the clearing up.
    if not isinstance(sys.exception(), KeyboardInterrupt):
        raise _Stopped(number)


def _skip_garbage_collection_at_exit() -> None:
    """Python would search all that was imported: a fifth of the time of a small table's fit."""
    gc.freeze()


def _escape_what_cannot_be_shown() -> None:
    """Print σ as \\u03c3 where the encoding lacks it. A ? would make two labels look alike."""
    for stream in (sys.stdout, sys.stderr):
        # In UTF-8, surrogateescape loses nothing, and keeps the bytes of a path in a script.
        if isinstance(stream, io.TextIOWrapper) and (stream.encoding, stream.errors) != (
            "utf-8",
            "surrogateescape",
        ):
            stream.reconfigure(errors="backslashreplace")


def main() -> None:
    """The entry point."""
    os.environ.update(ONE_BLAS_THREAD)  # before NumPy loads
    _escape_what_cannot_be_shown()
    for number in STOP_SIGNALS:
        if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            signal.signal(number, _raise_stopped)
    try:
        program(prog_name="selfcal")
    finally:
        _skip_garbage_collection_at_exit()
