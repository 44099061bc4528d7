"""Delimited text as people really save it: any delimiter, under titles, comments and blanks.

Arrow splits each block of lines into cells. A block that it cannot split plainly goes through
Python's slower reader, which is more forgiving and can name a bad line.
"""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice

import numpy as np
import pyarrow as pa
from pyarrow import compute
from pyarrow import csv as arrow_csv

from selfcal_cli.errors import InputError
from selfcal_cli.files import text_blocks
from selfcal_cli.formats import Request, cells, dialect, spelling
from selfcal_cli.formats import table as raw
from selfcal_cli.formats.cells import Cells
from selfcal_cli.formats.dialect import Dialect
from selfcal_cli.formats.output import Output
from selfcal_cli.formats.table import RawTable
from selfcal_cli.model.arrays import Ints

BATCH = 20_000  # rows held as Python strings at once
_HASHED = re.compile(rb"\n[ \t]*#.*")


def read(request: Request) -> Iterator[RawTable]:
    try:
        yield from _pieces(request)
    except csv.Error as error:
        raise InputError(
            f"{request.path}: is not a readable table ({error}); check its quotes"
        ) from None


def _pieces(request: Request) -> Iterator[RawTable]:
    name, blocks = str(request.path), text_blocks(request.path, raw.TEXT_BYTES)
    opening = next(blocks, b"")
    style = dialect.dialect_of(opening.decode(), name, request.known)
    if style is None:
        return
    body = b"".join(opening.split(b"\n", style.body)[style.body :])
    line, start, warned = style.body, 0, False
    names: dict[int, str] = {}
    for block in chain([body], blocks):
        text, commented = _without_comments(block, style)
        lines, columns = _split_fast(text, style) or _split_slowly(text, style, name, line)
        lines, columns = _without_fillers(lines + line, columns, style.header)
        line += block.count(b"\n")
        if not len(lines):
            continue
        names = names or _names(style, columns, name)
        warnings = [f"{name}: {commented:,} row(s) begin with #, and are skipped as comments"]
        warnings = warnings if commented else []
        unnamed = (column for index, column in enumerate(columns) if index not in names)
        if not warned and any(map(cells.joined, unnamed)):
            warnings.append(f"{name}: a column without a name starts blank, and is not read")
            warned = True
        for first in range(0, len(lines), raw.PIECE_ROWS):
            rows = slice(first, first + raw.PIECE_ROWS)
            yield RawTable(
                name,
                {title: columns[index][rows] for index, title in names.items()},
                lines[rows],
                style.decimal_comma,
                warnings=() if first else tuple(warnings),
                header=style.keywords,
                units={title: style.units[n] for n, title in names.items() if style.units},
                start=start + first,
                native=style,
            )
        start += len(lines)


def _names(style: Dialect, columns: list[Cells], name: str) -> dict[int, str]:
    """The columns to keep, by index: all that have a name or a value."""
    names: dict[int, str] = {}
    for index, (title, column) in enumerate(zip(style.header, columns, strict=True)):
        if title in names.values():
            raise InputError(
                f"{name}, line {len(style.above) + 1}: two columns are named '{title}'; rename one"
            )
        if title or cells.joined(column):
            names[index] = title or f"col{index}"
    return names


def _without_comments(block: bytes, style: Dialect) -> tuple[bytes, int]:
    """The block with comments blanked, and how many of those were shaped like rows.

    This comes before parsing, since a stray quote in a comment would swallow the rows below.
    """
    like_rows = 0

    def blank(match: re.Match[bytes]) -> bytes:
        nonlocal like_rows
        line = match[0].decode().strip()
        is_row = len(dialect.cells_of(line, style.delimiter)) == len(style.header)
        if not dialect.is_comment(line) or (is_row and style.hash_is_data):
            return match[0]
        like_rows += is_row
        return b"\n"

    text = _HASHED.sub(blank, b"\n" + block)[1:] if b"#" in block else block
    return text, like_rows


def _split_fast(text: bytes, style: Dialect) -> tuple[Ints, list[Cells]] | None:
    """Each row's line in the block, from 1, and the columns; None unless the block is regular."""
    delimiter = style.delimiter.encode()
    text = text.removesuffix(b"\x1a")
    if style.delimiter == " ":
        if b'"' in text and (b"  " in text or b"\t" in text):
            return None  # those spaces may be within quotes
        text = _single_spaced(text)
    elif b'"' in text and (delimiter + b' "' in text or b'  "' in text or b'\n "' in b"\n" + text):
        return None  # to Arrow, a quote after a space is no quote
    breaks = np.flatnonzero(np.frombuffer(b"\n" + text + b"\n", np.uint8) == ord("\n"))
    lines = np.flatnonzero(np.diff(breaks) > 1) + 1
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
    columns = [
        column.chunk(0) if column.num_chunks == 1 else cells.whole(column) for column in table
    ]
    spaces = b" \t" if b'"' in text else b" \t".replace(delimiter, b"")
    if not text.isascii() or any(space in text for space in spaces):
        columns = [compute.utf8_trim_whitespace(column) for column in columns]
    return lines, columns


def _single_spaced(text: bytes) -> bytes:
    """One space between cells, and none at the ends of a line."""
    codes = np.frombuffer(b"\n" + text.replace(b"\t", b" ") + b"\n", np.uint8)
    is_space = codes == ord(" ")
    single: bytes = codes[~(is_space & np.roll(is_space, 1))].tobytes()
    return single.replace(b"\n ", b"\n").replace(b" \n", b"\n")[1:-1]


def _split_slowly(text: bytes, style: Dialect, name: str, line: int) -> tuple[Ints, list[Cells]]:
    width = len(style.header)
    rows = dialect.rows_of(
        (row.rstrip("\n") for row in io.StringIO(text.decode())), style.delimiter
    )
    lines: list[int] = []
    parts: list[list[Cells]] = [[pa.array([], pa.string())] for _ in range(width)]
    while batch := list(islice(rows, BATCH)):
        kept = []
        for number, row in batch:
            if not any(row) or row == ["\x1a"]:
                continue
            values = dialect.fitted(row, width)
            if values is not None:
                lines.append(number)
                kept.append(values)
            elif not dialect.is_rule(row):
                raise InputError(
                    f"{name}, line {line + number}: has {len(row)} fields where the header on "
                    f"line {len(style.above) + 1} has {width}; mend or remove the line"
                )
        for index, part in enumerate(parts):
            part.append(pa.array([row[index] for row in kept], pa.string()))
    return np.array(lines, int), [pa.concat_arrays(part) for part in parts]


def _without_fillers(
    lines: Ints, columns: list[Cells], header: Sequence[str]
) -> tuple[Ints, list[Cells]]:
    """Without the rows that are blank, are ruled, or repeat the header."""
    rows = np.arange(len(lines))
    for title, column in zip(header, columns, strict=True):  # few rows survive the first
        column = column if len(rows) == len(lines) else column.take(rows)
        ruled = [cells.bools(compute.starts_with(column, mark)) for mark in ("---", "===")]
        rows = rows[cells.among(column, ["", title]) | ruled[0] | ruled[1]]
    if not len(rows):
        return lines, columns
    keep = np.ones(len(lines), bool)
    texts = [column.take(rows).to_pylist() for column in columns]
    for index, *row in zip(rows, *texts, strict=True):
        keep[index] = any(row) and row != header and not dialect.is_rule(row)
    return lines[keep], [column.filter(keep) for column in columns]


def write(output: Output) -> None:
    """Cells of text come back as they were. Where the input had comments and units, so do those."""
    style: Dialect | None = output.first.native if output.source_kind == "text" else None
    own = style is not None and not output.delimiter
    delimiter = style.delimiter if style and own else output.delimiter or ","
    decimal_comma = own and output.first.decimal_comma
    with output.path.open("wb") as stream:
        for index, (table, added) in enumerate(output.stacked()):
            columns = spelling.as_cells(table, added, output, decimal_comma=decimal_comma)
            if not index:
                heading = [list(columns)]
                if style and style.units:
                    units = {name: str(getattr(c, "unit", None) or "") for name, c in added.items()}
                    heading.append([(table.units | units).get(name, "") for name in columns])
                comments = [spelling.comment(line) for line in (style.above if style else [])]
                stream.write("".join(comments).encode())
                stream.writelines(spelling.line(row, delimiter) for row in heading)
            stream.write(spelling.lines([spelling.inert(c) for c in columns.values()], delimiter))
    if not style:
        first = output.first
        if any(getattr(column, "unit", None) for column in first.columns.values()):
            output.lose("units")
        output.lose_metadata()
