"""Two ways to the minimum of chi2."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from selfcal_cli.inference.covariance import Curvature, UnconstrainedError, curvature
from selfcal_cli.inference.problem import Point, Problem
from selfcal_cli.model.arrays import Floats

MAX_ITERATIONS = {"newton": 100, "alternating": 100_000}
MAX_DRIFT = 1e-3  # of the model, rms, before the normal matrix is built anew
HALVINGS = 30
ROUNDING = 1e-12  # of chi2: no tolerance can be finer
UNTAKEN = 0.1  # of the tolerance: a step that promises less than this is not worth a pass


@dataclass(frozen=True, eq=False)
class Minimum:
    """Where a solver stopped."""

    point: Point
    curvature: Curvature
    iterations: int
    converged: bool


def minimise(problem: Problem, start: Floats) -> Minimum:
    """Run the chosen solver. Raises UnconstrainedError if the normal matrix is singular."""
    options = problem.options
    solver = newton if options.solver == "newton" else alternating
    return solver(problem, start, options.max_iterations or MAX_ITERATIONS[options.solver])


def newton(problem: Problem, start: Floats, limit: int) -> Minimum:
    """Gauss-Newton on the problem without its rates, until chi2 has next to nothing to gain.

    The gradient is always exact, so an old normal matrix leads to the same minimum. It is reused
    for the second step, and for as long as the model stays close to where it was built. That
    closeness also bounds the relative error of the final covariance.
    """
    point = problem.at(start)
    local = curvature(problem, point)
    for iteration in range(1, limit + 1):
        previous, point = point, _descend(problem, point, local.covariance @ point.descent)
        tolerance = max(problem.options.tolerance, ROUNDING * point.chi2)
        stalled = previous.chi2 - point.chi2 < tolerance
        if iteration == 1 and not stalled:
            continue
        if _drift(point, local.point) > min(MAX_DRIFT, problem.options.tolerance):
            local = curvature(problem, point)
        promised = point.descent.dot(local.covariance.dot(point.descent))
        if promised < tolerance * (1 if stalled else UNTAKEN):
            return Minimum(point, local, iteration, True)
    return Minimum(point, local, limit, False)


def _descend(problem: Problem, point: Point, step: Floats) -> Point:
    """Take the step, halved until chi2 does not rise."""
    for _ in range(HALVINGS):
        trial = problem.at(point.parameters + step)
        if trial.chi2 <= point.chi2:
            return trial
        if step @ point.descent < problem.options.tolerance:  # only rounding is left to gain
            break
        step = step / 2
    return point


def _drift(point: Point, origin: Point) -> float:
    """The relative rms change of the throughput between two points."""
    change = origin.throughput - point.throughput
    return math.sqrt(change.dot(change) / point.throughput.dot(point.throughput))


def alternating(problem: Problem, start: Floats, limit: int) -> Minimum:
    """The paper's four steps, until chi2 changes by less than the tolerance."""
    curvature(problem, problem.at(start))  # the steps would converge on a singular problem too
    data, options = problem.observations, problem.options
    basis, weights = options.basis, problem.root_weights**2
    terms = basis.terms(data.x, data.y)
    q = basis.normalised(start[problem.surface])
    gains = np.exp(start[problem.gains]) if options.fits_gains else np.ones(options.detectors)
    surface = q @ terms
    previous, iterations, converged = np.inf, 0, False
    while iterations < limit and not converged:
        iterations += 1
        # 1. The rates.
        exposure = data.time * gains[data.detector]
        rates = data.spread(data.rates(exposure * surface, weights)[0])
        # 2. q_1, q_2, ... with q_0 held; 3. q_0, from the normalisation.
        if basis.degree:
            level = rates * exposure
            design = terms[1:] * (level * problem.root_weights)
            target = (data.counts - level * q[0] * terms[0]) * problem.root_weights
            _, free, failed = lapack.dposv(design @ design.T, design @ target)
            if failed:
                raise UnconstrainedError
            q = basis.normalised(free)
            surface = q @ terms
        # 4. The gains.
        model = rates * data.time * surface
        if options.fits_gains:
            weighted = weights * model
            gains = np.bincount(data.detector, weighted * data.counts, options.detectors)
            gains = gains / np.bincount(data.detector, weighted * model, options.detectors)
            gains[[options.reference, *options.empty]] = 1
        chi2 = weights @ (data.counts - model * gains[data.detector]) ** 2
        converged, previous = bool(abs(previous - chi2) < options.tolerance), chi2
    point = problem.at(np.concatenate([q[1:], np.log(gains) if options.fits_gains else []]))
    return Minimum(point, curvature(problem, point), iterations, converged)
