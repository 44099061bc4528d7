"""Right ascensions and declinations in degrees, however a table writes them."""

from dataclasses import replace

import numpy as np
from pyarrow import compute

from selfcal_cli.errors import InputError
from selfcal_cli.formats import cells
from selfcal_cli.formats.column import Column
from selfcal_cli.formats.column_text import SAMPLE_CELLS, TextColumn
from selfcal_cli.model.arrays import Floats

# As in 10:00:03.21, -04 09 13.3 or 10h00m03s. Astropy's parser would take a minute a million rows.
_SEXAGESIMAL = (
    r" *(?P<sign>[-+\x{2212}]?) *(?P<whole>\d{1,3})(?P<mark>[: hd°]) *"
    r"(?P<minutes>[0-5]?\d(?:[.,]\d*)?)"
    r"(?:[: m'\x{2032}] *(?P<seconds>(?:[0-5]?\d|60)(?:[.,]\d*)?)?)?(?:s|\"|''|\x{2033})? *"
)


def holds_angles(column: Column) -> bool:
    if column.holds != "text":
        return column.holds == "numbers"
    return bool(cells.matching(column.text()[:SAMPLE_CELLS], _SEXAGESIMAL).any())


def degrees(column: Column, role: str, *, lenient: bool = False) -> Floats:
    """Read `ra` or `dec`. A sexagesimal `ra` is in hours, unless it is marked as degrees."""
    if column.holds != "text":
        return _decimal(column, role, lenient=lenient)
    text = column.text()
    parts = compute.extract_regex(text, f"(?i)^{_SEXAGESIMAL}$")
    is_sexagesimal = cells.to_bools(parts.is_valid())
    others = TextColumn(column.name, text, column.origin, str(column.unit or ""))
    others = column if isinstance(column, TextColumn) else others
    others = replace(others, data=cells.replaced(text, is_sexagesimal, ""))
    values = _decimal(others, role, lenient=lenient)

    sign, whole, mark, minutes, seconds = parts.filter(is_sexagesimal).flatten()
    angles = np.zeros(len(sign))
    for part, scale in ((whole, 1), (minutes, 60), (seconds, 3600)):
        numbers, _ = cells.to_numbers(compute.replace_substring(part, ",", "."))
        angles += np.nan_to_num(numbers) / scale
    if role == "ra":
        says_degrees = cells.among(mark, "dD°") | (str(column.unit) == "deg")
        in_hours = cells.among(mark, "hH") | ~says_degrees
        too_large = in_hours & (angles > 24)
        if too_large.any() and not lenient:
            row = int(np.flatnonzero(is_sexagesimal)[too_large.argmax()])
            raise InputError(
                f"{column.origin.where(row)}: {text[row]} in column '{column.name}' is beyond 24 "
                "hours; if these are degrees, give the column the unit deg"
            )
        angles[in_hours] *= 15
    values[is_sexagesimal] = np.where(cells.among(sign, ["", "+"]), angles, -angles)
    return values


def _decimal(column: Column, role: str, *, lenient: bool) -> Floats:
    if role == "ra" and column.converts_to("h"):
        return 15 * column.numbers("h", lenient=lenient)
    return column.numbers("deg", lenient=lenient)
