"""Reading FITS. Astropy decodes each piece as if it were a whole table."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from astropy.time import Time

from selfcal_cli.errors import InputError
from selfcal_cli.files import open_bytes
from selfcal_cli.formats.column import Origin, values_and_mask
from selfcal_cli.formats.fits import hdus
from selfcal_cli.formats.fits.hdus import CARD, STRUCTURAL_KEYWORD, Hdu
from selfcal_cli.formats.request import Request
from selfcal_cli.formats.table import TABLE_NUMBER, RawTable, piece_rows
from selfcal_cli.model.arrays import Array, Bools

LDAC_OBJECTS = "LDAC_OBJECTS"
LDAC_IMAGE_HEADER = "LDAC_IMHEAD"


@dataclass(frozen=True)
class OriginalRows:
    hdu_number: int
    rows: bytes


def read(request: Request) -> Iterator[RawTable]:
    path = request.path
    with open_bytes(path) as stream:
        found = hdus.find_hdus(stream, path)
        chosen = _chosen_hdus(found, request)
        has_unread_parts = sum(hdu.size > 0 for hdu in found) > len(chosen)
        for table_number, (number, label) in enumerate(chosen.items(), 1):
            hdu = found[number]
            keywords = _keywords(found[0].header) | {TABLE_NUMBER: table_number}
            if found[number - 1].name == LDAC_IMAGE_HEADER:
                keywords |= _image_keywords(stream, found[number - 1], path)
            for start, table, rows in _pieces(stream, hdu, path):
                yield RawTable.from_astropy(
                    table,
                    Origin(str(path), label, one_of_several=len(chosen) > 1, start=start),
                    header={key: value for key, value in keywords.items() if key not in table.meta},
                    has_unread_parts=has_unread_parts,
                    original=OriginalRows(number, rows),
                )


def _chosen_hdus(found: list[Hdu], request: Request) -> dict[int, str]:
    """Return the numbers and labels of the HDUs to read."""
    numbers = [
        number
        for number, hdu in enumerate(found)
        if hdu.header.get("XTENSION") in ("BINTABLE", "TABLE", "A3DTABLE")
        and not hdu.header.get("ZIMAGE")
        and hdu.name != LDAC_IMAGE_HEADER
    ]
    names = [found[number].name.upper() for number in numbers]
    if LDAC_OBJECTS in names and request.table_path is None:
        request = replace(request, table_path=LDAC_OBJECTS)
    chosen = {numbers[index]: label for index, label in request.choose(names, numbers).items()}
    if any(found[number].header.get("ZTABLE") for number in chosen):
        raise InputError(f"{request.path}: is a tile-compressed table; unpack it with funpack")
    return chosen


def _keywords(header: Any) -> dict[str, Any]:
    found = {}
    for card in header.cards:
        try:
            is_structural = STRUCTURAL_KEYWORD.fullmatch(card.keyword)
            if not is_structural and isinstance(card.value, str | int | float):
                found[card.keyword] = card.value
        except fits.VerifyError:  # a card that cannot be parsed is no reason to stop
            continue
    return found


def _image_keywords(stream: BinaryIO, hdu: Hdu, path: Path) -> dict[str, Any]:
    """Read the image's header, which an LDAC file holds as a table before each chip's sources."""
    data = b"".join(hdus.read_range(stream, hdu.data_start, hdu.data_start + hdu.size, path))
    cards = [data[n : n + CARD].replace(b"\0", b" ") for n in range(0, len(data), CARD)]
    return _keywords(fits.Header.fromstring(b"".join(cards).decode("latin-1")))


def _pieces(stream: BinaryIO, hdu: Hdu, path: Path) -> Iterator[tuple[int, Any, bytes]]:
    """Yield the index of each piece's first row, its astropy table, and its bytes."""
    header = hdu.header.copy()
    width, length = header["NAXIS1"], header["NAXIS2"]
    hdu_class = fits.TableHDU if hdu.is_ascii_table else fits.BinTableHDU
    # Arrays of varying length lie in a heap after the rows, so such a table is read whole.
    heap = b"".join(hdus.read_heap(stream, hdu, path))
    step = max(length, 1) if heap else piece_rows(width)
    stream.seek(hdu.data_start)
    for start in range(0, length, step):
        header["NAXIS2"] = min(step, length - start)
        rows = hdus.read_exactly(stream, width * header["NAXIS2"], path)
        padding = bytes(hdus.padding(len(rows) + len(heap)))
        cards = header.tostring().encode("ascii", "replace")
        piece = hdu_class.fromstring(
            b"".join([cards, rows, heap, padding]), uint=True, character_as_bytes=True
        )
        table = Table.read(piece, mask_invalid=False)
        if rows and not hdu.is_ascii_table:
            _decode_times_and_nulls(table, piece, rows)
        table.meta.pop("CHECKSUM", None)
        table.meta.pop("DATASUM", None)
        if hdu.name == LDAC_OBJECTS:  # this names no chip, as the image's own EXTNAME may
            table.meta.pop("EXTNAME", None)
        yield start, table, rows


def _decode_times_and_nulls(table: Any, hdu: Any, rows: bytes) -> None:
    """Decode what astropy leaves: times, and the nulls of scaled integers and logicals."""
    stored = np.frombuffer(rows, hdu.columns.dtype.newbyteorder(">"))
    for column in hdu.columns:
        values = table.columns.get(column.name)
        if not isinstance(values, Table.Column):
            continue
        if _holds_julian_dates(column, hdu.header) and values.shape[1:] == (2,):
            days = np.array(values, float)
            if not np.isfinite(days).all():
                days = np.ma.masked_invalid(days)
            table[column.name] = Time(*days.T, format="jd", scale=column.coord_type.lower())
            continue
        nulls = _nulls(column, stored, values)
        if nulls is not None and (nulls.any() or hasattr(values, "mask")):
            table[column.name] = MaskedColumn(values, mask=False, copy=False)
            table[column.name].mask = nulls


def _holds_julian_dates(column: Any, header: Any) -> bool:
    """Astropy writes times as Julian dates in two parts."""
    is_time = str(column.coord_type).lower() in Time.SCALES and column.coord_unit == "d"
    return is_time and header.get("JDREF") == 0


def _nulls(column: Any, stored: Array, values: Any) -> Bools | None:
    """Find the nulls among the stored values. Return None if astropy's own mask is right."""
    if column.format.format == "L":
        null = 0
    elif column.null is not None and (column.bzero or column.bscale):
        null = column.null
    else:
        return None
    nulls: Bools = (stored[column.name] == null).reshape(values.shape)
    if values.dtype.kind != "f":  # astropy writes the null of unsigned integers as it reads it
        nulls |= values_and_mask(values)[1]
    return nulls
