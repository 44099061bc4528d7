"""Columns whose values are typed: NumPy's and astropy's arrays, and astropy's times."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyarrow import compute

from selfcal_cli.errors import InputError
from selfcal_cli.formats import binary_ids, cells, spelling, units
from selfcal_cli.formats.cells import Cells
from selfcal_cli.formats.column import Column, Content, Origin, StorageNeeds, values_and_mask
from selfcal_cli.formats.column_text import TextColumn, rounded_id_error
from selfcal_cli.model.arrays import Array, Bools, Floats, Ints, encoded

NUMBER_WIDTH = 32  # so many bytes spell any number
UNIX_EPOCH_MJD = 40587
_TEXT_KINDS = "SUO"  # NumPy's kinds for bytes, strings and Python objects


def column_of(name: str, data: Any, origin: Origin) -> Column:
    """Wrap an array, a list, or one of astropy's columns or times."""
    if hasattr(data, "jd1"):  # isinstance would import astropy for every table
        return TimeColumn(name, data, origin)
    data = np.asanyarray(data)
    if (spelled := binary_ids.in_hexadecimal(data)) is not None:
        return BinaryColumn(name, spelled, origin)
    return ArrayColumn(name, data, origin)


class ArrayColumn(Column):
    """Its data is an array, which may be masked. An array of strings is read as text is."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.data.shape)

    @property
    def holds(self) -> Content:
        kind = self.data.dtype.kind
        if math.prod(self.shape[1:]) != 1 or self.has_lists:
            return "vectors"
        if kind in _TEXT_KINDS:
            return self._as_text_column().holds
        if kind == "M":
            return "dates"
        return "other" if kind in "Vc" else "numbers"

    @property
    def is_floating(self) -> bool:
        if self._kind in _TEXT_KINDS:
            return self._as_text_column().is_floating
        return self._kind == "f"

    @property
    def has_lists(self) -> bool:
        return self._kind == "O" and len(self) > 0 and np.ndim(self.data[0]) > 0

    @property
    def unit(self) -> Any:
        return units.parse("s") if self._kind == "m" else super().unit

    def concatenated(self, others: Sequence[Column]) -> Any:
        return _concatenated_with_masks([column.data for column in (self, *others)])

    def element(self, index: int) -> Column:
        if len(self.shape) > 1:
            return super().element(index)
        found = [row[index] if index < np.size(row) else None for row in self.data]
        values = np.ma.array([value or 0 for value in found], mask=[v is None for v in found])
        return replace(self, name=f"{self.name}[{index}]", data=values)

    def flattened(self) -> tuple[Column, Ints]:
        values, mask = self._values_and_mask()
        if values.ndim > 1:
            data: Array = np.ma.array(values.ravel(), mask=mask.ravel())
            lengths = np.full(len(self), values[0].size)
        else:
            rows = [
                np.array(row, object) if isinstance(row, list) else row for row in values[~mask]
            ]
            lengths = np.zeros(len(self), int)
            lengths[~mask] = [row.size for row in rows]
            filled = [row for row in rows if row.size] or [np.zeros(0)]
            if any(hasattr(row, "mask") for row in filled):
                data = _concatenated_with_masks([row.ravel() for row in filled])
            else:
                data = np.concatenate(filled, axis=None)
        return replace(self, data=data, unit_text=str(self.unit or "")), lengths

    def blanks(self) -> Bools:
        values, mask = self._values_and_mask()
        if self._kind in _TEXT_KINDS and values.ndim == 1:
            return self._as_text_column().blanks()
        return np.asarray((mask | (values != values)).reshape(len(self), -1).all(axis=1))

    def _floats(self, *, lenient: bool) -> Floats:
        if self._kind in _TEXT_KINDS:
            return self._as_text_column().numbers(lenient=lenient)
        values, mask = self._scalars()
        if self._kind == "m":
            numbers = values / np.timedelta64(1, "s")
        elif self._kind in "biuf":
            numbers = values.astype(float)
        else:
            raise InputError(
                f"{self.origin.file}: column '{self.name}' holds {values.dtype}, not numbers"
            )
        numbers[mask] = np.nan
        return numbers

    def integers(self) -> Array | None:
        if self._kind in _TEXT_KINDS:
            return self._as_text_column().integers()
        values, mask = self._scalars()
        if self._kind not in "biu":
            return None
        if self._kind != "b" and values.dtype.name != "uint64":
            values = values.astype(np.int64)
        return np.ma.array(values, mask=mask)

    def dates(self, *, lenient: bool = False) -> Floats:
        if self._kind in _TEXT_KINDS:
            return self._as_text_column().dates(lenient=lenient)
        values, mask = self._scalars()
        days = (values - np.datetime64("1970-01-01")) / np.timedelta64(1, "D") + UNIX_EPOCH_MJD
        return np.where(mask, np.nan, days)

    def labels(self) -> tuple[Array, Bools]:
        if self._kind in _TEXT_KINDS:
            return self._as_text_column().labels()
        if self.data.dtype == np.uint8 and len(self.shape) == 2 and self.shape[1] > 1:
            return binary_ids.hexadecimal(self._values_and_mask()[0]), self.blanks()
        values, missing = self._scalars()
        if self._kind == "f":
            missing = missing | ~np.isfinite(values)
            values = np.where(missing, 0, values)
            inexact = np.abs(values) > 2 / np.finfo(values.dtype).eps
            if inexact.any():
                row = int(inexact.argmax())
                raise rounded_id_error(self, row, values[row])
        if _fit_in_int64(values):
            return values.astype(np.int64), missing
        is_nan = values != values  # also true of NaT
        as_text = TextColumn(self.name, cells.from_array(values), self.origin)
        return as_text.labels(missing | is_nan)

    def flags(self) -> Bools:
        values, mask = self._values_and_mask()
        if self._kind in _TEXT_KINDS:
            raised = cells.map_distinct(_as_cells(values, mask), cells.is_flag)
        else:
            is_nan = values != values
            raised = (values != 0) & ~is_nan & ~mask
        return np.asarray(raised.reshape(len(self), -1).any(axis=1))

    def text(self) -> Cells:
        return _as_cells(*self._scalars())

    def spelled(self, *, decimal_comma: bool = False) -> Cells:
        text = spelling.spelled(self.data)
        if decimal_comma and self._kind == "f":
            return compute.replace_substring(text, ".", ",")
        return text

    def storage_needs(self, *, is_id: bool) -> StorageNeeds:
        values, mask = self._values_and_mask()
        masked = bool(mask.any())
        if self._kind in _TEXT_KINDS:
            width = _storable(values).dtype.itemsize
            longest = max(map(np.size, values)) if self.has_lists else 0
            return StorageNeeds(width=width, masked=masked, longest_list=longest)
        if self._kind == "M" and np.isnat(values).any():
            masked = True
        uses_lowest = self._kind == "i" and (values[~mask] == np.iinfo(values.dtype).min).any()
        return StorageNeeds(
            dtypes=(values.dtype.newbyteorder("="),),
            width=NUMBER_WIDTH,
            masked=masked,
            uses_lowest=bool(uses_lowest),
            declared=True,
        )

    def to_astropy(self, needs: StorageNeeds) -> Any:
        values, mask = self._values_and_mask()
        return self._astropy_column(_storable(values).astype(needs.dtype, copy=False), mask, needs)

    @property
    def _kind(self) -> str:
        """NumPy's letter for the type of the values."""
        return str(self.data.dtype.kind)

    def _values_and_mask(self) -> tuple[Array, Bools]:
        return values_and_mask(self.data)

    def _scalars(self) -> tuple[Array, Bools]:
        """Return one value a row, and the mask. A column of vectors is refused."""
        values, mask = self._values_and_mask()
        if values.ndim == 1:
            return values, mask
        if values.size != len(values):
            raise InputError(
                f"{self.origin.file}: column '{self.name}' has {values[0].size} values a row; "
                f'name one of them, as in "{self.name}[0]"'
            )
        return values.ravel(), mask.ravel()

    def _as_text_column(self) -> TextColumn:
        return TextColumn(self.name, self.text(), self.origin)


class BinaryColumn(ArrayColumn):
    """It had raw bytes, which its data spells in hexadecimal."""

    @property
    def holds(self) -> Content:
        return "text"

    def labels(self) -> tuple[Array, Bools]:
        return self._scalars()


class ConstantColumn(ArrayColumn):
    """It has one value in every row: that of a header keyword, or the name of a file."""

    def labels(self) -> tuple[Array, Bools]:
        """Spell the label once, and not for each row.

        This saves 22% of the fit of a million rows whose exposure and detector are in headers.
        """
        label, missing = ArrayColumn(self.name, self.data[:1], self.origin).labels()
        return label.repeat(len(self)), missing.repeat(len(self))


class TimeColumn(ArrayColumn):
    """Its data is an astropy Time. For any use but as dates, it is an array of ISO strings."""

    @property
    def holds(self) -> Content:
        return "dates"

    def concatenated(self, others: Sequence[Column]) -> Any:
        times = [column.data for column in (self, *others)]
        days = _concatenated_with_masks([time.jd1 for time in times])
        fractions = _concatenated_with_masks([time.jd2 for time in times])
        return type(self.data)(days, fractions, format="jd", scale=self.data.scale)

    def dates(self, *, lenient: bool = False) -> Floats:
        days, mask = values_and_mask(self.data.mjd)
        return np.where(mask, np.nan, days)

    def spelled(self, *, decimal_comma: bool = False) -> Cells:
        return spelling.spelled(spelling.times_as_text(self.data))

    def storage_needs(self, *, is_id: bool) -> StorageNeeds:
        return StorageNeeds(masked=bool(np.any(self.data.mask)))

    def to_astropy(self, needs: StorageNeeds) -> Any:
        return self.data

    @property
    def _kind(self) -> str:
        return "U"

    def _values_and_mask(self) -> tuple[Array, Bools]:
        return values_and_mask(self.data.isot)


def _fit_in_int64(values: Array) -> bool:
    kind = values.dtype.kind
    if kind == "i":
        return True
    are_whole = kind == "u" or (kind == "f" and (values == values.round()).all())
    return bool(are_whole and values.max(initial=0) < np.float64(2**62))


def _as_cells(values: Array, mask: Bools) -> Cells:
    """Turn every value, in any shape, into a cell. Masked ones are blank."""
    if values.dtype.kind == "O":
        values = np.array([_object_as_bytes(value) for value in values.flat], "S")
    return cells.replaced(cells.from_array(values.ravel()), mask.ravel(), "")


def _object_as_bytes(value: object) -> bytes:
    if value is None:
        return b""
    return value if isinstance(value, bytes) else str(value).encode()


def _storable(values: Array) -> Array:
    """Turn strings and Python objects into bytes."""
    return spelling.objects_as_text(values) if values.dtype.kind == "O" else encoded(values)


def _concatenated_with_masks(arrays: Sequence[Any]) -> Any:
    values, masks = zip(*map(values_and_mask, arrays), strict=True)
    return np.ma.array(np.concatenate(values), mask=np.concatenate(masks))
