"""Calibrating users' tables with a fit, piece by piece."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from selfcal_cli import files
from selfcal_cli.calibration.applying.corrections import Corrections
from selfcal_cli.calibration.applying.frames import FittedFrames
from selfcal_cli.catalogue.wide_frames import is_by_layout
from selfcal_cli.columns.definitions import with_definitions
from selfcal_cli.columns.for_apply import mapping_for_apply, possible_definitions
from selfcal_cli.columns.mapping import ColumnMapping
from selfcal_cli.columns.options import ReadOptions, Remarks
from selfcal_cli.columns.reshaping import reshaped, restored
from selfcal_cli.columns.roles import is_known
from selfcal_cli.errors import InputError, listing
from selfcal_cli.formats import folders, readers, writers
from selfcal_cli.formats.output import Added
from selfcal_cli.formats.table import RawTable
from selfcal_cli.formats.writers import Target
from selfcal_cli.results.store import Result
from selfcal_cli.scenario.loader import Source

_CHANGEABLE = {"columns", "path", "define", "magnitudes"}  # the keys of `table` that --set takes

_Mapped = tuple[RawTable, RawTable, ColumnMapping]  # a piece as it was read, and as it is mapped


@dataclass
class Applied(Remarks):
    """What to tell the user, and for each file written its rows and how many were calibrated."""

    counts: dict[Path, tuple[int, int]] = field(default_factory=dict)


def targets_of(given: Sequence[Path], output: Path | None) -> dict[Path, Target]:
    """Decide where each table goes: to the one file that is named, or into a folder."""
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
    """A table's suffix asks for a file, unless the input is a folder such as stars.parquet."""
    if path.exists():
        return not path.is_dir()
    suffixes = {other.suffix for other in given if other.is_dir()}
    return path.suffix.lower() in writers.SUFFIXES and path.suffix not in suffixes


def apply_fit(
    result: Result, targets: Mapping[Path, Target], changes: Source, at: Mapping[str, Any]
) -> Applied:
    """Read tables as the fit read its own, except for `changes` to the `table` section.

    No output appears until all are complete.
    """
    options = _read_options(result, changes)
    fitted = ColumnMapping.from_stored(result.value("columns") if result.from_table else {})
    known = partial(is_known, given=fitted.roles | options.columns)
    ids = [str(fitted.roles.get(role)) for role in ("source", "exposure", "detector")]
    given = options.columns.get("exposure")
    is_named = (given and not is_by_layout(given)) or "exposure" in at
    frames = None if is_named else FittedFrames(result, trusts_labels=bool(given))
    applied = Applied()
    with ExitStack() as outputs:
        for path, target in targets.items():
            read = partial(readers.read_pieces, path, known, options.path)
            with closing(read()) as pieces:
                first = next(pieces, None)
                if first is None:
                    applied.warnings.append(f"{path}: the table is empty, and is skipped")
                    continue
                corrections, of_file = Corrections(result, at), Remarks()
                outputs.enter_context(files.folder_for(target.path))
                temporary = outputs.enter_context(files.atomic(target.path))
                mapped = _mapped(chain([first], pieces), options, fitted, applied)
                rows = _corrected(mapped, frames, corrections, of_file)
                losses = writers.write_table(
                    target, temporary, path, rows, read_again=read, ids=ids
                )
            remarks = corrections.remarks(str(path))
            prefix = f"{path}: " if len(targets) > 1 else ""
            applied.notes += [prefix + note for note in of_file.notes + remarks.notes]
            applied.warnings += [prefix + text for text in of_file.warnings + remarks.warnings]
            applied.warnings += losses
            applied.counts[target.path] = (corrections.rows, corrections.calibrated)
    if not applied.counts:
        raise readers.empty_table_error(listing(targets))
    applied.drop_repeats()
    return applied


def _read_options(result: Result, changes: Source) -> ReadOptions:
    """Combine the fit's `table` section with the user's changes to it."""
    changed, fitted = changes.checked().table, result.value("scenario")["table"]
    if set(changes.document) - {"table"} or changed.model_fields_set - _CHANGEABLE:
        raise InputError(
            "--set: `apply` can change only table.columns and table.path, table.define and "
            "table.magnitudes"
        )
    magnitudes = fitted.get("magnitudes", "rate")
    if "magnitudes" in changed.model_fields_set:
        magnitudes = changed.magnitudes
    never_guessed = {role: None for role, column in fitted["columns"].items() if column is None}
    return ReadOptions(
        columns=never_guessed | changed.columns.model_dump(),
        define=fitted.get("define", {}) | changed.define,
        path=changed.path or fitted["path"],
        magnitudes=magnitudes,
        per_detector=fitted["frame"] != "field",
    )


def _mapped(
    pieces: Iterator[RawTable], options: ReadOptions, fitted: ColumnMapping, remarks: Remarks
) -> Iterator[_Mapped]:
    """Reshape each piece and add its definitions. Each table of a file gets its own mapping."""
    shape = replace(options, columns=fitted.roles | options.columns)
    for piece in pieces:
        long = reshaped(piece, shape)
        remarks.warnings += long.warnings
        if piece.is_first_piece:
            define = possible_definitions(long, options.define, remarks)
        table = with_definitions(long, define, fitted.units)
        if piece.is_first_piece:
            mapping = mapping_for_apply(table, options, fitted, remarks)
        yield piece, table, mapping


def _corrected(
    mapped: Iterator[_Mapped],
    frames: FittedFrames | None,
    corrections: Corrections,
    remarks: Remarks,
) -> Iterator[tuple[RawTable, Added]]:
    """Pair each piece with its new columns. A table's first piece tells which exposure it is."""
    for piece, table, own in mapped:
        if piece.is_first_piece:
            mapping = frames.recognised(table, own, remarks) if frames else own
        named = frames.renamed(table, mapping, remarks) if frames else (table, mapping)
        added = restored(corrections.columns_for(*named), table)
        new_names = {name.lower() for name in added}
        if clash := [name for name in piece.columns if name.lower() in new_names]:
            raise InputError(
                f"{piece.origin.file}: already has the column(s) {listing(clash)}; rename them, "
                "or use the original table"
            )
        yield piece, added
