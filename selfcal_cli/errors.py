"""The one exception that the package raises for bad input, and help in wording it."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy; the command line exits 2."""


def listing(names: Iterable[object], most: int = 12) -> str:
    """The first few names, joined for a message."""
    items = [str(name) for name in names]
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def suggestion(word: object, choices: Iterable[str]) -> str:
    """The nearest spelling among the choices, or else the choices themselves."""
    options = list(choices)
    close = get_close_matches(str(word), options, n=1)
    return f"did you mean '{close[0]}'?" if close else f"choose from {listing(options, 24)}"


def quoted_column(name: str) -> str:
    """Return a column's name as an expression in a remedy must spell it."""
    return name if name.isidentifier() else f"`{name}`"


def brief(value: object, width: int = 60) -> str:
    """A value as a message quotes it: on one line, and short."""
    text = repr(value)
    return text if len(text) <= width else text[: width - 3] + "..."


def printable(text: str) -> str:
    """Users' text without the characters that would move a cursor or change colours."""
    return "".join(c if c.isprintable() or c in "\n\t" else "?" for c in text)
