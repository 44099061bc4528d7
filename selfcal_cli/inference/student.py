"""The model of the rows' noise under `fit.scatter: auto`, and its fit to given residuals.

A row's residual r is taken to follow Student's t, with nu degrees of freedom and the squared scale

    v = a^2 s^2 + f_e^2 m^2,

where s is its stated error, m its model, a one factor on all the stated errors, and f_e the floor
of its exposure. A reference magnitude has a factor of its own, and no floor. The fit takes up some
of each residual, and leaves the part o of its variance. Then

    z^2 = r^2 / (v o),    u = (nu + 1) / (nu + z^2).

The likelihood is largest where the fit has the weights u / v, and where each part V of the variance
has sum(V (u z^2 - 1) o / v) = 0. Each floor is also drawn towards the floors' harmonic mean, as by
two more degrees of freedom, so that an exposure of few rows gets the usual floor.

A row of such noise says as much as a Gaussian one of the variance v (nu + 3) / (nu + 1). That is
the variance that it is given, with u as its share, so the inverse normal matrix is the covariance.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import gammaln

from selfcal_cli.inference.floor import LEAST_FLOOR, MAX_FLOOR
from selfcal_cli.inference.histogram import CENTRES, histogram
from selfcal_cli.inference.weighting import inverse
from selfcal_cli.model.arrays import Bools, Floats, Ints
from selfcal_cli.storage.partitions import Partitioned

HEAVIEST, LIGHTEST = 2.0, 1000.0  # the range of nu. The lightest tails are a Gaussian's.
LEAST_FACTOR = 1e-3  # of a, for rows without any noise
USUAL_FLOOR_WEIGHT = 2.0  # degrees of freedom, by which each floor is drawn towards the usual one
SHARED = 1e7  # likewise, to make all the floors one
LEAST_STEP, MOST_STEP = -0.75, 30.0  # the relative change of a part of the variance
UPDATES = 2  # of the factor and the floors, for each step of the fit
CORE, OUTLYING = 2.0, 4.0  # sigma


@dataclass(frozen=True, eq=False)
class LearnedScatter:
    """What has been learned of the rows' noise."""

    factor: float  # a
    floors: Floats  # f_e as fractions of the model, shape [exposures]
    tails: float  # nu
    photons: float  # s^2 for each count of the model, in a row without a stated error
    reference_factor: float = 1.0  # on the references' stated errors, at least 1

    @property
    def influence(self) -> float:
        """Return (nu + 3) / (nu + 1): a row's variance over its squared scale."""
        return (self.tails + 3) / (self.tails + 1)


@dataclass(frozen=True, eq=False)
class Residuals:
    """One partition's rows as the scatter is learned from them. Each array has the shape [rows]."""

    squares: Floats  # r^2 / o
    left: Floats  # o, or 0 in a row that says nothing of the scatter
    stated: Floats  # s^2, or 0 for a reference
    model_squares: Floats  # m^2, or 0 for a reference
    exposure: Ints
    of_reference: Floats | None  # a reference's stated variance, and 0 in any other row

    def parts(self, scatter: LearnedScatter) -> tuple[Floats, Floats, Floats]:
        """Return each row's a^2 s^2 and f_e^2 m^2, and its whole squared scale v."""
        stated = scatter.factor**2 * self.stated
        floor = (scatter.floors**2)[self.exposure] * self.model_squares
        own = 0.0 if self.of_reference is None else scatter.reference_factor**2 * self.of_reference
        return stated, floor, stated + floor + own


def fitted_scatter(
    scatter: LearnedScatter, residuals: Partitioned[Residuals], kept: float, *, is_first: bool
) -> tuple[LearnedScatter, float]:
    """Return a scatter that fits these residuals better, and its median floor as a fraction.

    `kept` is the part of each residual's variance that the response's parameters leave. In the
    first round the exposures share one floor, so that the core's width is known before any takes up
    its outliers.
    """
    tails = _likeliest_tails(residuals.total(_histogram_of_squares, scatter))
    scatter = replace(scatter, tails=tails)
    for _ in range(2 * UPDATES if is_first else UPDATES):
        prior = SHARED if is_first else USUAL_FLOOR_WEIGHT
        scatter, present = _updated(scatter, residuals, kept, prior)
    return scatter, float(np.median(scatter.floors[present] if present.any() else scatter.floors))


def _histogram_of_squares(residuals: Residuals, scatter: LearnedScatter) -> Floats:
    """Return the histogram of one partition's z^2, in which each row has the weight o."""
    return histogram(residuals.squares * inverse(residuals.parts(scatter)[2]), residuals.left)


def _likeliest_tails(counts: Floats) -> float:
    """Return the degrees of freedom nu of the Student's t that best fits a histogram of z^2.

    The scale is fitted with each nu, since the present one belongs to the last nu.
    """
    from scipy.optimize import minimize_scalar

    if not counts.any():
        return LIGHTEST
    squares, shares = CENTRES[counts > 0], counts[counts > 0] / counts.sum()
    median = squares[shares.cumsum().searchsorted(0.5)]

    def badness(log_tails: float) -> float:
        """Return minus the logarithm of the likelihood for one row, at the best scale."""
        nu, scale = np.exp(log_tails), 2 * median
        for _ in range(6):
            scale *= (shares @ ((nu + 1) * squares / (nu * scale + squares))) ** (1 + 2 / nu)
        norm = gammaln(nu / 2) - gammaln((nu + 1) / 2) + np.log(nu * scale) / 2
        return float(norm + (nu + 1) / 2 * shares @ np.log1p(squares / (nu * scale)))

    bounds = np.log([HEAVIEST, LIGHTEST])
    best = minimize_scalar(badness, bounds=bounds, method="bounded", options={"xatol": 1e-3})
    return float(f"{np.exp(best.x):.3g}")


def _updated(
    scatter: LearnedScatter, residuals: Partitioned[Residuals], kept: float, prior: float
) -> tuple[LearnedScatter, Bools]:
    """Return the scatter with a better factor and floors, and a mask of the exposures with rows.

    It is one step of Fisher's scoring, in the relative changes of a^2, of each f_e^2 and of their
    harmonic mean. Changing one at a time would creep, since the factor and the floors can stand in
    for each other. `prior` is the weight of that mean on each floor, in degrees of freedom.
    """
    sums, nu = residuals.total(_sums, scatter, kept), scatter.tails
    excess_of_factor, excess, outlying, share, in_core, of_references, references = sums[3:]
    on_factor, across, on_floor = sums[:3] * nu / (nu + 3)  # heavy tails say less of a scale
    # Where most of an exposure's rows agree, its outliers are the tails' affair. In its own floor
    # they would make all its rows count alike, and so move its zero point.
    outlying = outlying * (in_core > 0)
    excess = excess - outlying + outlying.sum() * share / max(share.sum(), 1e-300)
    variances, present = scatter.floors**2, on_floor > 0
    usual = 1 / np.mean(1 / variances[present]) if present.any() else variances[0]
    excess = excess + prior * (usual / variances - 1)
    # Each floor meets only the factor and the mean, and so is eliminated, as the rates are.
    couplings, on_floor = np.array([across, -prior * present]), on_floor + prior
    matrix = np.diag([on_factor.sum(), prior * present.sum()]) + np.eye(2)  # damped, if degenerate
    matrix -= couplings / on_floor @ couplings.T
    common = np.linalg.solve(matrix, [excess_of_factor.sum(), 0] - couplings @ (excess / on_floor))
    common = common.clip(LEAST_STEP, MOST_STEP)
    steps = ((excess - common @ couplings) / on_floor).clip(LEAST_STEP, MOST_STEP)
    factor = max(scatter.factor * float(np.sqrt(1 + common[0])), LEAST_FACTOR)
    step = of_references.sum() / (references.sum() * nu / (nu + 3) + 1)
    on_references = max(scatter.reference_factor * float(np.sqrt(1 + max(step, LEAST_STEP))), 1)
    floors = np.sqrt(np.where(present, variances * (1 + steps), usual)).clip(LEAST_FLOOR, MAX_FLOOR)
    return replace(scatter, factor=factor, floors=floors, reference_factor=on_references), present


def _sums(residuals: Residuals, scatter: LearnedScatter, kept: float) -> Floats:
    """Return ten sums over one partition's rows of each exposure, shape [10, exposures].

    With S and F the stated part's and the floor's shares of v, and e = u z^2 - 1, they are the sums
    of o times: S^2, S F and F^2; S e and F e; F e of the outliers alone; F; 1 within the core and
    -1 beyond it; and for the references alone, e and 1.
    """
    stated, floor, scale = residuals.parts(scatter)
    scale, nu = inverse(scale), scatter.tails
    stated, floor, squares = stated * scale, floor * scale, residuals.squares * scale / kept
    excess = (nu + 1) * squares / (nu + squares) - 1
    is_outlying, beyond_core = (
        squares / scatter.influence > sigma**2 for sigma in (OUTLYING, CORE)
    )
    is_reference = 0 if residuals.of_reference is None else residuals.of_reference > 0
    pairs: list[tuple[Any, Any]] = [
        (stated, stated),
        (stated, floor),
        (floor, floor),
        (stated, excess),
        (floor, excess),
    ]
    pairs += [(floor * is_outlying, excess), (floor, 1), (floor > 0, 1.0 - 2.0 * beyond_core)]
    pairs += [(is_reference, excess), (is_reference, 1)]
    sums = np.zeros((len(pairs), len(scatter.floors)))
    for total, (first, second) in zip(sums, pairs, strict=True):
        if np.any(first):
            total += np.bincount(residuals.exposure, residuals.left * first * second, len(total))
    return sums
