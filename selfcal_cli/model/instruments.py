"""Focal planes of real missions. docs/instruments.md gives their sources and accuracy."""

from collections.abc import Callable

import numpy as np

from selfcal_cli.model.focal_plane import FocalPlane, rectangles

# Detectors 1 to 9, in mm; 10 to 18 are their mirror images in x.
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


def _euclid_nisp() -> FocalPlane:
    return FocalPlane.mosaic((4, 4), (2040 * 0.3, 2040 * 0.3), (50, 100), scale=1.0)


def _euclid_vis() -> FocalPlane:
    return FocalPlane.mosaic((6, 6), (4096 * 0.1, 4132 * 0.1), (12.7, 64.4), scale=1.0)


def _roman_wfi() -> FocalPlane:
    pixel_mm, pixel_arcsec = 0.01, 0.11
    centres = np.concatenate([ROMAN_CENTRES, np.multiply(ROMAN_CENTRES, [-1, 1])])
    corners = rectangles(centres, (4088 * pixel_mm, 4088 * pixel_mm))
    return FocalPlane.of([str(n) for n in range(1, 19)], corners, pixel_arcsec / pixel_mm)


PRESETS: dict[str, Callable[[], FocalPlane]] = {
    "euclid-nisp": _euclid_nisp,
    "euclid-vis": _euclid_vis,
    "roman-wfi": _roman_wfi,
}
