"""Catalogues of calibration sources on a flat sky."""

from dataclasses import dataclass

import numpy as np

from selfcal_cli.model.arrays import Floats


@dataclass(frozen=True, eq=False)
class Sky:
    """Sources: their positions in sky units, magnitudes, and rates in counts/s."""

    xi: Floats
    eta: Floats
    magnitude: Floats
    rate: Floats


@dataclass(frozen=True)
class SkyModel:
    """`count` sources, uniform on a square, with a density of magnitudes ~ 10^(slope m)."""

    count: int
    half_width: float
    bright: float
    faint: float
    slope: float
    bright_rate: float
    colour_range: tuple[float, float] = (0.0, 2.0)
    is_fixed = False

    def most_within(self, area: float) -> float:
        """About how many sources a field of that area holds, at the most."""
        return self.count * min(1.0, area / (2 * self.half_width) ** 2)

    def colours(self, rng: np.random.Generator) -> Floats:
        return self.colour_quantiles(rng.random(self.count))

    def colour_quantiles(self, shares: Floats) -> Floats:
        low, high = self.colour_range
        return low + (high - low) * shares

    def rate_quantiles(self, shares: Floats) -> Floats:
        return self._rates(self._depths(1 - shares))

    def draw(self, rng: np.random.Generator) -> Sky:
        u, v, quantile = rng.random((3, self.count))
        depth = self._depths(quantile)
        return Sky(
            xi=self.half_width * (2 * u - 1),
            eta=self.half_width * (2 * v - 1),
            magnitude=self.bright + depth,
            rate=self._rates(depth),
        )

    def _depths(self, shares: Floats) -> Floats:
        """Magnitudes below the bright limit: the inverse of expm1(k m) / expm1(k span)."""
        span, k = self.faint - self.bright, self.slope * np.log(10)
        return np.log1p(shares * np.expm1(k * span)) / k if k else shares * span

    def _rates(self, depths: Floats) -> Floats:
        return np.asarray(self.bright_rate * np.exp(-0.4 * np.log(10) * depths))
