"""Where the response is 1: on average over the detectors, or at the origin."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from selfcal_cli.model.arrays import Floats
from selfcal_cli.model.composed import Composed, own_positions
from selfcal_cli.model.flat import outside
from selfcal_cli.model.frame import Frame
from selfcal_cli.model.terms import Places

Normalise = Literal["origin", "mean"]
ACROSS = 100  # points across the field
MUCH_UNSEEN = 0.1  # of the detectors' area


@dataclass(frozen=True, eq=False)
class Level:
    """The response's weighted mean over these places, at the pivots, is 1."""

    places: Places
    weights: Floats
    partial: bool = False  # whether they cover only the outline of the sources

    @classmethod
    def of(
        cls,
        normalise: Normalise,
        frame: Frame,
        terms: Sequence[Composed] = (),
        empty: Sequence[int] = (),
        outline: Floats | None = None,
    ) -> "Level":
        """`empty` detectors have no response, and do not count.

        Nor does what lies beyond the `outline` of the sources, if that is much: a round field's
        corners are extrapolation, whose error would spread to every point.
        """
        if normalise == "origin":
            places = Places(np.zeros(1), np.zeros(1), np.array([frame.reference]))
            places.columns = own_positions(terms, frame, places)
            return cls(places, np.ones(1))
        boxes = frame.plane.boxes
        sides = np.diff(boxes)[..., 0]
        u, v = np.meshgrid(*(_centres(sides[:, axis].max(), terms, axis) for axis in (0, 1)))
        x = (boxes[:, 0, :1] + sides[:, :1] * u.ravel()).ravel()
        y = (boxes[:, 1, :1] + sides[:, 1:] * v.ravel()).ravel()
        weights = sides.prod(axis=1).repeat(u.size)
        detector = np.arange(len(boxes)).repeat(u.size)
        if not frame.placed:  # any of them may be anywhere, so they share the points out
            detector = np.resize(np.setdiff1d(range(len(frame.names)), empty), len(x))
        on = ~np.isin(detector, empty)
        seen = on & ~outside(outline, x, y)
        partial = 0 < weights[seen].sum() < (1 - MUCH_UNSEEN) * weights[on].sum()
        on = seen if partial else on
        places = Places(x[on], y[on], detector[on])
        places.columns = own_positions(terms, frame, places)
        return cls(places, weights[on] / weights[on].sum(), bool(partial))


def _centres(side: float, terms: Sequence[Composed], axis: int) -> Floats:
    """Of equal steps from 0 to 1: as many in each cell of the finest term."""
    cells = max((t.recipe.cells[axis] for t in terms if t.recipe.within == "detector"), default=1)
    count = cells * math.ceil(max(ACROSS * side / 2, 12) / cells)
    return (np.arange(count) + 0.5) / count
