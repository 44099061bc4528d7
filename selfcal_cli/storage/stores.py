"""The stores whose values can reach another process: as files, or as bytes."""

import mmap
import uuid
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Generic, TypeVar

from selfcal_cli.storage.serialization import deserialize, serialize
from selfcal_cli.workers.scratch_errors import explain_scratch_errors

T = TypeVar("T")


class StoredBytes(Generic[T]):
    """A stored value that travels with its handle."""

    def __init__(self, data: bytes) -> None:
        self._data = data

    def get(self) -> T:
        value: T = deserialize(memoryview(self._data))
        return value

    def discard(self) -> None:
        """It goes when its handle does."""

    def __sizeof__(self) -> int:
        return len(self._data)  # by which Dask decides what to move, and what to spill


class BytesStore:
    """The store that needs no disk."""

    def put(self, value: T) -> StoredBytes[T]:
        return StoredBytes(b"".join(serialize(value)))


@dataclass(frozen=True)
class StoredFile(Generic[T]):
    """A stored value in a file."""

    path: Path
    ignore_discard: bool = False

    def get(self) -> T:
        _allow_many_open_files()
        with explain_scratch_errors(self.path.parent.parent), self.path.open("rb") as stream:
            # The arrays refer to the mapping, which is closed when the last of them goes.
            mapping = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
        value: T = deserialize(memoryview(mapping))
        return value

    def discard(self) -> None:
        if not self.ignore_discard:
            with suppress(OSError):  # it goes with its folder at the latest
                self.path.unlink()


@dataclass(frozen=True)
class FileStore:
    """The store in a run's private scratch folder."""

    path: Path
    ignore_discard: bool = False

    def put(self, value: T) -> StoredFile[T]:
        buffers = serialize(value)
        file = self.path / uuid.uuid4().hex
        with explain_scratch_errors(self.path.parent), file.open("xb") as stream:
            stream.writelines(buffers)
        return StoredFile(file, self.ignore_discard)


@cache
def _allow_many_open_files() -> None:
    """Each mapping holds a descriptor, and one step may gather from thousands of files."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
