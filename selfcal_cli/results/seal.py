"""The checksum of a whole result file, which is tested before HDF5 reads any of it.

HDF5 keeps text attributes in a heap that has no checksum: a changed digit there is read in silence,
and zeroed bytes make the library loop for ever. Programs that read those attributes rely on their
type, so they stay. Instead, a line of text with the CRC-32 of the whole file follows its end. HDF5
ignores that seal, and removes it if the file is opened for writing. It cannot go first, in a user
block, since astropy would then not know the file.
"""

import mmap
import re
import struct
import zlib
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO

_MARK, _LENGTH = b"\nselfcal result, CRC-32 of all before this line: ", 64  # bytes
_AT_ONCE = 2**22


def seal(path: Path) -> None:
    """Add the seal to a finished file."""
    with path.open("r+b") as stream:
        stream.write(_seal_of(stream, path.stat().st_size))


def is_sealed(path: Path) -> bool:
    """Return whether a file ends as a sealed result does, whole or not."""
    with path.open("rb") as stream:
        stream.seek(max(path.stat().st_size - _LENGTH, 0))
        return stream.read().startswith(_MARK)


def is_intact(path: Path) -> bool:
    """Return whether a result may be given to HDF5.

    One without a seal is of an earlier format, or another program has added to it. Its bytes cannot
    be vouched for, but a heap that would hang the library can be found.
    """
    status = path.stat()
    return _is_intact(path.absolute(), status.st_size, status.st_ino, status.st_ctime_ns)


@lru_cache(maxsize=64)  # a solution opens its file again for each of its large parts
def _is_intact(path: Path, size: int, *_: int) -> bool:
    with path.open("rb") as stream:
        if is_sealed(path):
            return _seal_of(stream, size - _LENGTH) == stream.read()
        superblock = stream.read(48)
        end = superblock[40:48] if superblock[8:9] == b"\0" else superblock[28:36]  # by its version
        has_broken_seal = 0 < size - int.from_bytes(end, "little") <= _LENGTH
        return not has_broken_seal and _has_sound_heaps(stream)


def _seal_of(stream: BinaryIO, size: int) -> bytes:
    """Read so many bytes, and return the seal that belongs after them."""
    checksum = 0
    for start in range(0, size, _AT_ONCE):
        checksum = zlib.crc32(stream.read(min(_AT_ONCE, size - start)), checksum)
    return (_MARK + f"{checksum:08x}".encode()).ljust(_LENGTH - 1) + b"\n"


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
