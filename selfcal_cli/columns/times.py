"""Telling exposure times, by their values, from dates and from the numbers of frames."""

import numpy as np

from selfcal_cli.formats.column import Column
from selfcal_cli.model.arrays import Array, Floats

LONGEST_EXPOSURE = 4e4  # seconds; modified Julian dates begin here
# The ranges of modified Julian dates, and of Julian dates or seconds since some epoch.
_DATE_RANGES = ((LONGEST_EXPOSURE, 7e4), (2.4e6, np.inf))


def in_range_of_dates(low: float, high: float) -> bool:
    return any(first < low and high < last for first, last in _DATE_RANGES)


def like_dates(column: Column) -> bool:
    if column.holds == "dates":
        return True
    values = _finite_numbers(column)
    if not len(values):
        return False
    low, high = values.min(), values.max()
    is_one_whole_number = low == high == round(low)
    return not is_one_whole_number and in_range_of_dates(low, high)


def like_seconds(column: Column) -> bool:
    """Whether the values have fractions or are all multiples of 5, as frame numbers seldom are."""
    values = np.unique(_finite_numbers(column))
    if not len(values) or values[0] <= 0 or values[-1] > LONGEST_EXPOSURE:
        return False
    if (values % 1).any():
        return True
    return not (values % 5).any() and (len(values) > 1 or column.is_floating)


def like_lengths_of(column: Column, frames: Column, detectors: Column | None) -> bool:
    """Whether the column may be the length of the frames that another column names.

    It must have one value in each frame, and either look like seconds or be shared by frames.
    """
    if column.holds != "numbers":
        return False
    values = np.nan_to_num(column.numbers(lenient=True))
    if not 0 < values.max() < LONGEST_EXPOSURE:
        return False
    names = frames.labels()[0]
    if _count_distinct(values, names) > _count_distinct(names):
        return False
    # The "frames" may be a file for each detector, which would share the number of their exposure.
    within = [] if detectors is None else [detectors.labels()[0]]
    is_shared = _count_distinct(names, *within) > _count_distinct(values, *within)
    return is_shared or like_seconds(column)


def _finite_numbers(column: Column) -> Floats:
    if column.holds != "numbers":
        return np.zeros(0)
    values = column.numbers(lenient=True)
    return values[np.isfinite(values)]


def _count_distinct(*columns: Array) -> int:
    """Count the different rows that these columns have."""
    combined = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        values, codes = np.unique(column, return_inverse=True)
        combined = combined * len(values) + codes
    return len(np.unique(combined))
