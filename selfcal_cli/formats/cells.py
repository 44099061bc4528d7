"""Columns of text, as Arrow arrays: to numbers, dates and ids, and back."""

import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute

from selfcal_cli.files import decode
from selfcal_cli.model.arrays import Array, Bools, Floats, Ints, encoded

Cells = Any  # an Arrow array of strings

SPREADSHEET_NANS = ("#n/a", "#div/0!", "#num!", "#value!")
MISSING = {"", "-", "--", "na", "n/a", "null", "none", "nan", "indef", "?", *SPREADSHEET_NANS}
NO_ID = ["", "--", "nan", "NaN", "null", "NULL"]
TRUTH = {"true": 1, "t": 1, "yes": 1, "y": 1, "false": 0, "f": 0, "no": 0, "n": 0, "ok": 0}
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d.*)?")
_MJD_ZERO = datetime(1858, 11, 17, tzinfo=UTC)


def of(values: Array) -> Cells:
    """From bytes or text."""
    binary = pa.array(np.ascontiguousarray(encoded(values)), pa.binary())
    try:
        return whole(binary.cast(pa.string()))
    except pa.ArrowInvalid:
        return pa.array([decode(cell) for cell in binary.to_pylist()], pa.string())


def whole(cells: Any) -> Any:
    """As one array, where it is in chunks."""
    return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells


def as_bytes(cells: Cells) -> Array:
    """At a fixed width, without a Python object for each cell."""
    lengths = compute.binary_length(cells).to_numpy()
    width = max(lengths.max(initial=0), 1)
    padded = np.zeros((len(cells), width), np.uint8)
    padded[np.arange(width) < lengths[:, None]] = np.frombuffer(joined(cells), np.uint8)
    return padded.view(f"S{width}").ravel()


def joined(cells: Cells) -> bytes:
    """All the text, end to end."""
    if not len(cells):
        return b""
    _, offsets, data = cells.buffers()
    ends = np.frombuffer(offsets, np.int32)
    return bytes(data[ends[cells.offset] : ends[cells.offset + len(cells)]]) if data else b""


def first_bytes(cells: Cells) -> Array:
    """0 for a blank cell."""
    lengths = compute.binary_length(cells).to_numpy()
    text = np.frombuffer(joined(cells) + b"\0", np.uint8)
    return np.where(lengths > 0, text[lengths.cumsum() - lengths], 0)


def bools(condition: Any) -> Bools:
    return np.asarray(condition.to_numpy(zero_copy_only=False), bool)


def matching(cells: Cells, pattern: str) -> Bools:
    """Which cells the pattern matches as a whole, in any letter case."""
    return bools(compute.match_substring_regex(cells, f"(?i)^(?:{pattern})$"))


def among(cells: Cells, words: Any) -> Bools:
    return bools(compute.is_in(cells, pa.array(list(words), pa.string())))


def blanked(cells: Cells, rows: Bools, filler: str | None = "") -> Cells:
    return compute.if_else(rows, pa.scalar(filler, pa.string()), cells) if rows.any() else cells


def each(cells: Cells, convert: Callable[[str], Any]) -> Array:
    """A Python function's results, called once for each distinct cell."""
    coded = cells.dictionary_encode()
    results = np.array([convert(text) for text in coded.dictionary.to_pylist()])
    return np.asarray(results[coded.indices.to_numpy()])


def numbers(cells: Cells, *, decimal_comma: bool = False) -> tuple[Floats, Bools]:
    """The values, NaN where there is none, and which cells are neither a number nor missing."""
    bad = np.zeros(len(cells), bool)
    if not (decimal_comma and b"." in joined(cells)):
        plain = compute.replace_substring(cells, ",", ".") if decimal_comma else cells
        values = cast(plain, np.float64)
        if values is None:
            absent = among(compute.ascii_lower(plain), MISSING)
            values = cast(blanked(plain, absent, "nan"), np.float64)
        if values is not None:
            return values, bad

    def parsed(text: str) -> tuple[float, bool]:
        try:
            return number(text.strip(), decimal_comma=decimal_comma), False
        except ValueError:
            return np.nan, True

    values, faults = each(cells, parsed).T
    return values.copy(), faults > 0


def number(text: str, *, decimal_comma: bool = False) -> float:
    """A cell's value, or ValueError."""
    if text.lower() in MISSING:
        return np.nan
    if decimal_comma:
        if "." in text:  # it would be a thousands separator, or the file is inconsistent
            raise ValueError(text)
        text = text.replace(",", ".")
    try:
        return float(text)
    except ValueError:  # a typographic minus, or Fortran's exponent
        return float(re.sub(r"[dD](?=[-+]\d)", "e", text.replace("\u2212", "-")))


def mjd(text: str) -> float:
    """An ISO date's modified Julian date, taken as UTC unless it names a zone; or NaN."""
    try:
        moment = datetime.fromisoformat(text if ISO_DATE.fullmatch(text) else "")
    except ValueError:
        return np.nan
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _MJD_ZERO) / timedelta(days=1)


def exact_integers(cells: Cells, kind: Any = np.int64) -> Ints | None:
    """The integers, if they spell this very text: 007 is no integer."""
    integers = cast(cells, kind)
    if integers is None or not pa.array(integers).cast(pa.string()).equals(cells):
        return None
    return integers


def as_ids(cells: Cells) -> Cells:
    """One spelling for each id, whatever the rows around it: 7.0 is 7, and any space is a space."""
    text = joined(cells)
    if not text.isascii():
        cells = compute.replace_substring_regex(cells, r"\p{Zs}", " ")
        cells = compute.replace_substring_regex(cells, r"[\x{200b}\x{2060}\x{feff}]", "")
    cells = compute.ascii_trim_whitespace(cells)
    if b".0" in text or b",0" in text:  # integers that passed through floats
        cells = compute.replace_substring_regex(cells, r"^(-?\d+)(\.0+|,0)$", r"\1")
    return cells


def is_flag(text: str) -> bool:
    text = text.strip().lower()
    try:
        return bool(abs(TRUTH[text] if text in TRUTH else number(text.replace(",", "."))) > 0)
    except ValueError:
        return True  # a word such as SATURATED


def cast(cells: Cells, kind: Any) -> Array | None:
    try:
        cells[:100].cast(pa.from_numpy_dtype(kind))  # Arrow is slow to fail on a whole column
        return np.array(cells.cast(pa.from_numpy_dtype(kind)))
    except pa.ArrowInvalid:
        return None
