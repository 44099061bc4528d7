"""Columns as lines of text."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute

from selfcal_cli.formats import cells
from selfcal_cli.formats.cells import Cells
from selfcal_cli.formats.output import Output, date_text, object_text
from selfcal_cli.formats.table import RawTable, unmasked

_FORMULA = r" *[-=+@\t\r](?s:.*)"
_PART = r"\d+([.,]\d*)?"
# What begins with a sign and can do nothing: a number, an angle, or a dash for a missing value.
_HARMLESS = (
    rf" *[-+](({_PART}|[.,]\d+)([ed][-+]?\d+)?|inf|infinity|nan|-*|\d+([: ]+{_PART}){{1,2}}"
    rf"|{_PART} ?(d|h|deg|°) ?({_PART}[m'\x{{2032}}]? ?({_PART}(s|\"|''|\x{{2033}})?)?)?) *"
)
_PLAIN_NUMBER = r"[-+]?(\d+,\d*|,\d+)(e[-+]?\d+)?"


def as_cells(
    table: RawTable, added: Mapping[str, Any], output: Output, *, decimal_comma: bool = False
) -> dict[str, Cells]:
    """Every column as text; a vector as a column for each element."""
    found = {}
    for name, column in (table.columns | dict(added)).items():
        if isinstance(column, pa.Array):
            found[name] = _with_points(column) if table.decimal_comma > decimal_comma else column
        elif column.ndim > 1:
            output.lose(f"the vector '{name}' (each element is a column)")
            flat = column.reshape(len(column), -1)
            found |= {f"{name}[{n}]": text_of(flat[:, n]) for n in range(flat.shape[1])}
        else:
            found[name] = text_of(column)
            if decimal_comma and column.dtype.kind == "f":
                found[name] = compute.replace_substring(found[name], ".", ",")
    return found


def text_of(column: Any) -> Cells:
    """Numbers in their shortest exact spelling, and blanks for what is masked."""
    values, masked = unmasked(date_text(column))
    if values.dtype.kind == "O":
        values = object_text(values)
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "s")
    if values.dtype.kind in "iuf" and values.dtype.itemsize <= 8:
        native = np.float32 if values.dtype.name == "float16" else values.dtype.newbyteorder("=")
        text = pa.array(values.astype(native)).cast(pa.string())
        if values.dtype.kind == "f":
            text = _with_fraction(text, values)
    else:
        text = cells.of(values if values.dtype.kind in "SU" else values.astype("S"))
    return cells.blanked(text, np.asarray(masked))


def inert(column: Cells) -> Cells:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    risky = np.isin(cells.first_bytes(column), list(b" -=+@\t\r"))
    if risky.any():
        signed = column.filter(risky)
        if cells.cast(signed, np.float64) is not None:
            return column
        risky[risky] = cells.matching(signed, _FORMULA) & ~cells.matching(signed, _HARMLESS)
    if not risky.any():
        return column
    return compute.if_else(risky, compute.binary_join_element_wise("'", column, ""), column)


def quoted(column: Cells, delimiter: str, always: Any = False) -> Cells:
    text, needed = cells.joined(column), np.zeros(len(column), bool) | always
    for mark in delimiter + '"\n\r' + ("\t" if delimiter == " " else ""):
        if mark.encode() in text:
            needed |= cells.bools(compute.match_substring(column, mark))
    if delimiter == " ":
        needed |= cells.among(column, [""])
    if not needed.any():
        return column
    doubled = compute.replace_substring(column, '"', '""')
    return compute.if_else(needed, compute.binary_join_element_wise('"', doubled, '"', ""), column)


def lines(columns: Sequence[Cells], delimiter: str) -> bytes:
    *others, last = (quoted(column, delimiter) for column in columns)
    last = compute.binary_join_element_wise(last, "", "\n")
    return cells.joined(compute.binary_join_element_wise(*others, last, delimiter))


def ended(rows: Cells) -> bytes:
    return cells.joined(compute.binary_join_element_wise(rows, "", "\n"))


def line(row: Sequence[Any], delimiter: str) -> bytes:
    """One row of any values."""
    texts = pa.array(["" if cell is None else str(cell) for cell in row], pa.string())
    return (delimiter.join(quoted(inert(texts), delimiter).to_pylist()) + "\n").encode()


def comment(text: str) -> str:
    """A line from above a header, as a comment in which a spreadsheet finds no formula."""
    if not text.strip(" \t,;|"):
        return ""
    text = text.strip() if text.lstrip().startswith("#") else f"# {text.strip()}"
    return re.sub(r'([,;\t]"? *)(?=[=@]|[-+].*[(|!])', r"\1'", text) + "\n"


def _with_fraction(text: Cells, values: Any) -> Cells:
    """30.0 and not 30, so that the column is read back as floats."""
    with np.errstate(invalid="ignore"):
        whole = np.isfinite(values) & (values == np.floor(values))
    if not whole.any():
        return text
    whole &= ~cells.bools(compute.match_substring(text, "e"))
    return compute.if_else(whole, compute.binary_join_element_wise(text, ".0", ""), text)


def _with_points(column: Cells) -> Cells:
    numeric = cells.matching(column, _PLAIN_NUMBER)
    return compute.if_else(numeric, compute.replace_substring(column, ",", "."), column)
