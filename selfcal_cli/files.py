"""Reading text however it was saved, and writing files that are whole or absent."""

import bz2
import codecs
import glob
import gzip
import hashlib
import lzma
import os
import re
import uuid
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from selfcal_cli.errors import InputError

DETECTOR = "{detector}"  # in a path, it stands for each detector's name
GZIP = b"\x1f\x8b"
COMPRESSIONS: dict[str, Any] = {"gzip": gzip, "bzip2": bz2, "xz": lzma}
_PACKED = {"gzip": GZIP, "bzip2": rb"BZh\d(1AY&SY|\x17rE8P)", "xz": rb"\xfd7zXZ\0"}
_LINES_IN_QUOTES = 1000  # a quote that is open for longer is a stray one
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def require_file(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"{path}: is a directory; name the file, or the files in it")
    if not path.exists():
        raise InputError(f"{path}: no such file; check the path")
    if not path.is_file():
        raise InputError(f"{path}: is not a regular file; save it to one first")


@contextmanager
def open_bytes(path: Path) -> Iterator[BinaryIO]:
    """A stream of the file's bytes, unpacked if it is compressed."""
    kind = compression_of(path)
    with COMPRESSIONS[kind].open(path, "rb") if kind else path.open("rb") as stream:
        try:
            yield stream
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            if not kind or getattr(error, "errno", None):
                raise
            raise InputError(
                f"{path}: is a truncated or damaged {kind} file; copy it again"
            ) from None


def compression_of(path: Path) -> str | None:
    require_file(path)
    with path.open("rb") as stream:
        head = stream.read(10)
    return next((kind for kind, mark in _PACKED.items() if re.match(mark, head)), None)


def read_bytes(path: Path, most: int = -1) -> bytes:
    """The first `most` bytes, after unpacking if the file is compressed."""
    with open_bytes(path) as stream:
        return stream.read(most)


def read_text(path: Path, limit: int | None = None) -> str:
    """A file's text, with plain newlines."""
    data = read_bytes(path, -1 if limit is None else limit + 1)
    if limit is not None and len(data) > limit:
        raise InputError(
            f"{path}: is past the limit of {limit // 1024:,} KiB; is it the right file?"
        )
    return _plain(decode(data, encoding_of(data)).encode(), path).decode()


def text_blocks(path: Path, size: int) -> Iterator[bytes]:
    """A file's text as UTF-8 with plain newlines, in blocks of whole lines of about `size`."""
    rest = b""
    with open_bytes(path) as stream:
        data = stream.read(size)
        encoding = encoding_of(data)
        wide = codecs.getincrementaldecoder(encoding)("replace")
        while data:
            following = stream.read(size)
            if not encoding.startswith("utf-8"):
                data = wide.decode(data, final=not following).encode()
            data = rest + data
            end = _last_break(data) if following else len(data)
            block, rest, data = data[:end], data[end:], following
            if block:
                yield _plain(block if block.isascii() else decode(block).encode(), path)


def decode(data: bytes, encoding: str = "utf-8") -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        # A legacy code page. Which one cannot be known, but any keeps different ids different,
        # and digits and the usual column names are the same in all of them.
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "backslashreplace")


def _last_break(data: bytes) -> int:
    """Where the last whole line ends, outside quotes if such a place is near."""
    newline = b"\n" if b"\n" in data else b"\r"
    last = end = data.rfind(newline, 0, -1) + 1
    quotes = data.count(b'"', 0, end) if b'"' in data else 0
    for _ in range(_LINES_IN_QUOTES):
        if quotes % 2 == 0:
            return end or last
        start = data.rfind(newline, 0, end - 1) + 1
        quotes, end = quotes - data.count(b'"', start, end), start
    return last


def _plain(text: bytes, path: Path) -> bytes:
    if b"\0" in text:
        raise InputError(f"{path}: is not text, or is damaged; is it the right file?")
    if b"\r" in text:
        text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    while text.startswith(codecs.BOM_UTF8):
        text = text.removeprefix(codecs.BOM_UTF8)
    return text


def encoding_of(data: bytes) -> str:
    """By the byte-order mark, or else by where ASCII's zero bytes fall in UTF-16."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:200]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > 0.8 * len(zeros):
            return encoding
    return "utf-8"


def digest(paths: Iterable[Path]) -> str:
    """A short fingerprint of the files' contents."""
    total = hashlib.sha256()
    for path in paths:
        require_file(path)
        with path.open("rb") as stream:
            total.update(hashlib.file_digest(stream, "sha256").digest())
    return f"sha256:{total.hexdigest()[:16]}"


def split_group(text: str | Path) -> tuple[Path, str | None]:
    """A file and the label that follows it, as in fit.h5:F158/0; or None if none does."""
    text = str(text)
    for colon in [len(text), *(n for n, letter in enumerate(text) if letter == ":")]:
        if os.path.isfile(text[:colon]):
            return Path(text[:colon]), text[colon + 1 :] or None
    return Path(text), None


def matching_files(template: str) -> dict[str, Path]:
    """The files that a path with {detector} in it stands for, by what stands in that place.

    A plain path stands for itself, under the key "", and without any group's label after it.
    """
    if DETECTOR not in template:
        return {"": split_group(template)[0]}
    first, *rest = map(re.escape, template.split(DETECTOR))
    pattern = first + "(.+)" + r"\1".join(rest)
    paths = sorted(glob.glob(glob.escape(template).replace(DETECTOR, "*")))
    return {found[1]: Path(path) for path in paths if (found := re.fullmatch(pattern, path))}


def check_output(path: Path, inputs: Iterable[Path] = ()) -> None:
    """Refuse, before any work, an output that cannot be written or would destroy an input."""
    if path.is_dir():
        raise InputError(f"{path}: is a directory; give the output a file name")
    if path.exists():
        if not path.is_file():
            raise InputError(f"{path}: is not a regular file; choose another output")
        if any(other.exists() and path.samefile(other) for other in inputs):
            raise InputError(f"{path}: is also an input; choose another output")
    try:
        probe = _temporary(path, next(folder for folder in path.parents if folder.exists()))
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}); choose another output"
        ) from None


def refuse_overwrite(path: Path, *, force: bool) -> None:
    if path.exists() and not force:
        raise InputError(f"{path}: exists already; choose another output, or add --force")


@contextmanager
def atomic(path: Path, scratch: Path | None = None) -> Iterator[Path]:
    """A temporary path that replaces `path` if the block ends well, and vanishes if not."""
    if not scratch:
        path.parent.mkdir(parents=True, exist_ok=True)
    temporary = _temporary(path, scratch or path.parent)
    try:
        yield temporary
        with temporary.open("rb+") as stream:
            os.fsync(stream.fileno())
        temporary.replace(path)
    except OSError as caught:
        error = caught if caught.errno else _error_of_writing(temporary) or caught
        if error.errno and error.filename in (None, str(temporary)):
            error.filename = str(path)
        raise error from None
    finally:
        temporary.unlink(missing_ok=True)


def _error_of_writing(path: Path) -> OSError | None:
    """Find out whether the disk is full, where NumPy has only said that a write fell short."""
    try:
        with path.open("ab") as stream:
            stream.write(bytes(2**16))
    except OSError as error:
        return error
    return None


@contextmanager
def folder_for(path: Path) -> Iterator[None]:
    """Make the folders above `path`, and remove those again if the block fails."""
    new = [folder for folder in path.parents if not folder.exists()]
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        yield
    except BaseException:
        for folder in new:
            with suppress(OSError):
                folder.rmdir()
        raise


def write_text(path: Path, text: str) -> None:
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def _temporary(path: Path, folder: Path) -> Path:
    # The name ends as the file's does, for writers that go by the suffix.
    return folder / f".tmp-{uuid.uuid4().hex[:12]}-{path.name}"
