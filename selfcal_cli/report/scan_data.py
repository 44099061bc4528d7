"""A scan's cells, arranged by the part that each axis plays in a figure."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from selfcal_cli.analysis.metrics import uf_name
from selfcal_cli.analysis.summary import solved
from selfcal_cli.model.arrays import Array, Floats, Row
from selfcal_cli.report import drawing
from selfcal_cli.report.views import axis_value, metric_title, metrics_of
from selfcal_cli.results.store import Result

DEGREE = "fit.degree"
# Axes that act mainly through the number of observations, and so through Ndof.
SIZES = {
    "sky.sources_per_field": "sources per field",
    "sky.sources": "sources",
    "sky.sources_per_deg2": "sources per deg²",
    "exposures.count": "exposures",
}
UF_LINEAR_BELOW = 0.01  # percent; an unusable fraction is often exactly zero


@dataclass(frozen=True, eq=False)
class ScanData:
    """`axes` are those with more than one value; `fits` has each cell's successful fits."""

    rows: list[Row]
    fits: list[Array]
    axes: list[str]
    metrics: list[str]
    scenario: dict[str, Any]

    @classmethod
    def of(cls, result: Result) -> "ScanData":
        rows, scenario = result.summary, result.value("scenario")
        tables = (result.read(result.cell(index) + "fits") for index in range(len(rows)))
        axes = [name for name in scenario["scan"] or () if len({row[name] for row in rows}) > 1]
        return cls(rows, [t[solved(t)] for t in tables], axes, metrics_of(rows), scenario)

    @property
    def sizes(self) -> list[str]:
        return [name for name in self.axes if name in SIZES]

    @property
    def others(self) -> list[str]:
        """The axes that are neither a size nor the degree, such as the level."""
        return [name for name in self.axes if name not in SIZES and name != DEGREE]

    @property
    def degree_axis(self) -> list[str]:
        """The degree's axis, if the scan has one."""
        return [name for name in self.axes if name == DEGREE]

    def groups(
        self, axes: Sequence[str], cells: Sequence[int] | None = None
    ) -> dict[str, list[int]]:
        """The cells by their values on these axes, under a title that names those."""
        found: dict[tuple[Any, ...], list[int]] = {}
        for cell in range(len(self.rows)) if cells is None else cells:
            found.setdefault(tuple(self.rows[cell][name] for name in axes), []).append(cell)
        titled = {}
        for values, members in found.items():
            pairs = zip(axes, values, strict=True)
            title = ", ".join(f"{axis_title(name)} {axis_value(value)}" for name, value in pairs)
            titled[title] = members
        return titled

    def values(self, axis: str) -> list[Any]:
        return list(dict.fromkeys(row[axis] for row in self.rows))

    def pooled(self, cells: Sequence[int], name: str) -> Floats:
        """A column over several cells; metrics in percent."""
        columns = [
            self.fits[n][name]
            if name in (self.fits[n].dtype.names or ())
            else np.full(len(self.fits[n]), np.nan)
            for n in cells
        ]
        return np.asarray(np.concatenate(columns) * (100.0 if name in self.metrics else 1.0))

    def metric_axis(self, ax: Axes, metric: str) -> None:
        """Scale the y axis for a metric, once its data are drawn, and draw its thresholds."""
        if metric.startswith("uf_"):
            ax.set_yscale("symlog", linthresh=UF_LINEAR_BELOW, linscale=0.5)
            ax.yaxis.set_major_formatter("{x:g}")
            ax.set_ylim(-UF_LINEAR_BELOW / 4, 130)
        for name, value, style in self.thresholds(metric):
            ax.axhline(value, color="k", ls=style, lw=0.9, label=name)
        if not metric.startswith("uf_") and ax.dataLim.y1 > 0:
            drawing.log_scale(ax, "y")
        ax.set_ylabel(f"{metric_title(metric)} [%]")

    def thresholds(self, metric: str) -> list[tuple[str, float, str]]:
        """Name, percent and line style of each line that belongs on a metric's axis."""
        lines = []
        if metric == "mad":
            limits = [
                t for t in self.scenario["metrics"]["thresholds"] if uf_name(t) in self.metrics
            ]
            lines = [(f"threshold {100 * t:g}%", 100 * t, ":") for t in limits]
        wanted = self.scenario["requirement"]
        varies = any(name.startswith("requirement") for name in self.scenario["scan"] or ())
        if wanted and wanted["metric"] == metric and not varies:
            lines.append(("requirement", 100 * wanted["at_most"], "--"))
        return lines


def axis_title(name: str) -> str:
    return SIZES.get(name, "degree" if name == DEGREE else name)
