"""A solution's flat fields as a FITS file: of the whole field, or of each of a mission's detectors.

Each group has its own EXTVER, and its label in BY. Several values of a term's column make the
images cubes, whose planes are listed in PLANES.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from selfcal_cli import limits
from selfcal_cli.calibration.applying import drawing
from selfcal_cli.calibration.applying.drawing import EXTRAPOLATED, GAP, PRIOR, Grid
from selfcal_cli.errors import InputError, listing
from selfcal_cli.files import atomic
from selfcal_cli.model.arrays import Array, records
from selfcal_cli.model.flat import Flat
from selfcal_cli.model.terms import MODEL_COLUMNS
from selfcal_cli.solution.contents import Solution
from selfcal_cli.version import __version__

FIELD_SIZE = 512  # pixels along each side, by default
LARGEST_PLANES = 4  # a cube may have the pixels of this many of the largest images
SLACK = 0.1  # of a curve's fitted range


@dataclass(frozen=True)
class FlatFile:
    """A flat that has been asked for. `at` has one or more values for some of the terms'
    columns.
    """

    solution: Solution
    size: int | None
    mission_pixels: bool
    at: Mapping[str, Sequence[Any]]

    def __post_init__(self) -> None:
        flat, frame = self.solution.solved_groups()[0].flat, self.solution.frame
        if not frame.has_positions:
            raise InputError(
                f"--flat: the table of {self.solution.name} has no positions, so there is no flat"
            )
        if self.mission_pixels and not frame.is_mission:
            raise InputError("--mission-pixels: needs a fit with table.frame: mission")
        for name, values in self.at.items():
            if name in flat.logarithmic and min(values) <= 0:
                raise InputError(f"--at {name}: a term follows its logarithm; give values above 0")
        if len(self._planes) * np.prod(self._shape) > LARGEST_PLANES * limits.FLAT_PIXELS**2:
            raise InputError(
                f"--at: {len(self._planes)} planes this large are too many; lower --flat-size"
            )

    def warnings(self) -> list[str]:
        """Return what the flat does not hold, or holds only by extrapolation."""
        texts = []
        for name in set(self.at) & set(self.solution.ranges) & set(MODEL_COLUMNS):
            values, (low, high) = self.at[name], self.solution.ranges[name]
            slack = SLACK * (high - low)
            if not low - slack <= min(values) <= max(values) <= high + slack:
                texts.append(
                    f"--at {name}: the curves were fitted from {low:.3g} to {high:.3g}, and mean "
                    "nothing far beyond that"
                )
        if not self.solution.frame.placed:
            texts.append("the detectors have no known place: multiply the flat by its GAINS table")
            terms = self.solution.solved_groups()[0].flat.response.terms
            names = [f.term.name for f in terms if "detector" in f.term.recipe.per]
            if names and "detector" not in self.at:
                texts.append(
                    f"the flat cannot hold each detector's own {listing(names)}; place the "
                    "detectors with focal_plane, or calibrate a table"
                )
        return texts

    def write(self, path: Path) -> None:
        """Write the file, with one detector's images in memory at a time."""
        hdus = self.hdus()
        with atomic(path) as temporary:
            next(hdus).writeto(temporary)
            for hdu in hdus:
                fits.append(temporary, hdu.data, hdu.header, verify=False)

    def hdus(self) -> Iterator[Any]:
        """Yield the file's FITS HDUs, from the primary one."""
        frame, primary = self.solution.frame, fits.PrimaryHDU()
        images: dict[int | None, Sequence[str]] = {None: ("RESPONSE", "ERROR", "MASK")}
        if self.mission_pixels:
            images = {n: (f"{name}.SCI", f"{name}.RMS") for n, name in enumerate(frame.names)}
            primary.header["CREATOR"] = f"selfcal {__version__}"
            yield primary
        for version, group in enumerate(self.solution.solved_groups(), 1):
            header = self._header(group.flat, group.label)
            for detector, names in images.items():
                cubes = self._cubes(group.flat, Grid.over(frame, self._shape, detector))
                for name, cube in zip(names, cubes, strict=False):
                    is_first = name == "RESPONSE" and version == 1
                    hdu = (fits.PrimaryHDU if is_first else fits.ImageHDU)(cube, header.copy())
                    hdu.name, hdu.ver = name, version
                    if name == "MASK":
                        hdu.header["COMMENT"] = (
                            f"Bits: {GAP} no detector; {EXTRAPOLATED} extrapolated; {PRIOR} a "
                            "term's prior alone"
                        )
                    yield hdu
            if not self.mission_pixels:
                fitted = group.flat.response
                gains = {"gain": fitted.gains, "error": fitted.gain_errors}
                table = records({"detector": list(map(as_ascii, frame.names))} | gains)
                yield fits.BinTableHDU(table, name="GAINS", ver=version)
        if len(self._planes) > 1:
            columns = {as_ascii(n): [as_ascii(plane[n]) for plane in self._planes] for n in self.at}
            yield fits.BinTableHDU(records(columns), name="PLANES")

    @property
    def _planes(self) -> list[dict[str, Any]]:
        """The values of the columns in each plane of a cube: every combination of `at`."""
        return [dict(zip(self.at, values, strict=True)) for values in product(*self.at.values())]

    @property
    def _shape(self) -> tuple[int, int]:
        """The number of rows and of columns in each image."""
        if not self.mission_pixels:
            return (self.size or FIELD_SIZE,) * 2
        width, height = (round(high - low) for low, high in self.solution.frame.extent)
        return min(self.size or height, height), min(self.size or width, width)

    def _cubes(self, flat: Flat, grid: Grid) -> Iterator[Array]:
        """Yield the response, its error and its mask, each [planes, rows, columns] or one plane."""
        index = slice(None) if len(self._planes) > 1 else 0
        planes = [drawing.response_and_error(flat, grid, at) for at in self._planes]
        yield from (cube[index] for cube in np.stack(planes, axis=1))
        yield np.array([drawing.mask(flat, grid, at) for at in self._planes])[index]

    def _header(self, flat: Flat, label: str | None) -> fits.Header:
        """Return the cards that all of a group's images have: their coordinates, and the model."""
        header, frame = fits.Header(), flat.frame
        extent, meaning = frame.field_extent, "linear, in the table's coordinates"
        if self.mission_pixels:
            extent, meaning = frame.extent, "the detector's science pixels, from 0"
        for axis, (low, high) in enumerate(extent, 1):
            step = (high - low) / self._shape[-axis]
            header[f"CTYPE{axis}"] = ("XY"[axis - 1], meaning)
            header[f"CRPIX{axis}"] = 1.0
            header[f"CRVAL{axis}"] = low + step / 2
            header[f"CDELT{axis}"] = step
        header["CREATOR"] = f"selfcal {__version__}"
        header["BASIS"] = flat.response.basis.name
        header["DEGREE"] = flat.response.basis.degree
        header["HASGAINS"] = (frame.placed, "if F, multiply by GAINS")
        if label is not None:
            header["BY"] = as_ascii(label)
        for number, (name, pivot) in enumerate(flat.needs.items(), 1):
            default = "mean" if pivot is None else "each pixel's" if name in ("x", "y") else pivot
            first, *others = self.at.get(name, [default])
            header[f"ATCOL{number}"] = as_ascii(name)
            header[f"ATVAL{number}"] = "see PLANES" if others else as_ascii(first)
        return header


def column_values(solution: Solution, given: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Return a list of values for each of the terms' columns, from a user's one or several.

    The values are numbers, unless their column only names a term's copies.
    """
    flat = solution.solved_groups()[0].flat
    return {
        name: flat.columns({name: values}, (np.size(values),))[name].tolist()
        for name, values in given.items()
    }


def as_ascii(value: Any) -> Any:
    """Return text as a FITS header can hold it, and a number as it is."""
    return value.encode("unicode_escape").decode() if isinstance(value, str) else value
