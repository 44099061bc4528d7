"""What a format's `read` is given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from selfcal_cli.errors import InputError, listing, suggestion

ALL = "all"  # the value of table.path that picks every table of a file


@dataclass(frozen=True)
class Request:
    """A file to read."""

    path: Path
    format: str  # its name in the registry
    is_known: Callable[[str], bool]  # tells the column names that help to find a text's header
    table_path: str | None  # the scenario's table.path

    def choose(self, names: Sequence[str], numbers: Sequence[int] = ()) -> dict[int, str]:
        """Pick the tables to read. Each one's index in `names` is returned with a unique label.

        A table may be asked for by its number too, and must be if it shares its name.
        """
        if not names:
            raise InputError(
                f"{self.path}: holds no table; it needs one with a row for each observation"
            )
        numbered = [str(number) for number in numbers] or names
        labels = [
            name if name and names.count(name) == 1 else number
            for name, number in zip(names, numbered, strict=True)
        ]
        if self.table_path is None:
            if len(names) > 1:
                raise InputError(
                    f"{self.path}: holds several tables ({listing(labels)}); choose one with "
                    f"table: {{path: {labels[0]}}}, or read them all with table: {{path: {ALL}}}"
                )
            return {0: labels[0]}
        wanted = self.table_path.strip("/").lower()
        for spellings in (names, numbered):
            found = {n: labels[n] for n, name in enumerate(spellings) if name.lower() == wanted}
            if found:
                return found
        if wanted == ALL:
            return dict(enumerate(labels))
        hint = suggestion(self.table_path, labels)
        raise InputError(f"{self.path}: has no table '{self.table_path}' (table.path); {hint}")
