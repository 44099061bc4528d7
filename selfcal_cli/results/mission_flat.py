"""A flat field in a mission's own pixels, with a FITS extension for each detector."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from selfcal_cli.errors import InputError
from selfcal_cli.files import atomic
from selfcal_cli.model.arrays import Floats
from selfcal_cli.model.flat import Flat
from selfcal_cli.results.planes import ColumnValues, as_ascii, column_cards, planes_of, planes_table
from selfcal_cli.version import __version__

ROWS_AT_ONCE = 32


def write_mission_flat(
    path: Path,
    flats: Mapping[str | None, Flat],
    size: int | None = None,
    at: ColumnValues | None = None,
) -> None:
    """The response as NAME.SCI and its error as NAME.RMS, for each detector of each flat.

    The images have the detector's own pixels, or at most `size` equal ones along each axis. One
    detector's are in memory at a time. Each flat has its own EXTVER, and its label in BY. Several
    values in `at` make cubes.
    """
    if not all(flat.frame.is_mission for flat in flats.values()):
        raise InputError(
            "this fit does not know a mission's pixels; fit the table with table.frame: mission"
        )
    at = at or {}
    with atomic(path) as temporary:
        primary = fits.PrimaryHDU()
        primary.header["CREATOR"] = f"selfcal {__version__}"
        primary.writeto(temporary)
        for version, (label, flat) in enumerate(flats.items(), 1):
            x, y, header = _pixel_centres(flat.frame.extent, size)
            planes = planes_of(at, len(x) * len(y))
            header.update({"EXTVER": version} | column_cards(flat, at))
            if label is not None:
                header["BY"] = as_ascii(label)
            for detector, name in enumerate(flat.frame.names):
                cubes = np.stack(
                    [_detector_images(flat, x, y, detector, plane) for plane in planes], axis=1
                )
                for kind, cube in zip(("SCI", "RMS"), cubes, strict=True):
                    header["EXTNAME"] = f"{name}.{kind}"
                    fits.append(temporary, cube if len(cube) > 1 else cube[0], header, verify=False)
        if len(planes) > 1:
            table = planes_table(planes)
            fits.append(temporary, table.data, table.header, verify=False)


def _pixel_centres(extent: Floats, size: int | None) -> tuple[Floats, Floats, fits.Header]:
    """The centres of an image's pixels in the detector's, and the header that says so."""
    header, centres = fits.Header(), []
    for axis, (name, (low, high)) in enumerate(zip("XY", extent, strict=True), 1):
        native = round(high - low)
        count = min(size or native, native)
        step = native / count
        centres.append(low + step * (np.arange(count) + 0.5))
        header[f"CTYPE{axis}"] = (name, "the detector's science pixels, from 0")
        header[f"CRPIX{axis}"] = 1.0
        header[f"CRVAL{axis}"] = centres[-1][0]
        header[f"CDELT{axis}"] = step
    return centres[0], centres[1], header


def _detector_images(
    flat: Flat, x: Floats, y: Floats, detector: int, at: Mapping[str, Any]
) -> Floats:
    """The response and its error, shape [2, rows, columns]."""
    images = np.empty((2, len(y), len(x)), np.float32)
    for start in range(0, len(y), ROWS_AT_ONCE):
        rows = slice(start, start + ROWS_AT_ONCE)
        grid_x, grid_y = np.meshgrid(x, y[rows])
        where = (grid_x.ravel(), grid_y.ravel(), np.full(grid_x.size, detector))
        values = flat.at(*where, flat.columns(at, grid_x.shape))
        images[:, rows] = np.reshape(values, (2, -1, len(x)))
    return images
