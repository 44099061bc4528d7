"""A column whose values are cells of text, as delimited files have them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pyarrow as pa
from pyarrow import compute

from selfcal_cli.errors import InputError, brief
from selfcal_cli.formats import cells
from selfcal_cli.formats.cells import Cells
from selfcal_cli.formats.column import Column, Content, Origin, StorageNeeds
from selfcal_cli.model.arrays import Array, Bools, Floats, Ints

SAMPLE_CELLS = 200  # so many cells tell what a column holds
_ROUNDED_ID = r"-?\d([.,]\d+e\+?|e\+)0?(1[1-9]|[2-9]\d)"  # as in 4.00012E+18
_LIST = r"[\[({](?s:.*)[\])}]"
_COMMA_NUMBER = r"[-+]?(\d+,\d*|,\d+)(e[-+]?\d+)?"
# This leaves out 007, 2024_01, 12E3 and integers that a float would round: those may be names.
_SURELY_NUMBER = (
    r"[-+]?(0|[1-9]\d{0,14}|(\d+[.,]\d*|[.,]\d+)(e[-+]?\d+)?|\de[-+]?\d+|\d+e[-+]\d+|nan|inf)|"
)


@dataclass(frozen=True, eq=False)
class TextColumn(Column):
    """Its data is an Arrow array of strings. A blank cell is a missing value."""

    decimal_comma: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self),)

    @property
    def holds(self) -> Content:
        sample = self.data[:SAMPLE_CELLS]
        if cells.are_all_blank(sample):
            sample = self.data.unique()[:SAMPLE_CELLS]
        _, is_word = cells.to_numbers(sample, decimal_comma=self.decimal_comma)
        words = sample.filter(is_word).to_pylist()
        if not words:
            return "numbers"
        if all(cells.ISO_DATE.fullmatch(word.strip()) for word in words):
            return "dates"
        return "text"

    @property
    def is_floating(self) -> bool:
        return b"." in cells.end_to_end(self.data)

    def rows(self, rows: slice | Ints, origin: Origin) -> Self:
        data = self.data[rows] if isinstance(rows, slice) else self.data.take(rows)
        return replace(self, data=data, origin=origin)

    def concatenated(self, others: Sequence[Column]) -> Cells:
        return pa.concat_arrays([column.data for column in (self, *others)])

    @property
    def has_lists(self) -> bool:
        """As pandas and databases spell them: [1.5, 2], [1.5 2] or {1.5,2}."""
        sample = self.data[:SAMPLE_CELLS]
        is_list = cells.matching(sample, _LIST)
        return bool(is_list.any() and (is_list | cells.among(sample, cells.NO_ID)).all())

    def flattened(self) -> tuple["TextColumn", Ints]:
        inner = compute.utf8_trim(self.data, "[](){}, \n")
        lists = compute.split_pattern_regex(
            cells.replaced(inner, cells.among(inner, [""]), None), r"\s*,\s*|\s+"
        )
        lengths = compute.list_value_length(lists).fill_null(0).to_numpy()
        return replace(self, data=compute.utf8_trim(lists.flatten(), "'\"")), lengths.astype(int)

    def blanks(self) -> Bools:
        return cells.among(compute.ascii_lower(self.data), cells.MISSING)

    def _floats(self, *, lenient: bool) -> Floats:
        numbers, bad = cells.to_numbers(self.data, decimal_comma=self.decimal_comma)
        if bad.any() and not lenient:
            mark = "comma" if self.decimal_comma else "point"
            wanted = f"a number; write it with a decimal {mark} and no separators or unit"
            raise self._bad_cell_error(bad, wanted)
        return numbers

    def integers(self) -> Array | None:
        missing = cells.among(self.data, cells.NO_ID)
        integers = cells.exact_integers(cells.replaced(self.data, missing, "0"))
        return None if integers is None else np.ma.array(integers, mask=missing)

    def dates(self, *, lenient: bool = False) -> Floats:
        days = cells.map_distinct(self.data, lambda text: cells.mjd(text.strip()))
        bad = np.isnan(days) & ~cells.map_distinct(self.data, _is_missing_date)
        if bad.any() and not lenient:
            raise self._bad_cell_error(bad, "a date; write it as in 2026-03-01T04:05:06")
        return days

    def labels(self, known_missing: Bools | None = None) -> tuple[Array, Bools]:
        missing = np.zeros(len(self), bool) if known_missing is None else known_missing
        integers = cells.exact_integers(self.data)
        if integers is not None:
            return integers, missing
        ids = cells.normalised_ids(self.data)
        missing = missing | cells.among(ids, cells.NO_ID)
        integers = cells.exact_integers(cells.replaced(ids, missing, "0"))
        if integers is not None:
            return integers, missing
        rounded = cells.matching(ids, _ROUNDED_ID)
        if rounded.any():
            row = int(rounded.argmax())
            raise rounded_id_error(self, row, self.data[row])
        return cells.to_bytes(ids), missing

    def flags(self) -> Bools:
        return cells.map_distinct(self.data, cells.is_flag)

    def text(self) -> Cells:
        return self.data

    def spelled(self, *, decimal_comma: bool = False) -> Cells:
        if decimal_comma or not self.decimal_comma:
            return self.data
        is_number = cells.matching(self.data, _COMMA_NUMBER)
        with_points = compute.replace_substring(self.data, ",", ".")
        return compute.if_else(is_number, with_points, self.data)

    def storage_needs(self, *, is_id: bool) -> StorageNeeds:
        blank = cells.among(self.data, [""])
        null = blank if is_id else self._nulls()
        digits = cells.replaced(self.data, null, "0")
        dtypes: list[type] = [
            dtype
            for dtype in (np.int64, np.uint64)
            if cells.exact_integers(digits, dtype) is not None
        ]
        if not is_id and cells.matching(digits, _SURELY_NUMBER).all():
            _, bad = cells.to_numbers(self.data, decimal_comma=self.decimal_comma)
            if not bad.any():
                dtypes.append(np.float64)
        width = compute.max(compute.binary_length(self.data)).as_py() or 1
        return StorageNeeds(
            dtypes=tuple(map(np.dtype, dtypes)),
            width=width,
            longest_list=width // 2 if self.has_lists else 0,  # it has no more than so many
            masked=bool(null.any()),
            has_null_words=bool((null & ~blank).any()),
            has_values=not null.all(),
        )

    def _nulls(self) -> Bools:
        """Say which cells are blank, or a word for that. NaN is a float's own value."""
        return cells.among(compute.ascii_lower(self.data), cells.MISSING - {"nan"})

    def to_astropy(self, needs: StorageNeeds) -> object:
        blank = cells.among(self.data, [""]) if needs.dtype.kind == "S" else self._nulls()
        if needs.dtype.kind == "S":
            values = cells.to_bytes(self.data).astype(needs.dtype)
        elif needs.dtype.kind == "f":
            values = self.numbers().astype(needs.dtype)
        else:
            digits = cells.replaced(self.data, blank, "0")
            values = np.array(digits.cast(pa.from_numpy_dtype(needs.dtype)))
        return self._astropy_column(values, blank, needs)

    def _bad_cell_error(self, bad: Bools, wanted: str) -> InputError:
        row = int(bad.argmax())
        cell = brief(self.data[row].as_py().strip())
        return InputError(
            f"{self.origin.where(row)}: {cell} in column '{self.name}' is not {wanted}, "
            "or leave it blank"
        )


def rounded_id_error(column: Column, row: int, value: object) -> InputError:
    return InputError(
        f"{column.origin.where(row)}: the id {value} in column '{column.name}' has lost digits as "
        "a floating-point number, as when a spreadsheet has rounded it; save the original ids as "
        "integers or text"
    )


def _is_missing_date(text: str) -> bool:
    return text.strip().lower() in cells.MISSING or text == "NaT"
