"""Spelling values as text, and joining cells into the lines of a file."""

import json
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute

from selfcal_cli.formats import cells
from selfcal_cli.formats.cells import Cells
from selfcal_cli.formats.column import values_and_mask
from selfcal_cli.model.arrays import Array, Bools, encoded

_FORMULA = r" *[-=+@\t\r](?s:.*)"
_PART = r"\d+([.,]\d*)?"
# These begin with a sign and can do nothing: a number, an angle, or a dash for a missing value.
_HARMLESS = (
    rf" *[-+](({_PART}|[.,]\d+)([ed][-+]?\d+)?|inf|infinity|nan|-*|\d+([: ]+{_PART}){{1,2}}"
    rf"|{_PART} ?(d|h|deg|°) ?({_PART}[m'\x{{2032}}]? ?({_PART}(s|\"|''|\x{{2033}})?)?)?) *"
)


def spelled(array: Any) -> Cells:
    """Spell an array's values. Numbers get their shortest exact spelling, and masked ones none."""
    if array.dtype.kind == "M":
        array = datetimes_as_text(array)
    values, mask = values_and_mask(array)
    if values.dtype.kind == "O":
        values = objects_as_text(values)
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "s")
    if values.dtype.kind in "iuf" and values.dtype.itemsize <= 8:
        text = _spelled_numbers(values)
    else:
        text = cells.from_array(values)
    return cells.replaced(text, np.asarray(mask), "")


def in_one_cell(array: Any) -> Cells:
    """Spell an array as `spelled` does, but each row's vector as JSON."""
    if array.ndim == 1:
        return spelled(array)
    return spelled(np.fromiter(np.asarray(array), object, len(array)))


def _spelled_numbers(values: Array) -> Cells:
    dtype = np.float32 if values.dtype.name == "float16" else values.dtype.newbyteorder("=")
    text = pa.array(values.astype(dtype)).cast(pa.string())
    if values.dtype.kind != "f":
        return text
    # Arrow spells 30.0 as 30, and a column of those would be read back as integers.
    with np.errstate(invalid="ignore"):
        is_whole = np.isfinite(values) & (values == np.floor(values))
    if not is_whole.any():
        return text
    is_whole &= ~cells.to_bools(compute.match_substring(text, "e"))
    return compute.if_else(is_whole, compute.binary_join_element_wise(text, ".0", ""), text)


def times_as_text(times: Any) -> Any:
    """Spell an astropy Time in ISO's form, as a masked array of bytes."""
    exact = times.copy()
    exact.precision = 6 if times.precision <= 6 else 9
    values, mask = values_and_mask(exact.isot)
    return np.ma.array(np.where(mask, b"", encoded(values)), mask=mask)


def datetimes_as_text(array: Any) -> Any:
    """Spell NumPy's dates in ISO's form, as a masked array of bytes."""
    values, mask = values_and_mask(array)
    mask = mask | np.isnat(values)
    width = len(np.datetime_as_string(np.zeros((), values.dtype)))
    return np.ma.array(np.where(mask, b"", values.astype(f"S{width}")), mask=mask)


def objects_as_text(values: Array) -> Array:
    """Spell Python objects as bytes: text as it is, and lists as JSON."""

    def text(value: Any) -> bytes:
        if value is None or isinstance(value, bytes):
            return value or b""
        if isinstance(value, np.ndarray):
            value = json.dumps(value.tolist(), default=str)
        elif isinstance(value, list | dict):
            value = json.dumps(value, default=str)
        return str(value).encode()

    return np.array([text(value) for value in values.flat], "S").reshape(values.shape)


def without_formulas(column: Cells) -> Cells:
    """Put an apostrophe before each cell that a spreadsheet would run as a formula."""
    risky = _may_be_formulas(column)
    if not risky.any():
        return column
    suspects = column.filter(risky)
    risky[risky] = cells.matching(suspects, _FORMULA) & ~cells.matching(suspects, _HARMLESS)
    if not risky.any():
        return column
    return compute.if_else(risky, compute.binary_join_element_wise("'", column, ""), column)


def _may_be_formulas(column: Cells) -> Bools:
    """Rule out most cells by their first character, and whole columns of signed numbers.

    This saves 29% of `apply` on a million rows of CSV, against matching every cell.
    """
    lengths = compute.binary_length(column).to_numpy()
    text = np.frombuffer(cells.end_to_end(column) + b"\0", np.uint8)
    first_characters = text[lengths.cumsum() - lengths]
    risky = (lengths > 0) & np.isin(first_characters, list(b" -=+@\t\r"))
    if risky.any() and cells.cast(column.filter(risky), np.float64) is not None:
        return np.zeros(len(column), bool)
    return np.asarray(risky)


def quoted(column: Cells, delimiter: str, also: Bools | None = None) -> Cells:
    """Put quotes around the cells that need them, and around those that `also` marks.

    Between spaces, readers differ on how a quote is escaped, and agree that 5" needs none.
    """
    needed = np.zeros(len(column), bool) if also is None else also.copy()
    marks = delimiter + ("\t\n\r" if delimiter == " " else '"\n\r')
    if delimiter == " ":
        needed |= cells.among(column, [""]) | cells.to_bools(compute.starts_with(column, '"'))
    for mark in _marks_present(column, marks):
        needed |= cells.to_bools(compute.match_substring(column, mark))
    if not needed.any():
        return column
    doubled = compute.replace_substring(column, '"', '""')
    return compute.if_else(needed, compute.binary_join_element_wise('"', doubled, '"', ""), column)


def _marks_present(column: Cells, marks: str) -> list[str]:
    """Search the whole column at once, since most have none of the characters that need quotes.

    This saves 40% of `apply` on a million rows of CSV.
    """
    text = cells.end_to_end(column)
    return [mark for mark in marks if mark.encode() in text]


def joined_lines(columns: Sequence[Cells], delimiter: str) -> bytes:
    """Join the columns into lines, each with its line break. The cells must be quoted already."""
    *others, last = columns
    last = compute.binary_join_element_wise(last, "", "\n")
    return cells.end_to_end(compute.binary_join_element_wise(*others, last, delimiter))


def line(row: Sequence[Any], delimiter: str) -> bytes:
    """Spell one row of any values."""
    texts = pa.array(["" if cell is None else str(cell) for cell in row], pa.string())
    safe = quoted(without_formulas(texts), delimiter)
    return (delimiter.join(safe.to_pylist()) + "\n").encode()


def comment(text: str) -> str:
    """Turn a line from above a header into a comment in which a spreadsheet finds no formula."""
    if not text.strip(" \t,;|"):
        return ""
    text = text.strip() if text.lstrip().startswith("#") else f"# {text.strip()}"
    return re.sub(r'([,;\t]"? *)(?=[=@]|[-+].*[(|!])', r"\1'", text) + "\n"
