"""A flat field from a file or a fit, as the true response of a simulation."""

from pathlib import Path

import numpy as np
from scipy.ndimage import distance_transform_edt, map_coordinates

from selfcal_cli import limits
from selfcal_cli.columns.windows import Window, detector_of
from selfcal_cli.errors import InputError, listing
from selfcal_cli.formats import images
from selfcal_cli.model import drawing
from selfcal_cli.model.arrays import Floats
from selfcal_cli.model.basis import Basis
from selfcal_cli.model.drawing import Grid
from selfcal_cli.model.flat import Flat
from selfcal_cli.model.focal_plane import FocalPlane
from selfcal_cli.model.frame import Frame
from selfcal_cli.model.response import DetectorImages, Image

CENTRAL_SHARE = 0.01  # of an image: the pixels that set its level
PIXELS = 1_500_000  # of all the detectors' images together


def of_fit(flat: Flat, plane: FocalPlane, path: Path) -> DetectorImages:
    """Return a fit's flat without its gains, as `apply --flat` would draw it on each detector."""
    boxes = flat.frame.plane.boxes
    if not (
        flat.frame.placed and boxes.shape == plane.boxes.shape and np.allclose(boxes, plane.boxes)
    ):
        raise InputError(
            f"{path}: has terms, and its detectors are not placed as this focal plane's are; use "
            "one focal_plane for the fit and for this scenario"
        )
    drawn = []
    for detector, gain in enumerate(flat.response.gains):
        response = drawing.response_and_error(flat, _grid(plane, detector), {})[0] / gain
        drawn.append(np.ones_like(response) if np.isnan(gain) else response)
    return _normalised(plane, drawn)


def of_file(path: Path, plane: FocalPlane, frame: Frame) -> Image | DetectorImages:
    """Return a file's flat: an image that spans the field, or one for each detector of `frame`."""
    flats = images.open_images(path).science
    named = [detector_of(image, frame) for image in flats]
    if len(plane) == 1 and len({image.name for image in flats}) == 1:
        return _over_the_field(flats[0], plane)
    if (
        all(index < 0 for index, _ in named)
        and not any("." in image.name for image in flats)
        and path.suffix != ".asdf"
    ):
        return _over_the_field(flats[0], plane)
    if sorted(index for index, _ in named) != list(range(len(plane))):
        found = listing((names[0] if names else "none" for _, names in named), 4)
        raise InputError(
            f"{path}: has flats for the detectors {found}, and the focal plane needs one for "
            "each of "
            f"{listing(frame.names, 4)}; name the fit itself, or export one group's flat of "
            "the field"
        )
    drawn = {}
    for image, (detector, _) in zip(flats, named, strict=True):
        window, grid = Window.of(image, frame, detector), _grid(plane, detector)
        columns, rows = (
            (c - window.first[n]) / window.step[n] - 0.5 for n, c in enumerate((grid.u, grid.v))
        )
        where = np.meshgrid(rows, columns, indexing="ij")
        drawn[detector] = map_coordinates(_filled(image), where, order=1, mode="nearest")
    return _normalised(plane, [drawn[detector] for detector in range(len(plane))])


def _grid(plane: FocalPlane, detector: int) -> Grid:
    """Return equal pixels that cover a detector, and rise with the field's coordinates."""
    side = min(int(np.sqrt(PIXELS / len(plane))), 1024)
    grid = Grid.over(Frame.of(plane), (side, side), detector)
    return Grid(np.sort(grid.u), np.sort(grid.v), detector)


def _normalised(plane: FocalPlane, drawn: list[Floats]) -> DetectorImages:
    """Return the detectors' images, scaled to be 1 at the reference's pixel nearest the origin."""
    grid = _grid(plane, plane.reference)
    level = drawn[plane.reference][np.abs(grid.v).argmin(), np.abs(grid.u).argmin()]
    return DetectorImages(plane, tuple(Image(pixels / level) for pixels in drawn))


def _good_pixels(image: images.Image) -> tuple[Floats, np.ndarray]:
    """Return an image's pixels, and a mask of those that are positive numbers."""
    if max(image.shape) > limits.FLAT_PIXELS + 64:  # a detector may have a few more
        raise InputError(
            f"{image.about.title}: {image.shape[1]} x {image.shape[0]} pixels are past the "
            "limit of "
            f"{limits.FLAT_PIXELS} a side; bin the image"
        )
    pixels = np.array(image.read(), np.float32)
    good = np.isfinite(pixels) & (pixels > 0)
    if good.mean() < 0.25:
        raise InputError(
            f"{image.about.title}: most pixels are not positive numbers; a flat field is needed"
        )
    return pixels, good


def _filled(image: images.Image) -> Floats:
    """Return an image's pixels, in which gaps and bad ones have their nearest good one's value."""
    pixels, good = _good_pixels(image)
    if good.all():
        return pixels
    nearest = distance_transform_edt(~good, return_distances=False, return_indices=True)
    return np.asarray(pixels[tuple(nearest)])


def _over_the_field(image: images.Image, plane: FocalPlane) -> Image:
    """Return an image that spans the field, on the scale that a fit would give it."""
    pixels, good = _good_pixels(image)
    level = _level_at_origin(pixels, good, plane)
    if not level > 0:
        raise InputError(
            f"{image.about.title}: has too few good pixels on the reference detector; use a "
            "finer image"
        )
    return Image(_filled(image) / level)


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
