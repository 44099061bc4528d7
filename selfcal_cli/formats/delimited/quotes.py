"""Quotes in delimited text, which may hold a delimiter or a line break, or be a mere character."""

import re


def quoted_cell(delimiter: str) -> bytes:
    """Return a regular expression for a whole cell in quotes, in a text after a line break."""
    edge = _edges(delimiter)
    return rb'(?<=[%s]) *+"(?:[^"]++|"")*+"(?= *(?:[%s]|\Z))' % (edge, edge)


def without_strays(text: bytes, delimiter: str) -> bytes:
    """Make a character of each quote that opens a cell and never closes it.

    It would otherwise swallow the rows below.
    """
    edge = _edges(delimiter)
    closed_early = rb'(?<=[%s]) *+"(?:[^"\n]++|"")*+"' % edge
    stray = rb'(?<=[%s]) *+("[^%s]*)' % (edge, edge)

    def mended(match: re.Match[bytes]) -> bytes:
        return b'"%s"' % match[1].replace(b'"', b'""') if match[1] else match[0]

    pattern = b"|".join([quoted_cell(delimiter), closed_early, stray])
    return re.sub(pattern, mended, b"\n" + text)[1:]


def follow_spaces(text: bytes, delimiter: str) -> bool:
    """Whether some quote opens a cell after a space."""
    if b'"' not in text:
        return False
    return delimiter.encode() + b' "' in text or b'  "' in text or b'\n "' in b"\n" + text


def _edges(delimiter: str) -> bytes:
    """Return the characters that end a cell."""
    return b"\n" + (b" \t" if delimiter == " " else delimiter.encode())
