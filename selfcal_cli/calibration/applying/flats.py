"""A solution's flat fields as a FITS file: of the whole field, or of each of a mission's detectors.

Each group has its own EXTVER, and its label in BY. Several values of a term's column make the
images cubes, whose planes are listed in PLANES.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from selfcal_cli import limits
from selfcal_cli.calibration.applying.history import history
from selfcal_cli.errors import InputError, listing
from selfcal_cli.files import atomic
from selfcal_cli.formats.writers import format_suffix
from selfcal_cli.model import drawing
from selfcal_cli.model.arrays import Array, records
from selfcal_cli.model.drawing import EXTRAPOLATED, GAP, PRIOR, Grid
from selfcal_cli.model.terms import MODEL_COLUMNS
from selfcal_cli.scenario import build
from selfcal_cli.scenario.reading import scenario_of
from selfcal_cli.solution.contents import GroupSolution, Solution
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
                f"the table of {self.solution.name} has no positions, so there is no flat"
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
        texts = self.solution.inputs.flat_warnings()
        if failed := [str(group.label) for group in self.solution.groups if not group.solved]:
            texts.append(f"the fit has no solution for {listing(failed)}, so the flat lacks that")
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
        """Write the file. Unless it is compressed, one detector's images are in memory at once."""
        hdus = self.hdus()
        with atomic(path) as temporary:
            if path.suffix.lower() != format_suffix(path):  # astropy cannot append to such a file
                fits.HDUList(list(hdus)).writeto(temporary)
                return
            next(hdus).writeto(temporary)
            for hdu in hdus:
                fits.append(temporary, hdu.data, hdu.header, verify=False)

    def hdus(self) -> Iterator[Any]:
        """Yield the file's FITS HDUs, from the primary one."""
        frame, groups = self.solution.frame, self.solution.solved_groups()
        primary = fits.PrimaryHDU()
        primary.header["CREATOR"] = f"selfcal {__version__}"
        for line in history(self.solution):
            primary.header.add_history(as_ascii(line))
        detectors: dict[int | None, str] = {None: ""}
        if self.mission_pixels:
            detectors = dict(enumerate(frame.names))
            yield primary
        for version, group in enumerate(groups, 1):
            for detector, name in detectors.items():
                images = self._cube(drawing.response_and_error, group, detector)
                names = (f"{name}.SCI", f"{name}.RMS") if name else ("RESPONSE", "ERROR")
                for title, image in zip(names, images, strict=True):
                    hdu = fits.ImageHDU(image, self._header(group), title, ver=version)
                    if title == "RESPONSE" and version == 1:
                        hdu = fits.PrimaryHDU(image, hdu.header)
                        hdu.header.extend(("HISTORY", line) for line in primary.header["HISTORY"])
                    yield hdu
            if not self.mission_pixels:
                yield self._mask(group, None, "MASK", version)
                fitted = group.flat.response
                gains = {"gain": fitted.gains, "error": fitted.gain_errors}
                table = records({"detector": list(map(as_ascii, frame.names))} | gains)
                yield fits.BinTableHDU(table, name="GAINS", ver=version)
        # These come after all the images, which thus have the numbers that they had in 3.0.0.
        for version, group in enumerate(groups, 1) if self.mission_pixels else ():
            for detector, name in detectors.items():
                yield self._mask(group, detector, f"{name}.DQ", version)
        if len(self._planes) > 1:
            columns = {as_ascii(n): [as_ascii(plane[n]) for plane in self._planes] for n in self.at}
            yield fits.BinTableHDU(records(columns), name="PLANES")

    def _mask(self, group: GroupSolution, detector: int | None, name: str, version: int) -> Any:
        """Return the HDU of the mask of one detector, or for None of the whole field."""
        hdu = fits.ImageHDU(
            self._cube(drawing.mask, group, detector), self._header(group), name, ver=version
        )
        hdu.header["COMMENT"] = (
            f"Bits: {GAP} no detector; {EXTRAPOLATED} extrapolated; {PRIOR} a term's prior alone"
        )
        return hdu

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

    def _cube(
        self, draw: Callable[..., Array], group: GroupSolution, detector: int | None
    ) -> Array:
        """Return what `draw` makes of a group's flat, with any planes before the rows and
        columns.
        """
        grid = Grid.over(self.solution.frame, self._shape, detector)
        planes = [draw(group.flat, grid, at) for at in self._planes]
        return np.stack(planes, axis=-3) if len(planes) > 1 else planes[0]

    def _header(self, group: GroupSolution) -> fits.Header:
        """Return the cards that all of a group's images have: their coordinates, and the model."""
        flat, label, frame = group.flat, group.label, self.solution.frame
        header = wcs_header(self.solution, self._shape, of_detector=self.mission_pixels)
        header["CREATOR"] = f"selfcal {__version__}"
        header["BASIS"] = flat.response.basis.name
        header["DEGREE"] = flat.response.basis.degree
        header["HASGAINS"] = (frame.placed, "if F, multiply by GAINS")
        if label is not None:
            header["BY"] = as_ascii(label)
        for number, (name, pivot) in enumerate(flat.needs.items(), 1):
            default = "mean" if pivot is None else pivot
            default = "each pixel's" if name in flat.position_columns.names else default
            first, *others = self.at.get(name, [default])
            header[f"ATCOL{number}"] = as_ascii(name)
            header[f"ATVAL{number}"] = "see PLANES" if others else as_ascii(first)
        return header


def wcs_header(
    solution: Solution, shape: tuple[int, int], *, of_detector: bool = False
) -> fits.Header:
    """Return the linear WCS of an image of (rows, columns) that covers the field, or a detector."""
    frame, header, unit = solution.frame, fits.Header(), ""
    extent, meaning = frame.extent, "linear, in the table's coordinates"
    if of_detector:
        meaning = "the detector's science pixels, from 0"
    elif frame.per_detector:  # the table has no coordinates that span the field
        scale = build.focal_plane(scenario_of(solution).focal_plane).scale
        extent, unit = frame.plane.extent * (scale or 1), "arcsec" if scale else ""
        meaning = "linear, on the sky" if scale else "linear, in the unit of focal_plane"
    for axis, (low, high) in enumerate(extent, 1):
        step = (high - low) / shape[-axis]
        header[f"CTYPE{axis}"] = ("XY"[axis - 1], meaning)
        header[f"CRPIX{axis}"] = 1.0
        header[f"CRVAL{axis}"] = low + step / 2
        header[f"CDELT{axis}"] = step
        if unit:
            header[f"CUNIT{axis}"] = unit
    return header


def check_flat_name(path: Path) -> None:
    """Raise InputError if a flat's path has the suffix of another format than FITS."""
    if (suffix := format_suffix(path)) not in ("", ".fits", ".fit", ".fts"):
        remedy = ", or write a copy of your own ASDF flat with --multiply" * (suffix == ".asdf")
        raise InputError(f"{path}: a flat is written as FITS; end its name in .fits{remedy}")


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
