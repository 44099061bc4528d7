"""FITS tables, and LDAC catalogues. Astropy decodes each piece as if it were a whole table."""

import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain, groupby
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from astropy.time import Time

from selfcal_cli.errors import InputError
from selfcal_cli.files import open_bytes
from selfcal_cli.formats import PLACE, Request, described, hdus
from selfcal_cli.formats.hdus import BLOCK, CARD, Hdu, HduWriter
from selfcal_cli.formats.output import Added, Output, plain_columns
from selfcal_cli.formats.table import RawTable, piece_rows, unmasked

OBJECTS, IMAGE_HEADER = "LDAC_OBJECTS", "LDAC_IMHEAD"
YAML_BEGIN, YAML_END = "--BEGIN-ASTROPY-SERIALIZED-COLUMNS--", "--END-ASTROPY-SERIALIZED-COLUMNS--"
YAML_WIDTH = 70
_STRUCTURE = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|GROUPS|TFIELDS|THEAP|CHECKSUM|DATASUM|END"
    r"|COMMENT|HISTORY|CONTINUE|B(SCALE|ZERO)|T(TYPE|FORM|UNIT|NULL|SCAL|ZERO|DISP|DIM|BCOL)\d+|"
)
Rows = tuple[Any, bytes]  # a binary table's header, and some of its rows


def read(request: Request) -> Iterator[RawTable]:
    path = request.path
    with open_bytes(path) as stream:
        found = hdus.hdus_of(stream, path)
        chosen = _chosen(found, request)
        beside = sum(hdu.size > 0 for hdu in found) > len(chosen)
        for place, (number, label) in enumerate(chosen.items(), 1):
            hdu, header = found[number], _keywords(found[0].header) | {PLACE: place}
            if found[number - 1].name == IMAGE_HEADER:
                header |= _image_header(stream, found[number - 1], path)
            about: dict[str, Any] = {"part": label, "several": len(chosen) > 1, "beside": beside}
            for start, table, rows in _slabs(stream, hdu, path):
                for key in ("CHECKSUM", "DATASUM", *(["EXTNAME"] if hdu.name == OBJECTS else [])):
                    table.meta.pop(key, None)
                about["header"] = {k: v for k, v in header.items() if k not in table.meta}
                native = (number, rows)
                yield described.raw_table(table, str(path), start=start, native=native, **about)


def _chosen(found: list[Hdu], request: Request) -> dict[int, str]:
    """The numbers and names of the HDUs to read."""
    numbers = [
        n
        for n, hdu in enumerate(found)
        if hdu.header.get("XTENSION") in ("BINTABLE", "TABLE", "A3DTABLE")
        and not hdu.header.get("ZIMAGE")
        and hdu.name != IMAGE_HEADER
    ]
    names = [found[n].name.upper() for n in numbers]
    if OBJECTS in names and request.within is None:
        request = Request(request.path, request.kind, request.known, OBJECTS)
    chosen = {numbers[index]: label for index, label in request.choose(names, numbers).items()}
    if any(found[number].header.get("ZTABLE") for number in chosen):
        raise InputError(f"{request.path}: is a tile-compressed table; unpack it with funpack")
    return chosen


def _keywords(header: Any) -> dict[str, Any]:
    found = {}
    for card in header.cards:
        try:
            if not _STRUCTURE.fullmatch(card.keyword) and isinstance(card.value, str | int | float):
                found[card.keyword] = card.value
        except fits.VerifyError:  # a card that cannot be parsed is no reason to stop
            continue
    return found


def _image_header(stream: BinaryIO, hdu: Hdu, path: Path) -> dict[str, Any]:
    """The keywords of the image, which an LDAC file holds as a table before each chip's."""
    data = b"".join(hdus.chunks(stream, hdu.data, hdu.data + hdu.size, path))
    cards = [data[n : n + CARD].replace(b"\0", b" ") for n in range(0, len(data), CARD)]
    return _keywords(fits.Header.fromstring(b"".join(cards).decode("latin-1")))


def _slabs(stream: BinaryIO, hdu: Hdu, path: Path) -> Iterator[tuple[int, Any, bytes | None]]:
    """For each piece: its first row, its astropy table, and its bytes unless they are text."""
    header = hdu.header.copy()
    width, length = header["NAXIS1"], header["NAXIS2"]
    binary = header["XTENSION"] != "TABLE"
    # Arrays of varying length lie in a heap after the rows, which every piece needs.
    heap = b"".join(hdus.chunks(stream, hdu.data + width * length, hdu.data + hdu.size, path))
    step = max(length, 1) if heap else piece_rows(width)
    stream.seek(hdu.data)
    for start in range(0, length, step):
        header["NAXIS2"] = count = min(step, length - start)
        rows = hdus.read_exactly(stream, width * count, path)
        padding = bytes(-(len(rows) + len(heap)) % BLOCK)
        text = header.tostring().encode("ascii", "replace")
        kind = fits.BinTableHDU if binary else fits.TableHDU
        piece = kind.fromstring(
            b"".join([text, rows, heap, padding]), uint=True, character_as_bytes=True
        )
        yield start, _decoded(piece, rows if binary else None), rows if binary else None


def _decoded(hdu: Any, rows: bytes | None) -> Any:
    """The table, with what astropy leaves: times, and nulls in scaled integers and logicals."""
    table = Table.read(hdu, mask_invalid=False)
    stored = np.frombuffer(rows, hdu.columns.dtype.newbyteorder(">")) if rows else None
    for column in hdu.columns:
        if stored is None or not isinstance(table.columns.get(column.name), Table.Column):
            continue
        values, null = table[column.name], None
        if _is_julian(column, hdu.header) and values.shape[1:] == (2,):
            days = np.ma.masked_invalid(np.array(values, float))
            parts = (days.filled(0) if not days.mask.any() else days).T
            table[column.name] = Time(*parts, format="jd", scale=column.coord_type.lower())
            continue
        if column.format.format == "L":
            null = (stored[column.name] == 0).reshape(values.shape) | unmasked(values)[1]
        elif column.null is not None and (column.bzero or column.bscale):
            null = (stored[column.name] == column.null).reshape(values.shape)
            if values.dtype.kind != "f":  # astropy writes the null of unsigned integers as it reads
                null |= unmasked(values)[1]
        if null is not None and (null.any() or hasattr(values, "mask")):
            table[column.name] = MaskedColumn(values, mask=False, copy=False)
            table[column.name].mask = null
    return table


def _is_julian(column: Any, header: Any) -> bool:
    """Whether it has Julian dates in two parts, which is how astropy writes times."""
    is_time = str(column.coord_type).lower() in Time.SCALES and column.coord_unit == "d"
    return is_time and header.get("JDREF") == 0


def write(output: Output) -> None:
    with output.path.open("wb") as stream:
        if output.same_format:
            _rewrite(output, stream)
            return
        primary = HduWriter(stream, fits.PrimaryHDU().header)
        primary.close()
        _write_table(stream, (_converted(*piece, output) for piece in output.stacked()))


def _rewrite(output: Output, stream: BinaryIO) -> None:
    """The input byte for byte, but for new columns in the tables that were read."""
    path, copied = output.source, 0
    with open_bytes(path) as source:
        found = hdus.hdus_of(source, path)
        for number, pieces in groupby(output.pieces, lambda piece: piece[0].native[0]):
            hdu = found[number]
            stream.writelines(hdus.chunks(source, copied, hdu.start, path))
            if hdu.header["XTENSION"] == "TABLE":
                output.lose("an ASCII table with NaN (it becomes a binary one)")
                _write_table(stream, (_converted(*piece, output) for piece in pieces))
            else:
                end = hdu.data + hdu.header["NAXIS1"] * hdu.header["NAXIS2"]
                heap = hdus.chunks(source, end, hdu.data + hdu.size, path)
                _write_table(stream, (_extended(hdu, *piece) for piece in pieces), heap)
            copied = hdu.end
        source.seek(copied)
        while rest := source.read(hdus.CHUNK):
            stream.write(rest)


def _write_table(stream: BinaryIO, pieces: Iterator[Rows], heap: Iterable[bytes] = ()) -> None:
    first = next(pieces)
    writer, size = HduWriter(stream, first[0]), 0
    for header, rows in chain([first], pieces):
        if header["NAXIS1"] != writer.header["NAXIS1"]:
            raise ValueError("its rows differ in size")
        writer.write(rows)
        size += len(rows)
    for chunk in heap:
        writer.write(chunk)
    writer.header["NAXIS2"] = size // writer.header["NAXIS1"]
    writer.close()


def _extended(hdu: Hdu, table: RawTable, added: Added) -> Rows:
    """A piece's own bytes, and those of the new columns after each row."""
    header, (extra, new) = hdu.header.copy(), _encoded(Table(added, copy=False))
    cards = [card for card in extra.cards if re.fullmatch(r"T[A-Z]+\d+", card.keyword)]
    for card in cards:
        stem = card.keyword.rstrip("0123456789")
        header[f"{stem}{header['TFIELDS'] + int(card.keyword[len(stem) :])}"] = card.value
    header["TFIELDS"] += extra["TFIELDS"]
    header["NAXIS1"] += extra["NAXIS1"]
    if "THEAP" in header:
        header["THEAP"] += extra["NAXIS1"] * header["NAXIS2"]
    comments = [n for n, card in enumerate(header.cards) if card.keyword == "COMMENT"]
    lines = [header[n] for n in comments]
    if YAML_BEGIN in lines:  # astropy expects every column there
        longer = described.extended(lines, {name: np.asarray(c) for name, c in added.items()})
        at = next((n for n, line in enumerate(lines) if line != longer[n]), 0)
        for line in reversed(longer[at : at + len(longer) - len(lines)]):
            header.insert(comments[at], ("COMMENT", line))
    halves = [
        np.frombuffer(rows, np.uint8).reshape(len(table), -1) for rows in (table.native[1], new)
    ]
    return header, np.hstack(halves).tobytes()


def _converted(piece: RawTable, added: Added, output: Output) -> Rows:
    """A piece from another format. What FITS cannot say is in astropy's YAML comments."""
    table = output.typed(piece, added)
    if output.same_format:  # each table has its own header
        table.meta = piece.meta
    output.dates_as_text(table)
    masks = []
    for name, column in list(table.columns.items()):
        kind = "" if hasattr(column, "jd1") else column.dtype.name
        if not kind and output.layouts[name].masked:
            masks.append(name)
        if kind in ("int8", "float16"):
            output.lose(f"the type of '{name}' ({kind})")
            table[name] = column = column.astype(np.int16 if kind == "int8" else np.float32)
        if isinstance(column, MaskedColumn) and column.dtype.kind in "biu":
            if column.dtype.kind == "i" and not output.layouts[name].has_lowest:
                column.fill_value = np.iinfo(column.dtype).min
            else:  # no value is free to stand for null
                masks.append(name)
    table = plain_columns(table, masks)
    header, rows = _encoded(table)
    if piece.start == 0:
        _add_metadata(header, table)
    return header, rows


def _encoded(table: Any) -> Rows:
    bare = Table(table, copy=False)
    bare.meta = {}
    for name, column in table.columns.items():
        if isinstance(column, MaskedColumn) and column.dtype.kind in "fS":
            bare[name] = column.filled(np.nan if column.dtype.kind == "f" else b"")
        bare[name].unit = bare[name].format = None
    hdu, buffer = fits.table_to_hdu(bare, character_as_bytes=True), io.BytesIO()
    hdu.writeto(buffer, output_verify="ignore")
    header = hdu.header.copy()
    for number, column in enumerate(table.columns.values(), 1):
        if column.unit:
            header[f"TUNIT{number}"] = _spelled(column.unit)
    size = header["NAXIS1"] * header["NAXIS2"]
    start = buffer.tell() - size - -size % BLOCK
    return header, bytes(buffer.getbuffer()[start : start + size])


def _spelled(unit: Any) -> str:
    try:
        return str(unit.to_string("fits"))
    except (ValueError, TypeError):  # such as electron/s, which pipelines write all the same
        return str(unit).encode("ascii", "replace").decode()


def _add_metadata(header: Any, table: Any) -> None:
    """As cards where a card can hold it."""
    rest = {}
    for key, value in table.meta.items():
        commentary = {"comments": "COMMENT", "HISTORY": "HISTORY"}.get(key)
        values = value if commentary and isinstance(value, list) else [value]
        fits_in = commentary or not _STRUCTURE.fullmatch(str(key).upper())
        if (
            fits_in
            and re.fullmatch(r"[\w.-]{1,40}", str(key), re.ASCII)
            and all(map(_is_plain, values))
        ):
            for item in values:
                header[commentary or key] = item
        else:
            rest[key] = value
    if rest or any(column.description or column.meta for column in table.columns.values()):
        table = table[:0]
        table.meta = rest or {described.SERIALIZED: {}}
        for line in [YAML_BEGIN, *described.description_of(table), YAML_END]:
            parts = [line[n : n + YAML_WIDTH] for n in range(0, len(line), YAML_WIDTH)] or [""]
            for part in [*(f"{part}\\" for part in parts[:-1]), parts[-1]]:
                header.append(("COMMENT", part), end=True)


def _is_plain(value: Any) -> bool:
    if isinstance(value, str):
        return value.isascii() and value.isprintable()
    return isinstance(value, int | float | np.number) and abs(float(value)) < 2**63
