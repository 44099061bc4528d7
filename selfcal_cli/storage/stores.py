"""Values laid out so that their arrays can be used where they lie, in a file or in bytes.

The layout is a count, that many sizes, and then that many blocks, each starting on a multiple of
ALIGNMENT. The first block is a pickle, and the others are the arrays that it refers to.
"""

import errno
import io
import mmap
import pickle
import struct
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from selfcal_cli.errors import InputError
from selfcal_cli.workers.environment import DISK_FULL

T = TypeVar("T")
Block = bytes | memoryview
ALIGNMENT = 64  # bytes
SMALL = 1 << 18  # bytes: less than this is cheaper to send than to store


class Packed(Generic[T]):
    """A stored value that travels with its handle."""

    def __init__(self, blocks: list[Block]) -> None:
        self._data = b"".join(blocks)

    def get(self) -> T:
        value: T = _unpacked(memoryview(self._data))
        return value

    def take(self) -> T:
        """The value with arrays of its own, which may be changed."""
        value: T = _unpacked(memoryview(bytearray(self._data)))
        return value

    def discard(self) -> None:
        """It goes when its handle does."""

    def __sizeof__(self) -> int:
        return len(self._data)  # by which Dask decides what to move, and what to spill


class Packing:
    """The store that needs no disk."""

    def put(self, value: T) -> Packed[T]:
        return Packed(_laid_out(value))


@dataclass(frozen=True)
class Filed(Generic[T]):
    """A stored value in a file. A `lasting` one outlives `discard`."""

    path: Path
    lasting: bool = False

    def get(self) -> T:
        _allow_many_open_files()
        with _explained(self.path), self.path.open("rb") as stream:
            # The arrays refer to the mapping, which is closed when the last of them goes.
            mapping = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
        value: T = _unpacked(memoryview(mapping))
        return value

    def take(self) -> T:
        """The value with arrays of its own, which may be changed. The file is deleted."""
        with _explained(self.path):
            data = np.fromfile(self.path, np.uint8)
        self.discard()
        value: T = _unpacked(data.data)
        return value

    def discard(self) -> None:
        if not self.lasting:
            with suppress(OSError):  # it goes with its folder at the latest
                self.path.unlink()


@dataclass(frozen=True)
class Folder:
    """The store in a scratch folder."""

    path: Path
    lasting: bool = False

    def put(self, value: T) -> Filed[T]:
        return self._write(_laid_out(value))

    def hand_over(self, value: T) -> Packed[T] | Filed[T]:
        """For a value on its way to another process: only a large one is worth a file."""
        blocks = _laid_out(value)
        return Packed(blocks) if sum(map(len, blocks)) < SMALL else self._write(blocks)

    def _write(self, blocks: list[Block]) -> Filed[Any]:
        path = self.path / uuid.uuid4().hex
        with _explained(path), path.open("xb") as stream:
            stream.writelines(blocks)
        return Filed(path, self.lasting)


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """NumPy would put a strided array inside the pickle, whence every load would copy it."""
        if type(value) is np.ndarray and not value.flags.forc:
            return value.copy().__reduce_ex__(5)
        return NotImplemented


def _laid_out(value: Any) -> list[Block]:
    """The value as consecutive blocks. Its arrays are not copied."""
    stream = io.BytesIO()
    buffers: list[pickle.PickleBuffer] = []
    _Pickler(stream, protocol=5, buffer_callback=buffers.append).dump(value)
    contents: list[Block] = [stream.getvalue(), *(buffer.raw() for buffer in buffers)]
    sizes = [len(content) for content in contents]
    header = struct.pack(f"<{1 + len(sizes)}Q", len(sizes), *sizes)
    blocks: list[Block] = []
    for block in (header, *contents):
        blocks += [block, bytes(_padding(len(block)))]
    return blocks


def _unpacked(data: memoryview) -> Any:
    (count,) = struct.unpack_from("<Q", data)
    sizes = struct.unpack_from(f"<{count}Q", data, 8)
    blocks, end = [], 8 * (1 + count)
    for size in sizes:
        start = end + _padding(end)
        end = start + size
        blocks.append(data[start:end])
    return pickle.loads(blocks[0], buffers=blocks[1:])


def _padding(size: int) -> int:
    return -size % ALIGNMENT


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    scratch = path.parent.parent
    try:
        yield
    except FileNotFoundError:
        raise InputError(
            f"{scratch}: the run's scratch files were removed, or a worker cannot see them; "
            "run the command again, with --scratch on a disk that keeps them"
        ) from None
    except OSError as error:
        if error.errno in DISK_FULL:
            raise InputError(
                f"{scratch}: ran out of room for scratch files ({error.strerror}); "
                "free some space, or name another disk with --scratch"
            ) from None
        if error.errno == errno.ENOMEM:
            raise MemoryError from None
        raise


@cache
def _allow_many_open_files() -> None:
    """Each mapping holds a descriptor, and one step may gather from thousands of files."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
