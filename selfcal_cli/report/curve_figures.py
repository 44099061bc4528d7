"""Each detector's curve in the counts or the count rate, over the rows that it was fitted to."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes

from selfcal_cli.model.arrays import Array, Floats
from selfcal_cli.model.flat import Flat
from selfcal_cli.model.forward import level_of
from selfcal_cli.model.terms import Places
from selfcal_cli.report import drawing
from selfcal_cli.report.drawing import BLUE, Plot, short_label, spaced_indices
from selfcal_cli.report.lone_term import CURVE_POINTS, ColumnRanges, LoneTerm, lone_terms

MAX_DETECTORS = 36
BINS = 12
LEAST_ROWS = 5  # of a bin


def curve_plots(
    flat: Flat, rows: Array, ranges: ColumnRanges, name: str, about: str
) -> Iterator[Plot]:
    """A figure for each curve that needs no other column. Its number fills the {} in `name`."""
    rows = rows[rows["used"] & np.isfinite(rows["pull"]) & (rows["model"] > 0)]
    detectors = np.unique(rows["detector"])
    detectors = detectors[spaced_indices(len(detectors), MAX_DETECTORS)]
    for number, lone in enumerate(lone_terms(flat, ranges), 1):
        recipe = lone.term.recipe
        if not (recipe.is_curve and recipe.times and len(rows)) or recipe.varies_with:
            continue
        columns = int(np.ceil(np.sqrt(len(detectors))))
        size = (2.6, 2.0) if columns > 2 else (4.4, 3.2)
        figure, axes = drawing.panels(len(detectors), columns, size, sharex=True, sharey=True)
        for ax, detector in zip(axes, detectors, strict=True):
            _draw_detector(ax, lone, rows[rows["detector"] == detector])
            if len(flat.frame.names) > 1:
                ax.set_title(f"detector {short_label(flat.frame.names[detector], 16)}")
        for ax in axes[-columns:]:
            ax.set_xlabel(recipe.times.column)
            ax.tick_params(labelbottom=True)
        axes[0].set_xscale("log")
        axes[0].xaxis.set_major_formatter("{x:g}")
        axes[0].xaxis.set_minor_formatter("")
        figure.supylabel(lone.effect, size="medium")
        figure.suptitle(f"term {short_label(recipe.name)}")
        drawing.legend(figure, axes)
        caption = (
            f"The curve {recipe.name} in the middle of each detector, with its 1σ error: {about}. "
            "The points are the curve plus the rows' mean residual, so they leave it where the "
            "curve is too simple."
        )
        yield Plot(name.format(number), caption, figure)


def _draw_detector(ax: Axes, lone: LoneTerm, rows: Array) -> None:
    times = lone.term.recipe.times
    assert times
    levels = level_of(times, rows["model"], rows["time"])
    middle = Places(
        np.median(rows["x"], keepdims=True),
        np.median(rows["y"], keepdims=True),
        rows["detector"][:1],
    )

    def curve(values: Floats) -> Floats:
        return lone.at(middle, values, lone.group_of_detector(int(middle.detector[0])))

    steps = np.geomspace(levels.min(), levels.max(), CURVE_POINTS)
    values, widths = curve(steps)
    drawing.curve_with_band(ax, steps, values, widths, BLUE, "fitted curve")
    edges = np.geomspace(levels.min(), levels.max(), BINS + 1)
    number, weights = np.digitize(levels, edges[1:-1]), rows["model"] ** 2 / rows["variance"]
    filled = np.bincount(number) >= LEAST_ROWS
    totals, of_levels, of_residuals = (
        np.bincount(number, weights * values)[filled]
        for values in (1, levels, rows["counts"] / rows["model"] - 1)
    )
    if filled.any():
        centres = of_levels / totals
        points, errors = curve(centres)[0] + 100 * of_residuals / totals, 100 / np.sqrt(totals)
        ax.errorbar(
            centres, points, errors, fmt="o", ms=2.5, lw=0.8, color="k", label="binned rows"
        )
    ax.axhline(0, color="k", lw=0.6)
