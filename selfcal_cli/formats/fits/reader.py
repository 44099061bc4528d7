"""Reading FITS. Astropy decodes each piece as if it were a whole table."""

import math
import re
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
from selfcal_cli.formats import binary_ids
from selfcal_cli.formats.column import Origin, distinct_names
from selfcal_cli.formats.fits import hdus, keywords
from selfcal_cli.formats.fits.hdus import Hdu
from selfcal_cli.formats.request import Request
from selfcal_cli.formats.table import TABLE_NUMBER, RawTable, piece_rows
from selfcal_cli.model.arrays import Array, Bools

LDAC_OBJECTS = "LDAC_OBJECTS"
LDAC_IMAGE_HEADER = "LDAC_IMHEAD"
_ASTROPY_NULLS = (999999, 999999 % 2**16)  # its usual ones for unsigned integers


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
            around = keywords.values_in_images(found, number, _table_numbers(found))
            around |= keywords.values_in(found[0].header)
            if found[number - 1].name == LDAC_IMAGE_HEADER:
                around |= _ldac_keywords(stream, found[number - 1], path)
            own = keywords.values_in(hdu.header)
            header = {key: values[-1] for key, values in around.items()}
            header[TABLE_NUMBER] = table_number
            conflicting = [key.lower() for key, v in (around | own).items() if len(set(v)) > 1]
            for start, table, rows in _pieces(stream, hdu, path):
                table.meta.update({key: own[key][-1] for key in own if key in table.meta})
                yield RawTable.from_astropy(
                    table,
                    Origin(str(path), label, one_of_several=len(chosen) > 1, start=start),
                    header={key: value for key, value in header.items() if key not in table.meta},
                    conflicting=frozenset(conflicting),
                    has_unread_parts=has_unread_parts,
                    original=OriginalRows(number, rows),
                )


def _table_numbers(found: list[Hdu]) -> list[int]:
    return [
        number
        for number, hdu in enumerate(found)
        if hdu.header.get("XTENSION") in ("BINTABLE", "TABLE", "A3DTABLE")
        and not hdu.is_image
        and hdu.name != LDAC_IMAGE_HEADER
    ]


def _chosen_hdus(found: list[Hdu], request: Request) -> dict[int, str]:
    """Return the numbers and labels of the HDUs to read."""
    numbers = _table_numbers(found)
    names = [found[number].name.upper() for number in numbers]
    if LDAC_OBJECTS in names and request.table_path is None:
        request = replace(request, table_path=LDAC_OBJECTS)
    chosen = {numbers[index]: label for index, label in request.choose(names, numbers).items()}
    if any(found[number].header.get("ZTABLE") for number in chosen):
        raise InputError(f"{request.path}: is a tile-compressed table; unpack it with funpack")
    return chosen


def _ldac_keywords(stream: BinaryIO, hdu: Hdu, path: Path) -> keywords.Values:
    """Read the image's header, which an LDAC file holds as a table before each chip's sources."""
    data = b"".join(hdus.read_range(stream, hdu.data_start, hdu.data_start + hdu.size, path))
    return keywords.values_in(hdus.parse_header(data)[0])


def _header_for_astropy(hdu: Hdu) -> Any:
    """Leave out the cards that astropy would stop at or misread, and name every column once."""
    header = fits.Header(filter(keywords.is_readable, hdu.header.copy().cards))
    numbers = range(1, header["TFIELDS"] + 1)
    names = distinct_names([str(header.get(f"TTYPE{n}") or f"col{n}") for n in numbers])
    for n, name in zip(numbers, names, strict=True):
        header[f"TTYPE{n}"] = name
        if _is_scaled(header, n) and not hdu.is_ascii_table:
            header.remove(f"TNULL{n}", ignore_missing=True)
        if _short_shape(header, n):
            del header[f"TDIM{n}"]
    return header


def _is_scaled(header: Any, number: int) -> bool:
    return bool(header.get(f"TZERO{number}") or header.get(f"TSCAL{number}"))


def _short_shape(header: Any, number: int) -> tuple[int, ...]:
    """Return a column's shape, if its TDIM uses only some of the elements that TFORM has."""
    shape = tuple(map(int, reversed(re.findall(r"\d+", str(header.get(f"TDIM{number}", ""))))))
    form = re.fullmatch(r"(\d+)[^PQ]\d*", str(header[f"TFORM{number}"]).strip())
    return shape if form and math.prod(shape) < int(form[1]) else ()


def _pieces(stream: BinaryIO, hdu: Hdu, path: Path) -> Iterator[tuple[int, Any, bytes]]:
    """Yield the index of each piece's first row, its astropy table, and its bytes."""
    header = _header_for_astropy(hdu)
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
            _decode_the_rest(table, piece, rows, hdu.header)
        table.meta.pop("CHECKSUM", None)
        table.meta.pop("DATASUM", None)
        if hdu.name == LDAC_OBJECTS:  # this names no chip, as the image's own EXTNAME may
            table.meta.pop("EXTNAME", None)
        yield start, table, rows


def _decode_the_rest(table: Any, hdu: Any, rows: bytes, header: Any) -> None:
    """Decode what astropy leaves: times, some nulls, the ends of texts, and short shapes."""
    stored = np.frombuffer(rows, hdu.columns.dtype.newbyteorder(">"))
    for number, column in enumerate(hdu.columns, 1):
        name, values = column.name, table.columns.get(column.name)
        if not isinstance(values, Table.Column):
            continue
        if _holds_julian_dates(column, header) and values.shape[1:] == (2,):
            days = np.array(values, float)
            if not np.isfinite(days).all():
                days = np.ma.masked_invalid(days)
            table[name] = Time(*days.T, format="jd", scale=column.coord_type.lower())
            continue
        null = header.get(f"TNULL{number}") if _is_scaled(header, number) else None
        null = 0 if column.format.format == "L" else null
        if isinstance(null, int) and (nulls := _nulls(null, stored[name], values)).any():
            table[name] = MaskedColumn(values, mask=nulls, copy=False)
        if shape := _short_shape(header, number):
            table[name] = _shortened(table[name], stored[name], shape)
        elif values.dtype.kind == "S" and values.ndim == 1:
            # Astropy has stripped the ends of the values, as suits only a text.
            whole = binary_ids.cut_at_zero(stored[name])
            table[name] = whole if binary_ids.are_binary(whole) else binary_ids.cut_at_zero(values)


def _shortened(column: Any, stored: Array, shape: tuple[int, ...]) -> Any:
    size = math.prod(shape)
    if column.dtype.kind == "S":  # the last axis counts the characters
        return stored.astype(f"S{size}").view(f"S{shape[-1]}").reshape(-1, *shape[:-1])
    return column[:, :size].reshape(-1, *shape)


def _holds_julian_dates(column: Any, header: Any) -> bool:
    """Astropy writes times as Julian dates in two parts."""
    is_time = str(column.coord_type).lower() in Time.SCALES and column.coord_unit == "d"
    return is_time and header.get("JDREF") == 0


def _nulls(null: int, stored: Array, values: Any) -> Bools:
    """Find the nulls. TNULL is a stored value, but astropy writes an unsigned one as it reads."""
    nulls: Bools = (stored == null).reshape(values.shape)
    if values.dtype.kind != "u" or null == np.iinfo(stored.dtype).max:
        return nulls
    if null in _ASTROPY_NULLS or not nulls.any():
        nulls |= np.asarray(values) == null
    return nulls
