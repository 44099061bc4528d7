"""The keywords that hold for a FITS table: its own, and those of the headers around it."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from itertools import takewhile
from typing import Any

from astropy.io import fits

from selfcal_cli.formats.fits.hdus import STRUCTURAL_KEYWORD, Hdu

_OF_THE_EXTENSION = ("EXTNAME", "EXTVER", "INHERIT")

Values = dict[str, list[Any]]  # each keyword's values, of which a repeated card gives several


def values_in(header: Any) -> Values:
    found = defaultdict(list)
    for card in filter(is_readable, header.cards):
        is_structural = STRUCTURAL_KEYWORD.fullmatch(card.keyword)
        if not is_structural and isinstance(card.value, str | int | float):
            found[card.keyword].append(card.value)
    return dict(found)


def is_readable(card: Any) -> bool:
    """A card that cannot be parsed is no reason to stop."""
    try:
        card.value  # noqa: B018
    except (fits.VerifyError, ValueError):
        return False
    return True


def values_in_images(found: Sequence[Hdu], number: int, tables: Collection[int]) -> Values:
    """Collect the keywords of the images that belong to the table with this number.

    The first image wins, as SCI does over ERR and DQ. Images of one name must agree.
    """
    by_name = defaultdict(list)
    for hdu in _images_of(found, number, tables):
        by_name[hdu.name].append(values_in(hdu.header))
    values: Values = {}
    for first, *others in by_name.values():
        for key, value in first.items():
            if key not in _OF_THE_EXTENSION and all(o.get(key, value) == value for o in others):
                values.setdefault(key, value)
    return values


def _images_of(found: Sequence[Hdu], number: int, tables: Collection[int]) -> list[Hdu]:
    """Pick the images that have the table's EXTVER, or else those next to it, or else all."""
    images = [n for n, hdu in enumerate(found) if n and hdu.is_image]
    if not images:
        return []
    version = found[number].header.get("EXTVER")
    same_version = [n for n in images if version and found[n].header.get("EXTVER") == version]
    images_come_first = images[0] < min(tables)
    steps = range(number - 1, 0, -1) if images_come_first else range(number + 1, len(found))
    adjacent = sorted(takewhile(lambda n: n not in tables, steps))
    chosen = same_version or [n for n in adjacent if n in images] or images
    return [found[n] for n in chosen]
