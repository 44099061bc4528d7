"""Which of a fit's sources each row is, where the fit found its sources by position."""

import numpy as np

from selfcal_cli.model import sphere
from selfcal_cli.model.arrays import Floats, Ints, Rows, stacked_rows, taken
from selfcal_cli.scenario.reading import scenario_of
from selfcal_cli.solution.contents import Solution

_COLUMNS = ("source", "ra", "dec", "spread")


class SourceFinder:
    """Finds the nearest source within the match radius, or within the spread of its fitted rows."""

    def __init__(self, sources: Rows, radius: float) -> None:
        from scipy.spatial import KDTree

        self._tree = KDTree(sphere.unit_vectors(sources["ra"], sources["dec"]))
        self._reach = sphere.chord(1) * np.maximum(sources["spread"] * (1 + 1e-6), radius)
        self._ids = sources["source"]

    @classmethod
    def of(cls, solution: Solution) -> "SourceFinder | None":
        """Return the finder, or None if the sources had ids or the solution has no positions."""
        radius = scenario_of(solution).table.match_radius
        if not (radius and solution.columns):
            return None
        pieces = []
        for piece in (piece for group in solution.groups for piece in group.rates()):
            if "ra" not in (piece.dtype.names or ()):
                return None
            pieces.append({name: piece[name].copy() for name in _COLUMNS})
        sources = stacked_rows(pieces)
        return cls(taken(sources, np.isfinite(sources["ra"])), radius)

    def at(self, ra: Floats, dec: Floats) -> Ints:
        """Return the number of the source at each position in degrees, or -1 if there is none."""
        ids, placed = np.full(len(ra), -1), np.flatnonzero(np.isfinite(ra + dec))
        distance, nearest = self._tree.query(sphere.unit_vectors(ra[placed], dec[placed]))
        ids[placed] = np.where(distance <= self._reach[nearest], self._ids[nearest], -1)
        return ids
