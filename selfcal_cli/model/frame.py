"""Coordinate frames, which map a table's positions to field coordinates and back."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from selfcal_cli.errors import InputError, listing
from selfcal_cli.model.arrays import Array, Floats, Ints
from selfcal_cli.model.focal_plane import EDGE, FocalPlane, reference_index


@dataclass(frozen=True, eq=False)
class Frame:
    """A coordinate frame: how a table's x, y and detector labels map onto the field.

    `extent` [2 axes, 2 ends] is the range of the table's x and y over the field, or over each
    detector if `per_detector`. `names` are the detectors that have gains: the plane's, or labels
    with no known place, in which case `plane` is one rectangle. A mission's coordinate frame has
    `spellings`: all the ways to write each detector's name. Without `has_positions`, every row is
    in the middle of its detector.
    """

    plane: FocalPlane
    names: tuple[str, ...]
    reference: int
    extent: Floats
    per_detector: bool = False
    spellings: tuple[tuple[str, ...], ...] = ()
    has_positions: bool = True

    @classmethod
    def of(cls, plane: FocalPlane) -> "Frame":
        """Return the coordinate frame whose x and y are field coordinates, as in a simulation."""
        return cls(plane, plane.names, plane.reference, np.array([[-1.0, 1.0], [-1.0, 1.0]]))

    def without_positions(self, *, keeps_plane: bool) -> "Frame":
        """Return the coordinate frame for a table without x and y, whose rows are at the centre.

        The detectors keep their places if positions were per detector, or if `keeps_plane` and
        there are several. Each row is then at its detector's centre. Otherwise the field becomes
        one detector.
        """
        if self.per_detector or (keeps_plane and len(self.plane) > 1):
            return replace(self, per_detector=True, has_positions=False)
        plane = FocalPlane(("0",), np.array([[[-1.0, 1.0], [-1.0, 1.0]]]), 0)
        return replace(Frame.of(plane), has_positions=False)

    @property
    def placed(self) -> bool:
        """Return whether the detectors' places on the focal plane are known."""
        return len(self.names) == len(self.plane)

    @property
    def by_label(self) -> bool:
        """Return whether a row needs a detector label, because x and y cannot tell its detector."""
        return self.per_detector or not self.placed

    @property
    def is_mission(self) -> bool:
        """Return whether the detector names and pixel coordinates are those of a known mission."""
        return bool(self.spellings)

    def index(self, labels: Array) -> Ints:
        """Return the index of the detector that each label names, or -1 for an unknown label.

        7, '7' and '07' name the same detector.
        """
        if self.is_mission:
            ids = {_bare(name): n for n, names in enumerate(self.spellings) for name in names}
            return np.array([ids.get(_bare(str(label)), -1) for label in labels.tolist()], np.int32)
        known = {name.lstrip("0"): n for n, name in enumerate(self.names)}
        known |= {name: n for n, name in enumerate(self.names)}
        names = [str(label) for label in labels.tolist()]
        index = [known.get(name, known.get(name.lstrip("0"), -1)) if name else -1 for name in names]
        return np.array(index, np.int32)

    def place(self, x: Floats, y: Floats, detector: Ints | None) -> tuple[Floats, Floats, Ints]:
        """Return the field x, field y and detector index of positions in the table's coordinates.

        The detector is -1 for a position outside the `extent`. If no detectors are given they are
        found from the positions, and are -1 in a gap too.
        """
        if detector is None and self.by_label:
            raise InputError(f"this fit needs each position's detector: {listing(self.names)}")
        if not self.has_positions:
            x, y = (np.full(np.shape(x), middle) for middle in self.extent.mean(axis=1))
        u, v = (
            (values - (low + high) / 2) / ((high - low) / 2)
            for values, (low, high) in zip((x, y), self.extent, strict=True)
        )
        if detector is None:
            return u, v, self.plane.locate(u, v)
        detector = np.where((np.abs(u) <= 1 + EDGE) & (np.abs(v) <= 1 + EDGE), detector, -1)
        if self.per_detector:
            centres, halves = self._placements
            u = centres[detector, 0] + u * halves[detector, 0]
            v = centres[detector, 1] + v * halves[detector, 1]
        return u, v, detector

    def positions(self, u: Floats, v: Floats, detector: Ints) -> Floats:
        """Return the table's x and y for the field coordinates u and v, shape [2, points].

        This is the inverse of `place`.
        """
        points = np.stack([u, v], axis=1)
        if self.per_detector:
            centres, halves = self._placements
            points = (points - centres[detector]) / halves[detector]
        return np.asarray(self.extent.mean(axis=1) + points * np.diff(self.extent)[:, 0] / 2).T

    def positions_on(self, u: Floats, v: Floats, detector: int) -> list[Floats]:
        """Return the table's x and y for field coordinates on one detector, in the shapes given."""
        edges = self.plane.placements[detector] if self.per_detector else [[-1.0, 1.0]] * 2
        return [
            low + (high - low) * (values - first) / (last - first)
            for values, (first, last), (low, high) in zip((u, v), edges, self.extent, strict=True)
        ]

    @property
    def _placements(self) -> tuple[Floats, Floats]:
        """Return each detector's centre and half sides in field coordinates, each [detectors, 2].

        A half side is negative along a mirrored axis.
        """
        return self.plane.placements.mean(axis=2), np.diff(self.plane.placements)[..., 0] / 2

    @property
    def field_extent(self) -> Floats:
        """Return the whole field's bounds, shape [2 axes, 2 ends].

        They are in the table's coordinates, or in the plane's own unit if those are per detector.
        """
        return self.plane.extent if self.per_detector else self.extent

    def with_reference(self, name: str) -> "Frame":
        """Return this coordinate frame with the named detector as the reference for the gains."""
        index = self.index(np.array([name]))[0] if self.is_mission else -1
        return replace(
            self, reference=int(index) if index >= 0 else reference_index(self.names, name)
        )

    def renamed(self, names: tuple[str, ...]) -> "Frame":
        """Return this coordinate frame with new names for the detectors, in the same order."""
        return replace(self, names=names, plane=replace(self.plane, names=names))

    def to_plain(self) -> dict[str, Any]:
        """Return the coordinate frame as a dict of plain values, for a result file."""
        plain = {
            "detectors": self.names,
            "reference": self.reference,
            "corners": self.plane.corners.tolist(),
            "extent": self.extent.tolist(),
            "per_detector": self.per_detector,
        }
        if self.spellings:
            plain["spellings"] = self.spellings
        return plain if self.has_positions else plain | {"has_positions": False}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Frame":
        """Return the coordinate frame that `to_plain` wrote into a result file."""
        names, corners = tuple(plain["detectors"]), np.array(plain["corners"])
        placed = len(names) == len(corners)
        plane = FocalPlane(names if placed else ("0",), corners, plain["reference"] * placed)
        extent, spellings = np.array(plain["extent"]), tuple(map(tuple, plain.get("spellings", ())))
        frame = cls(plane, names, plain["reference"], extent, plain["per_detector"], spellings)
        return replace(frame, has_positions=plain.get("has_positions", True))


def _bare(name: str) -> str:
    """Return a detector's name in upper case, without '.SCI' or leading zeros in its numbers.

    For example, 'wfi01.sci' becomes 'WFI1'.
    """
    return re.sub(r"(?<!\d)0+(?=\d)", "", name.strip().upper().removesuffix(".SCI"))
