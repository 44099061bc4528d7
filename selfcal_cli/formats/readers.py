"""Users' tables, in whatever format their content shows, in pieces of bounded size."""

import re
import warnings
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from selfcal_cli.errors import InputError
from selfcal_cli.files import compression_of, encoding_of, read_bytes
from selfcal_cli.formats import Request, described
from selfcal_cli.formats.table import RawTable, unmasked
from selfcal_cli.results import store

Tables = Generator[RawTable, None, None]

HEAD = 2**18  # bytes that tell the format
# The module of `formats` for each. It is imported when needed, since astropy is slow to load.
MODULES = {
    "FITS": "fits",
    "Parquet": "parquet",
    "HDF5": "hdf5",
    "VOTable": "votable",
    "text": "delimited",
    **dict.fromkeys(("ECSV", "SExtractor", "IPAC"), "annotated"),
    **dict.fromkeys(("DAOphot", "CDS", "AASTeX", "LaTeX", "TDAT"), "whole"),
}
# Formats of text, by how they begin.
_TEXTS = {
    "ECSV": r"# %ECSV",
    "VOTable": r"<(?s:.*?)(?<=<|:)VOTABLE",
    "SExtractor": r"#\s+1\s+[A-Z]\w+.*\n#\s+\d+\s+[A-Z]",
    "LaTeX": r"(.*\n)*? *\\begin\{tabular",
    "AASTeX": r"(.*\n)*? *\\begin\{deluxetable",
    "IPAC": r"(\\.*\n|[ \t]*\n)*+((\|.*\n){1,4} |\|.*\n\| *(double|real|long|int|char) *\|)"
    r"|(\\.*\n){1000}",
    "DAOphot": r"(#.*\n|\n)*?#N .*\n#U .*\n#F ",
    "CDS": r"(.*\n)*?Byte-by-byte Description",
    "TDAT": r"(#.*\n|\n)*+<HEADER>",
}
# Files that hold no table that we can read, by how they begin.
_FOREIGN = {
    rb"PK\x03\x04": "a spreadsheet or zip archive",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook",
    rb"#ASDF": "an ASDF file",
    rb"ARROW1|FEA1": "an Arrow (Feather) file",
    rb"SQLite format": "an SQLite database",
    rb"\x93NUMPY": "a NumPy array",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"CDF[\x01\x02\x05]": "a NetCDF file",
    rb"\x0e\x03\x13\x01": "an HDF4 file",
    rb"root\0": "a ROOT file",
    rb"%PDF-": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff": "an image",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    rb"\x1f\x9d": "compressed with compress (.Z)",
    rb"(?s:.{257})ustar[\0 ]": "a tar archive",
    rb"(?i:\s*<(!doctype html|html|table))": "a web page",
    rb"\s*<\?xml": "XML, but no VOTable",
    rb"\s*(\[\s*)?\{\s*\"": "JSON",
}


def format_of(path: Path) -> str:
    """A key of MODULES."""
    head = read_bytes(path, HEAD)
    if head.startswith(b"SIMPLE  ="):
        return "FITS"
    if head.startswith((b"PAR1", b"\x89HDF")) and compression_of(path):
        raise InputError(f"{path}: is Parquet or HDF5 within {compression_of(path)}; unpack it")
    if head.startswith(b"PAR1"):
        return "Parquet"
    if store.is_hdf5(path):
        return "HDF5"
    text = head.decode(encoding_of(head), "ignore").lstrip()
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    for kind, pattern in _TEXTS.items():
        if re.match(pattern, text):
            return kind
    for mark, what in _FOREIGN.items():
        if re.match(mark, head):
            raise InputError(f"{path}: is {what}, which is not read; save the table as CSV or FITS")
    return "text"


def module_of(kind: str) -> Any:
    return import_module(f"selfcal_cli.formats.{MODULES[kind]}")


def read_tables(path: Path, known: Callable[[str], bool], within: str | None = None) -> Tables:
    """The pieces of the file's tables that `within` picks, none of them empty.

    `known` tells the column names that help to find the header of a text.
    """
    kind = format_of(path)
    pieces = module_of(kind).read(Request(path, kind, known, within))
    try:
        while (piece := _next_piece(pieces, path, kind)) is not None:
            if len(piece):
                yield piece
    finally:
        pieces.close()


def read_table(path: Path, known: Callable[[str], bool], within: str | None = None) -> RawTable:
    """A whole table in memory."""
    pieces = list(read_tables(path, known, within))
    if not pieces:
        raise empty(str(path))
    first = pieces[0]
    if len(pieces) == 1:
        return first
    if any(list(piece.columns) != list(first.columns) for piece in pieces):
        raise InputError(f"{path}: its tables have different columns; choose one of them")
    numbered = [piece.lines for piece in pieces if piece.lines is not None]
    return replace(
        first,
        columns={
            name: _joined([piece.columns[name] for piece in pieces]) for name in first.columns
        },
        lines=np.concatenate(numbered) if numbered else None,
        units={name: str(first.unit(name) or "") for name in first.columns},
        warnings=tuple(text for piece in pieces for text in piece.warnings),
        native=None,
    )


def from_columns(table: Any, name: str) -> RawTable:
    """An astropy table, a structured array, a data frame or a mapping of arrays."""
    fields = getattr(getattr(table, "dtype", None), "names", None)
    if hasattr(table, "colnames"):
        raw = described.raw_table(table, name)
    elif fields or hasattr(table, "keys"):
        given = {str(key): table[key] for key in fields or table.keys()}
        raw = RawTable(name, {key: _column(values) for key, values in given.items()})
    else:
        raise InputError(f"{name} is a {type(table).__name__}; pass columns, as Table.read() gives")
    lengths = {column.shape[:1] for column in raw.columns.values()}
    if len(lengths) > 1 or () in lengths:
        raise InputError(f"{name}: its columns differ in length; give one value a row in each")
    if not len(raw):
        raise empty(name)
    return raw


def empty(name: str) -> InputError:
    return InputError(f"{name}: the table is empty; it needs a row for each observation")


def _column(values: Any) -> Any:
    return values if hasattr(values, "jd1") else np.asanyarray(values)


def _joined(parts: list[Any]) -> Any:
    if isinstance(parts[0], pa.Array):
        return pa.concat_arrays(parts)
    if hasattr(parts[0], "jd1"):
        days = [_joined([getattr(part, half) for part in parts]) for half in ("jd1", "jd2")]
        return type(parts[0])(*days, format="jd", scale=parts[0].scale)
    values, masks = zip(*map(unmasked, parts), strict=True)
    return np.ma.array(np.concatenate(values), mask=np.concatenate(masks))


def _next_piece(pieces: Iterator[RawTable], path: Path, kind: str) -> RawTable | None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of units and standards, which do not matter here
            return next(pieces, None)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each format's parser has its own ways to fail
        reason = (str(error).splitlines() or [type(error).__name__])[0][:120]
        raise InputError(
            f"{path}: cannot be read as {kind} ({reason}); copy it again if it is truncated, or "
            "save the table in another format"
        ) from None
