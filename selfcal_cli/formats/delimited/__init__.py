"""Delimited text as people really save it: any delimiter, under titles, comments and blanks."""

from selfcal_cli.formats.delimited.reader import read
from selfcal_cli.formats.delimited.writer import write

__all__ = ["read", "write"]
