"""A fitted response, evaluated in the coordinates and columns of the user's table."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from selfcal_cli.errors import InputError, suggestion
from selfcal_cli.model.arrays import Array, Floats, Ints
from selfcal_cli.model.fitted import FittedResponse
from selfcal_cli.model.frame import Frame
from selfcal_cli.model.positions import MorePositionColumns, PositionColumns
from selfcal_cli.model.terms import Places


@dataclass(frozen=True, eq=False)
class Flat:
    """A fitted response and its coordinate frame.

    `hull` has the corners [points, 2] of the region with sources, in field coordinates.
    """

    response: FittedResponse
    frame: Frame
    hull: Floats | None = None
    more_columns: MorePositionColumns | None = None

    @cached_property
    def position_columns(self) -> PositionColumns:
        """The columns that the flat takes at each position, unless they are given."""
        terms = [fitted.term for fitted in self.response.terms]
        return PositionColumns(terms, self.frame, self.more_columns)

    @property
    def needs(self) -> dict[str, float | None]:
        """Return the name of each column that the terms depend on, mapped to its pivot.

        The pivot is None for a column that only picks a term's copy, or that is periodic.
        """
        recipes = [fitted.term.recipe for fitted in self.response.terms]
        named: dict[str, float | None] = {n: None for r in recipes for n in sorted(r.varies_with)}
        times = [recipe.times for recipe in recipes if recipe.times]
        return named | {t.column: t.pivot for t in times if not t.period}

    @property
    def numeric(self) -> set[str]:
        """Return the names of the columns that some term follows as numbers, not only as labels."""
        times = [fitted.term.recipe.times for fitted in self.response.terms]
        return {follows.column for follows in times if follows}

    @property
    def logarithmic(self) -> set[str]:
        """Return the names of the columns whose logarithm a term follows. They must be above 0."""
        times = [fitted.term.recipe.times for fitted in self.response.terms]
        return {follows.column for follows in times if follows and follows.log}

    def columns(self, at: Mapping[str, Any], shape: tuple[int, ...]) -> dict[str, Array]:
        """Return the user's column values `at` as flat arrays, with one value a point of `shape`.

        Raise InputError for a column that no term depends on, or for values that do not fit.
        """
        columns = {}
        for name, values in at.items():
            if name not in self.needs:
                hint = suggestion(name, self.needs) if self.needs else "this fit has no such terms"
                raise InputError(f"no term depends on a column '{name}'; {hint}")
            try:
                given = np.asarray(values, float if name in self.numeric else None)
                columns[name] = np.broadcast_to(given, shape).ravel()
                if name in self.numeric and np.isinf(given).any():
                    raise ValueError
            except (TypeError, ValueError):
                raise InputError(f"'{name}' needs a number, or one for each position") from None
        return columns

    def at(
        self,
        x: Floats,
        y: Floats,
        detector: Ints | None = None,
        columns: Mapping[str, Array] | None = None,
    ) -> tuple[Floats, Floats]:
        """Return the response and its 1-sigma error at positions in the table's coordinates.

        Both have shape [points], and are NaN off the detectors.
        """
        with np.errstate(invalid="ignore", over="ignore"):
            places = self.with_columns(*self.frame.place(x, y, detector), columns or {})
            return self.response.with_error(places.x, places.y, places.detector, places.columns)

    def pixels(self, size: int) -> tuple[Floats, Floats, Ints]:
        """Return the field x, field y and detector of an image's pixels, each shape [size, size].

        The detector is -1 in a gap. If the detectors' places are unknown, every pixel is given the
        reference detector.
        """
        x, y, detector = self.frame.plane.pixels(size)
        return x, y, detector if self.frame.placed else np.full(x.shape, self.frame.reference)

    def image(self, size: int, at: Mapping[str, Any] | None = None) -> tuple[Floats, Floats]:
        """Return images of the response and its 1-sigma error, each [size, size] and NaN in gaps.

        `at` gives values for the columns that terms follow. The other terms are at their pivots.
        """
        places = self.places(size, at)
        value, error = self.response.with_error(places.x, places.y, places.detector, places.columns)
        return value.reshape(size, size), error.reshape(size, size)

    def places(self, size: int, at: Mapping[str, Any] | None = None) -> Places:
        """Return the pixel centres of a size x size image as `Places`, with the columns `at`."""
        x, y, detector = self.pixels(size)
        return self.with_columns(
            x.ravel(), y.ravel(), detector.ravel(), self.columns(at or {}, x.shape)
        )

    def with_columns(
        self, x: Floats, y: Floats, detector: Ints, given: Mapping[str, Array]
    ) -> Places:
        """Return `Places` at these field coordinates, with the `given` columns.

        The columns that are functions of position are added, if they are not given.
        """
        places = Places(x, y, detector, given)
        if not set(self.position_columns.names) <= set(given):
            places.columns = {**self.position_columns.at(places), **given}
        return places

    def extrapolated(self, x: Floats, y: Floats) -> Array:
        """Return a mask of the points, in field coordinates, that lie outside the fitted region."""
        return outside(self.hull, x, y)


def outside(outline: Floats | None, x: Floats, y: Floats) -> Array:
    """Return a mask, shaped like x, of the points outside a convex polygon.

    `outline` has the corners [corners, 2] counter-clockwise. If it is None, no point is outside.
    """
    is_outside = np.zeros(x.shape, bool)
    if outline is not None:
        for (x0, y0), (x1, y1) in zip(outline, np.roll(outline, -1, axis=0), strict=True):
            is_outside |= (x1 - x0) * (y - y0) < (y1 - y0) * (x - x0)
    return is_outside


def hull(x: Floats, y: Floats, sides: int = 32) -> Floats:
    """Return the corners of a convex polygon that outlines the points, shape [sides, 2].

    The corners are the outermost point in each of `sides` directions, counter-clockwise.
    """
    angles = np.arange(sides) * 2 * np.pi / sides
    directions = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    corners = np.stack([x[:1], y[:1]]) if len(x) else np.full((2, 1), np.nan)
    for start in range(0, max(len(x), 1), 8192):
        points = np.hstack([corners, [x[start : start + 8192], y[start : start + 8192]]])
        corners = points[:, (directions @ points).argmax(axis=1)]
    return corners.T
