"""Flat fields as FITS images."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from selfcal_cli import limits
from selfcal_cli.errors import InputError
from selfcal_cli.files import atomic
from selfcal_cli.model.arrays import Array, Floats, records
from selfcal_cli.model.basis import Basis
from selfcal_cli.model.flat import Flat
from selfcal_cli.model.focal_plane import FocalPlane
from selfcal_cli.model.response import Image
from selfcal_cli.results.planes import ColumnValues, as_ascii, column_cards, planes_of, planes_table
from selfcal_cli.version import __version__

GAP, EXTRAPOLATED, PRIOR = 1, 2, 4
CENTRAL_SHARE = 0.01  # of an image: the pixels that set its level


def write_flat(path: Path, flats: Mapping[str | None, Flat], size: int, at: ColumnValues) -> None:
    """RESPONSE, ERROR and MASK images for each fit, by its `fit.by` value, and a GAINS table.

    They are drawn at the columns' values in `at`, and otherwise at the terms' pivots. Several
    values make a cube, whose planes are listed in PLANES.
    """
    planes = planes_of(at, size**2)
    hdus = fits.HDUList()
    for version, (label, flat) in enumerate(flats.items(), 1):
        header = _flat_header(flat, size)
        if label is not None:
            header["BY"] = as_ascii(label)
        header.update(column_cards(flat, at))
        stacks = zip(
            *(_response_error_and_mask(flat, size, plane) for plane in planes), strict=True
        )
        images = {
            name: np.array(stack) if len(planes) > 1 else stack[0]
            for name, stack in zip(("RESPONSE", "ERROR", "MASK"), stacks, strict=True)
        }
        for name, pixels in images.items():
            hdu = (fits.ImageHDU if hdus else fits.PrimaryHDU)(pixels, header.copy())
            hdu.name, hdu.ver = name, version
            hdus.append(hdu)
        hdus[-1].header["COMMENT"] = (
            f"Bits: {GAP} no detector; {EXTRAPOLATED} extrapolated; {PRIOR} a term's prior alone"
        )
        fitted = flat.response
        names = [as_ascii(name) for name in flat.frame.names]
        gains = records({"detector": names, "gain": fitted.gains, "error": fitted.gain_errors})
        hdus.append(fits.BinTableHDU(gains, name="GAINS", ver=version))
    if len(planes) > 1:
        hdus.append(planes_table(planes))
    with atomic(path) as temporary:
        hdus.writeto(temporary)


def _response_error_and_mask(
    flat: Flat, size: int, at: Mapping[str, Any]
) -> tuple[Array, Array, Array]:
    response, error = flat.image(size, at)
    places = flat.places(size, at)
    mask = np.where(flat.extrapolated(places.x, places.y), EXTRAPOLATED, 0)
    mask |= np.where(flat.response.unsupported(places), PRIOR, 0)
    mask = np.where(np.isnan(response), GAP, mask.reshape(size, size))
    return response.astype("f4"), error.astype("f4"), mask.astype("u1")


def _flat_header(flat: Flat, size: int) -> fits.Header:
    header = fits.Header()
    for axis, (name, (low, high)) in enumerate(zip("XY", flat.frame.field_extent, strict=True), 1):
        step = (high - low) / size
        header[f"CTYPE{axis}"] = (name, "linear, in the table's coordinates")
        header[f"CRPIX{axis}"] = 1.0
        header[f"CRVAL{axis}"] = low + step / 2
        header[f"CDELT{axis}"] = step
    header["CREATOR"] = f"selfcal {__version__}"
    header["BASIS"] = flat.response.basis.name
    header["DEGREE"] = flat.response.basis.degree
    header["HASGAINS"] = (flat.frame.placed, "if F, multiply by GAINS")
    return header


def read_flat(path: Path, plane: FocalPlane) -> Image:
    """A file's first image, taken to span the field, on the scale that a fit would give it."""
    from scipy.ndimage import distance_transform_edt

    pixels = _first_image(path)
    good = np.isfinite(pixels) & (pixels > 0)
    if good.mean() < 0.25:
        raise InputError(f"{path}: most pixels are not positive numbers; a flat field is needed")
    level = _level_at_origin(pixels, good, plane)
    if not level > 0:
        raise InputError(
            f"{path}: has too few good pixels on the reference detector; use a finer image"
        )
    if not good.all():  # gaps and bad pixels take their nearest good neighbour's value
        nearest = distance_transform_edt(~good, return_distances=False, return_indices=True)
        pixels = pixels[tuple(nearest)]
    return Image(pixels / level)


def _first_image(path: Path) -> Floats:
    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path) as hdus:
            hdu = next((h for h in hdus if h.is_image and len(h.shape) == 2), None)
            if hdu is None:
                raise InputError(f"{path}: has no two-dimensional image; a flat field is needed")
            if max(hdu.shape) > limits.FLAT_PIXELS:
                raise InputError(
                    f"{path}: {hdu.shape[1]} x {hdu.shape[0]} pixels are past the limit of "
                    f"{limits.FLAT_PIXELS} a side; bin the image"
                )
            return np.array(hdu.data, np.float32)
    except InputError:
        raise
    except (OSError, TypeError, ValueError, KeyError, EOFError):
        raise InputError(f"{path}: is neither a selfcal fit nor a whole FITS image") from None


def _level_at_origin(pixels: Floats, good: np.ndarray, plane: FocalPlane) -> float:
    """The reference detector's surface at the origin.

    The origin may lie in a gap or on another detector, so a polynomial is fitted to the nearest
    pixels of the reference detector, and evaluated there.
    """
    step = max(max(pixels.shape) // 512, 1)
    rows, columns = (index * step for index in np.nonzero(good[::step, ::step]))
    x, y = (2 * columns + 1) / pixels.shape[1] - 1, (2 * rows + 1) / pixels.shape[0] - 1
    on = np.flatnonzero(plane.locate(x, y) == plane.reference)
    by_distance = on[np.argsort(np.hypot(x[on], y[on]), kind="stable")]
    near = by_distance[: max(int(CENTRAL_SHARE * len(x)), 36)]
    if len(near) < 4:
        return np.nan
    terms = Basis("power", 3 if len(near) >= 36 else 1).terms(x[near], y[near])
    values = pixels[rows[near], columns[near]].astype(float)
    return float(np.linalg.lstsq(terms.T, values, rcond=None)[0][0])
