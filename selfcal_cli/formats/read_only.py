"""Text formats that are only read, and whole: IRAF's DAOphot, CDS and MRT, LaTeX and TDAT."""

from collections.abc import Iterator

from selfcal_cli.files import read_text
from selfcal_cli.formats import headed_text
from selfcal_cli.formats.column import Origin
from selfcal_cli.formats.request import Request
from selfcal_cli.formats.table import RawTable

IRAF_WIDTH = 80


def read(request: Request) -> Iterator[RawTable]:
    lines = read_text(request.path).rstrip().split("\n")
    if request.format == "DAOphot":
        if all(line[:1] in ("#", "") for line in lines):
            return
        lines = [_full_width(line) for line in lines]
    yield from headed_text.parsed(lines, request, Origin(str(request.path))).in_pieces()


def _full_width(line: str) -> str:
    """Astropy counts on each continued line being as wide as IRAF makes it."""
    text = line.rstrip().rstrip("*\\")
    mark = line.rstrip()[len(text) :]
    return text.ljust(IRAF_WIDTH - len(mark)) + mark if "\\" in mark else line
