"""Tables for users: the input's rows with columns added, in the format that a suffix names."""

import shutil
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

from selfcal_cli.errors import InputError, listing
from selfcal_cli.files import COMPRESSIONS, atomic
from selfcal_cli.formats import readers, spelling
from selfcal_cli.formats.output import Added, Output
from selfcal_cli.formats.table import RawTable

DELIMITERS = {".csv": ",", ".tsv": "\t"}
FORMATS = {
    ".ecsv": "ECSV",
    ".fits": "FITS",
    ".fits.gz": "FITS",
    ".fit": "FITS",
    ".h5": "HDF5",
    ".hdf5": "HDF5",
    ".vot": "VOTable",
    ".xml": "VOTable",
    ".parquet": "Parquet",
}
PACKINGS = {".gz": "gzip", ".bz2": "bzip2", ".xz": "xz"}


@dataclass(frozen=True)
class Target:
    """A file to write. Text without a delimiter is written as the input was."""

    path: Path
    kind: str
    delimiter: str | None = None


def named_target(path: Path, source: Path) -> Target:
    """In the format that the suffix names; any other suffix must be the input's own."""
    suffix = _suffix(path)
    if suffix in DELIMITERS:
        return Target(path, "text", DELIMITERS[suffix])
    if suffix in FORMATS:
        if FORMATS[suffix] in ("HDF5", "Parquet") and _packing(path):
            raise InputError(f"{path}: this format is not read when compressed; end it in {suffix}")
        return Target(path, FORMATS[suffix])
    if suffix and suffix == _suffix(source) and _is_written(readers.format_of(source)):
        return Target(path, readers.format_of(source))
    raise InputError(f"{path}: names no table format; end it in {listing([*DELIMITERS, *FORMATS])}")


def own_target(folder: Path, source: Path) -> Target:
    """The input's name and format; ECSV for a format that is only read."""
    kind = readers.format_of(source)
    if _is_written(kind):
        return Target(folder / source.name, kind)
    return Target(folder / f"{source.name}.ecsv", "ECSV")


def write_table(
    target: Target,
    temporary: Path,
    source: Path,
    pieces: Iterator[tuple[RawTable, Added]],
    *,
    read_again: Callable[[], Iterable[RawTable]],
    ids: list[str],
) -> list[str]:
    """Write every row and column to `temporary`, and warn of what the format cannot hold.

    `ids` are columns that must never become floats.
    """
    first, packing = next(pieces), _packing(target.path)
    output = Output(
        path=temporary.with_name(f"{temporary.name}.plain") if packing else temporary,
        name=target.path,
        kind=target.kind,
        delimiter=target.delimiter,
        source=source,
        source_kind=readers.format_of(source),
        first=first[0],
        pieces=chain([first], pieces),
        read_again=read_again,
        ids=ids,
    )
    try:
        _write(output)
        if packing:
            with (
                output.path.open("rb") as plain,
                COMPRESSIONS[packing].open(temporary, "wb") as out,
            ):
                shutil.copyfileobj(plain, out)
    finally:
        if packing:
            output.path.unlink(missing_ok=True)
    if output.first.beside and not output.same_format:
        output.lose("the other parts of the input")
    if not output.losses:
        return []
    return [f"{target.path}: its format does not keep {listing(output.losses)}"]


def write_csv(
    path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]], delimiter: str = ","
) -> None:
    """A small table of any values."""
    with atomic(path) as temporary, temporary.open("wb") as stream:
        stream.writelines(spelling.line(row, delimiter) for row in chain([header], rows))


def _write(output: Output) -> None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of standards; what is lost is told in our own words
            readers.module_of(output.kind).write(output)
    except (InputError, OSError, MemoryError):
        raise
    except Exception as error:  # each format has things that it cannot hold
        reason = str(error).partition("\n")[0][:120]
        other = ".csv" if output.kind == "ECSV" else ".ecsv"
        raise InputError(f"{output.name}: cannot hold this table ({reason}); try {other}") from None


def _is_written(kind: str) -> bool:
    return hasattr(readers.module_of(kind), "write")


def _packing(path: Path) -> str | None:
    return PACKINGS.get(path.suffix.lower())


def _suffix(path: Path) -> str:
    """Without that of a compression."""
    name = (path.stem if _packing(path) else path.name).lower()
    return name[name.rfind(".") :] if "." in name else ""
