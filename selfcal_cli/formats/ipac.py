"""IPAC tables: columns of fixed width, under lines of names, types, units and nulls."""

from collections.abc import Iterator
from dataclasses import replace

import pyarrow as pa
from pyarrow import compute

from selfcal_cli.formats import headed_text, spelling
from selfcal_cli.formats.headed_text import Text
from selfcal_cli.formats.output import Added, Output, unit_text
from selfcal_cli.formats.request import Request
from selfcal_cli.formats.table import RawTable

NEW_COLUMN_WIDTH = 24  # any float fits


def read(request: Request) -> Iterator[RawTable]:
    for piece in headed_text.read_pieces(request, _is_row):
        keywords = piece.meta.get("keywords", {})
        yield replace(piece, header={key: entry["value"] for key, entry in keywords.items()})


def _is_row(line: str) -> bool:
    return bool(line.strip()) and not line.startswith(("\\", "|"))


def write(output: Output) -> None:
    """Only a table that was IPAC is written as IPAC."""
    headed_text.write_pieces(output, _extended)


def _extended(piece: RawTable, added: Added) -> Text:
    keywords = [line for line in piece.original.header if not line.startswith("|")]
    headings = [line.rstrip() for line in piece.original.header if line.startswith("|")]
    rows = pa.array([row.rstrip() for row in piece.original.rows])
    parts = [compute.utf8_rpad(rows, len(headings[0]))]
    for name, column in added.items():
        kind = {"f": "double", "i": "long"}.get(column.dtype.kind, "char")
        entries = [name, kind, unit_text(column), "null"]
        width = max(NEW_COLUMN_WIDTH, *map(len, entries))
        headings = [
            f"{heading}{entry:>{width}}|" for heading, entry in zip(headings, entries, strict=False)
        ]
        parts += [compute.utf8_lpad(spelling.spelled(column), width), " "]
    rows = compute.binary_join_element_wise(*parts, "")
    return keywords + headings, spelling.joined_lines([rows], "")
