"""Every use that we make of astropy's private names. A test checks that each still works."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

import numpy as np

from selfcal_cli.formats.cells import MISSING
from selfcal_cli.formats.column import distinct_names


def rebuild_objects(table: Any) -> Any:
    """Put together the times, coordinates and masks that the table's metadata describes.

    Astropy does this in public only when it reads a whole file, and we read in pieces.
    """
    from astropy.table.serialize import _construct_mixins_from_columns

    return _construct_mixins_from_columns(table)


def read_text(lines: list[str], style: str) -> tuple[Any, list[str]]:
    """Read a text in one of astropy's styles, though a column has a twin or a cell of another type.

    A word such as null is then a blank. Any other such cell leaves its column as text, and the
    names of those columns are returned too.
    """
    from astropy.io import ascii

    reader = ascii.get_reader(reader_cls=ascii.core.FORMAT_CLASSES[style], fill_values=[("", "0")])
    convert, unparsed = reader.outputter._convert_vals, []

    def converts(column: Any) -> bool:
        try:
            convert([column])
        except (ValueError, TypeError, OverflowError):
            return False
        return True

    def convert_each(columns: list[Any]) -> None:
        for column, name in zip(columns, distinct_names([c.name for c in columns]), strict=True):
            column.name, texts = name, column.str_vals
            if converts(column):
                continue
            is_null = np.array([text.lower() in MISSING for text in texts])
            column.mask = is_null | getattr(column, "mask", False)
            column.str_vals = np.where(is_null, "0", texts).tolist()
            if not converts(column):
                column.data, column.format = np.array(texts, str), None
                unparsed.append(name)

    reader.outputter._convert_vals = convert_each
    return reader.read(lines), unparsed


@contextmanager
def any_bytes_in_votable() -> Iterator[None]:
    """Take the texts of a binary VOTable as Latin-1, as TOPCAT does. Astropy wants ASCII."""
    from astropy.io.votable import converters

    class Latin1(converters.Char):  # type: ignore[misc]
        def _binparse_var(self, read: Any) -> tuple[str, bool]:
            return read(self._parse_length(read)).decode("latin-1"), False

        def _binparse_fixed(self, read: Any) -> tuple[str, bool]:
            return read(self.arraysize).partition(b"\0")[0].decode("latin-1"), False

        def _binoutput_var(self, value: Any, mask: Any) -> Any:
            return super()._binoutput_var(str(value or "").encode("latin-1"), mask)

        def _binoutput_fixed(self, value: Any, mask: Any) -> Any:
            return super()._binoutput_fixed(str(value).encode("latin-1"), mask)

    usual = converters.converter_mapping["char"]
    converters.converter_mapping["char"] = Latin1
    try:
        yield
    finally:
        converters.converter_mapping["char"] = usual


@contextmanager
def _all_digits_in_votable() -> Iterator[None]:
    """`precision` and `width` are for display, but astropy's writer would round floats to them."""
    from astropy.io.votable.converters import FloatingPoint

    # A property of the class overrules the format that each converter takes from its field.
    FloatingPoint._output_format = property(lambda self: "{!s:>}", lambda self, value: None)
    try:
        yield
    finally:
        del FloatingPoint._output_format


def write_votable(document: Any, stream: BinaryIO) -> None:
    """Write a VOTable with astropy's Python writer.

    Its usual one, in C, overruns a buffer on rows of certain lengths, and may then crash.
    """
    with any_bytes_in_votable(), _all_digits_in_votable():
        document.to_xml(stream, _debug_python_based_parser=True)
