"""What a table's values and header say of its columns, beyond their names."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from selfcal_cli.columns import lookup
from selfcal_cli.formats import cells, units
from selfcal_cli.formats.table import RawTable
from selfcal_cli.model.arrays import Floats

DATES = ((4e4, 7e4), (2.4e6, np.inf))  # modified Julian dates; Julian ones, and seconds of an epoch

# Keywords, in order of trust. A dotted one is the end of a path in romancal's metadata.
_TIMES = ("EXPTIME", "exposure_time", "EXP_TIME", "XPOSURE", "ITIME", "TEXPTIME", "INTTIME")
_CHIPS = (
    *("DET_ID", "CCDCHIP", "CCDNUM", "CCDID", "CCD_ID", "CHIPID", "CHIP_ID", "CHIP", "CCD"),
    *("CCDNAME", "DETID", "DET-ID", "SCA", "SCA_NUM", "EXTNAME", "instrument.detector", "DETECTOR"),
)
_FRAMES = ("observation.observation_id", "EXPID", "EXP_ID", "EXP-ID", "exposure_id", "EXPNUM")
_STARTS = ("exposure.start_time", "MJD-OBS", "EXPSTART", "DATE-OBS")
_FILTERS = ("FILTER", "BAND", "optical_element", "FILTNAME", "FILTNAM", "BANDPASS", "PASSBAND")
# Paths that are about this very exposure, as dark.exptime is not.
_OWN = re.compile(r"((roman|meta|header|keywords|exposure|instrument|observation)\.)*[^.]+")
_QUADRANT = re.compile(r"[1-6]-[1-6]\.[E-H]")  # of Euclid's VIS, whose CCDID lacks the letter


def like_dates(table: RawTable, column: str) -> bool:
    if table.holds(column) == "dates":
        return True
    values = _finite(table, column)
    if not len(values):
        return False
    low, high = values.min(), values.max()
    round_number = low == high == round(low)
    return not round_number and any(first < low and high < last for first, last in DATES)


def like_seconds(table: RawTable, column: str) -> bool:
    """Whether the values have fractions or are all round, as frame numbers seldom are."""
    values = np.unique(_finite(table, column))
    if not len(values) or values[0] <= 0 or values[-1] > DATES[0][0]:
        return False
    if (values % 1).any():
        return True
    return not (values % 5).any() and (len(values) > 1 or _written_as_floats(table, column))


def is_length_of(table: RawTable, column: str, frame: str, detector: Any) -> bool:
    """Whether each frame has one value of the column, and that looks like no name for it."""
    values = table.numbers(column, lenient=True) if table.holds(column) == "numbers" else None
    if values is None or not 0 < np.nan_to_num(values).max() < DATES[0][0]:
        return False
    values, frames = np.nan_to_num(values), table.labels(frame)[0]
    if _distinct(values, frames) > _distinct(frames):
        return False
    # A file for each chip of an exposure is finer than the exposure too.
    chips = [table.labels(detector)[0]] if isinstance(detector, str) else []
    shared = _distinct(frames, *chips) > _distinct(values, *chips)
    return shared or like_seconds(table, column)


def time_keyword(table: RawTable) -> str | None:
    row = replace(table, columns={"row": np.zeros(1)})
    for name, _ in _present(table, _TIMES):
        holder, column = lookup.from_header(row, name, name)
        if holder.holds(column) == "numbers" and 0 < holder.numbers(column)[0] < np.inf:
            return name
    return None


def image_is_rate(table: RawTable) -> bool:
    """Whether the image was per second, which Source Extractor's fluxes do not say."""
    return any(units.is_rate(units.parse(value)) for _, value in _present(table, ["BUNIT"]))


def chip_keyword(table: RawTable) -> str | None:
    found = dict(_present(table, _CHIPS))
    if _QUADRANT.match(found.get("EXTNAME", "")):
        return "EXTNAME"
    if not re.search(r"\d", found.get("EXTNAME", "")):  # CATALOG or SCI names no chip
        found.pop("EXTNAME", None)
    return next(iter(found), None)


def frame_keyword(table: RawTable, mapping: Mapping[str, Any]) -> str | None:
    """What names the exposure, for a table that is not the whole of one file's exposure."""
    # The chips of one file may start a moment apart, and a date alone is a whole night.
    for name, value in _present(table, _FRAMES if table.several else _FRAMES + _STARTS):
        if name not in _STARTS or re.search(r":|\.\d*[1-9]", value):
            return name if table.several or _is_one_chip(table, mapping.get("detector")) else None
    return None


def _is_one_chip(table: RawTable, detector: Any) -> bool:
    if not isinstance(detector, str):
        return isinstance(detector, dict) and "header" in detector
    labels = table.labels(detector)[0]
    return bool((labels == labels[0]).all())


def band(table: RawTable) -> str | None:
    """The filter that the header names."""
    return next((value for _, value in _present(table, _FILTERS)), None)


def keyword_text(table: RawTable, name: str) -> str:
    path = lookup.keyword_named(table, name)
    value = table.keywords[path] if path else ""
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def _present(table: RawTable, names: Iterable[str]) -> list[tuple[str, str]]:
    paths = {name: lookup.keyword_named(table, name) or "" for name in names}
    own = [name for name, path in paths.items() if _OWN.fullmatch(path)]
    values = [(name, keyword_text(table, name)) for name in own]
    return [(name, value) for name, value in values if value.lower() not in cells.MISSING]


def _finite(table: RawTable, column: str) -> Floats:
    if table.holds(column) != "numbers":
        return np.zeros(0)
    values = table.numbers(column, lenient=True)
    return values[np.isfinite(values)]


def _written_as_floats(table: RawTable, column: str) -> bool:
    values = table.values(column)[0]
    return values.dtype.kind == "f" if hasattr(values, "dtype") else b"." in cells.joined(values)


def _distinct(*columns: Any) -> int:
    """How many different rows these columns have."""
    key = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        names, codes = np.unique(column, return_inverse=True)
        key = key * len(names) + codes
    return len(np.unique(key))
