"""VOTables whose rows are XML (TABLEDATA), as bytes.

Astropy cuts a text at its declared size, clamps an integer, and stops at a word among numbers. So
such fields are declared anew before it reads them, and it never writes the user's cells.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from xml.parsers import expat
from xml.sax.saxutils import quoteattr

import numpy as np

from selfcal_cli.files import encoding_of
from selfcal_cli.formats.output import Added, unit_text

_INTEGERS = {"unsignedByte": "u1", "short": "i2", "int": "i4", "long": "i8"}
_START_TAG = re.compile(rb"""<(?:[^>"']|"[^"]*"|'[^']*')*?(?=/?>)""")

Edit = tuple[int, int, bytes]  # the range of the document's bytes, and what takes its place


@dataclass
class _Table:
    """Where the parts of a TABLE element lie in the document."""

    prefix: str  # that of its namespace, as in vot:
    fields: list[tuple[int, dict[str, str]]] = field(default_factory=list)  # with their attributes
    end_of_fields: int = 0
    rows: list[tuple[int, int]] = field(default_factory=list)  # each one's end and number of cells
    misfits: set[int] = field(default_factory=set)  # the fields that cannot hold one of their cells


class _Scanner:
    def __init__(self, document: bytes, *, check_cells: bool) -> None:
        self.tables: list[_Table] = []
        self._open: list[str] = []
        self._cells, self._text = 0, ""
        self._check_cells = check_cells
        self._parser = expat.ParserCreate()
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        if check_cells:
            self._parser.CharacterDataHandler = self._characters
        self._parser.Parse(document, True)

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        tag, position = name.rpartition(":")[2], self._parser.CurrentByteIndex
        if tag == "TABLE":
            self.tables.append(_Table(name.removesuffix(tag)))
        elif tag == "TR":
            self._cells = 0
        elif self._open[-1:] == ["TABLE"] and not self.tables[-1].end_of_fields:
            if tag == "FIELD":
                self.tables[-1].fields.append((position, attributes))
            elif tag in ("LINK", "DATA"):
                self.tables[-1].end_of_fields = position
        self._open.append(tag)
        self._text = ""

    def _characters(self, text: str) -> None:
        self._text += text

    def _end(self, _: str) -> None:
        tag = self._open.pop()
        if tag == "TR":
            self.tables[-1].rows.append((self._parser.CurrentByteIndex, self._cells))
        elif tag == "TD":
            table, index = self.tables[-1], self._cells
            is_checked = self._check_cells and index < len(table.fields)
            if is_checked and not _fits(self._text.strip(), table.fields[index][1]):
                table.misfits.add(index)
            self._cells += 1


def _fits(text: str, attributes: Mapping[str, str]) -> bool:
    datatype, size = attributes.get("datatype", "char"), attributes.get("arraysize", "1")
    if datatype in ("char", "unicodeChar"):
        return not size.rstrip("*").isdigit() or len(text) <= int(size.rstrip("*"))
    words = [word for word in re.split(r"[\s,]+", text.lower()) if word not in ("", "nan")]
    if len(words) > 1 and "arraysize" not in attributes and "Complex" not in datatype:
        return False
    if datatype == "boolean":
        return set(words) <= {"t", "f", "1", "0", "true", "false", "?"}
    try:
        if datatype in _INTEGERS:
            limits = np.iinfo(_INTEGERS[datatype])
            integers = [int(word, 16 if word.startswith("0x") else 10) for word in words]
            return all(limits.min <= integer <= limits.max for integer in integers)
        np.array(words, float)
    except ValueError:
        return False
    return True


def with_misfits_as_text(document: bytes) -> tuple[bytes, list[set[int]]]:
    """Declare as text each field that cannot hold one of its cells.

    Also return, for each table, the indexes of such fields that were of another type.
    """
    edits, retyped = [], []
    for table in _Scanner(document, check_cells=True).tables:
        misfits = {index: table.fields[index] for index in sorted(table.misfits)}
        for start, attributes in misfits.values():
            tag = _START_TAG.match(document, start)
            assert tag
            declared = attributes | {"datatype": "unicodeChar", "arraysize": "*"}
            edits.append((start, tag.end(), _field(table.prefix, declared)))
        kinds = {index: own.get("datatype", "char") for index, (_, own) in misfits.items()}
        retyped.append({n for n, kind in kinds.items() if kind not in ("char", "unicodeChar")})
    return b"".join(_edited(document, edits)), retyped


def extended(document: bytes, added: Mapping[int, Sequence[Added]]) -> Iterator[bytes] | None:
    """Add columns, given for each piece, to the tables with these indexes. No other byte changes.

    Return None if one of them has binary rows, or if the document is in UTF-16.
    """
    tables = _Scanner(document, check_cells=False).tables
    if not all(tables[n].rows for n in added) or not encoding_of(document).startswith("utf-8"):
        return None
    edits = (edit for n in sorted(added) for edit in _insertions(tables[n], added[n]))
    return _edited(document, edits)


def _insertions(table: _Table, pieces: Sequence[Added]) -> Iterator[Edit]:
    for name, column in pieces[0].items():
        sizes = "x".join(map(str, reversed(column.shape[1:])))
        attributes = {
            "name": name,
            "datatype": "double",
            "unit": unit_text(column).replace(" / ", "/"),
        }
        attributes["arraysize"] = "*" if column.dtype.kind == "O" else sizes
        given = {key: value for key, value in attributes.items() if value}
        yield table.end_of_fields, table.end_of_fields, _field(table.prefix, given) + b"/>\n"
    cell = f"<{table.prefix}TD>{{}}</{table.prefix}TD>"
    rows = (row for piece in pieces for row in zip(*map(_spelled, piece.values()), strict=True))
    for (end, count), row in zip(table.rows, rows, strict=True):
        texts = [""] * (len(table.fields) - count) + list(row)
        yield end, end, "".join(map(cell.format, texts)).encode()


def _spelled(column: np.ndarray) -> list[str]:
    values = np.asarray(column)
    if values.ndim == 1 and values.dtype.kind == "f":
        texts = list(map(repr, values.tolist()))
    else:
        texts = [" ".join(map(repr, np.ravel(row).tolist())) for row in values]
    return [text.replace("nan", "NaN").replace("inf", "Inf") for text in texts]


def _field(prefix: str, attributes: Mapping[str, str]) -> bytes:
    """Spell a FIELD's tag, without its end."""
    pairs = "".join(f" {key}={quoteattr(value)}" for key, value in attributes.items())
    return f"<{prefix}FIELD{pairs}".encode("ascii", "xmlcharrefreplace")


def _edited(document: bytes, edits: Iterable[Edit]) -> Iterator[bytes]:
    copied = 0
    for start, end, text in edits:
        yield document[copied:start] + text
        copied = end
    yield document[copied:]
