"""Text that describes its columns in a header: ECSV, IPAC and Source Extractor's ASCII_HEAD.

Astropy reads each block of rows under a copy of the header. New columns are put at the ends of
the lines, so that nothing else in the file changes.
"""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import pyarrow as pa
from astropy.table import Table
from pyarrow import compute

from selfcal_cli.files import text_blocks
from selfcal_cli.formats import Request, cells, described, spelling
from selfcal_cli.formats import table as raw
from selfcal_cli.formats.output import Added, Output, plain_columns, with_unicode
from selfcal_cli.formats.table import RawTable

CELLS = 1_000_000  # in a piece: astropy makes a Python object of each
IPAC_WIDTH = 24  # of a new column: any float fits
_MARKS = {"ECSV": ("#",), "SExtractor": ("#",), "IPAC": ("\\", "|")}


@dataclass(frozen=True)
class Lines:
    head: list[str]
    rows: list[str]


def read(request: Request) -> Iterator[RawTable]:
    kind, blocks = request.kind, text_blocks(request.path, raw.TEXT_BYTES)
    opening = next(blocks).decode().lstrip().split("\n")
    body = [n for n, line in enumerate(opening) if _is_row(line, kind)]
    if not body:
        return
    end = body[0] + (kind == "ECSV")  # which has a line of names too
    head, start = opening[:end], 0
    readable = _readable(head) if kind == "ECSV" else head
    for lines in chain([opening[end:]], (block.decode().split("\n") for block in blocks)):
        rows = list(_rows(lines, kind))
        width = len(re.split(r"[\s,]+", rows[0])) if rows else 1
        step = min(raw.PIECE_ROWS, CELLS // width + 1)
        for first in range(0, len(rows), step):
            some = rows[first : first + step]
            text = [*readable, *(line for row in some for line in row.split("\n"))]
            table = Table.read(text, format=f"ascii.{kind.lower()}", guess=False)
            header = table.meta.get("keywords", {}) if kind == "IPAC" else {}
            header = {key: entry["value"] for key, entry in header.items()}
            native = Lines(head, some)
            yield described.raw_table(
                table, str(request.path), header=header, start=start, native=native
            )
            start += len(some)


def _is_row(line: str, kind: str) -> bool:
    text = line if kind == "IPAC" else line.lstrip()
    return bool(text.strip()) and not text.startswith(_MARKS[kind])


def _rows(lines: list[str], kind: str) -> Iterator[str]:
    """The text of each row, which in ECSV may have line breaks within quotes."""
    row = ""
    for line in lines:
        if row or _is_row(line, kind):
            row += line
            if kind == "ECSV" and row.count('"') % 2:
                row += "\n"
            else:
                yield row
                row = ""
    if row:
        yield row


def _readable(head: list[str]) -> list[str]:
    """An ECSV header without the YAML tags that only some other package knows."""
    lines = [line[2:] for line in head[1:-1] if line.startswith("# ")]
    return [head[0], *(f"# {line}" for line in described.without_own_tags(lines)), head[-1]]


def write(output: Output) -> None:
    with output.path.open("wb") as stream:
        for index, (table, added) in enumerate(output.stacked()):
            if output.same_format:
                head, rows = _EXTENDERS[output.kind](table, added)
            else:
                head, rows = _as_ecsv(table, added, output)
            if not index:
                stream.write("".join(f"{line}\n" for line in head).encode())
            stream.write(rows)


def _extended_ecsv(table: RawTable, added: Added) -> tuple[list[str], bytes]:
    *comments, names = table.native.head
    is_commas = any(re.match(r"""#\s+delimiter:\s*['"]?,""", line) for line in comments)
    delimiter = "," if is_commas else " "
    titles = spelling.line(list(added), delimiter).decode().rstrip("\n")
    head = [*described.extended(comments, added, "# "), names.rstrip() + delimiter + titles]
    return head, _appended(table, added, delimiter)


def _extended_sextractor(table: RawTable, added: Added) -> tuple[list[str], bytes]:
    head = list(table.native.head)
    for number, (name, column) in enumerate(added.items(), len(table.columns) + 1):
        unit = f"added by selfcal  [{column.unit}]" if getattr(column, "unit", None) else ""
        head.append(f"# {number:3} {name:22} {unit}".rstrip())
    return head, _appended(table, added, " ")


def _appended(table: RawTable, added: Added, delimiter: str) -> bytes:
    rows = compute.ascii_rtrim_whitespace(pa.array(table.native.rows, pa.string()))
    new = [spelling.quoted(spelling.text_of(column), delimiter) for column in added.values()]
    return spelling.ended(compute.binary_join_element_wise(rows, *new, delimiter))


def _extended_ipac(table: RawTable, added: Added) -> tuple[list[str], bytes]:
    head = [line for line in table.native.head if not line.startswith("|")]
    bars = [line.rstrip() for line in table.native.head if line.startswith("|")]
    parts = [compute.utf8_rpad(pa.array([r.rstrip() for r in table.native.rows]), len(bars[0]))]
    for name, column in added.items():
        kind = {"f": "double", "i": "long"}.get(column.dtype.kind, "char")
        entries = [name, kind, str(getattr(column, "unit", None) or ""), "null"]
        width = max(IPAC_WIDTH, *map(len, entries))
        bars = [f"{bar}{entry:>{width}}|" for bar, entry in zip(bars, entries, strict=False)]
        parts += [compute.utf8_lpad(spelling.text_of(column), width), " "]
    return head + bars, spelling.ended(compute.binary_join_element_wise(*parts, ""))


_EXTENDERS = {"ECSV": _extended_ecsv, "SExtractor": _extended_sextractor, "IPAC": _extended_ipac}


def _as_ecsv(piece: RawTable, added: Added, output: Output) -> tuple[list[str], bytes]:
    table = output.typed(piece, added)
    output.dates_as_text(table)
    table = plain_columns(with_unicode(table))
    # Astropy writes the header, and the few kinds of column that need JSON.
    sample = table[:1]
    sample.meta = described.representable(dict(table.meta))
    head = _ecsv_lines(sample)
    head = head[: next(n for n, line in enumerate(head) if not line.startswith("#")) + 1]
    columns = [_ecsv_cells(column) for column in table.columns.values()]
    rows = compute.binary_join_element_wise(*columns, " ")
    return head, spelling.ended(rows)


def _ecsv_cells(column: Any) -> cells.Cells:
    if column.ndim > 1:
        return pa.array(_ecsv_lines(Table({"column": column}))[-len(column) :], pa.string())
    text = spelling.text_of(column)
    hashed = cells.bools(compute.starts_with(text, "#"))  # it would begin a comment
    return spelling.quoted(text, " ", always=hashed)


def _ecsv_lines(table: Any) -> list[str]:
    stream = io.StringIO()
    table.write(stream, format="ascii.ecsv")
    return stream.getvalue().replace("\r\n", "\n").rstrip("\n").split("\n")
