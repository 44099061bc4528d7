"""Figures that go with the checks of a table's fit."""

import numpy as np

from selfcal_cli.model.arrays import Array, Floats
from selfcal_cli.model.flat import Flat
from selfcal_cli.report import drawing
from selfcal_cli.report.drawing import BLUE, COLOURS, Plot
from selfcal_cli.report.maps import Field, largest_size, response_images


def weak_mode_plot(mode: Floats, factor: float, field: Field, name: str, about: str) -> Plot:
    figure, (ax,) = drawing.map_panels(1, 5.2, 3.8)
    seen = mode[np.isfinite(mode)]
    if len(seen) and np.ptp(seen):
        pattern = mode - seen.mean()
        field.draw(ax, pattern / largest_size(pattern), "the mode, over its peak", diverging=True)
    else:
        field.axes(ax)
        drawing.say_why_empty(ax, "it has no pattern over the field")
    ax.set_title(f"the weakest mode: amplified {factor:.0f} times")
    caption = (
        f"The pattern that the dithers hold least: {about}. An error that is not noise can grow "
        f"{factor:.0f} times in it, so distrust anything of this shape in the response. Its size "
        "and sign are arbitrary."
    )
    return Plot(name, caption, figure)


def errors_plot(
    flat: Flat, shared: Floats, field: Field, name: str, about: str, *, is_reported: bool
) -> Plot:
    """`shared` is an image of the relative error that the jackknife adds to the formal one."""
    response, error = response_images(flat, len(shared))
    added = (shared * response) ** 2
    if is_reported:
        formal, jackknife = np.sqrt(np.maximum(error**2 - added, 0)), error
    else:
        formal, jackknife = error, np.sqrt(error**2 + added)
    figure, axes = drawing.map_panels(2, 4.9, 3.6)
    limit = 100 * largest_size(jackknife)
    for ax, image, title in zip(axes, (formal, jackknife), ("formal", "jackknife"), strict=True):
        field.draw(ax, 100 * image, "error of f [%]", limit=limit)
        ax.set_title(title + (" (reported)" if (title == "jackknife") == is_reported else ""))
    caption = (
        f"The response's error if the rows are independent, and by the jackknife: {about}. Both "
        "have one colour scale. The second is the larger where rows share their noise."
    )
    return Plot(name, caption, figure)


def reserve_plot(bins: Array, name: str, about: str) -> Plot:
    figure, (ax,) = drawing.panels(1, size=(6.0, 3.6))
    rate = np.sqrt(bins["rate_low"] * bins["rate_high"])
    sets = (("fitted", "fitted sources (in-sample)", BLUE), ("reserved", "reserved", COLOURS[2]))
    for shift, (column, label, colour) in zip((0.97, 1.03), sets, strict=True):
        scatter = 100 * bins[column]
        error = scatter / np.sqrt(2 * np.maximum(bins[f"{column}_rows"], 1))
        ax.errorbar(rate * shift, scatter, error, fmt="o-", ms=4, lw=1, color=colour, label=label)
    ax.set(xlabel="fitted rate (brighter to the right)", ylabel="rms of counts / model − 1 [%]")
    if (bins["fitted"] > 0).any():
        drawing.log_scale(ax, "x")
        drawing.log_scale(ax, "y")
    drawing.legend(figure, [ax])
    caption = (
        f"The scatter of repeated observations against brightness: {about}. That of the fitted "
        "sources is in-sample, and understates; the reserved ones had no say in the response, "
        "and show what to expect of other sources. The bars are rough, from the number of rows."
    )
    return Plot(name, caption, figure)
