"""Columns of raw bytes, such as UUIDs. As text they would end at their first zero byte."""

from typing import Any

import numpy as np

from selfcal_cli.formats.column import values_and_mask
from selfcal_cli.model.arrays import Array, Bools

CONTROL_SHARE = 0.1  # a column is no text if so many of its values have a control character


def in_hexadecimal(data: Any) -> Any:
    """Spell a column of raw bytes in hexadecimal. Any other column gives None."""
    if data.ndim != 1 or data.dtype.names or data.dtype.kind not in "SVO" or not len(data):
        return None
    values, mask = values_and_mask(data)
    if values.dtype.kind == "O":
        if not all(isinstance(value, bytes) for value in values[~mask]):
            return None
        values = np.where(mask, np.array(b"", object), values)
        if not are_binary(values.astype("S")):
            return None
        return np.ma.array([value.hex().encode() for value in values], mask=mask)
    if values.dtype.kind == "S" and not are_binary(values):
        return None
    return np.ma.array(hexadecimal(_codes(values)), mask=mask)


def hexadecimal(codes: Array) -> Array:
    """Spell each row of a matrix of bytes."""
    return np.frombuffer(codes.tobytes().hex().encode(), f"S{2 * codes.shape[1]}")


def cut_at_zero(column: Any) -> Any:
    """Clear what follows the zero byte that ends each text, where C may have left anything.

    Values that are no text before that byte are left as they are.
    """
    codes = _codes(np.asarray(column))
    if _has_inner_zero(codes).any():
        cut = np.where(np.logical_or.accumulate(codes == 0, axis=1), 0, codes)
        if not _has_control(cut).any() and np.mean(cut[:, 0] > 0) > 0.5:
            column = column.copy()
            column[:] = cut.view(column.dtype).ravel()
    return column


def are_binary(values: Array) -> bool:
    codes = _codes(values)
    return bool(_has_inner_zero(codes).any() or _has_control(codes).mean() > CONTROL_SHARE)


def _codes(values: Array) -> Array:
    return np.frombuffer(values.tobytes(), np.uint8).reshape(len(values), -1)


def _has_inner_zero(codes: Array) -> Bools:
    return np.asarray(((codes[:, :-1] == 0) & (codes[:, 1:] != 0)).any(axis=1))


def _has_control(codes: Array) -> Bools:
    is_control = ((codes > 0) & (codes < ord("\t"))) | ((codes > ord("\r")) & (codes < ord(" ")))
    return np.asarray(is_control.any(axis=1))
