"""The values of the terms' columns at which a flat is drawn: one plane for each combination."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

from astropy.io import fits

from selfcal_cli import limits
from selfcal_cli.errors import InputError
from selfcal_cli.model.arrays import records
from selfcal_cli.model.flat import Flat

ColumnValues = Mapping[str, Sequence[Any]]
LARGEST_PLANES = 4  # a cube may have the pixels of this many of the largest images


def planes_of(at: ColumnValues, pixels: int) -> list[dict[str, Any]]:
    planes = [dict(zip(at, values, strict=True)) for values in product(*at.values())]
    if len(planes) * pixels > LARGEST_PLANES * limits.FLAT_PIXELS**2:
        raise InputError(f"--at: {len(planes)} planes this large are too many; lower --flat-size")
    return planes


def column_cards(flat: Flat, at: ColumnValues) -> dict[str, Any]:
    """Header cards that give each of the terms' columns, and the value at which it is drawn."""
    cards = {}
    for number, (name, pivot) in enumerate(flat.needs.items(), 1):
        if name in at:
            values = at[name]
        elif pivot is None:
            values = ["mean"]
        elif name in ("x", "y"):
            values = ["each pixel's"]
        else:
            values = [pivot]
        cards[f"ATCOL{number}"] = as_ascii(name)
        cards[f"ATVAL{number}"] = as_ascii(values[0]) if len(values) == 1 else "see PLANES"
    return cards


def planes_table(planes: list[dict[str, Any]]) -> fits.BinTableHDU:
    columns = {as_ascii(name): [as_ascii(plane[name]) for plane in planes] for name in planes[0]}
    return fits.BinTableHDU(records(columns), name="PLANES")


def as_ascii(value: Any) -> Any:
    """Text as FITS can hold it; a number as it is."""
    return value.encode("unicode_escape").decode() if isinstance(value, str) else value
