"""Writing delimited text. Cells that were text come back as they were spelled."""

import math

from pyarrow import compute

from selfcal_cli.errors import listing
from selfcal_cli.formats import cells, spelling
from selfcal_cli.formats.astropy_yaml import SERIALIZED
from selfcal_cli.formats.cells import Cells
from selfcal_cli.formats.column import distinct_names
from selfcal_cli.formats.column_array import column_of
from selfcal_cli.formats.output import Added, Output, unit_text
from selfcal_cli.formats.table import RawTable


def write(output: Output) -> None:
    if output.same_format and not output.delimiter:
        delimiter = output.first.original.delimiter
        decimal_comma = output.first.decimal_comma
    else:
        delimiter = output.delimiter or ","
        decimal_comma = False
    with output.path.open("wb") as stream:
        for index, (piece, added) in enumerate(output.as_one_table()):
            columns = _spelled_columns(piece, added, output, decimal_comma=decimal_comma)
            if index == 0:
                stream.write(_heading(list(columns), added, output, delimiter))
            first, *others = map(spelling.without_formulas, columns.values())
            like_comments = cells.to_bools(compute.starts_with(first, "#"))
            safe = [spelling.quoted(first, delimiter, also=like_comments)]
            safe += [spelling.quoted(column, delimiter) for column in others]
            stream.write(spelling.joined_lines(safe, delimiter))
    if not output.same_format:
        if any(column.declared_unit for column in output.first.columns.values()):
            output.note_loss("units")
        if output.metadata or SERIALIZED in output.first.meta:
            output.note_loss("the metadata")


def _spelled_columns(
    piece: RawTable, added: Added, output: Output, *, decimal_comma: bool
) -> dict[str, Cells]:
    """Spell every column. A vector becomes a column for each element."""
    new = {name: column_of(name, data, piece.origin) for name, data in added.items()}
    found = {}
    for name, column in (piece.columns | new).items():
        parts = [column]
        if len(column.shape) > 1:
            output.note_loss(f"the vector '{name}' (each element is a column)")
            parts = [column.element(index) for index in range(math.prod(column.shape[1:]))]
        for part in parts:
            found[part.name] = part.spelled(decimal_comma=decimal_comma)
    return found


def _heading(names: list[str], added: Added, output: Output, delimiter: str) -> bytes:
    """Write the line of names, with the input's comments above it and its line of units below."""
    first = output.first
    heading = "".join(spelling.comment(line) for line in first.comments).encode()
    titles = names
    if output.same_format:
        style = first.original
        as_written = dict(zip(distinct_names(style.header), style.header, strict=True))
        titles = [as_written.get(name, name) for name in names]
        if not output.delimiter and not style.has_names:
            output.note_loss(f"the names of the new columns ({listing(added)})")
            return heading
        if not output.delimiter and style.has_row_names:
            titles = titles[1:]
    heading += spelling.line(titles, delimiter)
    if output.same_format and first.original.units:
        units = {name: column.unit_text for name, column in first.columns.items()}
        units |= {name: unit_text(column) for name, column in added.items()}
        heading += spelling.line([units[name] for name in names], delimiter)
    return heading
