"""Reading users' tables, whatever their format, in pieces of bounded size."""

import warnings
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from selfcal_cli.errors import InputError
from selfcal_cli.formats.column import Origin
from selfcal_cli.formats.registry import format_of
from selfcal_cli.formats.request import Request
from selfcal_cli.formats.table import RawTable

Pieces = Generator[RawTable, None, None]
TableSource = Path | RawTable  # a file, or a table in memory


def read_pieces(
    path: TableSource, is_known: Callable[[str], bool], table_path: str | None = None
) -> Pieces:
    """Read the file's tables that `table_path` picks, a piece at a time. No piece is empty.

    `is_known` tells the column names that help to find the header of a text.
    """
    if isinstance(path, RawTable):
        yield from path.in_pieces()
        return
    detected = format_of(path)
    request = Request(path, detected.name, is_known, table_path)
    pieces = detected.module.read(request)
    try:
        while (piece := _next_piece(pieces, request)) is not None:
            if len(piece):
                yield piece
    finally:
        pieces.close()


def read_table(
    path: Path, is_known: Callable[[str], bool], table_path: str | None = None
) -> RawTable:
    """Read a whole table into memory."""
    pieces = list(read_pieces(path, is_known, table_path))
    if not pieces:
        raise empty_table_error(str(path))
    first, *rest = pieces
    if not rest:
        return first
    if any(list(piece.columns) != list(first.columns) for piece in rest):
        raise InputError(f"{path}: its tables have different columns; choose one of them")
    lines = [piece.origin.lines for piece in pieces if piece.origin.lines is not None]
    origin = replace(first.origin, lines=np.concatenate(lines) if lines else None)
    columns = {}
    for name, column in first.columns.items():
        data = column.concatenated([piece.columns[name] for piece in rest])
        columns[name] = replace(column, data=data, origin=origin, unit_text=str(column.unit or ""))
    messages = tuple(text for piece in pieces for text in piece.warnings)
    return replace(first, origin=origin, columns=columns, warnings=messages, original=None)


def from_memory(table: Any, name: str) -> RawTable:
    """Take an astropy table, a structured array, a data frame or a mapping of arrays."""
    fields = getattr(getattr(table, "dtype", None), "names", None)
    if hasattr(table, "colnames"):
        raw = RawTable.from_astropy(table, Origin(name))
    elif fields or hasattr(table, "keys"):
        arrays = {str(key): table[key] for key in fields or table.keys()}
        raw = RawTable.from_arrays(arrays, Origin(name))
    else:
        raise InputError(f"{name} is a {type(table).__name__}; pass columns, as Table.read() gives")
    lengths = {column.shape[:1] for column in raw.columns.values()}
    if len(lengths) > 1 or () in lengths:
        raise InputError(f"{name}: its columns differ in length; give one value a row in each")
    if not len(raw):
        raise empty_table_error(name)
    return raw


def empty_table_error(name: str) -> InputError:
    return InputError(f"{name}: the table is empty; it needs a row for each observation")


def _next_piece(pieces: Iterator[RawTable], request: Request) -> RawTable | None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they are about standards, which do not matter here
            return next(pieces, None)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each format's parser has its own ways to fail
        reason = (str(error).splitlines() or [type(error).__name__])[0][:120]
        raise InputError(
            f"{request.path}: cannot be read as {request.format} ({reason}); copy it again if it "
            "is truncated, or save the table in another format"
        ) from None
