"""IPAC tables: columns of fixed width, under lines of names, types, units and nulls."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
import pyarrow as pa
from pyarrow import compute

from selfcal_cli.files import text_blocks
from selfcal_cli.formats import headed_text, spelling
from selfcal_cli.formats.headed_text import Text
from selfcal_cli.formats.output import Added, Output, unit_text
from selfcal_cli.formats.request import Request
from selfcal_cli.formats.table import RawTable, text_block_bytes

NEW_COLUMN_WIDTH = 24  # any float fits


def read(request: Request) -> Iterator[RawTable]:
    for piece in headed_text.read_pieces(request, _is_row, readable=_readable):
        keywords = piece.meta.get("keywords", {})
        yield replace(piece, header={key: entry["value"] for key, entry in keywords.items()})


def _is_row(line: str) -> bool:
    return bool(line.strip()) and not line.startswith(("\\", "|"))


def _readable(header: list[str], rows: list[str]) -> list[str]:
    header, rows = _widened(header, rows, _needed_widths(header, rows))
    return header + rows


def _bars(header: Sequence[str]) -> list[int]:
    names = next(line for line in header if line.startswith("|"))
    return [match.start() for match in re.finditer(r"\|", names.rstrip().removesuffix("|") + "|")]


def _overruns(row: str, bars: Sequence[int]) -> bool:
    return bool(row[bars[-1] :].strip() or "".join(row[bar : bar + 1] for bar in bars).strip(" |"))


def _cells(row: str, bars: Sequence[int]) -> list[str]:
    """Cut a row at the bars. A value that overruns its column has pushed the later ones along."""
    if _overruns(row, bars) and len(words := row.split()) == len(bars) - 1:
        return words
    cells = [row[left + 1 : right].strip() for left, right in pairwise(bars)]
    cells[-1] = row[bars[-2] + 1 :].strip().removesuffix("|").rstrip()
    return cells


def _needed_widths(header: Sequence[str], rows: Sequence[str]) -> list[int]:
    """Return the widths that the columns need, or none if every value is within its own."""
    bars = _bars(header)
    gaps = (rf".{{{right - left - 1}}}" for left, right in pairwise(bars))
    fitting = re.compile("[ |]" + "[ |]".join(gaps) + r"\|?\s*")
    widths = [
        list(map(len, _cells(row, bars)))
        for row in rows
        if not fitting.fullmatch(row.ljust(bars[-1]))
    ]
    return list(np.max(np.vstack([np.diff(bars) - 1, *widths]), axis=0)) if widths else []


def _widened(header: list[str], rows: list[str], widths: Sequence[int]) -> tuple[list[str], ...]:
    """Lay the table out anew with these widths, if there are any."""
    if not widths:
        return header, rows

    def line(cells: Sequence[str], mark: str) -> str:
        return mark + mark.join(map(str.rjust, cells, widths)) + mark

    bars = _bars(header)
    header = [line(text.split("|")[1:], "|") if text[:1] == "|" else text for text in header]
    return header, [line(_cells(row, bars), " ") for row in rows]


def write(output: Output) -> None:
    """Only a table that was IPAC is written as IPAC."""
    header, needed = output.first.original.header, []
    for block in text_blocks(output.source, text_block_bytes()):
        if widths := _needed_widths(header, list(filter(_is_row, block.decode().split("\n")))):
            needed.append(widths)
    widths = list(np.max(needed, axis=0)) if needed else []
    headed_text.write_pieces(output, partial(_extended, widths=widths))


def _extended(piece: RawTable, added: Added, widths: Sequence[int]) -> Text:
    header, rows = _widened(piece.original.header, piece.original.rows, widths)
    keywords = [line for line in header if not line.startswith("|")]
    headings = [line.rstrip() for line in header if line.startswith("|")]
    width = _bars(header)[-1]
    headings = [line.removesuffix("|").ljust(width) + "|" for line in headings]
    parts = [compute.utf8_rpad(pa.array([row.rstrip() for row in rows]), len(headings[0]))]
    for name, column in added.items():
        kind = {"f": "double", "i": "long"}.get(column.dtype.kind, "char")
        entries = [name, kind, unit_text(column), "null"]
        width = max(NEW_COLUMN_WIDTH, *map(len, entries))
        headings = [
            f"{heading}{entry:>{width}}|" for heading, entry in zip(headings, entries, strict=False)
        ]
        parts += [compute.utf8_lpad(spelling.spelled(column), width), " "]
    lines = compute.binary_join_element_wise(*parts, "")
    return keywords + headings, spelling.joined_lines([lines], "")
