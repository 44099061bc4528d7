"""Focal planes of real missions. docs/instruments.md gives their sources and accuracy."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from selfcal_cli.model.arrays import Floats
from selfcal_cli.model.focal_plane import FocalPlane, rectangles
from selfcal_cli.model.frame import Frame

# The centre of each detector's first science pixel in mm, by its row and column.
NISP_FIRST_PIXELS = (
    ((-77.568, -81.799), (-37.953, -81.818), (1.618, -81.800), (41.201, -81.862)),
    ((-77.565, -39.016), (-37.994, -39.051), (1.620, -39.120), (41.223, -39.072)),
    ((-40.991, 39.276), (-1.376, 39.276), (38.161, 39.264), (77.782, 39.287)),
    ((-40.987, 82.052), (-1.392, 82.060), (38.243, 82.062), (77.785, 82.044)),
)
NISP_PIXEL_MM = 0.017921

# Detectors 1 to 18 on the sky, in arcsec: their left, right, lower and upper edges' midpoints.
ROMAN_EDGES = (
    (-470.3, -19.2, -92.2, 350.3),
    (-468.3, -20.6, -614.1, -181.2),
    (-465.9, -22.0, -1080.0, -657.6),
    (-957.4, -508.3, 4.9, 448.2),
    (-956.1, -510.1, -518.3, -84.2),
    (-953.8, -511.3, -983.2, -559.2),
    (-1442.6, -997.1, 240.2, 685.2),
    (-1442.2, -999.4, -286.2, 150.8),
    (-1444.4, -1004.7, -747.7, -319.9),
    (18.3, 469.4, -92.2, 350.4),
    (20.0, 467.7, -614.2, -181.2),
    (21.6, 465.6, -1080.0, -657.6),
    (507.4, 956.7, 4.9, 448.3),
    (509.4, 955.6, -518.4, -84.2),
    (511.0, 953.5, -983.4, -559.3),
    (996.2, 1442.0, 240.3, 685.4),
    (998.8, 1441.9, -286.3, 150.8),
    (1004.4, 1444.3, -747.9, -320.0),
)
# Revision 1: detectors 1 to 9, in mm; 10 to 18 are their mirror images in x.
ROMAN_CENTRES = (
    (-22.14, 12.15),
    (-22.29, -37.03),
    (-22.44, -82.06),
    (-66.42, 20.90),
    (-66.92, -28.28),
    (-67.42, -73.06),
    (-110.70, 42.20),
    (-111.48, -6.98),
    (-112.64, -51.06),
)


@dataclass(frozen=True, eq=False)
class Instrument:
    """A focal plane, and how its mission's catalogues describe it.

    Each detector has `pixels` along x and y, its `ids` (the mission's name for it, then other
    spellings), and `directions` [detectors, 2 axes], which are -1 where its pixel numbers run
    against the plane's axis.
    """

    plane: FocalPlane
    pixels: tuple[int, int]
    ids: list[tuple[str, ...]]
    directions: Floats

    def frame(self) -> Frame:
        """Return the coordinate frame of the mission's detector names and per-detector pixels.

        The centre of a detector's first pixel is at 0.
        """
        names = tuple(spellings[0] for spellings in self.ids)
        corners = self.plane.corners
        corners = np.where(self.directions[:, :, None] < 0, corners[:, :, ::-1], corners)
        plane = replace(self.plane, names=names, corners=corners)
        extent = np.array([[-0.5, count - 0.5] for count in self.pixels])
        return Frame(plane, names, plane.reference, extent, True, tuple(self.ids))


def euclid_nisp(revision: int | None = None) -> Instrument:
    """Return Euclid's NISP, with its 4 x 4 detectors laid out in arcsec.

    The mission counts rows from the bottom, and rows 3 and 4 are upside down. Revision 1 is a
    regular grid, and any other revision has the measured positions.
    """
    side, pixel_arcsec = 2040, 0.3
    size = (side * pixel_arcsec, side * pixel_arcsec)
    places = list(product((4, 3, 2, 1), (1, 2, 3, 4)))
    directions = np.array([(-1.0, -1.0) if row > 2 else (1.0, 1.0) for row, _ in places])
    plane = FocalPlane.mosaic((4, 4), size, (50, 100), scale=1.0)
    if revision != 1:
        first = np.array([NISP_FIRST_PIXELS[row - 1][column - 1] for row, column in places])
        centres = (first / NISP_PIXEL_MM + directions * (side - 1) / 2) * pixel_arcsec
        # Four detectors are within 1 arcsec of a tie for the reference: keep revision 1's.
        measured = FocalPlane.of(plane.names, rectangles(centres, size), plane.scale)
        plane = replace(measured, reference=plane.reference)
    ids: list[tuple[str, ...]] = [(f"DET{row}{column}", f"{row}{column}") for row, column in places]
    return Instrument(plane, (side, side), ids, directions)


def euclid_vis(revision: int | None = None) -> Instrument:
    """Return Euclid's VIS, with its 6 x 6 CCDs laid out in arcsec. All revisions are the same.

    Row 1 is at the top, and pixel numbers rise with the rows and the columns.
    """
    plane = FocalPlane.mosaic((6, 6), (4096 * 0.1, 4132 * 0.1), (12.7, 64.4), scale=1.0)
    ids: list[tuple[str, ...]] = []
    for row, column in product(range(6), range(6)):
        # DETID goes down the left half and then the right, each row from the outer edge in.
        detid = 3 * row + (column if column < 3 else 18 + 5 - column)
        ids.append((f"{row + 1}-{column + 1}", str(detid)))
    return Instrument(plane, (4096, 4132), ids, np.tile([1.0, -1.0], (36, 1)))


def euclid_vis_quadrants(revision: int | None = None) -> Instrument:
    """Return Euclid's VIS with each CCD's four quadrants as detectors, laid out in arcsec.

    The 144 quadrants are numbered in reading order over the whole field.
    """
    ccds = euclid_vis(revision).plane
    size = (2048 * 0.1, 2066 * 0.1)
    centres, ids = [], list[tuple[str, ...]]()
    for row, down, column, across in product(range(6), range(2), range(6), range(2)):
        centre = ccds.corners[6 * row + column].mean(axis=1)
        centres.append(centre + np.multiply(size, [across - 0.5, 0.5 - down]))
        letters = ("EF", "HG") if column < 3 else ("GH", "FE")  # the right half is turned over
        ids.append((f"{row + 1}-{column + 1}.{letters[down][across]}",))
    names = [str(index) for index in range(len(ids))]
    plane = FocalPlane.of(names, rectangles(np.array(centres), size), ccds.scale)
    return Instrument(plane, (2048, 2066), ids, np.tile([1.0, -1.0], (len(ids), 1)))


def roman_wfi(revision: int | None = None) -> Instrument:
    """Return Roman's WFI, with its 18 detectors laid out in mm, at a nominal 11 arcsec per mm.

    Science pixel numbers run against the plane's x axis.
    """
    side, pixel_mm, pixel_arcsec = 4088, 0.01, 0.11
    scale = pixel_arcsec / pixel_mm
    corners: Floats = np.reshape(ROMAN_EDGES, (18, 2, 2)) / scale
    if revision == 1:
        centres = np.concatenate([ROMAN_CENTRES, np.multiply(ROMAN_CENTRES, [-1, 1])])
        corners = rectangles(centres, (side * pixel_mm, side * pixel_mm))
    plane = FocalPlane.of([str(n) for n in range(1, 19)], corners, scale)
    ids: list[tuple[str, ...]] = [(f"WFI{n:02}", f"SCA{n:02}", str(n)) for n in range(1, 19)]
    return Instrument(plane, (side, side), ids, np.tile([-1.0, 1.0], (18, 1)))


# Each takes a revision of its geometry: 1 is the first, and None the newest.
INSTRUMENTS = {
    "euclid-nisp": euclid_nisp,
    "euclid-vis": euclid_vis,
    "euclid-vis-quadrants": euclid_vis_quadrants,
    "roman-wfi": roman_wfi,
}
