"""What a fit is asked to do."""

import math
from dataclasses import dataclass
from typing import Literal

from selfcal_cli.model.basis import Basis


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """The scenario's `fit` section, with what it needs to know of the detectors."""

    basis: Basis
    detectors: int = 1
    reference: int = 0
    empty: tuple[int, ...] = ()  # detectors without observations, which get no gain
    gains: bool = True
    solver: Literal["newton", "alternating"] = "newton"
    tolerance: float = 1e-3
    max_iterations: int | None = None
    weights: Literal["observed", "model"] = "observed"
    zero_points: bool = False
    zero_point_prior: float | None = None
    error_floor: float | Literal["auto"] = 0.0
    clip: float | None = None

    @property
    def fits_gains(self) -> bool:
        return self.gains and self.detectors > 1

    @property
    def kept_variance(self) -> float:
        """Of a unit Gaussian after clipping: the chi2 to expect for each degree of freedom."""
        if self.clip is None:
            return 1.0
        density = math.exp(-(min(self.clip, 40) ** 2) / 2) / math.sqrt(2 * math.pi)
        return 1 - 2 * self.clip * density / math.erf(self.clip / math.sqrt(2))

    @property
    def reweighted(self) -> bool:
        """Whether the weights depend on the solution."""
        return self.weights == "model" or self.error_floor != 0 or self.clip is not None
