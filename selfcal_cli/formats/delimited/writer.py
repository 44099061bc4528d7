"""Writing delimited text. Cells that were text come back as they were spelled."""

import math

import pyarrow as pa
from pyarrow import compute

from selfcal_cli.errors import listing
from selfcal_cli.formats import cells, spelling
from selfcal_cli.formats.astropy_yaml import SERIALIZED
from selfcal_cli.formats.cells import Cells
from selfcal_cli.formats.column import distinct_names
from selfcal_cli.formats.column_array import column_of
from selfcal_cli.formats.delimited.dialect import Dialect
from selfcal_cli.formats.output import Added, Output, unit_text
from selfcal_cli.formats.table import RawTable


def write(output: Output) -> None:
    own = output.first.original.style if output.same_format else None
    style = own if own and _keeps_style(own, output.delimiter) else None
    with output.path.open("wb") as stream:
        for index, (piece, added) in enumerate(output.as_one_table()):
            columns = _spelled_columns(piece, added, output, style)
            if index == 0:
                stream.write("".join(map(spelling.comment, piece.comments)).encode())
                for row in _heading(list(columns), added, output, style):
                    titles = [pa.array([title]) for title in row]
                    if style and style.is_commented and not output.delimiter:
                        stream.write(b"# ")
                    stream.write(_lines(titles, output, style, is_heading=True))
            stream.write(_lines(list(columns.values()), output, style))
    if not output.same_format:
        if any(column.declared_unit for column in output.first.columns.values()):
            output.note_loss("units")
        if output.metadata or SERIALIZED in output.first.meta:
            output.note_loss("the metadata")


def _keeps_style(own: Dialect, delimiter: str | None) -> bool:
    """A suffix such as .csv asks for its own delimiter, decimal points and a line of names."""
    return not delimiter or (delimiter == own.delimiter and own.has_names and not own.decimal_comma)


def _spelled_columns(
    piece: RawTable, added: Added, output: Output, style: Dialect | None
) -> dict[str, Cells]:
    """Spell every column. A vector becomes a column for each element."""
    found = dict(piece.original.columns) if style else {}
    columns = {} if style else dict(piece.columns)
    columns |= {name: column_of(name, data, piece.origin) for name, data in added.items()}
    for name, column in columns.items():
        parts = [column]
        if len(column.shape) > 1:
            output.note_loss(f"the vector '{name}' (each element is a column)")
            parts = [column.element(index) for index in range(math.prod(column.shape[1:]))]
        for part in parts:
            found[part.name] = part.spelled(decimal_comma=bool(style and style.decimal_comma))
    return found


def _heading(
    names: list[str], added: Added, output: Output, style: Dialect | None
) -> list[list[str]]:
    """Return the row of names, and the row of units if the input has one."""
    if not output.same_format:
        return [names]
    if style and not style.has_names:
        output.note_loss(f"the names of the new columns ({listing(added)})")
        return []
    own = output.first.original.style
    as_written = dict(zip(distinct_names(own.header), own.header, strict=True))
    titles = [as_written.get(name, name) for name in names]
    rows = [titles[1:] if style and style.has_row_names else titles]
    if own.units:
        units = {name: column.unit_text for name, column in output.first.columns.items()}
        units |= {name: unit_text(column) for name, column in added.items()}
        rows.append([units[name] for name in names])
    return rows


def _lines(
    columns: list[Cells], output: Output, style: Dialect | None, *, is_heading: bool = False
) -> bytes:
    delimiter = style.delimiter if style else output.delimiter or ","
    safe: list[Cells] = []
    for column in columns:
        harmless = spelling.without_formulas(column)
        if harmless is not column:
            output.note_loss("the cells that look like formulas (they get an apostrophe)")
        if style and style.is_from_r:
            is_row_name = style.has_row_names and not safe
            safe.append(_quoted_for_r(harmless, style, always=is_row_name or is_heading))
        else:
            like_comments = None if safe else cells.to_bools(compute.starts_with(harmless, "#"))
            safe.append(spelling.quoted(harmless, delimiter, also=like_comments))
    return spelling.joined_lines(safe, delimiter)


def _quoted_for_r(column: Cells, style: Dialect, *, always: bool) -> Cells:
    """Outside quotes, R takes an apostrophe for a quote, and # for the start of a comment."""
    is_plain = cells.matching(column, r"[-+\w.]+" if style.delimiter == "," else r"[-+\w.,]+")
    is_plain = is_plain & (not always)
    escaped = compute.replace_substring(column, '"', '\\"' if style.has_escapes else '""')
    return compute.if_else(
        is_plain, column, compute.binary_join_element_wise('"', escaped, '"', "")
    )
