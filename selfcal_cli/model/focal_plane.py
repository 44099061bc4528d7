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
    """Named rectangles, one of which is the reference for the gains.

    `corners` [detectors, 2 axes, 2 ends] is in the plane's own unit; an axis whose ends are
    reversed is read out mirrored. `scale` is that unit in arcsec, if known.
    """

    names: tuple[str, ...]
    corners: Floats
    reference: int = 0
    scale: float | None = None

    @classmethod
    def of(cls, names: Sequence[str], corners: Floats, scale: float | None = None) -> "FocalPlane":
        """A plane whose reference is the detector nearest the origin. Overlaps are refused."""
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
        """TermColumns x rows of equal detectors, centred, and named 0, 1, ... in reading order."""
        row, column = np.divmod(np.arange(layout[0] * layout[1]), layout[0])
        steps = np.stack([column - (layout[0] - 1) / 2, (layout[1] - 1) / 2 - row], axis=1)
        corners = rectangles(steps * np.add(size, gaps), size)
        return cls.of([str(index) for index in range(len(corners))], corners, scale)

    @classmethod
    def square(cls, layout: Sequence[int] = (1, 1), gap: float = 0.0) -> "FocalPlane":
        """A mosaic that fills the square field; `gap` is a fraction of its side."""
        size = [(2 - (count - 1) * 2 * gap) / count for count in layout]
        if min(size) <= 0:
            raise InputError(
                f"focal_plane.gap: {gap:g} leaves no room for {max(layout)} detectors in a row; "
                f"use less than {1 / (max(layout) - 1):.3g}"
            )
        return cls.mosaic(layout, size, (2 * gap, 2 * gap))

    def __len__(self) -> int:
        return len(self.names)

    def with_reference(self, name: str | None) -> "FocalPlane":
        """The same plane with the named reference; None keeps the present one."""
        return self if name is None else replace(self, reference=reference_index(self.names, name))

    @cached_property
    def extent(self) -> Floats:
        """The field's bounds in the plane's own unit, shape [2 axes, 2 ends]."""
        return np.stack([self.corners.min(axis=(0, 2)), self.corners.max(axis=(0, 2))], axis=1)

    @cached_property
    def placements(self) -> Floats:
        """`corners` in field coordinates."""
        low, high = self.extent[:, :1], self.extent[:, 1:]
        return (2 * self.corners - (low + high)) / (high - low)

    @cached_property
    def boxes(self) -> Floats:
        """`placements` with each axis's lower end first."""
        return np.sort(self.placements, axis=2)

    @cached_property
    def half_size(self) -> Floats:
        """Half the field's sides in sky units. The longer one is 1."""
        sides = np.diff(self.extent)[:, 0]
        return np.asarray(sides / sides.max())

    @property
    def radius(self) -> float:
        """The distance from the field's centre to its corners, in sky units."""
        return float(np.hypot(*self.half_size))

    @property
    def area(self) -> float:
        """The field's area in sky units, gaps included."""
        return float(4 * self.half_size.prod())

    @property
    def arcsec(self) -> float | None:
        """One sky unit in arcsec, if the plane has a scale."""
        return self.scale and float(self.scale * np.diff(self.extent).max() / 2)

    def distances(self, x: float, y: float) -> Floats:
        """From a point to each detector, in sky units."""
        point = np.array([x, y])
        offsets = np.clip(point, self.boxes[..., 0], self.boxes[..., 1]) - point
        return np.asarray(np.hypot(*(offsets * self.half_size).T))

    def locate(self, x: Floats, y: Floats) -> Ints:
        """The detector under each point; -1 in a gap or outside the field."""
        x_edges, y_edges, cells = self._lookup
        found: Ints = cells[x_edges.searchsorted(x, "right"), y_edges.searchsorted(y, "right")]
        return found

    def pixels(self, size: int) -> tuple[Floats, Floats, Ints]:
        """The centres of an image's pixels and the detectors under them, shape [size, size]."""
        centres = (2 * np.arange(size) + 1) / size - 1
        x, y = np.meshgrid(centres, centres)
        return x, y, self.locate(x, y)

    @cached_property
    def _lookup(self) -> tuple[Floats, Floats, Ints]:
        # All the edges cut the plane into cells, each wholly on one detector or on none.
        boxes = self.boxes + np.array([-EDGE, EDGE])
        x_edges, y_edges = np.unique(boxes[:, 0]), np.unique(boxes[:, 1])
        cells = np.full((len(x_edges) + 1, len(y_edges) + 1), -1)
        for index, (along_x, along_y) in enumerate(boxes):
            columns = slice(*x_edges.searchsorted(along_x, "right"))
            rows = slice(*y_edges.searchsorted(along_y, "right"))
            cells[columns, rows] = index
        return x_edges, y_edges, cells


def rectangles(centres: Floats, size: Sequence[float]) -> Floats:
    """The corners of equal rectangles around `centres` [detectors, 2]."""
    return centres[:, :, None] + np.outer(size, [-0.5, 0.5])


def last_smallest(distances: Floats) -> int:
    """The index of the smallest distance; the last one on a tie."""
    return int(np.flatnonzero(distances <= distances.min() + EDGE)[-1])


def reference_index(names: Sequence[str], name: str) -> int:
    """The index of the detector that the user names as the reference."""
    if name not in names:
        raise InputError(
            f"focal_plane.reference: no detector is named '{name}'; {suggestion(name, names)}"
        )
    return names.index(name)
