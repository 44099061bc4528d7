"""The tables' header keywords, kept so that the checks can try those that vary."""

from collections.abc import Sequence

import numpy as np

from selfcal_cli.columns import header, lookup
from selfcal_cli.columns.mapping import ColumnMapping
from selfcal_cli.formats import cells
from selfcal_cli.formats.column import Origin
from selfcal_cli.formats.column_text import TextColumn
from selfcal_cli.formats.table import RawTable
from selfcal_cli.model.arrays import Rows

MOST_KEYWORDS, TEXT_WIDTH = 500, 80
ABSENT = b"(absent)"  # a keyword that only some files have sets those apart too


def keywords_of(table: RawTable, mapping: ColumnMapping) -> dict[str, bytes]:
    """Return the text of each keyword that has no role, and that no column's name hides."""
    taken = {name.lower() for name in table.columns} | header.OUR_KEYWORDS
    for role, source in mapping.roles.items():
        if isinstance(source, dict) and role != "date":
            taken.add(lookup.keyword_path(table, source.get("header", "")) or "")
    texts = {}
    for path, value in list(table.keywords.items())[:MOST_KEYWORDS]:
        if path not in taken:
            text = (
                value if isinstance(value, bytes) else str(getattr(value, "isot", value)).encode()
            )
            texts[path if "." in path else path.upper()] = text.strip()[:TEXT_WIDTH]
    return texts


def as_columns(headers: Sequence[dict[str, bytes]]) -> Rows:
    """Return a column of text for each keyword, with a row for each header; blank if absent."""
    names = list(dict.fromkeys(name for each in headers for name in each))[:MOST_KEYWORDS]
    return {name: np.array([each.get(name, b"") for each in headers]) for name in names}


def varying(parts: Sequence[Rows], lengths: Sequence[int]) -> Rows:
    """Join several chunks' keywords, and return those that vary: as floats, or else as bytes.

    `lengths` has each chunk's number of headers. Dates become modified Julian dates.
    """
    found: Rows = {}
    for name in dict.fromkeys(name for part in parts for name in part):
        pairs = zip(parts, lengths, strict=True)
        texts = np.concatenate([part.get(name, np.zeros(count, "S1")) for part, count in pairs])
        if (texts != texts[0]).any():
            column = TextColumn(name, cells.from_array(texts), Origin(""))
            read = {"numbers": column.numbers, "dates": column.dates}.get(column.holds)
            found[name] = read(lenient=True) if read else np.where(texts == b"", ABSENT, texts)
    return found
