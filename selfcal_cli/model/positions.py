"""The columns that are functions of position. A term that follows one is part of the flat."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from selfcal_cli.model.arrays import Array, Floats
from selfcal_cli.model.composed import Composed
from selfcal_cli.model.frame import Frame
from selfcal_cli.model.terms import Places

IN_PIXELS = 50  # an extent at least this wide may be in pixels


class MorePositionColumns(Protocol):
    """Those beyond x and y, which only the table's own settings can tell: maps and definitions."""

    @property
    def names(self) -> tuple[str, ...]: ...

    def __call__(self, u: Floats, v: Floats, detector: int) -> dict[str, Array]: ...


class PositionColumns:
    """All the columns of position that some terms follow.

    A source's phase within its pixel is none, since it has no one value in a pixel. Nor, for the
    `mean` of the response, is any short period: it averages out, and a coarse grid would alias it.
    """

    def __init__(
        self,
        terms: Sequence[Composed],
        frame: Frame,
        more: MorePositionColumns | None = None,
        *,
        mean: bool = False,
    ) -> None:
        self._frame, self._more = frame, more
        self._pivots = {t.column: t.pivot for term in terms if (t := term.recipe.times)}
        side = np.abs(np.diff(frame.extent)).min()
        finest = side / 4 if mean else min(side / IN_PIXELS, 1.0)
        followed = [t for term in terms if (t := term.recipe.times)]
        own = {t.column for t in followed if (t.period or np.inf) > finest} & {"x", "y"}
        self.names = (*sorted(own), *(more.names if more else ()))

    def on_detector(self, u: Floats, v: Floats, detector: int) -> dict[str, Array]:
        """Return each column, by name, at field coordinates u and v that broadcast together.

        Where a map is blank, its column is at the pivot.
        """
        positions = self._frame.positions_on(u, v, detector if self._frame.placed else 0)
        pairs = zip("xy", np.broadcast_arrays(*positions), strict=True)
        columns: dict[str, Array] = {name: values for name, values in pairs if name in self.names}
        for name, values in (self._more(u, v, detector) if self._more else {}).items():
            if name in self._pivots and not (is_known := np.isfinite(values)).all():
                values = np.where(is_known, values, self._pivots[name] or 0.0)
            columns[name] = values
        return columns

    def at(self, places: Places) -> dict[str, Array]:
        """Return each column, by name, with a value for each place, shape [places]."""
        if not (self.names and len(places)):
            return {}
        # A place in a gap has no response, so any detector will do for it.
        detector = np.where(places.detector < 0, max(places.detector.max(), 0), places.detector)
        rows = [np.flatnonzero(detector == index) for index in np.unique(detector)]
        parts = [self.on_detector(places.x[r], places.y[r], int(detector[r[0]])) for r in rows]
        in_order = np.argsort(np.concatenate(rows))
        return {name: np.concatenate([p[name] for p in parts])[in_order] for name in self.names}
