"""What a format's `write` is given."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from selfcal_cli.errors import InputError
from selfcal_cli.formats.astropy_yaml import SERIALIZED
from selfcal_cli.formats.column import StorageNeeds
from selfcal_cli.formats.table import TABLE_NUMBER, RawTable

# The new columns of one piece, as arrays or astropy columns. Every piece has the same ones.
Added = dict[str, Any]


@dataclass(kw_only=True)
class Output:
    """A table on its way to a file: the pieces of the input, each with its new columns."""

    path: Path  # the temporary file to write
    final_path: Path
    delimiter: str | None  # for delimited text; None stands for the input's own
    source: Path  # the input
    same_format: bool  # whether the input is in the format that is written
    first: RawTable  # the first piece
    pieces: Iterator[tuple[RawTable, Added]]
    read_again: Callable[[], Iterable[RawTable]]
    ids: list[str]  # the columns that must never become floats
    losses: list[str] = field(default_factory=list)

    def note_loss(self, what: str) -> None:
        """Record something that the format does not keep, for a warning."""
        if what not in self.losses:
            self.losses.append(what)

    @cached_property
    def metadata(self) -> dict[str, Any]:
        """The first table's metadata, with the keywords and comments from around it."""
        found = self.first.header | self.first.meta
        comments = [line for line in self.first.comments if line.strip("# \t,;")]
        if comments:
            found["comments"] = [line.strip().lstrip("# ") for line in comments]
        return {key: value for key, value in found.items() if key not in (SERIALIZED, TABLE_NUMBER)}

    @cached_property
    def storage_needs(self) -> dict[str, StorageNeeds]:
        """What each column needs in all its pieces. To find that, the input is read once more."""
        return storage_needs(self.read_again(), self.ids)

    def as_one_table(self) -> Iterator[tuple[RawTable, Added]]:
        """Give the pieces to a format that holds one table, and refuse any that do not fit it."""
        for piece, added in self.pieces:
            if piece.origin.one_of_several:
                self.note_loss("several tables (they are joined, with the first one's header)")
            if _names_and_units(piece) != _names_and_units(self.first):
                raise InputError(
                    f"{self.final_path}: cannot hold the tables of {self.source}, whose columns or "
                    "units differ; write them in their own format, or choose one with table.path"
                )
            yield piece, added


def storage_needs(pieces: Iterable[RawTable], ids: list[str]) -> dict[str, StorageNeeds]:
    """Say what each column needs in all these pieces. The `ids` must never become floats."""
    found: dict[str, StorageNeeds] = {}
    for piece in pieces:
        for name, column in piece.columns.items():
            needs = column.storage_needs(is_id=name in ids)
            found[name] = found[name].merged(needs) if name in found else needs
    return found


def unit_text(added_column: Any) -> str:
    """Spell the unit of a new column, which is blank if it has none."""
    return str(getattr(added_column, "unit", None) or "")


def _names_and_units(table: RawTable) -> list[tuple[str, Any]]:
    return [(name, column.unit) for name, column in table.columns.items()]
