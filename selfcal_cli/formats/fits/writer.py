"""Writing FITS: the input with columns added, or a new file for a table of another format."""

import io
import re
import shutil
from collections.abc import Iterable, Iterator
from itertools import chain, groupby
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from astropy.time import Time

from selfcal_cli.files import open_bytes
from selfcal_cli.formats import astropy_yaml, conversion
from selfcal_cli.formats.fits import hdus
from selfcal_cli.formats.fits.hdus import STRUCTURAL_KEYWORD, Hdu, HduWriter
from selfcal_cli.formats.output import Added, Output
from selfcal_cli.formats.table import RawTable

YAML_BEGIN = "--BEGIN-ASTROPY-SERIALIZED-COLUMNS--"
YAML_END = "--END-ASTROPY-SERIALIZED-COLUMNS--"
YAML_WIDTH = 70
_WIDER_TYPES = {"int8": np.int16, "float16": np.float32}  # for those that FITS lacks

# A binary table's header, the bytes of some of its rows, and what those add to its heap.
Encoded = tuple[Any, bytes, bytes]


def write(output: Output) -> None:
    with output.path.open("wb") as stream:
        if output.same_format:
            _copy_with_columns(output, stream)
        else:
            HduWriter(stream, fits.PrimaryHDU().header, {}).close()
            _write_table(stream, (_converted(*piece, output) for piece in output.as_one_table()))


def _copy_with_columns(output: Output, stream: BinaryIO) -> None:
    """Copy the input byte for byte, except for the new columns in the tables that were read."""
    path, copied = output.source, 0
    with open_bytes(path) as source:
        found = hdus.find_hdus(source, path)
        for number, pieces in groupby(output.pieces, lambda pair: pair[0].original.hdu_number):
            hdu = found[number]
            stream.writelines(hdus.read_range(source, copied, hdu.start, path))
            if hdu.is_ascii_table:
                output.note_loss("an ASCII table with NaN (it becomes a binary one)")
                _write_table(stream, (_converted(*piece, output) for piece in pieces))
            else:
                heap = hdus.read_heap(source, hdu, path)
                extended = (_extended(hdu, *piece) for piece in pieces)
                _write_table(stream, extended, heap, hdu.spellings)
            copied = hdu.end
        source.seek(copied)
        shutil.copyfileobj(source, stream, hdus.COPY_BYTES)


def _write_table(
    stream: BinaryIO,
    pieces: Iterator[Encoded],
    heap: Iterable[bytes] = (),
    spellings: dict[bytes, bytes] | None = None,
) -> None:
    first = next(pieces)
    writer = HduWriter(stream, first[0], spellings or {})
    size = 0
    for header, rows, _ in chain([first], pieces):
        if header["NAXIS1"] != writer.header["NAXIS1"]:
            raise ValueError("its rows differ in size")
        writer.write(rows)
        size += len(rows)
    for block in chain(heap, [first[2]]):  # a table with a heap is one piece
        writer.write(block)
    writer.header["NAXIS2"] = size // writer.header["NAXIS1"]
    writer.close()


def _extended(hdu: Hdu, piece: RawTable, added: Added) -> Encoded:
    """Put the bytes of the new columns after each of the piece's own rows."""
    header = hdu.header.copy()
    gap = header.get("THEAP", 0) and header["THEAP"] - header["NAXIS1"] * header["NAXIS2"]
    added_header, added_rows, heap = _encoded_with_lists(added, header["PCOUNT"] - gap)
    header["PCOUNT"] += len(heap)
    for card in added_header.cards:
        if numbered := re.fullmatch(r"(T[A-Z]+)(\d+)", card.keyword):
            header[f"{numbered[1]}{header['TFIELDS'] + int(numbered[2])}"] = card.value
    header["TFIELDS"] += added_header["TFIELDS"]
    header["NAXIS1"] += added_header["NAXIS1"]
    if "THEAP" in header:
        header["THEAP"] += added_header["NAXIS1"] * header["NAXIS2"]
    _extend_description(header, added)
    old = np.frombuffer(piece.original.rows, np.uint8).reshape(len(piece), -1)
    new = np.frombuffer(added_rows, np.uint8).reshape(len(piece), -1)
    return header, np.hstack([old, new]).tobytes(), heap


def _encoded_with_lists(added: Added, heap_size: int) -> Encoded:
    """Encode new columns. Lists go to the end of the heap, and each row says where its own are."""
    table, heap, forms = Table(added, copy=False), b"", {}
    for number, (name, column) in enumerate(added.items(), 1):
        if column.dtype.kind == "O":
            lengths = np.array([len(row) for row in column])
            offsets = heap_size + len(heap) + 8 * (lengths.cumsum() - lengths)
            table[name] = Table.Column(np.c_[lengths, offsets], unit=table[name].unit)
            heap += np.concatenate(list(column)).astype(">f8").tobytes()
            forms[number] = f"QD({lengths.max()})"
    header, rows = _encoded(table)
    for number, form in forms.items():
        header[f"TFORM{number}"] = form
        header.remove(f"TDIM{number}", ignore_missing=True)
    return header, rows, heap


def _extend_description(header: Any, added: Added) -> None:
    """Where the comments hold astropy's YAML, astropy expects to find every column in it."""
    positions = [n for n, card in enumerate(header.cards) if card.keyword == "COMMENT"]
    lines = [header[n] for n in positions]
    if YAML_BEGIN not in lines or YAML_END not in lines:
        return
    first, last = lines.index(YAML_BEGIN) + 1, lines.index(YAML_END)
    described = "\n".join(lines[first:last]).replace("\\\n", "").split("\n")
    longer = astropy_yaml.with_columns(described, {k: np.asarray(v) for k, v in added.items()})
    for position in reversed(positions[first:last]):
        del header[position]
    for part in reversed([part for line in longer for part in _broken(line)]):
        header.insert(positions[first - 1] + 1, ("COMMENT", part))


def _converted(piece: RawTable, added: Added, output: Output) -> Encoded:
    """Encode a piece of another format. What FITS cannot say goes into astropy's YAML comments."""
    table = conversion.to_astropy(piece, added, output)
    if output.same_format:  # it was an ASCII table, and keeps its own header
        table.meta = piece.meta
    conversion.replace_dates(table, output)
    separate_masks = []
    for name, column in list(table.columns.items()):
        if isinstance(column, Time):
            if output.storage_needs[name].masked:
                separate_masks.append(name)
            continue
        if column.dtype.name in _WIDER_TYPES:
            output.note_loss(f"the type of '{name}' ({column.dtype.name})")
            table[name] = column = column.astype(_WIDER_TYPES[column.dtype.name])
        if isinstance(column, MaskedColumn) and column.dtype.kind in "biu":
            if column.dtype.kind == "i" and not output.storage_needs[name].uses_lowest:
                column.fill_value = np.iinfo(column.dtype).min
            else:  # no value is free to stand for null
                separate_masks.append(name)
    table = conversion.with_plain_columns(table, separate_masks)
    header, rows = _encoded(table)
    if piece.is_first_piece:
        _add_metadata(header, table)
    return header, rows, b""


def _encoded(table: Any) -> tuple[Any, bytes]:
    """Let astropy encode the values alone, and add the units to its header afterwards."""
    bare = Table(table, copy=False)
    bare.meta = {}
    for name, column in table.columns.items():
        if isinstance(column, MaskedColumn) and column.dtype.kind in "fS":
            bare[name] = column.filled(np.nan if column.dtype.kind == "f" else b"")
        bare[name].unit = bare[name].format = None
    hdu = fits.table_to_hdu(bare, character_as_bytes=True)
    buffer = io.BytesIO()
    hdu.writeto(buffer, output_verify="ignore")
    header = hdu.header.copy()
    for number, column in enumerate(table.columns.values(), 1):
        if column.unit:
            header[f"TUNIT{number}"] = _spelled_unit(column.unit)
    size = header["NAXIS1"] * header["NAXIS2"]
    start = buffer.tell() - hdus.padding(size) - size
    return header, bytes(buffer.getbuffer()[start : start + size])


def _spelled_unit(unit: Any) -> str:
    try:
        return str(unit.to_string("fits"))
    except (ValueError, TypeError):  # such as electron/s, which pipelines write all the same
        return str(unit).encode("ascii", "replace").decode()


def _add_metadata(header: Any, table: Any) -> None:
    """Write the metadata as cards where a card can hold it, and the rest as astropy's YAML."""
    rest = {}
    for key, value in table.meta.items():
        commentary = {"comments": "COMMENT", "HISTORY": "HISTORY"}.get(key)
        values = value if commentary and isinstance(value, list) else [value]
        if (commentary or _is_free_keyword(str(key))) and all(map(_fits_in_a_card, values)):
            for item in values:
                header[commentary or key] = item
        else:
            rest[key] = value
    if rest or any(column.description or column.meta for column in table.columns.values()):
        table = table[:0]
        table.meta = {astropy_yaml.SERIALIZED: {}} | rest  # astropy 6 needs this key
        for line in [YAML_BEGIN, *astropy_yaml.describe(table), YAML_END]:
            for part in _broken(line):
                header.append(("COMMENT", part), end=True)


def _broken(line: str) -> list[str]:
    """Break the line as astropy does: a backslash says that the next card continues it."""
    parts = [line[start : start + YAML_WIDTH] for start in range(0, len(line), YAML_WIDTH)] or [""]
    return [part + "\\" for part in parts[:-1]] + parts[-1:]


def _is_free_keyword(key: str) -> bool:
    if STRUCTURAL_KEYWORD.fullmatch(key.upper()):
        return False
    return bool(re.fullmatch(r"[\w.-]{1,40}", key, re.ASCII))


def _fits_in_a_card(value: Any) -> bool:
    if isinstance(value, str):
        return value.isascii() and value.isprintable()
    return isinstance(value, int | float | np.number) and abs(float(value)) < 2**63
