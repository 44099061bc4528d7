"""Source Extractor's ASCII_HEAD: a numbered comment for each column, and then the rows."""

from collections.abc import Iterator

from selfcal_cli.formats import headed_text
from selfcal_cli.formats.headed_text import Text
from selfcal_cli.formats.output import Added, Output, unit_text
from selfcal_cli.formats.request import Request
from selfcal_cli.formats.table import RawTable


def read(request: Request) -> Iterator[RawTable]:
    yield from headed_text.read_pieces(request, headed_text.is_uncommented)


def write(output: Output) -> None:
    """Only a table that was in this format is written in it."""
    headed_text.write_pieces(output, _extended)


def _extended(piece: RawTable, added: Added) -> Text:
    header = list(piece.original.header)
    for number, (name, column) in enumerate(added.items(), len(piece.columns) + 1):
        unit = unit_text(column)
        description = f"added by selfcal  [{unit}]" if unit else ""
        header.append(f"# {number:3} {name:22} {description}".rstrip())
    return header, headed_text.extended_rows(piece, added, " ")
