"""What ECSV, IPAC and Source Extractor's text share: a header that describes the columns.

Astropy reads each block of rows under a copy of the header. New columns are put at the ends of
the lines, so that nothing else in the file changes.
"""

import operator
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import pyarrow as pa
from pyarrow import compute

from selfcal_cli.files import text_blocks
from selfcal_cli.formats import astropy_private, spelling
from selfcal_cli.formats.column import Origin
from selfcal_cli.formats.output import Added, Output
from selfcal_cli.formats.request import Request
from selfcal_cli.formats.table import RawTable, piece_rows, text_block_bytes

PIECE_CELLS = 1_000_000  # astropy makes a Python object of each cell

Text = tuple[list[str], bytes]  # the lines of a header, and the rows of one piece


@dataclass(frozen=True)
class OriginalLines:
    header: list[str]
    rows: list[str]


def read_pieces(
    request: Request,
    is_row: Callable[[str], bool],
    *,
    has_line_of_names: bool = False,
    rows_of: Callable[[list[str], list[str]], Iterable[str]] | None = None,
    readable: Callable[[list[str], list[str]], list[str]] = operator.add,
) -> Iterator[RawTable]:
    """Read a text whose header ends at the first line that `is_row`, or with it if that has names.

    `rows_of` finds the rows in a block of lines, if a row may take several. `readable` makes the
    lines that astropy is shown of some rows. Both are given the header first.
    """
    blocks = text_blocks(request.path, text_block_bytes())
    opening = next(blocks).decode().lstrip().split("\n")
    end = next((n for n, line in enumerate(opening) if is_row(line)), None)
    if end is None:
        return
    if has_line_of_names:
        end += 1
    header = opening[:end]
    start = 0
    for lines in chain([opening[end:]], (block.decode().split("\n") for block in blocks)):
        rows = list(rows_of(header, lines) if rows_of else filter(is_row, lines))
        for some in _in_pieces(rows):
            origin = Origin(str(request.path), start=start)
            yield parsed(readable(header, some), request, origin, OriginalLines(header, some))
            start += len(some)


def parsed(lines: list[str], request: Request, origin: Origin, original: Any = None) -> RawTable:
    """Let astropy read the lines. A column that it cannot convert is judged cell by cell."""
    table, unparsed = astropy_private.read_text(lines, request.format.lower())
    return RawTable.from_astropy(table, origin, original=original).with_text_columns(unparsed)


def _in_pieces(rows: list[str]) -> Iterator[list[str]]:
    if not rows:
        return
    cells_in_a_row = len(re.split(r"[\s,]+", rows[0]))
    step = min(piece_rows(), PIECE_CELLS // cells_in_a_row + 1)
    for first in range(0, len(rows), step):
        yield rows[first : first + step]


def write_pieces(output: Output, text_of: Callable[[RawTable, Added], Text]) -> None:
    """Write the first piece's header, and then the rows of all."""
    with output.path.open("wb") as stream:
        for index, (piece, added) in enumerate(output.as_one_table()):
            header, rows = text_of(piece, added)
            if index == 0:
                stream.write("".join(f"{line}\n" for line in header).encode())
            stream.write(rows)


def extended_rows(piece: RawTable, added: Added, delimiter: str) -> bytes:
    """Return the piece's own lines, each with its new cells at the end."""
    rows = compute.ascii_rtrim_whitespace(pa.array(piece.original.rows, pa.string()))
    new = [spelling.quoted(spelling.in_one_cell(each), delimiter) for each in added.values()]
    return spelling.joined_lines([rows, *new], delimiter)


def is_uncommented(line: str) -> bool:
    text = line.strip()
    return bool(text) and not text.startswith("#")
