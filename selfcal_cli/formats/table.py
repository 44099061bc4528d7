"""Rows of a table as its file has them, and their columns as numbers, labels or flags."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from selfcal_cli.errors import InputError, brief
from selfcal_cli.formats import cells, units
from selfcal_cli.model.arrays import Array, Bools, Floats, Ints

# A piece of a table has at most this many rows, and about this many bytes of a binary file or text.
PIECE_ROWS = 500_000
PIECE_BYTES = 32 * 2**20
TEXT_BYTES = 16 * 2**20
SAMPLE = 200  # cells that tell what a column of text holds
_ROUNDED_ID = r"\d[.,]\d+e\+?(1[1-9]|[2-9]\d)"


@dataclass(frozen=True, eq=False)
class RawTable:
    """Columns by name: arrays, astropy's columns and times, or the cells of delimited text."""

    name: str  # of the file
    columns: dict[str, Any]
    lines: Ints | None = None  # of the rows, in a text
    decimal_comma: bool = False
    meta: dict[str, Any] = field(default_factory=dict)  # the table's own
    warnings: tuple[str, ...] = ()
    header: dict[str, Any] = field(default_factory=dict)  # keywords from around the table
    units: dict[str, str] = field(default_factory=dict)  # where the columns cannot carry them
    part: str = ""  # which of the file's tables this is
    several: bool = False  # whether others of them are read too
    beside: bool = False  # whether the file has tables or images that are not read
    start: int = 0  # the first row's index in that table
    native: Any = None  # what its own format needs to write these rows back unchanged

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def sliced(self) -> Iterator["RawTable"]:
        """A whole table, as pieces."""
        for start in range(0, len(self), PIECE_ROWS):
            rows = slice(start, start + PIECE_ROWS)
            yield replace(self, columns={n: c[rows] for n, c in self.columns.items()}, start=start)

    def numbers(self, name: str, unit: Any = None, *, lenient: bool = False) -> Floats:
        """NaN where a value is masked or missing; in `unit`, if the column's own converts to it.

        Text that is no number is an error, or NaN if `lenient`.
        """
        values, masked = self.values(name)
        if isinstance(values, pa.Array):
            numbers, bad = cells.numbers(values, decimal_comma=self.decimal_comma)
            if bad.any() and not lenient:
                mark = "comma" if self.decimal_comma else "point"
                raise self._bad_cell(
                    name,
                    bad,
                    f"a number; write it with a decimal {mark} and no separators or unit",
                )
        elif values.dtype.kind == "m":
            numbers = values / np.timedelta64(1, "s")
        elif values.dtype.kind in "biuf":
            numbers = values.astype(float)
        else:
            raise InputError(f"{self.name}: column '{name}' holds {values.dtype}, not numbers")
        numbers[masked] = np.nan
        scale = units.factor(self.unit(name), unit) if unit is not None else None
        return numbers if scale in (None, 1) else numbers * scale

    def dates(self, name: str, *, lenient: bool = False) -> Floats:
        """A column of dates, as modified Julian dates."""
        if hasattr(self.columns[name], "jd1"):
            days, masked = unmasked(self.columns[name].mjd)
            return np.where(masked, np.nan, days)
        values, masked = self.values(name)
        if isinstance(values, pa.Array):
            days = cells.each(values, lambda text: cells.mjd(text.strip()))
            bad = np.isnan(days) & ~cells.each(values, _is_missing)
            if bad.any() and not lenient:
                raise self._bad_cell(name, bad, "a date; write it as in 2026-03-01T04:05:06")
            return days
        days = (values - np.datetime64("1970-01-01")) / np.timedelta64(1, "D") + 40587
        return np.where(masked, np.nan, days)

    def labels(self, name: str) -> tuple[Array, Bools]:
        """Exact ids, as 64-bit integers or bytes, and which are missing.

        An id's text does not depend on the other rows, so pieces of either type can be joined.
        """
        column = self.columns[name]
        if type(column) is np.ndarray and column.strides == (0,) and len(column) > 1:  # a constant
            label, missing = replace(self, columns={name: column[:1]}).labels(name)
            return label.repeat(len(column)), missing.repeat(len(column))
        values, missing = self.values(name)
        if not isinstance(values, pa.Array):
            kind = values.dtype.kind
            if kind == "f":
                missing = missing | ~np.isfinite(values)
                values = np.where(missing, 0, values)
                inexact = np.abs(values) > 2 / np.finfo(values.dtype).eps
                if inexact.any():
                    raise self._rounded(name, inexact)
            whole = kind in "iu" or (kind == "f" and (values == values.round()).all())
            if whole and (kind == "i" or values.max(initial=0) < np.float64(2**62)):
                return values.astype(np.int64), missing
            missing = missing | (values != values)
            values = cells.of(values.astype("S"))
        integers = cells.exact_integers(values)
        if integers is not None:
            return integers, missing
        values = cells.as_ids(values)
        missing = missing | cells.among(values, cells.NO_ID)
        integers = cells.exact_integers(cells.blanked(values, missing, "0"))
        if integers is not None:
            return integers, missing
        rounded = cells.matching(values[:1000], _ROUNDED_ID)
        if rounded.any():
            raise self._rounded(name, rounded)
        return cells.as_bytes(values), missing

    def flags(self, name: str) -> Bools:
        """Which rows are flagged: non-zero, true, or with any of several bits set."""
        values, masked = self.values(name, flat=False)
        if isinstance(values, pa.Array):
            values = cells.each(values, cells.is_flag).reshape(masked.shape)
        raised = (values != 0) & (values == values) & ~masked
        return np.asarray(raised.reshape(len(values), -1).any(axis=1))

    def holds(self, name: str) -> str:
        """What a column has: numbers, dates, text, vectors or other. The first cells tell."""
        column = self.columns[name]
        if hasattr(column, "jd1"):
            return "dates"
        if not isinstance(column, pa.Array):
            if np.prod(column.shape[1:]) != 1:
                return "vectors"
            if column.dtype.kind not in "SUO":
                kinds = {"M": "dates", "V": "other", "c": "other"}
                return kinds.get(column.dtype.kind, "numbers")
            if column.dtype.kind == "O" and len(column) and np.ndim(column[0]):
                return "vectors"
            column = self.values(name)[0]
        sample = column[:SAMPLE]
        if not cells.joined(sample):
            sample = column.unique()[:SAMPLE]
        bad = cells.numbers(sample, decimal_comma=self.decimal_comma)[1]
        words = sample.filter(bad).to_pylist()
        if words and all(cells.ISO_DATE.fullmatch(word.strip()) for word in words):
            return "dates"
        return "text" if words else "numbers"

    def unit(self, name: str) -> Any:
        """The astropy unit that the column declares, or has in brackets in its name; or None."""
        column = self.columns[name]
        if getattr(getattr(column, "dtype", None), "kind", "") == "m":
            return units.parse("s")
        declared = getattr(column, "unit", None)
        text = self.units.get(name) if declared is None else str(declared)
        written = re.search(r"[\[(](.+)[\])]\s*$", name)
        if not text and written:
            text = written[1]
        return units.parse(text) if text else None

    def measures(self, name: str, unit: str) -> bool:
        """Whether the table has this column, with a unit of the same kind as this one."""
        return name in self.columns and units.factor(self.unit(name), unit) is not None

    def values(self, name: str, *, flat: bool = True) -> tuple[Any, Bools]:
        """An array, or cells for any text, and which values are masked."""
        column = self.columns[name]
        if isinstance(column, pa.Array):
            return column, np.zeros(len(column), bool)
        values, masked = unmasked(column.isot if hasattr(column, "jd1") else column)
        if flat and values.ndim > 1:
            if values.size != len(values):
                raise InputError(
                    f"{self.name}: column '{name}' has {values[0].size} values a row; "
                    f'name one of them, as in "{name}[0]"'
                )
            values, masked = values.ravel(), masked.ravel()
        if values.dtype.kind == "O":
            texts = [
                b"" if v is None else v if isinstance(v, bytes) else str(v).encode()
                for v in values.flat
            ]
            values = np.array(texts, "S")
        if values.dtype.kind in "SU":
            return cells.blanked(cells.of(values.ravel()), masked.ravel()), masked
        return values, masked

    @cached_property
    def keywords(self) -> dict[str, Any]:
        """Every single value in the header and metadata, by its dotted path in lower case."""
        return dict(_leaves(self.meta, "")) | dict(_leaves(self.header, ""))

    @property
    def title(self) -> str:
        return f"{self.name}[{self.part}]" if self.several else self.name

    def where(self, row: int) -> str:
        place = f"row {self.start + row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return f"{self.title}, {place}"

    def _bad_cell(self, name: str, bad: Bools, wanted: str) -> InputError:
        row = int(bad.argmax())
        cell = brief(self.values(name)[0][row].as_py().strip())
        return InputError(
            f"{self.where(row)}: {cell} in column '{name}' is not {wanted}, or leave it blank"
        )

    def _rounded(self, name: str, rows: Bools) -> InputError:
        row = int(rows.argmax())
        return InputError(
            f"{self.where(row)}: the id {self.values(name)[0][row]} in column '{name}' has lost "
            "digits as a floating-point number; save the ids as integers or text"
        )


def piece_rows(row_bytes: int) -> int:
    """How many rows of this size make a piece."""
    return max(1, min(PIECE_ROWS, PIECE_BYTES // max(row_bytes, 1)))


def unmasked(column: Any) -> tuple[Array, Bools]:
    """The plain values and the mask, of NumPy's or astropy's masked arrays or of any other."""
    values = np.asarray(getattr(column, "unmasked", column))
    mask = getattr(column, "mask", False) if not values.dtype.names else False
    return values, np.broadcast_to(mask, values.shape)


def _is_missing(text: str) -> bool:
    return text.strip().lower() in cells.MISSING or text == "NaT"


def _leaves(tree: Mapping[Any, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        path = f"{prefix}{key}".lower()
        if isinstance(value, Mapping) and "value" in value:  # as in IPAC and IRAF headers
            value = value["value"]
        if isinstance(value, Mapping):
            if key != "__serialized_columns__" and prefix.count(".") < 8:
                yield from _leaves(value, f"{path}.")
        elif isinstance(value, str | bytes | int | float) or getattr(value, "shape", None) == ():
            yield path, value
