"""Reading the images in a FITS or ASDF file, and writing a copy in which some have changed.

This one reader serves maps, old reference flats and the true response of a simulation.
"""

import mmap
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from selfcal_cli.errors import InputError
from selfcal_cli.files import read_bytes
from selfcal_cli.formats.column import Origin
from selfcal_cli.formats.table import RawTable
from selfcal_cli.model.arrays import Array

# How the name of an image of errors ends, and the power of the errors that it holds.
_ERRORS = {"ERR": 1, "ERROR": 1, "RMS": 1, "UNCERT": 1, "SIGMA": 1, "VAR": 2, "VARIANCE": 2}
_ERRORS |= {"WGT": -2, "WHT": -2, "WEIGHT": -2, "IVAR": -2}
_BY_UTYPE = {"VarianceUncertainty": 2, "InverseVariance": -2}  # as ccdproc writes them
_AUXILIARY = {*_ERRORS, "DQ", "MASK", "MSK", "FLG", "FLAG", "FLAGS", "BPM", "SAMP", "TIME", "CTX"}


@dataclass(frozen=True, eq=False)
class Image:
    """One two-dimensional image of a file."""

    name: str  # its extension's name, or its path in an ASDF tree
    version: int
    number: int  # of its extension
    shape: tuple[int, ...]  # rows, columns
    about: RawTable  # a table without rows, which has its title and its header's keywords
    read: Callable[[], Array]
    change: Callable[[Array], None]  # for the copy that its file's `write` makes

    @property
    def kind(self) -> str:
        """The last part of its name, such as SCI or ERR."""
        return re.split(r"[._]", self.name.upper())[-1]

    def is_called(self, name: str) -> bool:
        """Whether a user's name for an extension means it: SCI, `SCI,2`, 1, or roman.dq."""
        own, name = self.name.upper(), name.upper().replace(" ", "")
        return name in (own, f"{own},{self.version}", str(self.number), own.removeprefix("ROMAN."))


@dataclass(frozen=True, eq=False)
class ImageFile:
    path: Path
    images: list[Image]
    suffixes: tuple[str, ...]  # that a copy may have
    history: str  # all its entries, end to end
    _write: Callable[[Path, list[str]], None]

    @property
    def science(self) -> list[Image]:
        """The images that are not the errors or flags of another."""
        return [image for image in self.images if image.kind not in _AUXILIARY] or self.images[:1]

    def errors_of(self, image: Image) -> tuple[Image, int] | None:
        """Return the image that has this one's errors and their power: 2 for a variance, say."""
        stem = re.sub(r"[._]?(SCI|DATA|FLAT|RESPONSE|PRIMARY|IMAGE)$", "", image.name.upper())
        for other in self.images:
            is_its = re.sub(r"[._]?[^._]*$", "", other.name.upper()) == stem
            is_its &= other.version == image.version
            if other.kind in _ERRORS and other is not image and (is_its or len(self.science) == 1):
                return other, _BY_UTYPE.get(
                    other.about.keywords.get("utype", ""), _ERRORS[other.kind]
                )
        return None

    def write(self, path: Path, history: list[str]) -> None:
        """Write a copy, with the changed images and with these lines added to its history."""
        with warnings.catch_warnings(action="ignore"):
            self._write(path, history)


def open_images(path: Path) -> ImageFile:
    """Open a file that has at least one image. Pixels are read when they are asked for."""
    is_asdf = read_bytes(path, 5) == b"#ASDF"
    with _reading(path):
        file = _open_asdf(path) if is_asdf else _open_fits(path)
    if not file.images:
        raise InputError(f"{path}: has no two-dimensional image")

    def guarded(read: Callable[[], Array]) -> Array:
        with _reading(path):
            return read()

    return replace(file, images=[replace(i, read=partial(guarded, i.read)) for i in file.images])


def release_pages(pixels: Array) -> None:
    """Free the memory of unchanged pixels that are mapped from a file. They can still be read."""
    base: Any = pixels
    while base is not None and not isinstance(base, mmap.mmap):
        base = getattr(base, "base", None)
    if base is not None and hasattr(mmap, "MADV_DONTNEED"):
        base.madvise(mmap.MADV_DONTNEED)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # of standards, and of unknown ASDF tags
            yield
    except (InputError, MemoryError):
        raise
    except Exception:  # both libraries fail in many ways on arbitrary bytes
        raise InputError(
            f"{path}: is not a whole FITS or ASDF file; is it the right one?"
        ) from None


def _open_fits(path: Path) -> ImageFile:
    from astropy.io import fits

    hdus = fits.open(path, lazy_load_hdus=False)

    def change(hdu: Any, pixels: Array) -> None:
        hdu.data = pixels
        for keyword in ("BLANK", "DATAMIN", "DATAMAX"):
            hdu.header.remove(keyword, ignore_missing=True)

    def write(target: Path, history: list[str]) -> None:
        for line in history:
            hdus[0].header.add_history(line.encode("unicode_escape").decode())
        has_sums = any("CHECKSUM" in hdu.header or "DATASUM" in hdu.header for hdu in hdus)
        hdus.writeto(target, output_verify="ignore", checksum=has_sums)

    images = []
    for number, hdu in enumerate(hdus):
        if hdu.is_image and len(hdu.shape) == 2:
            header = {key: h[key] for h in (hdus[0].header, hdu.header) for key in h}
            about = RawTable(Origin(str(path), f"{hdu.name},{hdu.ver}", number > 0), {}, {}, header)
            access = (partial(getattr, hdu, "data"), partial(change, hdu))
            images.append(Image(hdu.name, hdu.ver, number, hdu.shape, about, *access))
    history = "".join(hdus[0].header.get("HISTORY", ()))
    return ImageFile(path, images, (".fits", ".fit", ".fts", ".fz"), history, write)


def _open_asdf(path: Path) -> ImageFile:
    if not find_spec("asdf"):
        raise InputError(
            f"{path}: ASDF needs the extra 'asdf'; run pip install '.[asdf]' in selfcal's "
            "checkout, or pip install asdf"
        )
    import asdf

    file = asdf.open(path, memmap=True)
    prefix, tree = ("roman.", file.tree["roman"]) if "roman" in file.tree else ("", file.tree)
    about = RawTable(Origin(str(path)), {}, {"meta": tree.get("meta") or {}})

    def change(holder: Any, key: str, pixels: Array) -> None:
        unit = getattr(holder[key], "unit", None)
        holder[key] = pixels if unit is None else pixels << unit

    def write(target: Path, history: list[str]) -> None:
        for line in history:
            file.add_history_entry(line)
        file.write_to(target)

    images = []
    for name in tree:
        # Without asdf-astropy, an array with a unit is a mapping.
        is_quantity = isinstance(tree[name], Mapping) and "unit" in tree[name]
        holder, key = (tree[name], "value") if is_quantity else (tree, name)
        if len(shape := tuple(getattr(holder.get(key), "shape", ()))) == 2:
            access = (partial(np.asarray, holder[key]), partial(change, holder, key))
            images.append(Image(prefix + str(name), 1, -1, shape, about, *access))
    images.sort(key=lambda image: image.kind != "DATA")
    history = "".join(str(entry.get("description")) for entry in file.get_history_entries())
    return ImageFile(path, images, (".asdf",), history, write)
