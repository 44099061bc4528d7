"""Reading delimited text.

Arrow splits each block of lines into cells. A block that it cannot split plainly goes through
Python's reader, which is more forgiving and can name a bad line.
"""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np
import pyarrow as pa
from pyarrow import compute
from pyarrow import csv as arrow_csv

from selfcal_cli.errors import InputError
from selfcal_cli.files import text_blocks
from selfcal_cli.formats import cells
from selfcal_cli.formats.cells import Cells
from selfcal_cli.formats.column import Column, Origin, distinct_names
from selfcal_cli.formats.column_text import TextColumn
from selfcal_cli.formats.delimited import dialect, quotes
from selfcal_cli.formats.delimited.dialect import Dialect
from selfcal_cli.formats.request import Request
from selfcal_cli.formats.table import RawTable, piece_rows, text_block_bytes
from selfcal_cli.model.arrays import Bools, Ints

BATCH_ROWS = 20_000  # so many are held as Python strings at once
_HASHED = rb"\n[ \t]*#.*"


@dataclass(frozen=True)
class OriginalCells:
    style: Dialect
    columns: dict[str, Cells]  # with the spaces around each cell


def read(request: Request) -> Iterator[RawTable]:
    try:
        yield from _pieces(request)
    except csv.Error as error:
        raise InputError(
            f"{request.path}: is not a readable table ({error}); check its quotes"
        ) from None


def _pieces(request: Request) -> Iterator[RawTable]:
    name = str(request.path)
    blocks = text_blocks(request.path, text_block_bytes())
    opening = next(blocks, b"")
    style = dialect.dialect_of(opening.decode(), name, request.is_known)
    if style is None:
        return
    body = b"".join(opening.split(b"\n", style.body)[style.body :])
    lines_before, rows_before = style.body, 0
    names: dict[int, str] = {}
    warned_of_unnamed = False
    for block in chain([body], blocks):
        text = block.replace(b'\\"', b'""') if style.has_escapes else block
        text, commented = _without_comments(text, style)
        split = _split_with_arrow(text, style)
        lines, as_written = split or _split_with_python(text, style, name, lines_before)
        columns = _trimmed(as_written, text, style)
        lines = lines + lines_before
        if (kept := _without_fillers(columns, style.header)) is not None:
            lines = lines[kept]
            columns, as_written = ([c.filter(kept) for c in each] for each in (columns, as_written))
        lines_before += block.count(b"\n")
        if not len(lines):
            continue
        names = names or _names(style, columns)
        warnings = []
        if commented:
            warnings.append(
                f"{name}: {commented:,} row(s) begin with #, and are skipped as comments"
            )
        if style.has_row_names and not style.is_from_r and not rows_before:
            warnings.append(
                f"{name}: the rows have one more field than the header, so the first is taken as "
                "the rows' names; if another column lacks its name, add it"
            )
        unnamed = [column for index, column in enumerate(columns) if index not in names]
        if not warned_of_unnamed and not all(map(cells.are_all_blank, unnamed)):
            warnings.append(f"{name}: a column without a name starts blank, and is not read")
            warned_of_unnamed = True
        for first in range(0, len(lines), piece_rows()):
            rows = slice(first, first + piece_rows())
            origin = Origin(name, start=rows_before + first, lines=lines[rows])
            yield RawTable(
                origin,
                _named([column[rows] for column in columns], names, origin, style),
                header=style.keywords,
                comments=tuple(style.above),
                warnings=tuple(warnings if first == 0 else ()),
                decimal_comma=style.decimal_comma,
                original=OriginalCells(style, {n: as_written[i][rows] for i, n in names.items()}),
            )
        rows_before += len(lines)


def _named(
    columns: list[Cells], names: dict[int, str], origin: Origin, style: Dialect
) -> dict[str, Column]:
    units = style.units or [""] * len(columns)
    return {
        name: TextColumn(name, columns[index], origin, units[index], style.decimal_comma)
        for index, name in names.items()
    }


def _names(style: Dialect, columns: list[Cells]) -> dict[int, str]:
    """Name the columns to keep, by their index: all that have a title or a value."""
    return {
        index: name
        for index, name in enumerate(distinct_names(style.header))
        if style.header[index] or not cells.are_all_blank(columns[index])
    }


def _without_comments(block: bytes, style: Dialect) -> tuple[bytes, int]:
    """Blank the comments in a block, and count those that were shaped like rows.

    This comes before parsing, since a stray quote in a comment would swallow the rows below.
    """
    like_rows = 0

    def blank(match: re.Match[bytes]) -> bytes:
        nonlocal like_rows
        line = match[0].decode().strip()
        if not line.startswith("#"):
            return match[0]
        is_row = len(dialect.cells_of(line, style.delimiter)) == len(style.header)
        if not dialect.is_comment(line) or (is_row and style.hash_is_data):
            return match[0]
        like_rows += is_row
        return b"\n"

    if b"#" not in block or not re.search(_HASHED, b"\n" + block):
        return block, 0
    # A line within a quoted cell is no comment.
    pattern = _HASHED + b"|" + quotes.quoted_cell(style.delimiter) if b'"' in block else _HASHED
    text = re.sub(pattern, blank, b"\n" + block)[1:]
    return text, like_rows


def _split_with_arrow(text: bytes, style: Dialect) -> tuple[Ints, list[Cells]] | None:
    """Return each row's line in the block, from 1, and the columns; or None if it is irregular.

    This saves 60% of the fit of a million rows of CSV, against Python's reader.
    """
    text = text.removesuffix(b"\x1a")  # DOS ended its files with this
    if style.delimiter == " ":
        if b'"' in text and (b"  " in text or b"\t" in text):
            return None  # those spaces may be within quotes
        text = _single_spaced(text)
    elif quotes.follow_spaces(text, style.delimiter):
        return None  # to Arrow, a quote after a space is no quote
    breaks = np.flatnonzero(np.frombuffer(b"\n" + text + b"\n", np.uint8) == ord("\n"))
    lines = np.flatnonzero(np.diff(breaks) > 1) + 1  # those that are not empty
    names = [str(index) for index in range(len(style.header))]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(text),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(text) + 1),
            arrow_csv.ParseOptions(delimiter=style.delimiter),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != len(lines):
        return None
    columns = [cells.unchunked(column) for column in table]
    if len(table) and columns[-1][-1].as_py().endswith("\n"):
        return None  # a quote in the last cell was never closed
    return lines, columns


def _trimmed(columns: list[Cells], text: bytes, style: Dialect) -> list[Cells]:
    spaces = b" \t" if b'"' in text else b" \t".replace(style.delimiter.encode(), b"")
    if text.isascii() and not any(space in text for space in spaces):
        return columns
    return [compute.utf8_trim_whitespace(column) for column in columns]


def _single_spaced(text: bytes) -> bytes:
    """Leave one space between cells, and none at the ends of a line."""
    codes = np.frombuffer(b"\n" + text.replace(b"\t", b" ") + b"\n", np.uint8)
    is_space = codes == ord(" ")
    single: bytes = codes[~(is_space & np.roll(is_space, 1))].tobytes()
    return single.replace(b"\n ", b"\n").replace(b" \n", b"\n")[1:-1]


def _split_with_python(
    text: bytes, style: Dialect, name: str, lines_before: int
) -> tuple[Ints, list[Cells]]:
    width = len(style.header)
    if b'"' in text:
        text = quotes.without_strays(text, style.delimiter)
    rows = dialect.rows_of(
        (row.rstrip("\n") for row in io.StringIO(text.decode())),
        style.delimiter,
        skip_spaces=style.delimiter == " " or quotes.follow_spaces(text, style.delimiter),
    )
    lines: list[int] = []
    parts: list[list[Cells]] = [[pa.array([], pa.string())] for _ in range(width)]
    while batch := list(islice(rows, BATCH_ROWS)):
        kept = []
        for number, row in batch:
            if "".join(row).strip() in ("", "\x1a"):
                continue
            values = dialect.trimmed_to(row, width)
            if values is not None:
                lines.append(number)
                kept.append(values)
            elif not dialect.is_rule([cell.strip() for cell in row]):
                first = "header" if style.has_names else "row"
                raise InputError(
                    f"{name}, line {lines_before + number}: has {len(row)} fields where the "
                    f"{first} on line {len(style.above) + 1} has {width}; mend or remove the line"
                )
        for index, part in enumerate(parts):
            part.append(pa.array([row[index] for row in kept], pa.string()))
    return np.array(lines, int), [pa.concat_arrays(part) for part in parts]


def _without_fillers(columns: list[Cells], header: Sequence[str]) -> Bools | None:
    """Say which rows are not blank, ruled, or a repeat of the header. None stands for all."""
    length = len(columns[0])
    rows = np.arange(length)  # those that look like fillers in every column so far
    for title, column in zip(header, columns, strict=True):
        if len(rows) < length:
            column = column.take(rows)
        is_filler = cells.among(column, ["", title])
        for rule in ("---", "==="):
            is_filler = is_filler | cells.to_bools(compute.starts_with(column, rule))
        rows = rows[is_filler]
        if not len(rows):
            return None
    keep = np.ones(length, bool)
    texts = [column.take(rows).to_pylist() for column in columns]
    for index, *row in zip(rows, *texts, strict=True):
        keep[index] = any(row) and row != header and not dialect.is_rule(row)
    return keep
