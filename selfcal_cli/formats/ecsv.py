"""ECSV: delimited text under a header of YAML."""

import io
import re
import textwrap
from collections.abc import Iterator
from functools import partial
from typing import Any

import pyarrow as pa
from astropy.table import Table
from pyarrow import compute

from selfcal_cli.formats import astropy_yaml, cells, conversion, headed_text, spelling
from selfcal_cli.formats.headed_text import Text, is_uncommented
from selfcal_cli.formats.output import Added, Output
from selfcal_cli.formats.request import Request
from selfcal_cli.formats.table import RawTable


def read(request: Request) -> Iterator[RawTable]:
    yield from headed_text.read_pieces(
        request, is_uncommented, has_line_of_names=True, rows_of=_rows, readable=_readable
    )


def _rows(header: list[str], lines: list[str]) -> Iterator[str]:
    """Find the text of each row, which may have line breaks within quotes.

    A quote opens a cell only at its start. Elsewhere it is a character, as in 5".
    """
    delimiter = _delimiter(header)
    cell = rf""" *+(?:"(?:[^"]|"")*+"|(?!"))[^{delimiter}]*+"""
    whole_row = re.compile(f"{cell}(?:{delimiter}{cell})*+")
    row = ""
    for line in lines:
        if row or is_uncommented(line):
            row += line
            if '"' in row and not whole_row.fullmatch(row):
                row += "\n"
            else:
                yield row
                row = ""
    if row:
        yield row


def _description(header: list[str]) -> list[str]:
    """Return the YAML between the first line and the line of names. ## begins a comment."""
    lines = [line.strip()[1:] for line in header[1:-1] if not _is_remark(line)]
    return textwrap.dedent("\n".join(lines)).split("\n")


def _is_remark(line: str) -> bool:
    return line.lstrip().startswith("##")


def _delimiter(header: list[str]) -> str:
    document = astropy_yaml.nodes(_description(header))
    is_comma = any((key.value, node.value) == ("delimiter", ",") for key, node in document.value)
    return "," if is_comma else " "


def _readable(header: list[str], rows: list[str]) -> list[str]:
    """Drop the YAML tags that astropy would stop at."""
    description = astropy_yaml.without_foreign_tags(_description(header))
    lines = [line for row in rows for line in row.split("\n")]
    return [header[0], *(f"# {line}" for line in description), header[-1], *lines]


def write(output: Output) -> None:
    if output.same_format:
        headed_text.write_pieces(output, _extended)
    else:
        headed_text.write_pieces(output, partial(_converted, output=output))


def _extended(piece: RawTable, added: Added) -> Text:
    old = piece.original.header
    delimiter = _delimiter(old)
    description = ["---", *astropy_yaml.with_columns(_description(old), added)]
    new_names = spelling.quoted(pa.array(list(added)), delimiter).to_pylist()
    header = [old[0], *(f"# {line}" for line in description), *filter(_is_remark, old)]
    header.append(delimiter.join([old[-1].rstrip(), *new_names]))
    return header, headed_text.extended_rows(piece, added, delimiter)


def _converted(piece: RawTable, added: Added, output: Output) -> Text:
    """Astropy writes the header, and the vectors, which need JSON. We spell the other cells."""
    table = conversion.to_astropy(piece, added, output)
    conversion.replace_dates(table, output)
    table = conversion.with_unicode(conversion.with_plain_columns(table))
    first_row = table[:1]
    first_row.meta = astropy_yaml.representable(dict(table.meta))
    lines = _written_by_astropy(first_row)
    line_of_names = next(n for n, line in enumerate(lines) if not line.startswith("#"))
    columns = [_cells(column) for column in table.columns.values()]
    return lines[: line_of_names + 1], spelling.joined_lines(columns, " ")


def _cells(column: Any) -> cells.Cells:
    if column.ndim > 1:
        lines = _written_by_astropy(Table({"column": column}))
        return pa.array(lines[-len(column) :], pa.string())
    text = spelling.spelled(column)
    like_comments = cells.to_bools(compute.starts_with(text, "#"))
    return spelling.quoted(text, " ", also=like_comments)


def _written_by_astropy(table: Any) -> list[str]:
    stream = io.StringIO()
    table.write(stream, format="ascii.ecsv")
    return stream.getvalue().replace("\r\n", "\n").rstrip("\n").split("\n")
