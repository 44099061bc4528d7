"""Folders of tables: finding the tables in them, and the columns that their names stand for."""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

from selfcal_cli.errors import InputError, listing
from selfcal_cli.formats.writers import format_suffix
from selfcal_cli.results import store

# Hidden files and folders, a dataset's own records such as _SUCCESS, and backups.
_HIDDEN = re.compile(r"[._].*|.*~")
# The files that people keep beside their tables. A folder may have such a name, as band=V.md has.
_NO_TABLE = re.compile(r"readme.*|.*\.(ya?ml|json|md|log|py|sh|png|jpe?g|pdf|html)")
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def tables_in(paths: Iterable[Path]) -> list[Path]:
    """Put the tables of each folder in its place. Any other path stays as it is."""
    return [table for path in paths for table in (_in_folder(path) if path.is_dir() else [path])]


def _in_folder(folder: Path) -> list[Path]:
    tables = [
        path
        for path in sorted(folder.rglob("*"))
        if not any(map(_HIDDEN.fullmatch, path.relative_to(folder).parts))
        and not _NO_TABLE.fullmatch(path.name.lower())
        and not path.is_dir()
        and not store.is_result(path)
    ]
    if not tables:
        raise InputError(
            f"{folder}: is a directory without tables; name the files, or their folder"
        )
    kinds = sorted({format_suffix(path) or "no suffix" for path in tables})
    if len(kinds) > 1:  # these may be several products of the same frames
        raise InputError(
            f"{folder}: is a directory with files of several kinds ({listing(kinds)}); name the "
            f"tables, as in {tables[0].parent / ('*' + format_suffix(tables[0]))}"
        )
    return tables


def partition_values(path: Path) -> dict[str, str]:
    """Read the columns that a dataset keeps in its folders' names, as in visit=3/ccd=1/."""
    values: dict[str, str] = {}
    found: dict[str, str] = {}
    is_beyond_plain_folder = False
    for folder in path.absolute().parents:
        name, equals, value = folder.name.partition("=")
        if not (name and equals):
            is_beyond_plain_folder = True
            continue
        found.setdefault(unquote(name), "" if value == _NULL_PARTITION else unquote(value))
        # Further up, a name with = may have nothing to do with the dataset.
        if not is_beyond_plain_folder or _has_other_values(folder, name):
            values = dict(found)
    return values


def _has_other_values(folder: Path, name: str) -> bool:
    """Whether a folder such as visit=3 stands beside another, such as visit=4."""
    with suppress(OSError), os.scandir(folder.parent) as entries:
        others = (entry for entry in entries if entry.name != folder.name)
        return any(entry.name.startswith(f"{name}=") and entry.is_dir() for entry in others)
    return False
