"""When the exposures are taken: their visits, dates and overheads."""

from dataclasses import dataclass

import numpy as np

from selfcal_cli.model.arrays import Floats, Ints
from selfcal_cli.survey.patterns import Pattern, Pointings, rotated

DAY = 86_400.0  # seconds
# Degrees, and the seconds that Roman takes to slew them and settle.
ROMAN_SLEWS = ((0.025, 18.9), (0.4, 39.3), (0.8, 52.5), (2, 77.8), (10, 246.0), (90, 1844.0))


@dataclass(frozen=True)
class Clock:
    """`visits` start `every` days apart, each turned `turn` radians further about the centre.

    `slews` has pairs of a distance in sky units and the seconds that it takes to move that far
    and settle. A single pair is the same overhead for every exposure.
    """

    visits: int = 1
    every: float = 0.0
    turn: float = 0.0
    slews: tuple[tuple[float, float], ...] = ((0.0, 0.0),)

    def deal(self, pattern: Pattern, count: int) -> tuple[Ints, Ints]:
        """Each exposure's visit, and its step within that visit.

        The visits take one exposure, or one whole dither, in turn. So a longer survey begins
        with the shorter one, and a short one already spans all the dates.
        """
        dither, within = np.divmod(np.arange(count), pattern.together)
        lap, visit = np.divmod(dither, self.visits)
        return visit, lap * pattern.together + within

    def reach(self, pattern: Pattern) -> float:
        """No pointing of any visit lies further from the origin along either axis."""
        return pattern.reach * (2**0.5 if self.turn else 1)

    def turned(self, pointings: Pointings, visit: Ints) -> Pointings:
        """Each visit's pointings, turned as a whole."""
        if not self.turn:
            return pointings
        angle = self.turn * visit
        xi, eta = rotated(pointings.xi, pointings.eta, angle)
        return Pointings(xi, eta, pointings.roll + angle, pointings.time)

    def durations(self, pointings: Pointings, visit: Ints) -> Floats:
        """Each exposure's seconds, with those of the move to the next one of its visit."""
        order = np.argsort(visit, kind="stable")
        moves = np.hypot(np.diff(pointings.xi[order]), np.diff(pointings.eta[order]))
        distance = np.zeros(len(visit))
        distance[order[:-1]] = np.where(np.diff(visit[order]) == 0, moves, 0)
        known_distances, known_seconds = np.transpose(self.slews)
        return np.asarray(pointings.time + np.interp(distance, known_distances, known_seconds))

    def dates(self, pointings: Pointings, visit: Ints) -> Floats:
        """When each exposure starts, in days from the first."""
        order = np.argsort(visit, kind="stable")
        durations = self.durations(pointings, visit)[order]
        before = np.r_[0, np.cumsum(durations[:-1])]
        first_of_visit = np.searchsorted(visit[order], visit[order])
        seconds = np.empty(len(visit))
        seconds[order] = before - before[first_of_visit]
        return np.asarray(self.every * visit + seconds / DAY)

    def elapsed(self, pattern: Pattern, pointings: Pointings) -> float:
        """Seconds of observing, with the overheads and without the waits between visits."""
        visit, _ = self.deal(pattern, len(pointings.time))
        return float(self.durations(pointings, visit).sum())
