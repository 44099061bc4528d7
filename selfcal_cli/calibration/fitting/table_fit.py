"""A fit of users' tables from start to end, for the command and for Python."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from selfcal_cli import limits, output
from selfcal_cli.calibration.fitting.calibrating import calibrate
from selfcal_cli.calibration.fitting.gathering import solution_of
from selfcal_cli.calibration.fitting.reading import Input
from selfcal_cli.errors import InputError
from selfcal_cli.files import digest
from selfcal_cli.formats.readers import TableSource
from selfcal_cli.output import Target
from selfcal_cli.progress import stages
from selfcal_cli.scenario import cells
from selfcal_cli.scenario.document import Document
from selfcal_cli.scenario.loader import Source
from selfcal_cli.solution.contents import Solution
from selfcal_cli.solution.file import write_solution
from selfcal_cli.storage.backends import open_backend
from selfcal_cli.workers.choice import Workers

IN_MEMORY_BYTES = 120_000_000  # of input: a larger table is partitioned on disk
SCRATCH = 4.5  # times the input's size, at the peak
PACKED = (b"\x1f\x8b", b"BZh", b"\xfd7zX", b"PAR1")  # how gzip, bzip2, xz and Parquet begin
UNPACKED = 3  # times a compressed file's size
_RELEVANT = ("focal_plane", "fit", "table")


def fit_tables(
    paths: Sequence[Path],
    source: Source,
    target: Target,
    workers: Workers,
    *,
    scratch: Path | None,
    full_covariance: bool,
) -> None:
    """Fit the tables and write the result, unless the output already holds it."""
    identity = identity_of(paths, source, full_covariance=full_covariance)
    if output.is_finished(target, source, identity, paths):
        return
    scratch = scratch or target.path.absolute().parent
    with (
        solving(
            paths, source, identity, workers, scratch, command=target.command, quiet=target.quiet
        ) as solution,
        output.publishing(target, solution.header) as writer,
    ):
        write_solution(writer, solution)


@contextmanager
def solving(
    tables: Sequence[TableSource],
    source: Source,
    identity: Document,
    workers: Workers,
    scratch: Path | None = None,
    *,
    command: str,
    quiet: bool = True,
    splits: bool = True,
) -> Iterator[Solution]:
    """Fit the tables, and give their Solution. With `splits`, `refine` may turn to `fit.by`.

    The rows of tables that need `scratch_bytes` can be asked for only until the block ends.
    """
    paths = [table for table in tables if isinstance(table, Path)]
    folder, needed = scratch or Path(tempfile.gettempdir()), scratch_bytes(tables)
    with (
        stages(quiet=quiet) as stage,
        open_backend(workers, scratch=folder, needed_bytes=needed, inputs=paths) as backend,
    ):
        most = limits.FULL_COVARIANCE_SIZE if identity["full_covariance"] else None
        given = Input(backend, tables, stage, most, splits, shares_folder=not workers.dask)
        calibrated = calibrate(given, source)
        header = output.header_of(calibrated.source, identity, command)
        yield solution_of(calibrated, header, stage, was_refined=source.checked().fit.refine)


def identity_of(
    tables: Sequence[TableSource], source: Source, *, full_covariance: bool = False
) -> Document:
    """Return all that decides a fit's result: its part of the scenario, and the files' digest."""
    cells.refuse_scan(source, "fit")
    paths = [table for table in tables if isinstance(table, Path)]
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("an input file is named twice; name each once")
    keys = (*_RELEVANT, "seed") if source.checked().fit.reserve else _RELEVANT
    relevant = Source({k: v for k, v in source.document.items() if k in keys}, source.origin)
    content = digest(paths) if len(paths) == len(tables) else "tables in memory"
    identity = {"kind": "fit", "input": content, "full_covariance": full_covariance}
    return identity | {key: value for key, value in cells.identity(relevant).items() if key in keys}


def scratch_bytes(tables: Sequence[TableSource]) -> int | None:
    """Return the room on disk that these tables need, in bytes; None if they are fitted
    in memory.
    """
    size = 0
    for path in (table for table in tables if isinstance(table, Path)):
        with path.open("rb") as stream:
            is_packed = stream.read(4).startswith(PACKED)
        size += path.stat().st_size * (UNPACKED if is_packed else 1)
    return round(SCRATCH * size) if size > IN_MEMORY_BYTES else None
