"""Where calibrated tables go: to files, or to a table in memory."""

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from selfcal_cli import files
from selfcal_cli.calibration.applying.calibrator import Calibrator
from selfcal_cli.columns.options import Remarks
from selfcal_cli.errors import InputError, listing
from selfcal_cli.formats import folders, readers, writers
from selfcal_cli.formats.readers import TableSource
from selfcal_cli.formats.writers import Target
from selfcal_cli.scenario.loader import Source
from selfcal_cli.solution.contents import Solution


@dataclass
class Applied(Remarks):
    """What to tell the user, and for each file written its rows and how many were calibrated."""

    counts: dict[Path, tuple[int, int]] = field(default_factory=dict)


def targets_of(given: Sequence[Path], output: Path | None) -> dict[Path, Target]:
    """Return the file to write for each table: the one that is named, or one in a folder."""
    tables = folders.tables_in(given)
    has_folder = any(path.is_dir() for path in given)
    if len(tables) == 1 and (not has_folder or output is None or _is_no_folder(output, given)):
        (table,) = tables
        output = output or Path(f"{Path(table.name.removesuffix('.gz')).stem}-calibrated.csv")
        if not output.is_dir() and (output.exists() or "." in output.name):
            return {table: writers.target_named(output, table)}
    elif output is None or _is_no_folder(output, given):
        raise InputError("several tables go into a folder; name one, as in -o calibrated")
    places = [Path(table.name) for table in tables]
    if has_folder or len(set(places)) < len(places):  # then their folders tell them apart
        above = [os.path.abspath(path if path.is_dir() else path.parent) for path in given]
        root = os.path.commonpath(above)
        places = [Path(os.path.relpath(table, root)) for table in tables]
    targets = {
        table: writers.target_in_folder(output / place, table)
        for table, place in zip(tables, places, strict=True)
    }
    if len({target.path for target in targets.values()}) < len(tables):
        raise InputError(f"{output}: two of the tables would get one name in it; name each once")
    return targets


def _is_no_folder(path: Path, given: Sequence[Path]) -> bool:
    """Return whether an output path means a file.

    A table's suffix asks for a file, unless the input is a folder such as stars.parquet.
    """
    if path.exists():
        return not path.is_dir()
    suffixes = {other.suffix for other in given if other.is_dir()}
    return path.suffix.lower() in writers.SUFFIXES and path.suffix not in suffixes


def write_calibrated(
    solution: Solution, targets: Mapping[Path, Target], changes: Source, at: Mapping[str, Any]
) -> Applied:
    """Write each table with its new columns, and return what there is to tell of that.

    No output appears until all are complete. `changes` and `at` are as for `Calibrator`.
    """
    calibrator, applied = Calibrator(solution, changes, at), Applied()
    losses: dict[str, list[Path]] = {}
    with ExitStack() as outputs:
        for path, target in targets.items():
            with closing(calibrator.calibrated(path)) as pieces:
                first = next(pieces, None)
                if first is None:
                    applied.warnings.append(f"{path}: the table is empty, and is skipped")
                    continue
                outputs.enter_context(files.folder_for(target.path))
                temporary = outputs.enter_context(files.atomic(target.path))
                lost = writers.write_table(
                    target,
                    temporary,
                    path,
                    chain([first], pieces),
                    read_again=partial(calibrator.read, path),
                    ids=calibrator.id_columns,
                )
                if lost:
                    losses.setdefault(listing(lost), []).append(target.path)
            applied.counts[target.path] = calibrator.finish_table(path)
        if not applied.counts:
            raise readers.empty_table_error(listing(targets))
        applied.extend(calibrator.finish())
    for text, paths in losses.items():
        applied.warnings.append(f"{listing(paths, 3)}: its format does not keep {text}")
    return applied


def calibrated_table(
    solution: Solution, source: TableSource, changes: Source, at: Mapping[str, Any]
) -> tuple[Any, list[str]]:
    """Return a table with its new columns, as an astropy Table, and the warnings about it."""
    from selfcal_cli.formats.conversion import as_astropy

    calibrator = Calibrator(solution, changes, at)
    pieces = list(calibrator.calibrated(source))
    if not pieces:
        raise readers.empty_table_error(str(source))
    calibrator.finish_table(source)
    return as_astropy(pieces, calibrator.id_columns), calibrator.finish().warnings
