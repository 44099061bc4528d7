"""Writing tables for users: the input's rows with columns added, in any format."""

import shutil
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

from selfcal_cli.errors import InputError, listing
from selfcal_cli.files import COMPRESSIONS, atomic
from selfcal_cli.formats import spelling
from selfcal_cli.formats.output import Added, Output
from selfcal_cli.formats.registry import DELIMITED, ECSV, FORMATS, Format, format_of
from selfcal_cli.formats.table import RawTable

DELIMITER_BY_SUFFIX = {".csv": ",", ".tsv": "\t"}
FORMAT_BY_SUFFIX = {suffix: each for each in FORMATS for suffix in each.suffixes}
SUFFIXES = (*DELIMITER_BY_SUFFIX, *FORMAT_BY_SUFFIX)
COMPRESSION_BY_SUFFIX = {".gz": "gzip", ".bz2": "bzip2", ".xz": "xz"}


@dataclass(frozen=True)
class Target:
    """A file to write. Text without a delimiter is written as the input was."""

    path: Path
    format: Format
    delimiter: str | None = None


def target_named(path: Path, source: Path | None = None) -> Target:
    """Choose the format that the path's suffix names. Any other suffix must be the input's own."""
    suffix = format_suffix(path)
    if suffix in DELIMITER_BY_SUFFIX:
        return Target(path, DELIMITED, DELIMITER_BY_SUFFIX[suffix])
    if suffix in FORMAT_BY_SUFFIX:
        if _compression(path) and not FORMAT_BY_SUFFIX[suffix].compressible:
            raise InputError(f"{path}: this format is not read when compressed; end it in {suffix}")
        return Target(path, FORMAT_BY_SUFFIX[suffix])
    if source and suffix and suffix == format_suffix(source) and format_of(source).is_writable:
        return Target(path, format_of(source))
    raise InputError(f"{path}: names no table format; end it in {listing(SUFFIXES)}")


def target_in_folder(path: Path, source: Path) -> Target:
    """Keep the input's format. A format that is only read becomes ECSV."""
    own = format_of(source)
    if own.is_writable:
        return Target(path, own)
    return Target(path.with_name(f"{path.name}.ecsv"), ECSV)


def write_table(
    target: Target,
    temporary: Path,
    source: Path | None,
    pieces: Iterator[tuple[RawTable, Added]],
    *,
    read_again: Callable[[], Iterable[RawTable]],
    ids: list[str],
) -> list[str]:
    """Write every row and column to `temporary`. Return what the format cannot hold.

    `source` is None for a table that we made. `ids` are the columns that must never become floats.
    """
    first = next(pieces)
    compression = _compression(target.path)
    output = Output(
        path=temporary.with_name(f"{temporary.name}.plain") if compression else temporary,
        final_path=target.path,
        delimiter=target.delimiter,
        source=source or target.path,
        same_format=source is not None and format_of(source) == target.format,
        first=first[0],
        pieces=chain([first], pieces),
        read_again=read_again,
        ids=ids,
    )
    try:
        _write(target.format, output)
        if compression:
            _compress(output.path, temporary, compression)
    finally:
        if compression:
            output.path.unlink(missing_ok=True)
    if output.first.has_unread_parts and not output.same_format:
        output.note_loss("the other parts of the input")
    for name in () if output.same_format else output.first.zoned:
        output.note_loss(f"the time zone of '{name}' (its dates are written in UTC)")
    return output.losses


def write_csv(
    path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]], delimiter: str = ","
) -> None:
    """Write a small table of any values."""
    with atomic(path) as temporary, temporary.open("wb") as stream:
        stream.writelines(spelling.line(row, delimiter) for row in chain([header], rows))


def _write(chosen: Format, output: Output) -> None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # what is lost is told in our own words
            chosen.module.write(output)
    except (InputError, OSError, MemoryError):
        raise
    except Exception as error:  # each format has things that it cannot hold
        reason = str(error).partition("\n")[0][:120]
        other = ".csv" if chosen == ECSV else ".ecsv"
        raise InputError(
            f"{output.final_path}: cannot hold this table ({reason}); try {other}"
        ) from None


def _compress(plain: Path, compressed: Path, compression: str) -> None:
    with plain.open("rb") as source, COMPRESSIONS[compression].open(compressed, "wb") as target:
        shutil.copyfileobj(source, target)


def _compression(path: Path) -> str | None:
    return COMPRESSION_BY_SUFFIX.get(path.suffix.lower())


def format_suffix(path: Path) -> str:
    """Return the last suffix that is not that of a compression."""
    name = (path.stem if _compression(path) else path.name).lower()
    return name[name.rfind(".") :] if "." in name else ""
