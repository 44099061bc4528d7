"""The inverse of the Gauss-Newton matrix, and the covariances that follow from it."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from selfcal_cli.inference.problem import Point, Problem
from selfcal_cli.model.arrays import Floats

# A parameter whose variance grows by this factor once the others are free is lost in rounding.
SINGULAR_INFLATION = 1e11
# Full rank is not enough: with this error where the sources fall, a response means nothing.
MAX_RESPONSE_ERROR = 0.5


class UnconstrainedError(ArithmeticError):
    """The data leave a combination of the parameters free."""


@dataclass(frozen=True, eq=False)
class Curvature:
    """The covariance of the parameters, computed at `point`."""

    point: Point
    covariance: Floats
    response_error: float  # the response's relative rms error, weighted as the observations are


def curvature(problem: Problem, point: Point) -> Curvature:
    """Invert the normal matrix, or raise UnconstrainedError."""
    normal, gram = problem.normal(point)
    gauge = constrain(problem, normal, gram)
    factor, failed = lapack.dpotrf(normal.T, overwrite_a=True)
    if failed:
        raise UnconstrainedError
    covariance = factor  # a fit of the rates alone has nothing to invert
    if problem.size:
        inverse, _ = lapack.dtrtri(factor, overwrite_c=True)
        covariance = inverse @ inverse.T
    inflation = covariance.diagonal() * raw_information(problem, point, gram)
    if not (inflation < SINGULAR_INFLATION).all():
        raise UnconstrainedError
    if gauge:
        covariance[problem.zero_points, problem.zero_points] -= gauge
    for pinned in problem.pinned:
        covariance[pinned, pinned] = 0
    # J C J' is the variance of the model over that of the data; the model's own square is r^2 D.
    variance = np.vdot(covariance[: len(gram), : len(gram)], gram)
    error = float(np.sqrt(abs(variance) / (point.rates**2 @ point.information)))
    if not error <= MAX_RESPONSE_ERROR:
        raise UnconstrainedError
    return Curvature(point, covariance, error)


def constrain(problem: Problem, normal: Floats, gram: Floats) -> float:
    """Add to `normal`, in place, what holds the reference gain and the zero points' level.

    Free zero points are given a mean logarithm of zero. A penalty on their sum does that exactly,
    as chi2 is flat that way; it adds one constant to their covariances, which is returned.
    """
    for pinned in problem.pinned:
        normal[pinned] = normal[:, pinned] = 0
        normal[pinned, pinned] = gram[pinned, pinned] or 1
    if not problem.options.zero_points:
        return 0.0
    block = normal[problem.zero_points, problem.zero_points]
    if problem.prior_weight:
        block[np.diag_indices_from(block)] += problem.prior_weight
        return 0.0
    penalty = max(float(block.trace()), 1.0) / block.size
    block += penalty
    return 1 / (penalty * block.size)


def raw_information(problem: Problem, point: Point, gram: Floats) -> Floats:
    """The diagonal of J'J: each parameter's inverse variance were all the others known."""
    if not problem.options.zero_points:
        return gram.diagonal()
    model = problem.observations.spread(point.rates) * point.throughput
    return np.concatenate([gram.diagonal(), np.bincount(problem.group, model**2)])


def reported(problem: Problem, gains: Floats) -> Floats:
    """The derivative of (q_0.., g) by the parameters, shape [terms + detectors, parameters]."""
    origin = problem.options.basis.at_origin
    terms = len(origin)
    jacobian = np.zeros((terms + len(gains), problem.size))
    jacobian[0, problem.surface] = -origin[1:] / origin[0]
    jacobian[1:terms, problem.surface] = np.eye(terms - 1)
    if problem.options.fits_gains:
        jacobian[terms:, problem.gains] = np.diag(gains)
    return jacobian


def rate_variances(problem: Problem, result: Curvature) -> Floats:
    """Each rate's marginal variance, (1 + B_k C B_k') / D_k."""
    inflation = np.ones_like(result.point.rates)
    for sources, coupling in problem.couplings(result.point):
        inflation[sources] += np.einsum("kp,kp->k", coupling @ result.covariance, coupling)
    return inflation / result.point.information


def joint_covariance(problem: Problem, result: Curvature, jacobian: Floats) -> Floats:
    """The covariance of the rates and then of `jacobian` @ parameters, as one dense matrix."""
    information = result.point.information
    coupling = np.vstack([rows for _, rows in problem.couplings(result.point)])
    derivative = np.vstack([-coupling / np.sqrt(information)[:, None], jacobian])
    covariance = derivative @ result.covariance @ derivative.T
    covariance[np.diag_indices(len(information))] += 1 / information
    return covariance
