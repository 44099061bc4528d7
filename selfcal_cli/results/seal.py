"""The checksum of a whole result file, which is tested before HDF5 reads any of it.

HDF5 keeps text attributes in a heap that has no checksum: a changed digit there is read in silence,
and zeroed bytes make the library loop for ever. Programs that read those attributes rely on their
type, so they stay. Instead the file begins with a user block, which HDF5 skips. It holds one line
of text, with the size and the CRC-32 of all that follows.
"""

import mmap
import re
import struct
import zlib
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO

BLOCK = 512  # bytes
_START, _HDF5 = b"selfcal result,", b"\x89HDF\r\n\x1a\n"
_AT_ONCE = 2**22  # bytes


def seal(path: Path) -> None:
    """Write the user block of a finished file."""
    with path.open("r+b") as stream:
        line = _line(stream)
        stream.seek(0)
        stream.write(line)


def is_sealed(path: Path) -> bool:
    """Return whether a file begins as a sealed result does, whole or not."""
    with path.open("rb") as stream:
        return stream.read(len(_START)) == _START


def is_intact(path: Path) -> bool:
    """Return whether a result may be given to HDF5.

    A file without a user block is of an earlier format. Its values cannot be vouched for, but a
    heap that would hang the library can be found.
    """
    status = path.stat()
    return _is_intact(path.absolute(), status.st_ino, status.st_size, status.st_ctime_ns)


@lru_cache(maxsize=64)  # a solution opens its file again for each of its large parts
def _is_intact(path: Path, *_: int) -> bool:
    with path.open("rb") as stream:
        block = stream.read(BLOCK)
        return _has_sound_heaps(stream) if block.startswith(_HDF5) else block == _line(stream)


def _line(stream: BinaryIO) -> bytes:
    """Return the user block that belongs to the rest of this file."""
    stream.seek(BLOCK)
    checksum = size = 0
    while data := stream.read(_AT_ONCE):
        checksum, size = zlib.crc32(data, checksum), size + len(data)
    return (_START + f" HDF5 follows: {size} bytes, CRC-32 {checksum:08x}\n".encode()).ljust(BLOCK)


def _has_sound_heaps(stream: BinaryIO) -> bool:
    """Return whether the objects in each of an HDF5 file's global heaps add up to its size."""
    with mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        for start in [found.start() for found in re.finditer(b"GCOL\x01\0\0\0", data)]:
            end = start + int.from_bytes(data[start + 8 : start + 16], "little")
            place = start + 16
            while place + 16 <= min(end, len(data)):
                number, size = struct.unpack_from("<H6xQ", data, place)
                step = 16 + -(-size // 8) * 8 if number else size  # object 0 is the free space
                if not 0 < step <= end - place:
                    return False
                place += step
    return True
