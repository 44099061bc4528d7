"""ECSV: delimited text under a header of YAML."""

import io
import re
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


def _rows(lines: list[str]) -> Iterator[str]:
    """Find the text of each row, which may have line breaks within quotes."""
    row = ""
    for line in lines:
        if row or is_uncommented(line):
            row += line
            if row.count('"') % 2:
                row += "\n"
            else:
                yield row
                row = ""
    if row:
        yield row


def _readable(header: list[str]) -> list[str]:
    """Drop the YAML tags that astropy would stop at."""
    description = [line[2:] for line in header[1:-1] if line.startswith("# ")]
    description = astropy_yaml.without_foreign_tags(description)
    return [header[0], *(f"# {line}" for line in description), header[-1]]


def write(output: Output) -> None:
    if output.same_format:
        headed_text.write_pieces(output, _extended)
    else:
        headed_text.write_pieces(output, partial(_converted, output=output))


def _extended(piece: RawTable, added: Added) -> Text:
    *comments, names = piece.original.header
    has_commas = any(re.match(r"""#\s+delimiter:\s*['"]?,""", line) for line in comments)
    delimiter = "," if has_commas else " "
    new_names = spelling.line(list(added), delimiter).decode().rstrip("\n")
    header = astropy_yaml.with_columns(comments, added, "# ")
    header.append(names.rstrip() + delimiter + new_names)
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
