"""A fitted response as an image: on the whole field, or in one detector's pixels."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from selfcal_cli.model.arrays import Array, Floats
from selfcal_cli.model.flat import Flat
from selfcal_cli.model.frame import Frame
from selfcal_cli.model.terms import Places

GAP, EXTRAPOLATED, PRIOR = 1, 2, 4  # the bits of a mask
PIXELS_AT_ONCE = 2**17


@dataclass(frozen=True, eq=False)
class Grid:
    """An image's pixels: the field coordinates of the centres of its columns and of its rows."""

    u: Floats
    v: Floats
    detector: int | None = None  # None if it spans the field

    @classmethod
    def over(cls, frame: Frame, shape: tuple[int, int], detector: int | None = None) -> "Grid":
        """Return (rows, columns) equal pixels that cover a detector, or else the whole field."""
        edges = [[-1.0, 1.0]] * 2 if detector is None else frame.plane.placements[detector]
        u, v = (
            first + (last - first) * (np.arange(count) + 0.5) / count
            for (first, last), count in zip(edges, shape[::-1], strict=True)
        )
        return cls(u, v, detector)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.v), len(self.u)


def response_and_error(flat: Flat, grid: Grid, at: Mapping[str, Any]) -> Floats:
    """Return the response and its 1-sigma error, shape [2, rows, columns], with NaN in the gaps.

    Terms are taken at the values in `at`, and otherwise at their pivots.
    """
    images = np.empty((2, *grid.shape), np.float32)
    for rows, places in _bands(flat, grid, at):
        values = flat.response.with_error(places.x, places.y, places.detector, places.columns)
        images[:, rows] = np.reshape(values, (2, -1, len(grid.u)))
    return images


def mask(flat: Flat, grid: Grid, at: Mapping[str, Any]) -> Array:
    """Return each pixel's bits GAP, EXTRAPOLATED and PRIOR, as bytes of shape [rows, columns]."""
    image = np.empty(grid.shape, np.uint8)
    for rows, places in _bands(flat, grid, at):
        bits = EXTRAPOLATED * flat.extrapolated(places.x, places.y)
        bits |= PRIOR * flat.response.unsupported(places)
        is_blank = (places.detector < 0) | np.isnan(flat.response.gains[places.detector])
        image[rows] = np.where(is_blank, GAP, bits).reshape(-1, len(grid.u))
    return image


def _bands(flat: Flat, grid: Grid, at: Mapping[str, Any]) -> Iterator[tuple[slice, Places]]:
    """Yield a few of the image's rows at a time, with the places of their pixels."""
    frame, step = flat.frame, max(PIXELS_AT_ONCE // len(grid.u), 1)
    for start in range(0, len(grid.v), step):
        rows = slice(start, start + step)
        u, v = (axis.ravel() for axis in np.meshgrid(grid.u, grid.v[rows]))
        detector = np.full(len(u), frame.reference if grid.detector is None else grid.detector)
        if grid.detector is None and frame.placed:
            detector = frame.plane.locate(u, v)
        yield rows, flat._with_columns(u, v, detector, flat.columns(at, u.shape))
