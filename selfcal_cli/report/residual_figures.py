"""Figures of the rows of a table's fit: where they fall, and what the fit leaves of them."""

import numpy as np
from matplotlib.figure import Figure

from selfcal_cli.model.arrays import Array, Floats
from selfcal_cli.report import drawing
from selfcal_cli.report.drawing import BLUE, COLOURS, MAX_POINTS, RED
from selfcal_cli.report.maps import Field

# The rows that have a model, by their reasons. Only the last kind are outliers.
KINDS = {
    "used": ([b""], BLUE),
    "reserved": ([b"reserved"], COLOURS[2]),
    "beyond fit.sources": ([b"cut"], COLOURS[7]),
    "clipped or variable": ([b"clipped", b"variable"], RED),
}


def positions_figure(rows: Array, field: Field) -> Figure:
    figure, (ax,) = drawing.map_panels(1, 4.6, 4.2)
    some = rows[:: len(rows) // MAX_POINTS + 1]
    x, y = field.positions(some["x"], some["y"])
    ax.scatter(x, y, 4, BLUE, linewidths=0, rasterized=True)
    field.axes(ax)
    return figure


def residual_maps(rows: Array, without_response: Floats, field: Field) -> Figure:
    """Mean residuals of the used rows over the field, before and after calibration.

    Before, the model is a source's best rate times `without_response`, such as the row's time.
    """
    _, source, visits = np.unique(rows["source"], return_inverse=True, return_counts=True)
    weighted = without_response / rows["variance"]
    # A rate that has only one row leaves it no residual.
    weights = (np.isfinite(rows["pull"]) & (visits[source] > 1)) / rows["variance"]
    bins = int(np.clip(np.sqrt(np.count_nonzero(weights) / 6), 6, 40))

    def binned(values: Floats) -> Floats:
        return np.histogram2d(
            rows["y"], rows["x"], bins, [(-1, 1), (-1, 1)], weights=np.nan_to_num(values)
        )[0]

    with np.errstate(divide="ignore", invalid="ignore"):
        information = np.bincount(source, weighted * without_response)
        rates = np.bincount(source, weighted * rows["counts"]) / information
        images = [
            100 * binned(weights * model * (rows["counts"] - model)) / binned(weights * model**2)
            for model in (rates[source] * without_response, rows["model"])
        ]
    sizes = np.abs(images[0][np.isfinite(images[0])])
    limit = float(np.quantile(sizes, 0.98)) if len(sizes) else None
    figure, axes = drawing.map_panels(2, 4.9, 3.6)
    for ax, image, title in zip(axes, images, ("before", "after"), strict=True):
        field.draw(ax, image, "counts / model − 1 [%]", diverging=True, limit=limit)
        ax.set_title(title)
    return figure


def residuals_figure(rows: Array) -> Figure:
    figure, (scatter, histogram) = drawing.panels(2, size=(4.8, 3.4))
    rows = rows[np.isfinite(rows["pull"])]
    some = rows[rows["model"] > 0][:: len(rows) // MAX_POINTS + 1]
    residual = 100 * (some["counts"] / some["model"] - 1)
    reach = 3 * float(np.quantile(np.abs(residual), 0.95)) if len(some) else 0
    for name, (reasons, colour) in KINDS.items():
        if (chosen := np.isin(some["reason"], reasons)).any():
            x, y = some["model"][chosen], residual[chosen].clip(-reach, reach)
            scatter.scatter(x, y, 5, colour, linewidths=0, alpha=0.6, label=name, rasterized=True)
    scatter.axhline(0, color="k", lw=0.6)
    if len(some):
        drawing.log_scale(scatter, "x")
    scatter.set(
        xlabel="model [counts]",
        ylabel="counts / model − 1 [%]",
        title="larger residuals are drawn at the edge",
    )
    drawing.pull_histogram(
        histogram,
        rows["pull"][rows["used"]],
        "used rows of sources seen more than once",
        "(counts − model) / its error",
    )
    drawing.legend(figure, [scatter, histogram])
    return figure
