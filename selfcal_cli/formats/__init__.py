"""The formats of users' tables: a module each, with `read(request)` and `write(output)`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from selfcal_cli.errors import InputError, listing, suggestion

ALL = "all"
PLACE = "TABLE_NUMBER"  # a keyword that we give each of the tables read from a file, from 1


@dataclass(frozen=True)
class Request:
    """A file to read."""

    path: Path
    kind: str
    known: Callable[[str], bool]  # the column names that help to find a text's header
    within: str | None  # table.path

    def choose(self, names: Sequence[str], numbers: Sequence[int] = ()) -> dict[int, str]:
        """Which of the file's tables to read: each one's index in `names`, and a unique name.

        A table may be named by its number too, and must be if it shares its name.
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
        if self.within is None:
            if len(names) > 1:
                raise InputError(
                    f"{self.path}: holds several tables ({listing(labels)}); choose one with "
                    f"table: {{path: {labels[0]}}}, or read them all with table: {{path: {ALL}}}"
                )
            return {0: labels[0]}
        wanted = self.within.strip("/").lower()
        for spellings in (names, numbered):
            found = {n: labels[n] for n, name in enumerate(spellings) if name.lower() == wanted}
            if found:
                return found
        if wanted == ALL:
            return dict(enumerate(labels))
        hint = suggestion(self.within, labels)
        raise InputError(f"{self.path}: has no table '{self.within}' (table.path); {hint}")
