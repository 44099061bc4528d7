"""Result files. Everything that touches their HDF5 is here; docs/results.md has the format."""

import json
import os
import re
import zlib
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from selfcal_cli.errors import InputError
from selfcal_cli.files import atomic, require_file
from selfcal_cli.model.arrays import Array, Row, from_rows, to_rows
from selfcal_cli.results import seal
from selfcal_cli.results.findings import (
    FORMAT_VERSION,
    KINDS_OF_MESSAGE,
    Findings,
    Header,
    messages,
)
from selfcal_cli.version import __version__

KINDS = ("simulate", "fit", "validate", "scan", "plan")
SLAB_BYTES = 2**22
_CHUNK_BYTES = 2**16
_SCENARIOS = ("scenario", "scenario_as_written", "identity")


def cell_prefix(index: int) -> str:
    return f"cells/{index}/"


def is_hdf5(path: Path) -> bool:
    require_file(path)
    return bool(h5py.is_hdf5(path))


def open_hdf5(path: Path) -> h5py.File:
    if seal.is_sealed(path):
        _require_intact(path)
    # Results are renamed into place when complete, so they need no lock, which many cluster
    # file systems refuse anyway.
    try:
        return h5py.File(path, "r", locking=False)
    except OSError:
        pass
    try:
        # HDF5 refuses a file that this process, a notebook say, holds open in another way. It
        # cannot tell through a stream, which is closed when the file lets go of it.
        return h5py.File(path.open("rb"), "r")
    except OSError:
        raise _damaged(path) from None


def _require_intact(path: Path) -> None:
    if not seal.is_intact(path):
        raise _changed(path)


def _changed(path: Path) -> InputError:
    return InputError(
        f"{path}: is truncated or damaged, or has been changed since selfcal wrote it; "
        "copy it again, or make it anew"
    )


def _checksums(file: h5py.File, names: Iterable[str]) -> dict[str, int]:
    """Return the CRC-32 of the text of each of these attributes of the root."""
    return {name: zlib.crc32(str(file.attrs.get(name)).encode()) for name in sorted(names)}


def _damaged(path: Path) -> InputError:
    return InputError(
        f"{path}: is a truncated or damaged HDF5 file; copy it again, or make it anew"
    )


def is_result(path: Path) -> bool:
    """Whether a file claims to be one of ours."""
    require_file(path)
    if seal.is_sealed(path):
        return True
    if not is_hdf5(path):
        return False
    with open_hdf5(path) as file:
        try:
            return "selfcal_version" in file.attrs
        except (KeyError, RuntimeError):
            raise _damaged(path) from None


def _from_format_1(scenario: dict[str, Any]) -> dict[str, Any]:
    """Such a file was made with the first revision of any preset's geometry."""
    if "preset" not in json.dumps(scenario).replace('"preset": null', ""):
        return scenario
    return scenario | {"focal_plane": (scenario.get("focal_plane") or {}) | {"revision": 1}}


class _Store:
    """Reading, for finished files and for the one being written."""

    path: Path
    _file: h5py.File

    def __contains__(self, name: str) -> bool:
        return name in self._file

    def length(self, name: str) -> int:
        return len(self._dataset(name))

    def read(
        self, name: str, rows: int | slice = slice(None), missing: Array | None = None
    ) -> Array:
        """A dataset, or some of its rows. `missing` stands in for one that is absent."""
        if missing is not None and name not in self:
            return missing
        try:
            return np.asarray(self._dataset(name)[rows])
        except OSError:
            raise InputError(f"{self.path}: /{name} is damaged; make the file anew") from None

    def slabs(self, name: str, start: int = 0, stop: int | None = None) -> Iterator[Array]:
        """A dataset, or a range of its rows, in pieces of bounded size. There is at least one."""
        dataset = self._dataset(name)
        step = max(SLAB_BYTES * len(dataset) // max(dataset.nbytes, 1), 1)
        stop = len(dataset) if stop is None else stop
        for first in range(start, max(stop, start + 1), step):
            yield self.read(name, slice(first, min(first + step, stop)))

    def slabs_of_realization(self, name: str, index: int) -> Iterator[Array]:
        """One realization's rows of a table that is sorted by realization."""
        rows = range(self.length(name))
        start, stop = (
            bisect_left(rows, number, key=lambda row: int(self.read(name, row)["realization"]))
            for number in (index, index + 1)
        )
        return self.slabs(name, start, stop)

    def _dataset(self, name: str) -> h5py.Dataset:
        try:
            found = self._file.get(name)
        except (OSError, RuntimeError):
            found = None
        if not isinstance(found, h5py.Dataset):
            raise InputError(
                f"{self.path}: has no dataset /{name}; was it stored, or is the file damaged?"
            )
        return found


class Result(_Store):
    """A result file, open for reading."""

    def __init__(self, path: Path) -> None:
        self.path = path
        if not is_result(path):
            raise InputError(f"{path}: is not a selfcal result file; name one that selfcal wrote")
        _require_intact(path)
        self._file = open_hdf5(path)
        try:
            self._check()
        except InputError:
            self._file.close()
            raise

    def _check(self) -> None:
        version = self._file.attrs.get("format_version")
        if isinstance(version, np.integer) and version > FORMAT_VERSION:
            raise InputError(
                f"{self.path}: has format version {version}, newer than the {FORMAT_VERSION} "
                f"that selfcal {__version__} reads; upgrade selfcal"
            )
        if str(version) not in map(str, range(1, FORMAT_VERSION + 1)) or self.kind not in KINDS:
            raise InputError(f"{self.path}: has no valid format version or kind; make it anew")
        self.length("summary")
        stored = self.value("checksums", missing={})  # these outlast the seal
        if _checksums(self._file, stored) != stored:
            raise _changed(self.path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    @property
    def kind(self) -> str:
        return self.text("kind")

    @property
    def summary(self) -> list[Row]:
        return to_rows(self.read("summary"))

    @cached_property
    def header(self) -> Header:
        texts = ("kind", "command", "selfcal_version", "numpy_version")
        fields = {name: self.value(name) for name in _SCENARIOS}
        fields.update({name: self.text(name) for name in texts})
        return Header(format_version=int(self.text("format_version")), **fields)

    @cached_property
    def findings(self) -> Findings:
        said = [
            each for kind in KINDS_OF_MESSAGE for each in messages(kind, self.value(f"{kind}s"))
        ]
        return Findings(self.summary, self.text("verdict"), self.text("passed") == "True", said)

    @property
    def name(self) -> str:
        return str(self.path)

    def text(self, name: str) -> str:
        """An attribute of the root."""
        try:
            return str(self._file.attrs[name])
        except (KeyError, OSError):
            raise InputError(f"{self.path}: lacks the attribute {name}; make it anew") from None

    def value(self, name: str, missing: Any = None) -> Any:
        """An attribute of the root that holds JSON. `missing` stands in for one that is absent."""
        if missing is not None and not self.has(name):
            return missing
        try:
            found = json.loads(self.text(name))
        except json.JSONDecodeError:
            raise InputError(
                f"{self.path}: its attribute {name} is damaged; make it anew"
            ) from None
        if name in _SCENARIOS and self.text("format_version") == "1":
            return _from_format_1(found)
        return found

    def has(self, name: str) -> bool:
        """Whether the root has this attribute."""
        return name in self._file.attrs

    def cell(self, index: int) -> str:
        """The prefix of a cell's paths."""
        return cell_prefix(index) if "cells" in self else ""


class Writer(_Store):
    """A result file in the making."""

    def __init__(self, path: Path, file: h5py.File, disk: "_Disk") -> None:
        self.path, self._file, self._disk = path, file, disk

    def put(self, name: str, values: Array) -> None:
        self._file.create_dataset(name, data=values, fletcher32=bool(values.ndim and values.size))
        self._disk.check()

    def append(self, name: str, values: Array) -> None:
        """Add rows to a dataset, which the first call creates."""
        if name in self._file:
            dataset = self._file[name]
            dataset.resize(len(dataset) + len(values), axis=0)
            dataset[len(dataset) - len(values) :] = values
        else:
            row = tuple(max(size, 1) for size in values.shape[1:])
            most = max(
                _CHUNK_BYTES
                * (16 if values.nbytes > SLAB_BYTES else 1)
                // (values.itemsize * int(np.prod(row))),
                1,
            )
            chunks = (min(most, max(len(values), 64)), *row)
            self._file.create_dataset(
                name, data=values, chunks=chunks, maxshape=(None,) * values.ndim, fletcher32=True
            )
        self._disk.check()

    def describe(self, group: str = "", /, **attributes: Any) -> None:
        """Attributes of the root or a group: text and booleans as they are, the rest as JSON."""
        for name, value in attributes.items():
            text = value if isinstance(value, str) else json.dumps(value, indent=1)
            text = re.sub("[\0\ud800-\udfff]", "?", text)
            self._file[group or "/"].attrs[name] = value if isinstance(value, bool) else text

    def conclude(self, findings: Findings) -> None:
        """Write the summary, the verdict and the messages."""
        self.put("summary", from_rows(findings.summary))
        texts = {f"{kind}s": findings.texts(kind) for kind in KINDS_OF_MESSAGE}
        self.describe(verdict=findings.verdict, passed=findings.passed, **texts)


class _Disk:
    """The file under h5py, which holds back write errors.

    HDF5 cannot close a file whose writes fail, and may crash the process in trying. It is told
    that they succeeded, and `check` raises the error where Python can handle it.
    """

    def __init__(self, path: Path) -> None:
        self._stream = path.open("w+b", buffering=0)
        self._error: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, data: Any) -> None:
        left = memoryview(data)
        with self._holding_back():
            while left and not self._error:
                left = left[os.write(self._stream.fileno(), left) :]

    def truncate(self, size: int) -> None:
        with self._holding_back():
            self._stream.truncate(size)

    def check(self) -> None:
        if self._error:
            raise self._error

    @contextmanager
    def _holding_back(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._error = self._error or error


@contextmanager
def creating_hdf5(path: Path) -> Iterator[tuple[h5py.File, _Disk]]:
    """Make a new file, with the disk whose `check` raises the error of a write that has failed."""
    disk = _Disk(path)
    file = h5py.File(disk, "w")
    try:
        yield file, disk
        file.close()
    finally:
        with suppress(Exception):  # only after another error, which says more
            file.close()
        disk.close()
        disk.check()


@contextmanager
def writing(path: Path, header: Header, scratch: Path | None = None) -> Iterator[Writer]:
    """Write a result file, which appears at `path` only once it is whole."""
    with atomic(path, scratch) as temporary:
        with creating_hdf5(temporary) as (file, disk):
            writer = Writer(path, file, disk)
            file.attrs["format_version"] = FORMAT_VERSION
            writer.describe(**{k: v for k, v in asdict(header).items() if k != "format_version"})
            yield writer
            writer.describe(checksums=_checksums(file, set(file.attrs) - {"format_version"}))
        seal.seal(temporary)
