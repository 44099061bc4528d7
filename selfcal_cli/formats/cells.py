"""Cells of text, held as Arrow arrays of strings, and their values as numbers, dates and ids."""

import re
from collections.abc import Callable, Iterable
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute

from selfcal_cli.files import decode
from selfcal_cli.model.arrays import Array, Bools, Floats, Ints, encoded

Cells = Any  # an Arrow array of strings, for which Arrow has no annotation

SPREADSHEET_NANS = ("#n/a", "#div/0!", "#num!", "#value!")
MISSING = {"", "-", "--", "na", "n/a", "null", "none", "nan", "indef", "?", *SPREADSHEET_NANS}
NO_ID = ["", "--", "nan", "NaN", "null", "NULL"]
TRUTH = {"true": 1, "t": 1, "yes": 1, "y": 1, "false": 0, "f": 0, "no": 0, "n": 0, "ok": 0}
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d.*)?")
_MJD_ZERO = datetime(1858, 11, 17, tzinfo=UTC)


def from_array(values: Array) -> Cells:
    """Make cells of an array. Values other than bytes or strings are spelled as NumPy does."""
    if values.dtype.kind not in "SU":
        values = values.astype("S")
    binary = pa.array(np.ascontiguousarray(encoded(values)), pa.binary())
    try:
        return unchunked(binary.cast(pa.string()))
    except pa.ArrowInvalid:  # it is not UTF-8
        return pa.array([decode(cell) for cell in binary.to_pylist()], pa.string())


def unchunked(array: Any) -> Any:
    """Return one Arrow array, where Arrow gave a list of chunks."""
    if not isinstance(array, pa.ChunkedArray):
        return array
    return array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()


def to_bytes(cells: Cells) -> Array:
    """Make a NumPy array of bytes."""
    return np.array(cells.cast(pa.binary()).to_numpy(zero_copy_only=False), "S")


def end_to_end(cells: Cells) -> bytes:
    """Return the text of all the cells with nothing between them, which is how Arrow holds it."""
    if not len(cells):
        return b""
    _, offsets, data = cells.buffers()
    if not data:
        return b""
    starts = np.frombuffer(offsets, np.int32)
    return bytes(data[starts[cells.offset] : starts[cells.offset + len(cells)]])


def are_all_blank(cells: Cells) -> bool:
    return not end_to_end(cells)


def to_bools(condition: Any) -> Bools:
    return np.asarray(condition.to_numpy(zero_copy_only=False), bool)


def matching(cells: Cells, pattern: str) -> Bools:
    """Say which cells the pattern matches as a whole, in any letter case."""
    return to_bools(compute.match_substring_regex(cells, f"(?i)^(?:{pattern})$"))


def among(cells: Cells, words: Iterable[str]) -> Bools:
    return to_bools(compute.is_in(cells, pa.array(list(words), pa.string())))


def replaced(cells: Cells, rows: Bools, text: str | None) -> Cells:
    """Put one text, or a null for None, in these rows."""
    if not rows.any():
        return cells
    return compute.if_else(rows, pa.scalar(text, pa.string()), cells)


def map_distinct(cells: Cells, convert: Callable[[str], Any]) -> Array:
    """Convert every cell with a Python function, which is called once for each distinct text."""
    coded = cells.dictionary_encode()
    results = np.array([convert(text) for text in coded.dictionary.to_pylist()])
    return np.asarray(results[coded.indices.to_numpy()])


def cast(cells: Cells, dtype: Any) -> Array | None:
    """Let Arrow parse the cells as this type. If any of them is not of it, return None."""
    try:
        _try_first_cells(cells, dtype)
        return np.array(cells.cast(pa.from_numpy_dtype(dtype)))
    except pa.ArrowInvalid:
        return None


def _try_first_cells(cells: Cells, dtype: Any) -> None:
    """Fail early on a column of words, for which Arrow would make an error of every cell.

    This saves 13% of the fit of a million rows of CSV whose ids are text.
    """
    cells[:100].cast(pa.from_numpy_dtype(dtype))


def to_numbers(cells: Cells, *, decimal_comma: bool = False) -> tuple[Floats, Bools]:
    """Return the values, with NaN for none, and which cells are neither a number nor missing."""
    values = _plainly_written_numbers(cells, decimal_comma=decimal_comma)
    if values is not None:
        return values, np.zeros(len(cells), bool)

    def value_and_fault(text: str) -> tuple[float, bool]:
        try:
            return number(text.strip(), decimal_comma=decimal_comma), False
        except ValueError:
            return np.nan, True

    values, faults = map_distinct(cells, value_and_fault).T
    return values.copy(), faults > 0


def _plainly_written_numbers(cells: Cells, *, decimal_comma: bool) -> Floats | None:
    """Parse the cells with Arrow. Return None if any needs Python's more forgiving `number`."""
    if decimal_comma:
        if b"." in end_to_end(cells):
            return None
        cells = compute.replace_substring(cells, ",", ".")
    values = cast(cells, np.float64)
    if values is None:
        missing = among(compute.ascii_lower(cells), MISSING)
        values = cast(replaced(cells, missing, "nan"), np.float64)
    return values


def number(text: str, *, decimal_comma: bool = False) -> float:
    """Return one cell's value, or raise ValueError."""
    if text.lower() in MISSING:
        return np.nan
    if decimal_comma:
        if "." in text:  # it would be a thousands separator, or the file is inconsistent
            raise ValueError(text)
        text = text.replace(",", ".")
    try:
        return float(text)
    except ValueError:  # it may have a typographic minus, or Fortran's exponent
        return float(re.sub(r"[dD](?=[-+]\d)", "e", text.replace("\u2212", "-")))


def mjd(text: str) -> float:
    """Return an ISO date's modified Julian date, or NaN. It is in UTC unless it names a zone."""
    if not ISO_DATE.fullmatch(text):
        return np.nan
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return np.nan
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _MJD_ZERO) / timedelta(days=1)


def exact_integers(cells: Cells, dtype: Any = np.int64) -> Ints | None:
    """Return the integers that are spelled as these very cells, or None: 007 is no integer."""
    integers = cast(cells, dtype)
    if integers is None or not pa.array(integers).cast(pa.string()).equals(cells):
        return None
    return integers


def normalised_ids(cells: Cells) -> Cells:
    """Give each id one spelling, whatever the other rows: 7.0 is 7, and any space is a space."""
    cells = compute.replace_substring_regex(cells, r"\p{Zs}", " ")
    cells = compute.replace_substring_regex(cells, r"[\x{200b}\x{2060}\x{feff}]", "")  # invisible
    cells = compute.ascii_trim_whitespace(cells)
    return compute.replace_substring_regex(cells, r"^(-?\d+)(\.0+|,0)$", r"\1")


def is_flag(text: str) -> bool:
    text = text.strip().lower()
    if text in TRUTH:
        return bool(TRUTH[text])
    try:
        return abs(number(text.replace(",", "."))) > 0
    except ValueError:
        return True  # a word such as SATURATED
