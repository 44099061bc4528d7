"""Figures of one simulated survey, and of a fitted response."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from selfcal_cli.model.arrays import Floats
from selfcal_cli.model.flat import Flat
from selfcal_cli.model.focal_plane import FocalPlane
from selfcal_cli.report.drawing import (
    BLUE,
    MAX_POINTS,
    RED,
    Plot,
    column_value,
    legend,
    map_panels,
    short_label,
)
from selfcal_cli.report.maps import PIXELS, Field, response_images
from selfcal_cli.survey.observing import Design, Survey
from selfcal_cli.survey.patterns import Pointings, rotated


def survey_plot(design: Design, survey: Survey, name: str, about: str) -> Plot:
    """The sky with the exposures' footprints, and the observations on the focal plane."""
    figure, (on_sky, on_plane) = map_panels(2, 4.6, 4.4)
    sky, data = survey.sky, survey.observations
    some = slice(None, None, len(sky.xi) // MAX_POINTS + 1)
    area = (
        12
        * np.sqrt(sky.rate[some] / design.sky.bright_rate)
        * min(1, (1000 / max(len(sky.xi[some]), 1)) ** 0.7)
    )
    scale = draw_footprints(on_sky, design.plane, survey.pointings)
    on_sky.scatter(
        scale * sky.xi[some],
        scale * sky.eta[some],
        area,
        "k",
        linewidths=0,
        label="sources (larger if brighter)",
        rasterized=True,
    )
    on_sky.set_title(f"{len(sky.xi):,} sources, {design.exposures:,} exposures")

    some = slice(None, None, len(data) // MAX_POINTS + 1)
    size = float(np.clip(6000 / max(len(data.x[some]), 1), 1, 8))
    on_plane.scatter(
        data.x[some], data.y[some], size, BLUE, linewidths=0, label="observations", rasterized=True
    )
    outlines = [
        [(x0, y0), (x1, y0), (x1, y1), (x0, y1)] for (x0, x1), (y0, y1) in design.plane.boxes
    ]
    on_plane.add_collection(
        PolyCollection(outlines, facecolors="none", edgecolors="k", linewidths=0.6)
    )
    Field.of(design.plane).axes(on_plane)
    on_plane.set_title(f"{len(data):,} observations")
    legend(figure, [on_sky, on_plane])
    return Plot(
        name,
        f"The sky and the exposures, and where the sources fall on the focal plane: {about}.",
        figure,
    )


def draw_footprints(ax: Axes, plane: FocalPlane, pointings: Pointings) -> float:
    """Draw each exposure's outline and centre. Returns one sky unit on the axes' scale."""
    scale, unit = (plane.arcsec / 3600, "deg") if plane.arcsec else (1.0, "field half-widths")
    x, y = (np.array([[-1, 1, 1, -1], [-1, -1, 1, 1]]) * plane.half_size[:, None])[:, None]
    x, y = rotated(x, y, pointings.roll[:, None])
    corners = scale * np.stack([x + pointings.xi[:, None], y + pointings.eta[:, None]], axis=2)
    alpha = float(np.clip(4 / np.sqrt(len(corners)), 0.15, 0.9))
    ax.add_collection(
        PolyCollection(
            list(corners), facecolors="none", edgecolors=RED, linewidths=0.7, alpha=alpha
        )
    )
    ax.plot(
        scale * pointings.xi,
        scale * pointings.eta,
        "+",
        color=RED,
        ms=4 if len(corners) < 200 else 1.5,
        label="pointings, with their footprints",
    )
    ax.set(xlabel=f"ξ [{unit}]", ylabel=f"η [{unit}]", aspect=1)
    ax.autoscale_view()
    return scale


def truth_plot(truth: Floats, field: Field, name: str, about: str) -> Plot:
    figure, (ax,) = map_panels(1, 4.8, 3.4)
    field.draw(ax, 100 * (truth - 1), "f − 1 [%]", diverging=True)
    ax.set_title("true response")
    return Plot(name, f"The true response, gains included: {about}.", figure)


def response_plot(
    flat: Flat, field: Field, truth: Floats | None, name: str, about: str, *, by_mean: bool
) -> Plot:
    """f - 1 and its error and, if the truth is known, the residual in units of that error."""
    response, error = response_images(flat, PIXELS)
    figure, axes = map_panels(3) if truth is not None else map_panels(2, 4.9, 3.6)
    field.draw(axes[0], 100 * (response - 1), "f − 1 [%]", diverging=True)
    field.draw(axes[1], 100 * error, "error of f [%]")
    axes[0].set_title("fitted response")
    axes[1].set_title("its error")
    if flat.hull is not None:
        field.name_detectors(axes[1], flat.frame)
    if truth is not None:
        with np.errstate(divide="ignore", invalid="ignore"):
            pulls = (response - truth) / error
        field.draw(axes[2], pulls, "(fit − truth) / error", diverging=True)
        axes[2].set_title("residual from the truth")
    caption = (
        f"The fitted response and its error: {about}. {_normalisation_note(flat, by_mean=by_mean)}"
    )
    if flat.hull is not None:
        caption += " Grey: no detector, or beyond the outline of the sources."
    if not flat.frame.placed:
        caption += " The detectors have no known place, so all is drawn with the reference's gain."
    return Plot(name, caption, figure)


def _normalisation_note(flat: Flat, *, by_mean: bool) -> str:
    """Sentences that say where the response is 1, and at which values of columns it is drawn."""
    words = (
        "Its mean over the whole of the detectors is 1"
        if by_mean
        else "It is 1 at the field's centre"
    )
    if not by_mean and len(flat.frame.names) > 1:
        words += ", with the reference detector's gain,"
    words += " by definition."
    recipes = [fitted.term.recipe for fitted in flat.response.terms]
    scales = {r.times.column: r.times.reach for r in recipes if r.times and not r.times.period}
    pivots = [
        f"{short_label(name)} = {column_value(pivot, scales[name])}"
        for name, pivot in flat.needs.items()
        if pivot is not None
    ]
    if pivots:
        words += f" It is drawn at {', '.join(pivots)}."
    if others := [short_label(name) for name, at in flat.needs.items() if at is None]:
        words += f" Terms in {', '.join(others)} are averaged over their phases or groups."
    return words
