"""Every use that we make of astropy's private names. A test checks that each still works."""

from typing import Any, BinaryIO


def rebuild_objects(table: Any) -> Any:
    """Put together the times, coordinates and masks that the table's metadata describes.

    Astropy does this in public only when it reads a whole file, and we read in pieces.
    """
    from astropy.table.serialize import _construct_mixins_from_columns

    return _construct_mixins_from_columns(table)


def write_votable(document: Any, stream: BinaryIO) -> None:
    """Write a VOTable with astropy's Python writer.

    Its usual one, in C, overruns a buffer on rows of certain lengths, and may then crash.
    """
    document.to_xml(stream, _debug_python_based_parser=True)
