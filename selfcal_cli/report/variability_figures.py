"""Which sources vary: their scatter against brightness, and the light curves of the foremost."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.recfunctions import repack_fields

from selfcal_cli.columns.roles import measurement
from selfcal_cli.model.arrays import Array, decoded
from selfcal_cli.model.labels import scrambled
from selfcal_cli.report import drawing
from selfcal_cli.report.drawing import BLUE, MAX_POINTS, RED, Plot, panels, short_label
from selfcal_cli.solution.contents import GroupSolution, Solution, rates_per_column

VARIABLE = 1e-3  # p_constant
LIGHT_CURVES, LEAST_ROWS = 6, 3
_FIELDS = ["source", "rate", "error", "observations", "scatter", "p_constant"]


@dataclass(frozen=True, eq=False)
class Variability:
    """A sample of one group's sources that were seen more than once, and the most
    variable of all.
    """

    sample: Array
    foremost: Array
    total: int
    varying: int

    @classmethod
    def of(cls, group: GroupSolution, per: str) -> "Variability | None":
        sample, foremost, total, varying = [], [], 0, 0
        share = MAX_POINTS / max(group.statistics["sources"], 1)
        for piece in group.rates():
            if "p_constant" not in (piece.dtype.names or ()):
                return None
            piece = piece[np.isfinite(piece["scatter"]) & (piece["rate"] > 0)]
            piece = repack_fields(piece[[*_FIELDS, *[rates_per_column(per)] * bool(per)]])
            varies = piece["p_constant"] < VARIABLE
            total, varying = total + len(piece), varying + int(varies.sum())
            sample.append(piece[scrambled(piece["source"]) < share])
            foremost.append(_most_variable(piece[varies & (piece["observations"] >= LEAST_ROWS)]))
        return cls(np.concatenate(sample), _most_variable(np.concatenate(foremost)), total, varying)

    def scatter_plot(self, name: str, about: str) -> Plot:
        sources, (figure, (ax,)) = self.sample, panels(1, size=(7.0, 3.8))
        # What the errors alone give one row, were a source's rows all alike.
        noise = sources["error"] / sources["rate"] * np.sqrt(sources["observations"])
        varies, excess = sources["p_constant"] < VARIABLE, 100 * sources["scatter"]
        style: dict[str, Any] = {"ls": "", "marker": ".", "mew": 0, "rasterized": True}
        shown = excess > 0
        ax.plot(
            sources["rate"],
            100 * noise,
            color="#bbbbbb",
            ms=2,
            label="a row's error, roughly",
            **style,
        )
        ax.plot(
            sources["rate"][shown & ~varies],
            excess[shown & ~varies],
            color=BLUE,
            ms=3,
            label="may be constant",
            **style,
        )
        ax.plot(
            sources["rate"][varies],
            excess[varies],
            color=RED,
            ms=5,
            label=f"p_constant < {VARIABLE:g}",
            **style,
        )
        ax.set(xlabel="rate", ylabel="scatter beyond the errors [%]")
        for axis in "xy":
            drawing.log_scale(ax, axis)
        drawing.legend(figure, [ax])
        caption = (
            f"Each source's scatter beyond its errors, against its rate: {about}. Of the "
            f"{self.total:,} that were seen twice, {self.varying:,} vary; by chance "
            f"{VARIABLE * self.total:.1g} would seem to. A source without an excess has only "
            "its grey point."
        )
        return Plot(name, caption, figure)


def _most_variable(sources: Array) -> Array:
    """The few whose scatter is the largest beside their errors."""
    return sources[
        np.argsort(-sources["scatter"] * sources["rate"] / sources["error"])[:LIGHT_CURVES]
    ]


def light_curves_plot(
    solution: Solution, group: GroupSolution, sources: Array, name: str, about: str
) -> Plot:
    rows = np.concatenate(
        [
            piece[
                np.isin(piece["source"], sources["source"]) & (piece["realization"] == group.index)
            ]
            for piece in solution.observations()
        ]
    )
    kind, has_dates = measurement(solution.columns), "date" in (rows.dtype.names or ())
    figure, axes = panels(len(sources), 3, (3.7, 2.5))
    for ax, source in zip(axes, sources, strict=True):
        own = rows[rows["source"] == source["source"]]
        if "rates_per" in (rows.dtype.names or ()):  # the source's last field has its value
            own = own[own["rates_per"] == source[-1]]
        own = own[: drawing.MAX_ERROR_BARS]
        when = own["date"] - np.floor(np.nanmin(rows["date"])) if has_dates else np.arange(len(own))
        # Counts are shown per second, since the exposures may differ in length.
        scale = 1 / own["time"] if kind == "counts" else np.ones(len(own))
        for chosen, colour, label in (
            (own["used"], BLUE, "used"),
            (~own["used"], RED, "left out of the fit"),
        ):
            values, errors = (
                own[key][chosen] * scale[chosen] for key in ("calibrated", "total_error")
            )
            if chosen.any():
                ax.errorbar(
                    when[chosen], values, errors, fmt="o", ms=3, lw=0.8, color=colour, label=label
                )
        title = short_label(decoded(np.array([source["source"]]))[0], 22)
        ax.set(title=f"{title}: {100 * source['scatter']:.2g}% rms")
        ax.set_xlabel(
            f"date − {np.floor(np.nanmin(rows['date'])):.0f}" if has_dates else "its rows, in order"
        )
        ax.set_ylabel("calibrated magnitude" if kind == "magnitude" else "calibrated rate")
        if kind == "magnitude":
            ax.invert_yaxis()
    drawing.legend(figure, axes)
    caption = f"The light curves of the sources that vary most, with their total errors: {about}."
    return Plot(name, caption, figure)
