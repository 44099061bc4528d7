"""Reading a flat field from a FITS image, as the truth of a simulation."""

import warnings
from pathlib import Path

import numpy as np
from astropy.io import fits

from selfcal_cli import limits
from selfcal_cli.errors import InputError
from selfcal_cli.model.arrays import Floats
from selfcal_cli.model.basis import Basis
from selfcal_cli.model.focal_plane import FocalPlane
from selfcal_cli.model.response import Image

CENTRAL_SHARE = 0.01  # of an image: the pixels that set its level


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
