"""A figure for each term: its pattern over the field, and its curve against its column."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from selfcal_cli.model.flat import Flat
from selfcal_cli.model.recipe import Times
from selfcal_cli.model.terms import Places
from selfcal_cli.report import drawing
from selfcal_cli.report.drawing import COLOURS, Plot, column_value, short_label
from selfcal_cli.report.lone_term import ColumnRanges, LoneTerm, lone_terms, range_caveat
from selfcal_cli.report.maps import PIXELS, PROBES, Field, largest_size, probe_pixels
from selfcal_cli.scenario.parsing import inline

MAX_MAPPED_GROUPS = 3
MAX_CURVES = 6


def term_plots(
    flat: Flat, field: Field, ranges: ColumnRanges, name: str, about: str
) -> Iterator[Plot]:
    """A figure a term. Its number fills the {} in `name`: its own name may not suit a file."""
    for number, lone in enumerate(lone_terms(flat, ranges), 1):
        figure = _pattern_figure(lone, field) if lone.has_pattern else _curve_figure(lone)
        kind = "term" if flat.response.joint.any() else "true term"
        figure.suptitle(f"{kind} {short_label(lone.term.name)}")
        yield Plot(name.format(number), _term_caption(lone, ranges, about), figure)


def _term_caption(lone: LoneTerm, ranges: ColumnRanges, about: str) -> str:
    recipe = lone.term.recipe
    plain = replace(recipe, times=recipe.times and replace(recipe.times, pivot=None, scale=None))
    keys = inline(replace(plain, prior="auto").keys())
    caption = (
        f"The {'offset' if recipe.adds else 'factor'} of the term {recipe.name}, {keys}: {about}."
    )
    if recipe.times and not recipe.times.period:
        pivot = column_value(recipe.times.pivot or 0.0, recipe.times.reach)
        caption += f" It is {0 if recipe.adds else 1} at the pivot, {pivot}."
        caption += range_caveat(recipe.times, ranges)
    most = MAX_MAPPED_GROUPS if lone.has_pattern else MAX_CURVES
    if len(lone.groups) > most and (lone.has_pattern or recipe.times):
        kind = "Maps" if lone.has_pattern else "Curves"
        caption += f" {kind} are drawn for {most} of its {len(lone.groups):,} groups."
    if not lone.has_errors:
        caption += (
            " A fit cannot tell what it shares with the surface, the gains, the rates or the zero "
            "points, and gives that part to those."
        )
    elif recipe.times or recipe.adds:
        caption += " Errors are 1σ, of this term alone."
    else:
        caption += (
            " The surface and the gains take the shapes that it shares with them, and its 1σ "
            "errors are for those held fixed."
        )
    if lone.has_pattern:
        caption += " Grey: no detector, or no rows."
    return caption


def _value_to_map(lone: LoneTerm, group: int) -> float:
    """A value of its column to map the term at: the highest with half its peak mean square."""
    values = lone.values[::-10]
    sizes = np.array([np.nansum(lone.image(24, value, group)[0] ** 2) for value in values])
    return float(values[np.argmax(sizes >= 0.5 * sizes.max())])


def _pattern_figure(lone: LoneTerm, field: Field) -> Figure:
    """A row for each of some groups: the map, its error, and curves at three of its places."""
    groups, times = lone.some_groups(MAX_MAPPED_GROUPS), lone.term.recipe.times
    value, places = _value_to_map(lone, groups[0]), lone.flat.places(PIXELS)
    maps = [lone.image(PIXELS, value, group) for group in groups]
    limit = largest_size(np.array(maps)[:, 0])
    columns = 1 + int(lone.has_errors) + int(times is not None)
    figure, axes = drawing.mixed_panels(len(groups) * columns, columns)
    for row, (group, (pattern, error)) in enumerate(zip(groups, maps, strict=True)):
        own = axes[row * columns :][:columns]
        field.draw(own[0], pattern, lone.effect, diverging=True, limit=limit)
        own[0].set_title(lone.describe(value, group))
        if lone.has_errors:
            field.draw(own[1], error, "error " + lone.effect[lone.effect.index("[") :])
            own[1].set_title("its error")
        if times:
            chosen = probe_pixels(pattern)
            field.mark(own[0], list(PROBES), places.x[chosen], places.y[chosen])
            for n, (name, (_, colour)) in zip(chosen, PROBES.items(), strict=True):
                place = Places(places.x[[n]], places.y[[n]], places.detector[[n]])
                curve, width = lone.at(place, lone.values, group)
                drawing.curve_with_band(own[-1], lone.values, curve, width, colour, f"at {name}")
            column_axis(own[-1], times, lone.effect)
    drawing.legend(figure, axes)
    return figure


def _curve_figure(lone: LoneTerm) -> Figure:
    """For a term that is the same over the field: curves for some groups, and a point for all."""
    lone = replace(lone, flat=replace(lone.flat, hull=None))
    times, anywhere = lone.term.recipe.times, Places(np.zeros(1), np.zeros(1), np.zeros(1, int))
    by_group = bool(lone.per) or not times
    figure, axes = drawing.panels(bool(times) + by_group, size=(5.4, 3.2))
    if times:
        for colour, group in zip(COLOURS, lone.some_groups(MAX_CURVES), strict=False):
            curve, width = lone.at(anywhere, lone.values, group)
            drawing.curve_with_band(
                axes[0], lone.values, curve, width, colour, lone.describe(group=group)
            )
        column_axis(axes[0], times, lone.effect)
    if by_group:
        value = _value_to_map(lone, lone.some_groups(1)[0])
        names = np.array(lone.groups)
        drawing.named_points(axes[-1], names, *lone.at(anywhere, value, np.arange(len(names))))
        axes[-1].set(xlabel=short_label(lone.per), ylabel=lone.effect, title=lone.describe(value))
    drawing.legend(figure, axes)
    return figure


def column_axis(ax: Axes, times: Times, effect: str) -> None:
    name = short_label(times.column, 24)
    phase = f"phase: {name} modulo {times.period:g}" if times.period else name
    ax.set(xlabel=phase, ylabel=effect)
    ax.axhline(0, color="k", lw=0.6)
    ax.margins(x=0)
    if times.log:
        drawing.log_scale(ax, "x")
    else:
        ax.locator_params("x", nbins=5)
