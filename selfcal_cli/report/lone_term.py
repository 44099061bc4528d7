"""One fitted term on its own, ready to be drawn."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from selfcal_cli.model import labels
from selfcal_cli.model.arrays import Array, Floats, Ints
from selfcal_cli.model.basis import Basis
from selfcal_cli.model.composed import Composed
from selfcal_cli.model.fitted import FittedResponse, FittedTerm
from selfcal_cli.model.flat import Flat
from selfcal_cli.model.recipe import Times, codes_key
from selfcal_cli.model.terms import Places
from selfcal_cli.report.drawing import column_value, short_label, spaced_indices

CURVE_POINTS = 81
EFFECTS = {None: "factor − 1 [%]", "counts": "offset [counts]", "rate": "offset [counts/s]"}

ColumnRanges = Mapping[str, Array]  # the values that some columns are known to take


def column_steps(times: Times, ranges: ColumnRanges, count: int) -> Floats:
    """Equal steps over a period, over a column's known range, or else over the term's scale."""
    if times.period:
        return np.linspace(0, times.period, count)
    pivot, reach = times.pivot or 0.0, (times.scale or 1.0) * np.linspace(-1, 1, count)
    if times.column not in ranges:
        return np.asarray(pivot * 10**reach if times.log else pivot + reach)
    low, high = ranges[times.column].min(), ranges[times.column].max()
    if times.log:  # the faintest rows may have no counts at all
        return np.geomspace(low if low > 0 else min(pivot * 10 ** reach[0], high / 10), high, count)
    return np.linspace(low, high, count)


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
    def effect(self) -> str:
        """What `at` gives, as an axis's label."""
        return EFFECTS[self.term.recipe.adds]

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

    def group_of_detector(self, detector: int) -> int:
        """An index into `groups`, for a term that is grouped by nothing else."""
        name = self.flat.frame.names[detector]
        return self.groups.index(name) if self.per and name in self.groups else 0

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
        """The term's `effect` and its error, shape [2, points]; NaN without rows."""
        recipe, columns = self.term.recipe, {}
        if recipe.times:
            columns[recipe.times.column] = value
        if recipe.per:
            columns[codes_key(recipe.per)] = self._grouping[1][group, places.detector]
        x, y, detector, *own = np.broadcast_arrays(
            places.x, places.y, places.detector, *columns.values()
        )
        places = Places(x, y, detector, dict(zip(columns, own, strict=True)))
        response = self.flat.response
        if recipe.adds:
            added = response.linearised(places, np.zeros(len(x)), np.ones(len(x)))
            found = np.array([added.offset, added.error])
        else:
            factor, error = response.with_error(x, y, detector, places.columns)
            found = 100 * np.array([factor - 1, error])
        unknown = response.unsupported(places) | self.flat.extrapolated(x, y) | (detector < 0)
        return np.where(unknown, np.nan, found)

    def image(self, size: int, value: float, group: int) -> Floats:
        """As `at`, shape [2, size, size]."""
        return self.at(self.flat.places(size), value, group).reshape(2, size, size)

    def describe(self, value: float | None = None, group: int | None = None) -> str:
        recipe, words = self.term.recipe, []
        if self.per and group is not None:
            words.append(f"{short_label(self.per, 20)} {short_label(self.groups[group], 20)}")
        if recipe.times and value is not None:
            shown = column_value(value, recipe.times.reach)
            words.append(f"at {short_label(recipe.times.column, 20)} = {shown}")
        return ", ".join(words)


def lone_terms(flat: Flat, ranges: ColumnRanges) -> Iterator[LoneTerm]:
    response = flat.response
    start = len(response.covariance)
    for fitted in response.terms:
        own = slice(start, start + fitted.term.size)
        yield LoneTerm.of(flat, fitted, _term_covariance(response, own, fitted.term), ranges)
        start = own.stop


def _term_covariance(response: FittedResponse, own: slice, term: Composed) -> Floats:
    """The covariance of a term's coefficients, which are `own` in the joint one.

    A term without a column shares shapes with the surface and the gains, so its marginal errors
    are mostly its prior's. It gets the conditional covariance with those held fixed instead:
    C_tt - C_ts C_ss^-1 C_st, where t is the term and s the surface and the gains.
    """
    errors = np.sqrt(np.abs(response.covariance.diagonal()))
    free = np.flatnonzero(errors > 0)
    if term.recipe.times or term.recipe.adds or not len(free):
        return response.joint[own, own]
    across = response.joint[own, free] / errors[free]
    correlation = response.covariance[np.ix_(free, free)] / np.outer(errors[free], errors[free])
    explained = across @ np.linalg.pinv(correlation, 1e-10, hermitian=True) @ across.T
    return np.asarray(response.joint[own, own] - explained)
