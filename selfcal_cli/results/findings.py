"""What every result has: a header that says which run made it, and what that run has to say."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from selfcal_cli.model.arrays import Row
from selfcal_cli.version import __version__

FORMAT_VERSION = 4

Kind = Literal["problem", "warning", "note"]
KINDS_OF_MESSAGE: tuple[Kind, ...] = ("problem", "warning", "note")


@dataclass(frozen=True, kw_only=True)
class Header:
    """How a result was made."""

    kind: str  # the command
    command: str  # the whole command line
    scenario: dict[str, Any]  # with every default of that release filled in
    scenario_as_written: dict[str, Any]
    identity: dict[str, Any]  # all that decides the numbers
    selfcal_version: str = __version__
    numpy_version: str = np.__version__
    format_version: int = FORMAT_VERSION


@dataclass(frozen=True)
class Message:
    """One thing to tell the user. Code goes by the fields, and never by the wording."""

    kind: Kind
    text: str
    group: str | None = None  # the label of the group that it is about, if not about all
    check: str | None = None  # the name of the failed check that it reports

    def __str__(self) -> str:
        return self.text if self.group is None else f"{self.group}: {self.text}"


def messages(kind: Kind, texts: Iterable[str], group: str | None = None) -> list[Message]:
    """Return a message of this kind for each text."""
    return [Message(kind, text, group) for text in texts]


@dataclass(frozen=True)
class Findings:
    """What a run has to say. It is kept in the file, so that a rerun says the same."""

    summary: list[Row]
    verdict: str
    passed: bool = True
    messages: list[Message] = field(default_factory=list)

    def texts(self, kind: Kind) -> list[str]:
        """Return the messages of one kind as they are printed."""
        return [str(message) for message in self.messages if message.kind == kind]
