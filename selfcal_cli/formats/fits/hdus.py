"""The layout of a FITS file: finding its HDUs, and writing one in pieces, with its checksums."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits

from selfcal_cli.errors import InputError

BLOCK = 2880  # bytes
CARD = 80  # bytes
COPY_BYTES = 2**24  # so many are copied at once
# The keywords that lay an HDU out, and say nothing about the observation.
STRUCTURAL_KEYWORD = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|GROUPS|TFIELDS|THEAP|CHECKSUM|DATASUM|END"
    r"|COMMENT|HISTORY|CONTINUE|B(SCALE|ZERO)|T(TYPE|FORM|UNIT|NULL|SCAL|ZERO|DISP|DIM|BCOL)\d+|"
)
_ALL_ONES = 0xFFFFFFFF
_PUNCTUATION = b":;<=>?@[\\]^_`"


@dataclass(frozen=True)
class Hdu:
    header: Any
    start: int  # the offset of the header in the file
    data_start: int
    size: int  # the bytes of data, without padding
    spellings: dict[bytes, bytes]  # the cards that are not ASCII, by how `header` has them

    @property
    def name(self) -> str:
        return str(self.header.get("EXTNAME", "")).strip()

    @property
    def end(self) -> int:
        return self.data_start + self.size + padding(self.size)

    @property
    def is_image(self) -> bool:
        return bool(self.header.get("XTENSION") == "IMAGE" or self.header.get("ZIMAGE"))

    @property
    def is_ascii_table(self) -> bool:
        return bool(self.header["XTENSION"] == "TABLE")


def padding(size: int) -> int:
    """Return how many bytes fill up the last block of data of this size."""
    return -size % BLOCK


def find_hdus(stream: BinaryIO, path: Path) -> list[Hdu]:
    found: list[Hdu] = []
    while True:
        start = stream.seek(found[-1].end if found else 0)
        blocks = [stream.read(BLOCK)]
        if found and not blocks[0].startswith(b"XTENSION"):  # the standard lets anything follow
            return found
        while not any(blocks[-1].startswith(b"END     ", n) for n in range(0, BLOCK, CARD)):
            blocks.append(read_exactly(stream, BLOCK, path))
        header, spellings = parse_header(b"".join(blocks))
        found.append(Hdu(header, start, start + BLOCK * len(blocks), _data_size(header), spellings))


def parse_header(data: bytes) -> tuple[Any, dict[bytes, bytes]]:
    """Parse cards with ? for each byte that FITS forbids. Also return those cards' own bytes."""
    plain = re.sub(rb"[^ -~]", b"?", re.sub(rb"[\0\t]", b" ", data))
    pairs = zip(_cards(plain), _cards(data), strict=True)
    return fits.Header.fromstring(plain.decode()), {new: old for new, old in pairs if new != old}


def _cards(data: bytes) -> list[bytes]:
    return [data[start : start + CARD] for start in range(0, len(data), CARD)]


def _data_size(header: Any) -> int:
    axes = [header[f"NAXIS{n + 1}"] for n in range(header.get("NAXIS", 0))]
    if not axes:
        return 0
    values = math.prod(axes[1:] if header.get("GROUPS") else axes) + header.get("PCOUNT", 0)
    size = abs(header["BITPIX"]) // 8 * header.get("GCOUNT", 1) * values
    if not isinstance(size, int) or min(size, *axes) < 0:
        raise ValueError("a header gives an impossible size")
    return size


def read_exactly(stream: BinaryIO, size: int, path: Path) -> bytes:
    data = stream.read(size)
    if len(data) < size:
        raise InputError(f"{path}: is a truncated or damaged FITS file; copy it again")
    return data


def read_range(stream: BinaryIO, start: int, end: int, path: Path) -> Iterator[bytes]:
    stream.seek(start)
    for position in range(start, end, COPY_BYTES):
        yield read_exactly(stream, min(COPY_BYTES, end - position), path)


def read_heap(stream: BinaryIO, hdu: Hdu, path: Path) -> Iterator[bytes]:
    """Read what follows a table's rows: its arrays of varying length, if it has any."""
    end_of_rows = hdu.data_start + hdu.header["NAXIS1"] * hdu.header["NAXIS2"]
    return read_range(stream, end_of_rows, hdu.data_start + hdu.size, path)


class HduWriter:
    """Writes the data as they come, and the header again once their size and sum are known."""

    def __init__(self, stream: BinaryIO, header: Any, spellings: Mapping[bytes, bytes]) -> None:
        self.header, self._stream, self._start = header, stream, stream.tell()
        self._spellings = spellings
        self._size = self._sum = 0
        header["CHECKSUM"], header["DATASUM"] = "0" * 16, "0"
        stream.write(self._header_bytes())

    def write(self, data: bytes) -> None:
        self._sum += _sum_of_words(b"\0" * (self._size % 4) + data)
        self._size += self._stream.write(data)

    def close(self) -> None:
        """Finish the HDU. Its header may have new values by now, but no new cards."""
        self._stream.write(bytes(padding(self._size)))
        end = self._stream.tell()
        self.header["DATASUM"] = str(_folded(self._sum))
        total = _folded(self._sum + _sum_of_words(self._header_bytes()))
        self.header["CHECKSUM"] = _encoded_checksum(_ALL_ONES - total)
        self._stream.seek(self._start)
        self._stream.write(self._header_bytes())
        self._stream.seek(end)

    def _header_bytes(self) -> bytes:
        cards = _cards(self.header.tostring().encode("ascii", "replace"))
        return b"".join(self._spellings.get(card, card) for card in cards)


def _sum_of_words(data: bytes) -> int:
    return int(np.frombuffer(data + bytes(-len(data) % 4), ">u4").sum(dtype=np.uint64))


def _folded(total: int) -> int:
    """In ones' complement arithmetic, carries come round to the lowest bit."""
    while total > _ALL_ONES:
        total = (total & _ALL_ONES) + (total >> 32)
    return total


def _encoded_checksum(value: int) -> str:
    """Find sixteen letters and digits that add `value` to a header's sum, in place of zeros.

    Each byte is shared among four characters, one in each word (the FITS standard, appendix J).
    """
    text = [0] * 16
    for place, byte in enumerate(value.to_bytes(4, "big")):
        shares = [ord("0") + byte // 4] * 4
        shares[0] += byte % 4
        for first in (0, 2):
            while shares[first] in _PUNCTUATION or shares[first + 1] in _PUNCTUATION:
                shares[first] += 1
                shares[first + 1] -= 1
        text[place::4] = shares
    return bytes(text[-1:] + text[:-1]).decode()  # the value starts at a word's last byte
