"""A figure for each term: its pattern over the field, and its curve against its column."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from selfcal_cli.model import labels
from selfcal_cli.model.arrays import Array, Floats, Ints
from selfcal_cli.model.basis import Basis
from selfcal_cli.model.composed import Composed
from selfcal_cli.model.fitted import FittedResponse, FittedTerm
from selfcal_cli.model.flat import Flat
from selfcal_cli.model.recipe import Times, codes_key
from selfcal_cli.model.terms import Places
from selfcal_cli.report import drawing
from selfcal_cli.report.drawing import COLOURS, Plot, column_value, short_label, spaced_indices
from selfcal_cli.report.maps import PIXELS, PROBES, Field, largest_size, probe_pixels
from selfcal_cli.scenario.parsing import inline

CURVE_POINTS = 81
MAX_MAPPED_GROUPS = 3
MAX_CURVES = 6
EFFECT = "factor − 1 [%]"

ColumnRanges = Mapping[str, Array]  # the values that some columns are known to take


def column_steps(times: Times, ranges: ColumnRanges, count: int) -> Floats:
    """Equal steps over a period, over a column's known range, or else over the term's scale."""
    if times.period:
        return np.linspace(0, times.period, count)
    if times.column in ranges:
        return np.linspace(ranges[times.column].min(), ranges[times.column].max(), count)
    return np.asarray((times.pivot or 0.0) + (times.scale or 1.0) * np.linspace(-1, 1, count))


def range_caveat(times: Times, ranges: ColumnRanges) -> str:
    if times.period or times.column in ranges:
        return ""
    return " The range is even about the pivot, so on one side it may go beyond the rows."


@dataclass(frozen=True, eq=False)
class LoneTerm:
    """A flat that is one term and nothing else.

    `values` are those of its column at which to draw it, or [NaN] if it has no column.
    """

    flat: Flat
    values: Floats

    @classmethod
    def of(
        cls, flat: Flat, fitted: FittedTerm, covariance: Floats, ranges: ColumnRanges
    ) -> "LoneTerm":
        gains, times = np.ones(len(flat.frame.names)), fitted.term.recipe.times
        joint = np.pad(covariance, (1 + len(gains), 0))
        response = FittedResponse(Basis("legendre", 0), np.ones(1), gains, joint, (fitted,))
        values = column_steps(times, ranges, CURVE_POINTS) if times else np.full(1, np.nan)
        return cls(replace(flat, response=response), values)

    @property
    def term(self) -> Composed:
        return self.flat.response.terms[0].term

    @property
    def has_errors(self) -> bool:
        return bool(self.flat.response.term_errors.any())

    @cached_property
    def _is_tiled_by_detector(self) -> bool:
        """Whether it has a copy for each detector, which one map can show side by side."""
        frame, per = self.flat.frame, self.term.recipe.per
        separable = all(name.count(labels.JOINT) == len(per) - 1 for name in self.term.groups)
        return "detector" in per and frame.placed and len(frame.plane) > 1 and separable

    @property
    def per(self) -> str:
        """The names of the columns whose values make its `groups`."""
        names = self.term.recipe.per
        return ", ".join(
            name for name in names if not (self._is_tiled_by_detector and name == "detector")
        )

    @cached_property
    def _grouping(self) -> tuple[list[str], Ints]:
        """The names of the groups to draw, and codes [those groups, detectors].

        A code is the term's own group for that pair, or -1. The two kinds of group differ where
        one map shows the copies of all the detectors.
        """
        frame, own = self.flat.frame, self.term.groups or ("",)
        if not self._is_tiled_by_detector:
            return list(own), np.arange(len(own))[:, None].repeat(len(frame.names), axis=1)
        parts = np.array([name.split(labels.JOINT) for name in own])
        place = self.term.recipe.per.index("detector")
        others = [labels.JOINT.join(row) for row in np.delete(parts, place, axis=1)]
        names = list(dict.fromkeys(others))
        codes = np.full((len(names), len(frame.names)), -1)
        codes[labels.lookup(np.array(others), names), frame.index(parts[:, place])] = range(
            len(own)
        )
        return names, codes

    @property
    def groups(self) -> list[str]:
        """The groups to draw. A term without `per` has one, whose name is empty."""
        return self._grouping[0]

    def some_groups(self, most: int) -> list[int]:
        """Indices into `groups`, evenly chosen among those that have rows."""
        codes, supported = self._grouping[1], self.flat.response.terms[0].supported
        has_rows = np.asarray(supported.reshape(self.term.shape[0], -1).any(axis=1))
        seen = np.flatnonzero((has_rows[codes] & (codes >= 0)).any(axis=1))
        return [int(seen[n]) for n in spaced_indices(len(seen), most)] or [0]

    @property
    def has_pattern(self) -> bool:
        recipe = self.term.recipe
        over_field = recipe.degree > 0 or recipe.cells != (1, 1)
        return over_field or recipe.within == "detector" or self._is_tiled_by_detector

    def at(self, places: Places, value: Floats | float, group: Array | int) -> Floats:
        """The factor less 1 and its error in percent, shape [2, points]; NaN without rows."""
        recipe, columns = self.term.recipe, {}
        if recipe.times:
            columns[recipe.times.column] = value
        if recipe.per:
            columns[codes_key(recipe.per)] = self._grouping[1][group, places.detector]
        x, y, detector, *own = np.broadcast_arrays(
            places.x, places.y, places.detector, *columns.values()
        )
        places = Places(x, y, detector, dict(zip(columns, own, strict=True)))
        factor, error = self.flat.response.with_error(x, y, detector, places.columns)
        unknown = self.flat.response.unsupported(places) | self.flat.extrapolated(x, y)
        return np.where(unknown, np.nan, 100 * np.array([factor - 1, error]))

    def image(self, size: int, value: float, group: int) -> Floats:
        """As `at`, shape [2, size, size]."""
        return self.at(self.flat.places(size), value, group).reshape(2, size, size)

    def describe(self, value: float | None = None, group: int | None = None) -> str:
        recipe, words = self.term.recipe, []
        if self.per and group is not None:
            words.append(f"{short_label(self.per, 20)} {short_label(self.groups[group], 20)}")
        if recipe.times and value is not None:
            shown = column_value(value, recipe.times.period or recipe.times.scale)
            words.append(f"at {short_label(recipe.times.column, 20)} = {shown}")
        return ", ".join(words)


def term_plots(
    flat: Flat, field: Field, ranges: ColumnRanges, name: str, about: str
) -> Iterator[Plot]:
    """A figure a term. Its number fills the {} in `name`: its own name may not suit a file."""
    response = flat.response
    start = len(response.covariance)
    for number, fitted in enumerate(response.terms, 1):
        own = slice(start, start + fitted.term.size)
        lone = LoneTerm.of(flat, fitted, _term_covariance(response, own, fitted.term), ranges)
        figure = _pattern_figure(lone, field) if lone.has_pattern else _curve_figure(lone)
        figure.suptitle(
            f"{'term' if lone.has_errors else 'true term'} {short_label(fitted.term.name)}"
        )
        yield Plot(name.format(number), _term_caption(lone, ranges, about), figure)
        start = own.stop


def _term_covariance(response: FittedResponse, own: slice, term: Composed) -> Floats:
    """The covariance of a term's coefficients, which are `own` in the joint one.

    A term without a column shares shapes with the surface and the gains, so its marginal errors
    are mostly its prior's. It gets the conditional covariance with those held fixed instead:
    C_tt - C_ts C_ss^-1 C_st, where t is the term and s the surface and the gains.
    """
    errors = np.sqrt(np.abs(response.covariance.diagonal()))
    free = np.flatnonzero(errors > 0)
    if term.recipe.times or not len(free):
        return response.joint[own, own]
    across = response.joint[own, free] / errors[free]
    correlation = response.covariance[np.ix_(free, free)] / np.outer(errors[free], errors[free])
    explained = across @ np.linalg.pinv(correlation, 1e-10, hermitian=True) @ across.T
    return np.asarray(response.joint[own, own] - explained)


def _term_caption(lone: LoneTerm, ranges: ColumnRanges, about: str) -> str:
    recipe = lone.term.recipe
    plain = replace(recipe, times=recipe.times and replace(recipe.times, pivot=None, scale=None))
    keys = inline(replace(plain, prior="auto").keys())
    caption = f"The factor of the term {recipe.name}, {keys}: {about}."
    if recipe.times and not recipe.times.period:
        pivot = column_value(recipe.times.pivot or 0.0, recipe.times.scale)
        caption += f" It is 1 at the pivot, {pivot}."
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
    elif recipe.times:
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
        field.draw(own[0], pattern, EFFECT, diverging=True, limit=limit)
        own[0].set_title(lone.describe(value, group))
        if lone.has_errors:
            field.draw(own[1], error, "error [%]")
            own[1].set_title("its error")
        if times:
            chosen = probe_pixels(pattern)
            field.mark(own[0], list(PROBES), places.x[chosen], places.y[chosen])
            for n, (name, (_, colour)) in zip(chosen, PROBES.items(), strict=True):
                place = Places(places.x[[n]], places.y[[n]], places.detector[[n]])
                curve, width = lone.at(place, lone.values, group)
                drawing.curve_with_band(own[-1], lone.values, curve, width, colour, f"at {name}")
            _column_axis(own[-1], times)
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
        _column_axis(axes[0], times)
    if by_group:
        value = _value_to_map(lone, lone.some_groups(1)[0])
        names = np.array(lone.groups)
        drawing.named_points(axes[-1], names, *lone.at(anywhere, value, np.arange(len(names))))
        axes[-1].set(xlabel=short_label(lone.per), ylabel=EFFECT, title=lone.describe(value))
    drawing.legend(figure, axes)
    return figure


def _column_axis(ax: Axes, times: Times) -> None:
    name = short_label(times.column, 24)
    phase = f"phase: {name} modulo {times.period:g}" if times.period else name
    ax.set(xlabel=phase, ylabel=EFFECT)
    ax.axhline(0, color="k", lw=0.6)
    ax.margins(x=0)
    ax.locator_params("x", nbins=5)
