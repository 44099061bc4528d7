"""Where the response is 1: on average over the detectors, or at the origin."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from selfcal_cli.model.arrays import Floats
from selfcal_cli.model.composed import Composed
from selfcal_cli.model.flat import outside
from selfcal_cli.model.frame import Frame
from selfcal_cli.model.positions import MorePositionColumns, PositionColumns
from selfcal_cli.model.terms import Places

Normalise = Literal["origin", "mean"]
ACROSS = 100  # points across the field
MUCH_UNSEEN = 0.1  # of the detectors' area


@dataclass(frozen=True, eq=False)
class Level:
    """The places and weights over which the response, as the flat shows it, has a mean of 1."""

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
        more_columns: MorePositionColumns | None = None,
    ) -> "Level":
        """Return the places, and weights that sum to 1, over which the response is to average 1.

        For "origin" that is one point. For "mean" it is a grid over the detectors, weighted by
        area, without the `empty` detectors, which have no response. What lies beyond the `outline`
        of the sources is left out too if it is over a tenth of the area: a round field's corners
        are extrapolation, whose error would spread to every point.
        """
        if normalise == "origin":
            places = Places(np.zeros(1), np.zeros(1), np.array([frame.reference]))
            places.columns = PositionColumns(terms, frame, more_columns).at(places)
            return cls(places, np.ones(1))
        boxes = frame.plane.boxes
        sides = np.diff(boxes)[..., 0]
        u, v = np.meshgrid(*(_centres(sides[:, axis].max(), terms, axis) for axis in (0, 1)))
        x = (boxes[:, 0, :1] + sides[:, :1] * u.ravel()).ravel()
        y = (boxes[:, 1, :1] + sides[:, 1:] * v.ravel()).ravel()
        weights = sides.prod(axis=1).repeat(u.size)
        detector = np.arange(len(boxes)).repeat(u.size)
        if not frame.placed:  # any detector may be anywhere, so they take the points in turn
            detector = np.resize(np.setdiff1d(range(len(frame.names)), empty), len(x))
        counted = ~np.isin(detector, empty)
        in_outline = counted & ~outside(outline, x, y)
        partial = 0 < weights[in_outline].sum() < (1 - MUCH_UNSEEN) * weights[counted].sum()
        counted = in_outline if partial else counted
        places = Places(x[counted], y[counted], detector[counted])
        places.columns = PositionColumns(terms, frame, more_columns, mean=True).at(places)
        return cls(places, weights[counted] / weights[counted].sum(), bool(partial))


def _centres(side: float, terms: Sequence[Composed], axis: int) -> Floats:
    """Return the centres of equal steps from 0 to 1, which sample one axis of a detector.

    `side` is the detector's length in field coordinates. There are at least 12 steps, and equally
    many in each cell of the finest term within detectors.
    """
    cells = max((t.recipe.cells[axis] for t in terms if t.recipe.within == "detector"), default=1)
    count = cells * math.ceil(max(ACROSS * side / 2, 12) / cells)
    return (np.arange(count) + 0.5) / count
