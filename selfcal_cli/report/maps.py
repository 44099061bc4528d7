"""Images of the focal plane. In all of them, red is a higher response and blue a lower one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from selfcal_cli.model.arrays import Array, Floats
from selfcal_cli.model.flat import Flat
from selfcal_cli.model.focal_plane import FocalPlane
from selfcal_cli.model.frame import Frame
from selfcal_cli.report.drawing import NO_DATA, short_label

PIXELS = 240
MAX_NAMED_DETECTORS = 36
# Three places on a map at which curves are drawn: where its values are high, middling and low.
# Each has that quantile, and a colour like the map's there.
PROBES = {"A": (0.95, "#b2182b"), "B": (0.5, "#4d4d4d"), "C": (0.05, "#2166ac")}


@dataclass(frozen=True, eq=False)
class Field:
    """The axes of a map: `extent` [2 axes, 2 ends], and `shape`, its height over its width."""

    extent: Floats
    shape: float
    labels: tuple[str, str] = ("x [field half-widths]", "y [field half-heights]")

    @classmethod
    def of(cls, plane: FocalPlane) -> "Field":
        """In field coordinates, as simulated surveys are."""
        return cls(Frame.of(plane).extent, float(plane.half_size[1] / plane.half_size[0]))

    @classmethod
    def of_table(cls, frame: Frame, columns: Mapping[str, Any]) -> "Field":
        """In the unit of a table's positions, and under their names."""
        plane, extent, across = frame.plane, frame.extent, ""
        if frame.per_detector and len(plane) > 1:
            # Each detector counts from its own corner, so the plane is laid out in their unit.
            sides = np.median(np.abs(np.diff(plane.corners)), axis=0)
            extent, across = plane.extent * np.abs(np.diff(extent)) / sides, ", across the mosaic"
        width, height = np.abs(np.diff(extent)[:, 0])
        shape = cls.of(plane).shape if len(plane) > 1 else float(np.clip(height / width, 0.4, 2.5))
        x, y = (short_label(columns.get(axis, axis), 24) + across for axis in "xy")
        return cls(extent, shape, (x, y))

    def positions(self, x: Floats, y: Floats) -> Floats:
        """Field coordinates on these axes, shape [2, points]."""
        return np.asarray(self.extent[:, :1] + np.diff(self.extent) * (np.array([x, y]) + 1) / 2)

    def axes(self, ax: Axes) -> None:
        width, height = np.abs(np.diff(self.extent)[:, 0])
        ax.set(xlabel=self.labels[0], ylabel=self.labels[1], aspect=self.shape * width / height)
        ax.set(xlim=self.extent[0], ylim=self.extent[1])
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))

    def draw(
        self,
        ax: Axes,
        image: Floats,
        label: str,
        *,
        diverging: bool = False,
        limit: float | None = None,
    ) -> None:
        """An image, grey where it is NaN. A diverging one is centred on zero."""
        bounds: dict[str, Any] = {}
        if diverging:
            limit = limit or largest_size(image) or 1.0
            bounds = {"vmin": -limit, "vmax": limit}
        elif limit:
            bounds = {"vmin": 0, "vmax": limit}
        colours = colormaps["RdBu_r" if diverging else "viridis"].with_extremes(bad=NO_DATA)
        (left, right), (bottom, top) = self.extent
        extent = (left, right, bottom, top)
        shown = ax.imshow(
            image, colours, origin="lower", extent=extent, interpolation="nearest", **bounds
        )
        self.axes(ax)
        beyond = limit is not None and largest_size(image) > limit
        ax.figure.colorbar(shown, ax=ax, label=label, extend="both" if beyond else "neither")

    def mark(self, ax: Axes, names: Sequence[str], x: Floats, y: Floats) -> None:
        """Write names at these field coordinates."""
        box = {"boxstyle": "round,pad=0.15", "fc": "w", "alpha": 0.8, "lw": 0}
        for name, (across, up) in zip(names, self.positions(x, y).T, strict=True):
            ax.text(across, up, name, ha="center", va="center", size=7, bbox=box, in_layout=False)

    def name_detectors(self, ax: Axes, frame: Frame) -> None:
        if frame.placed and 1 < len(frame.names) <= MAX_NAMED_DETECTORS:
            x, y = frame.plane.boxes.mean(axis=2).T
            self.mark(ax, [short_label(name, 8) for name in frame.names], x, y)


def largest_size(values: Array) -> float:
    """The largest finite absolute value, or 0."""
    return float(np.abs(values[np.isfinite(values)]).max(initial=0))


def response_images(
    flat: Flat, size: int, at: Mapping[str, Any] | None = None
) -> tuple[Floats, Floats]:
    """The response and its error; NaN in the gaps and beyond the outline of the sources."""
    response, error = flat.image(size, at)
    hidden = flat.extrapolated(*flat.pixels(size)[:2])
    response[hidden] = error[hidden] = np.nan
    return response, error


def probe_pixels(pattern: Floats) -> list[int]:
    """For each of PROBES, the index of its pixel in the flattened image."""
    seen = np.flatnonzero(np.isfinite(pattern))
    if not len(seen):
        return [0] * len(PROBES)
    rising = seen[pattern.ravel()[seen].argsort(kind="stable")]
    return [int(rising[int(quantile * len(rising))]) for quantile, _ in PROBES.values()]
