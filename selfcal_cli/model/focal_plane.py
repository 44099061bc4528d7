"""The detectors' places, in field coordinates: each axis of the field runs from -1 to 1."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from selfcal_cli.errors import InputError, suggestion
from selfcal_cli.model.arrays import Floats, Ints

EDGE = 1e-9  # a point this close to a detector's edge is on it, whatever the rounding


@dataclass(frozen=True, eq=False)
class FocalPlane:
    """The detectors as named rectangles, one of which is the reference for the gains.

    `corners` [detectors, 2 axes, 2 ends] is in the plane's own unit of length, such as mm. An axis
    whose ends are reversed is read out mirrored. `scale` is that unit in arcsec, if known. A *sky
    unit* is half the field's longer side.
    """

    names: tuple[str, ...]
    corners: Floats
    reference: int = 0
    scale: float | None = None

    @classmethod
    def of(cls, names: Sequence[str], corners: Floats, scale: float | None = None) -> "FocalPlane":
        """Return a focal plane of these detectors, with the one nearest the centre as reference.

        Raise InputError if two detectors overlap.
        """
        plane = cls(tuple(names), corners, 0, scale)
        low, high = plane.boxes[..., 0], plane.boxes[..., 1]
        shared = np.minimum(high[:, None], high) - np.maximum(low[:, None], low)
        overlaps = np.argwhere(np.triu((shared > EDGE).all(axis=2), 1))
        if len(overlaps):
            first, second = (names[index] for index in overlaps[0])
            raise InputError(
                f"focal_plane.detectors: '{first}' and '{second}' overlap; move or shrink one"
            )
        return replace(plane, reference=last_smallest(plane.distances(0.0, 0.0)))

    @classmethod
    def mosaic(
        cls,
        layout: Sequence[int],
        size: Sequence[float],
        gaps: Sequence[float],
        scale: float | None = None,
    ) -> "FocalPlane":
        """Return a centred grid of equal detectors, which are named 0, 1, ... in reading order.

        `layout` is (columns, rows). `size` and `gaps` are along (x, y), in the plane's own unit.
        """
        row, column = np.divmod(np.arange(layout[0] * layout[1]), layout[0])
        steps = np.stack([column - (layout[0] - 1) / 2, (layout[1] - 1) / 2 - row], axis=1)
        corners = rectangles(steps * np.add(size, gaps), size)
        return cls.of([str(index) for index in range(len(corners))], corners, scale)

    @classmethod
    def square(cls, layout: Sequence[int] = (1, 1), gap: float = 0.0) -> "FocalPlane":
        """Return a mosaic that fills a square field. `gap` is a fraction of the field's side."""
        size = [(2 - (count - 1) * 2 * gap) / count for count in layout]
        if min(size) <= 0:
            raise InputError(
                f"focal_plane.gap: {gap:g} leaves no room for {max(layout)} detectors in a row; "
                f"use less than {1 / (max(layout) - 1):.3g}"
            )
        return cls.mosaic(layout, size, (2 * gap, 2 * gap))

    def __len__(self) -> int:
        """Return the number of detectors."""
        return len(self.names)

    def with_reference(self, name: str | None) -> "FocalPlane":
        """Return this plane with the named detector as its reference, or unchanged for None."""
        return self if name is None else replace(self, reference=reference_index(self.names, name))

    @cached_property
    def extent(self) -> Floats:
        """Return the field's bounds in the plane's own unit of length, shape [2 axes, 2 ends]."""
        return np.stack([self.corners.min(axis=(0, 2)), self.corners.max(axis=(0, 2))], axis=1)

    @cached_property
    def placements(self) -> Floats:
        """Return each detector's edges in field coordinates, shape [detectors, 2 axes, 2 ends].

        The ends are in readout order, so a mirrored axis has its upper end first.
        """
        low, high = self.extent[:, :1], self.extent[:, 1:]
        return (2 * self.corners - (low + high)) / (high - low)

    @cached_property
    def boxes(self) -> Floats:
        """Return each detector's lower and upper edges in field coordinates.

        The shape is [detectors, 2 axes, 2 ends], with the lower end first even on a mirrored axis.
        """
        return np.sort(self.placements, axis=2)

    @cached_property
    def half_size(self) -> Floats:
        """Return half the field's width and height in sky units, shape [2]. The larger one is 1."""
        sides = np.diff(self.extent)[:, 0]
        return np.asarray(sides / sides.max())

    @property
    def radius(self) -> float:
        """Return the distance from the field's centre to its corners, in sky units."""
        return float(np.hypot(*self.half_size))

    @property
    def area(self) -> float:
        """Return the field's area in square sky units, gaps included."""
        return float(4 * self.half_size.prod())

    @property
    def arcsec(self) -> float | None:
        """Return one sky unit, half the field's longer side, in arcsec; None without a scale."""
        return self.scale and float(self.scale * np.diff(self.extent).max() / 2)

    def distances(self, x: float, y: float) -> Floats:
        """Return the distance in sky units from a point to each detector, shape [detectors].

        The point is in field coordinates. The distance is to the nearest edge, and 0 inside.
        """
        point = np.array([x, y])
        offsets = np.clip(point, self.boxes[..., 0], self.boxes[..., 1]) - point
        return np.asarray(np.hypot(*(offsets * self.half_size).T))

    def locate(self, x: Floats, y: Floats) -> Ints:
        """Return the index of the detector under each point; -1 in a gap or outside the field."""
        x_edges, y_edges, cells = self._lookup
        index: Ints = cells[x_edges.searchsorted(x, "right"), y_edges.searchsorted(y, "right")]
        return index

    def pixels(self, size: int) -> tuple[Floats, Floats, Ints]:
        """Return the field x, field y and detector of an image's pixels, each shape [size, size].

        The image covers the whole field. The detector is -1 where a pixel's centre is in a gap.
        """
        centres = (2 * np.arange(size) + 1) / size - 1
        x, y = np.meshgrid(centres, centres)
        return x, y, self.locate(x, y)

    @cached_property
    def _lookup(self) -> tuple[Floats, Floats, Ints]:
        """Return the sorted x and y edges of all the detectors, and the detector in each cell.

        The edges cut the field into cells, each wholly on one detector or on none (-1). The table
        of cells has shape [x edges + 1, y edges + 1].
        """
        boxes = self.boxes + np.array([-EDGE, EDGE])
        x_edges, y_edges = np.unique(boxes[:, 0]), np.unique(boxes[:, 1])
        cells = np.full((len(x_edges) + 1, len(y_edges) + 1), -1)
        for index, (along_x, along_y) in enumerate(boxes):
            columns = slice(*x_edges.searchsorted(along_x, "right"))
            rows = slice(*y_edges.searchsorted(along_y, "right"))
            cells[columns, rows] = index
        return x_edges, y_edges, cells


def rectangles(centres: Floats, size: Sequence[float]) -> Floats:
    """Return the edges of equal rectangles around `centres`, shape [rectangles, 2 axes, 2 ends]."""
    return centres[:, :, None] + np.outer(size, [-0.5, 0.5])


def last_smallest(distances: Floats) -> int:
    """Return the index of the smallest distance, or of the last one if several tie."""
    return int(np.flatnonzero(distances <= distances.min() + EDGE)[-1])


def reference_index(names: Sequence[str], name: str) -> int:
    """Return the index in `names` of the reference detector; raise InputError if it is unknown."""
    if name not in names:
        raise InputError(
            f"focal_plane.reference: no detector is named '{name}'; {suggestion(name, names)}"
        )
    return names.index(name)
