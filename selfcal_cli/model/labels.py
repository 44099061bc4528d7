"""Labels, such as those of a term's copies: the same whether a table has 7, 7.0 or '7'."""

import re
from collections.abc import Sequence

import numpy as np

from selfcal_cli.model.arrays import Array, Floats, Ints, decoded, encoded

JOINT = "/"  # between the values of several columns
_WHOLE = re.compile(r"(-?\d+)\.0*")


def texts(values: Array) -> list[str]:
    """Return each value as a string, with whole numbers spelled alike: 7.0 and '7.0' give '7'."""
    spellings = [str(value) for value in decoded(values).tolist()]
    if values.dtype.kind in "iu":
        return spellings
    return [text.partition(".")[0] if _WHOLE.fullmatch(text) else text for text in spellings]


def combined(columns: Sequence[Array]) -> Array:
    """Return one label for each row, from one or more columns, shape [rows].

    A single column is returned unchanged. The values of several are joined by '/', as bytes.
    """
    if len(columns) == 1:
        return columns[0]
    code = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        index = np.unique(column, return_inverse=True)[1]
        _, first, code = np.unique(code * len(code) + index, return_index=True, return_inverse=True)
    return joined_labels([column[first] for column in columns])[code]


def joined_labels(columns: Sequence[Array]) -> Array:
    """Return one label for each row: a single column unchanged, or several joined by '/'.

    Joined labels are bytes. Every row is spelled out, so `combined` is faster if labels repeat.
    """
    if len(columns) == 1:
        return columns[0]
    parts = [texts(column) for column in columns]
    return encoded(np.array([JOINT.join(row) for row in zip(*parts, strict=True)], str))


def lookup(values: Array, known: Sequence[str]) -> Ints:
    """Return the index of each value's spelling in `known`, or -1 if it is not there."""
    distinct, index = np.unique(values, return_inverse=True)
    places = {text: n for n, text in enumerate(known)}
    return np.array([places.get(text, -1) for text in texts(distinct)], np.intp)[index]


def scrambled(values: Array, seed: int = 0) -> Floats:
    """Return a hash of each value as a float from 0 to 1, set by the value and the seed alone.

    The hash decides which sources are reserved, so it must never change. NumPy has no hash of
    arrays.
    """
    if values.dtype.kind in "iu":
        words = values.astype(np.uint64)[None]
    else:
        text = encoded(values).astype("S")
        width = -(-text.itemsize // 8)
        words = text.astype(f"S{8 * width}").view("<u8").reshape(len(text), width).T
    state = _mixed(_mixed(np.full(len(values), seed, np.uint64)) ^ words[0])
    for word in words[1:]:  # padding must not count
        state = np.where(word == 0, state, _mixed(state ^ word))
    return np.asarray(state / 2.0**64)


def _mixed(state: Array) -> Array:
    """Return the output of one step of the generator SplitMix64 for each 64-bit state."""
    state = state + np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray(state ^ (state >> np.uint64(31)))
