"""A fitted response in the user's terms."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from selfcal_cli.errors import InputError, suggestion
from selfcal_cli.model.arrays import Array, Floats, Ints
from selfcal_cli.model.composed import own_positions
from selfcal_cli.model.fitted import FittedResponse
from selfcal_cli.model.frame import Frame
from selfcal_cli.model.terms import Places


@dataclass(frozen=True, eq=False)
class Flat:
    """A fitted response, its frame, and the corners [points, 2] of the region with sources."""

    response: FittedResponse
    frame: Frame
    hull: Floats | None = None

    @property
    def needs(self) -> dict[str, float | None]:
        """The columns that the terms depend on, with their pivots where they have one."""
        recipes = [fitted.term.recipe for fitted in self.response.terms]
        found: dict[str, float | None] = {n: None for r in recipes for n in sorted(r.varies_with)}
        times = [recipe.times for recipe in recipes if recipe.times]
        return found | {each.column: each.pivot for each in times if not each.period}

    @property
    def numeric(self) -> set[str]:
        """Those of `needs` that are numbers to some term, and not only labels."""
        times = [fitted.term.recipe.times for fitted in self.response.terms]
        return {each.column for each in times if each}

    @property
    def logarithmic(self) -> set[str]:
        """Those of `needs` that must be above 0."""
        times = [fitted.term.recipe.times for fitted in self.response.terms]
        return {each.column for each in times if each and each.log}

    def columns(self, at: Mapping[str, Any], shape: tuple[int, ...]) -> dict[str, Array]:
        """A user's values for some of `needs`, one for each point of that shape."""
        found = {}
        for name, values in at.items():
            if name not in self.needs:
                hint = suggestion(name, self.needs) if self.needs else "this fit has no such terms"
                raise InputError(f"no term depends on a column '{name}'; {hint}")
            try:
                own = np.asarray(values, float if name in self.numeric else None)
                found[name] = np.broadcast_to(own, shape).ravel()
                if name in self.numeric and np.isinf(own).any():
                    raise ValueError
            except (TypeError, ValueError):
                raise InputError(f"'{name}' needs a number, or one for each position") from None
        return found

    def at(
        self,
        x: Floats,
        y: Floats,
        detector: Ints | None = None,
        columns: Mapping[str, Array] | None = None,
    ) -> tuple[Floats, Floats]:
        """The response and its error at a user's positions; NaN off the detectors."""
        with np.errstate(invalid="ignore", over="ignore"):
            own = self._with_columns(*self.frame.place(x, y, detector), columns or {})
            return self.response.with_error(own.x, own.y, own.detector, own.columns)

    def pixels(self, size: int) -> tuple[Floats, Floats, Ints]:
        """Field coordinates and detectors of an image's pixel centres, shape [size, size].

        Detectors that have no place cannot be drawn: the image then has the reference's gain.
        """
        x, y, detector = self.frame.plane.pixels(size)
        return x, y, detector if self.frame.placed else np.full(x.shape, self.frame.reference)

    def image(self, size: int, at: Mapping[str, Any] | None = None) -> tuple[Floats, Floats]:
        """The response and its error at `pixels`, and at the pivots but for `at`; NaN in gaps."""
        places = self.places(size, at)
        value, error = self.response.with_error(places.x, places.y, places.detector, places.columns)
        return value.reshape(size, size), error.reshape(size, size)

    def places(self, size: int, at: Mapping[str, Any] | None = None) -> Places:
        x, y, detector = self.pixels(size)
        return self._with_columns(
            x.ravel(), y.ravel(), detector.ravel(), self.columns(at or {}, x.shape)
        )

    def _with_columns(
        self, x: Floats, y: Floats, detector: Ints, given: Mapping[str, Array]
    ) -> Places:
        places, terms = Places(x, y, detector), [fitted.term for fitted in self.response.terms]
        places.columns = {**own_positions(terms, self.frame, places), **given}
        return places

    def extrapolated(self, x: Floats, y: Floats) -> Array:
        """Which field coordinates lie outside the hull of the fitted observations."""
        return outside(self.hull, x, y)


def outside(outline: Floats | None, x: Floats, y: Floats) -> Array:
    """Which points lie beyond a `hull`."""
    found = np.zeros(x.shape, bool)
    if outline is not None:
        for (x0, y0), (x1, y1) in zip(outline, np.roll(outline, -1, axis=0), strict=True):
            found |= (x1 - x0) * (y - y0) < (y1 - y0) * (x - x0)
    return found


def hull(x: Floats, y: Floats, sides: int = 32) -> Floats:
    """The outermost point in each of `sides` directions, counter-clockwise."""
    angles = np.arange(sides) * 2 * np.pi / sides
    directions = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    best = np.stack([x[:1], y[:1]]) if len(x) else np.full((2, 1), np.nan)
    for start in range(0, max(len(x), 1), 8192):
        points = np.hstack([best, [x[start : start + 8192], y[start : start + 8192]]])
        best = points[:, (directions @ points).argmax(axis=1)]
    return best.T
