"""A sky of real sources, the same in every realization."""

from dataclasses import dataclass

import numpy as np

from selfcal_cli.model.arrays import Bools, Floats
from selfcal_cli.survey.sky import Sky

HORIZON = 0.1  # the cosine beyond which sources are too far from the centre to project


@dataclass(frozen=True, eq=False)
class RealSky:
    """Stands in for a SkyModel. It has the catalogue's sources on a square of `half_width`.

    `outline` [sides, 3] bounds the whole catalogue: within it, a xi + b eta + c <= 0 on every
    side (a, b, c). `left_out` counts its rows that lack a value.
    """

    sources: Sky
    source_colours: Floats
    half_width: float
    bright_rate: float
    outline: Floats
    left_out: int = 0
    is_fixed = True

    @property
    def count(self) -> int:
        return len(self.sources.rate)

    def draw(self, rng: np.random.Generator) -> Sky:
        return self.sources

    def most_within(self, area: float) -> float:
        """The sources in the fullest square of that area, for a real sky may be clustered."""
        cells = np.floor(np.array([self.sources.xi, self.sources.eta]) / np.sqrt(area) + 0.5)
        return float(np.unique(cells[0] + 1j * cells[1], return_counts=True)[1].max())

    def colours(self, rng: np.random.Generator) -> Floats:
        return self.source_colours

    def colour_quantiles(self, shares: Floats) -> Floats:
        return np.asarray(np.quantile(self.source_colours, shares))

    def rate_quantiles(self, shares: Floats) -> Floats:
        return np.asarray(np.quantile(self.sources.rate, shares))

    def covers(self, xi: Floats, eta: Floats) -> Bools:
        """Which points lie within the catalogue's outline."""
        inside = np.ones(xi.shape, bool)
        for a, b, c in self.outline:
            inside &= a * xi + b * eta + c <= 0
        return inside


def gnomonic(ra: Floats, dec: Floats, centre: tuple[float, float]) -> tuple[Floats, Floats]:
    """Degrees east and north on the plane that touches the sky at `centre`; NaN if too far."""
    d_ra, dec, dec_0 = np.radians(ra - centre[0]), np.radians(dec), np.radians(centre[1])
    east = np.cos(dec) * np.sin(d_ra)
    north = np.sin(dec) * np.cos(dec_0) - np.cos(dec) * np.sin(dec_0) * np.cos(d_ra)
    towards = np.sin(dec) * np.sin(dec_0) + np.cos(dec) * np.cos(dec_0) * np.cos(d_ra)
    towards = np.where(towards > HORIZON, towards, np.nan)
    return np.degrees(east / towards), np.degrees(north / towards)


def outline_of(xi: Floats, eta: Floats) -> Floats:
    """The sides of the points' convex hull. Points that enclose no area get one that none pass."""
    from scipy.spatial import ConvexHull, QhullError

    try:
        return np.asarray(ConvexHull(np.stack([xi, eta], axis=1)).equations)
    except QhullError:
        return np.array([[0.0, 0.0, 1.0]])
