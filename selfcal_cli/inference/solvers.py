"""Two ways to the minimum of chi2."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from selfcal_cli.inference.covariance import MAX_RESPONSE_ERROR, Inverse, System
from selfcal_cli.inference.elimination import UnconstrainedError
from selfcal_cli.inference.options import FitOptions
from selfcal_cli.inference.problem import Point, Problem
from selfcal_cli.model.arrays import Floats
from selfcal_cli.model.observations import concatenated

MAX_ITERATIONS = {"newton": 100, "alternating": 100_000}
MAX_DRIFT = 1e-3  # of the model, rms, before the normal matrix is built anew
ROUGH_GAIN, ROUGH_SHARE = 1.0, 1e-5  # what a rough minimum may leave of chi2, or of its value
ROUGH_RATE = 0.4  # a step that leaves more than this share of the gain needs a new normal matrix
HALVINGS = 30
ROUNDING = 1e-12  # of chi2: no tolerance can be finer
OUT_OF_REACH = 0.1  # of chi2: what may be left where no step lowers it
UNTAKEN = 0.1  # of the tolerance: a step that promises less than this is not worth a pass


@dataclass(frozen=True, eq=False)
class Curvature:
    """The normal matrix at `point`, and its inverse."""

    point: Point
    system: System
    inverse: Inverse
    by_mean: bool

    @classmethod
    def at(cls, problem: Problem, point: Point) -> "Curvature":
        """Raises UnconstrainedError: at once, or for a large matrix when its error is asked for."""
        system = System.of(problem.normal(point), problem.layout, problem.priors)
        found = cls(point, system, Inverse(system), problem.options.by_mean)
        if not found.inverse.is_large:
            _ = found.response_error
        return found

    @property
    def covariance(self) -> Floats:
        """Of the dense parameters."""
        return self.inverse.covariance

    @cached_property
    def response_error(self) -> float:
        centre = self.system.common_level() if self.by_mean else None
        error = self.system.response_error(self.covariance, centre)
        if not error <= MAX_RESPONSE_ERROR:
            raise UnconstrainedError
        return error

    def step(self, problem: Problem, point: Point) -> Floats:
        step = self.system.solve(self.inverse, point.descent)
        if problem.options.free_zero_points and not problem.options.references:
            own = problem.layout.dense + problem.groups
            step[own] -= step[own].mean()  # chi2 is the same, and the model drifts least
        return step


@dataclass(frozen=True, eq=False)
class Minimum:
    """Where a solver stopped."""

    point: Point
    curvature: Curvature
    iterations: int
    converged: bool


def solver_for(
    options: FitOptions, *, rough: bool
) -> Callable[[Problem, Point, Curvature, int], Minimum]:
    """It takes a start, a curvature and a limit, and may raise UnconstrainedError."""
    return alternating if options.solver == "alternating" else approach if rough else newton


def newton(problem: Problem, point: Point, local: Curvature, limit: int) -> Minimum:
    """Gauss-Newton on the problem without its rates, until chi2 has next to nothing to gain.

    The gradient is always exact, so an old normal matrix leads to the same minimum. It is reused
    for the second step, and for as long as the model stays close to where it was built. That
    closeness also bounds the relative error of the final covariance.
    """
    step = local.step(problem, point)
    for iteration in range(1, limit + 1):
        previous, point = point, _descend(problem, point, step)
        tolerance = max(problem.options.tolerance, ROUNDING * point.chi2)
        stalled = previous.chi2 - point.chi2 < tolerance
        judged = iteration > 1 or stalled or bool(problem.priors.curved)
        if judged and problem.drift(point, local.point) > min(MAX_DRIFT, problem.options.tolerance):
            del local  # its matrices may be much of the memory in use
            local = Curvature.at(problem, point)
        step = local.step(problem, point)
        enough = tolerance * (1 if stalled else UNTAKEN)
        if point is previous:  # in a curved valley, a step promises more than any part of it gives
            enough = max(enough, OUT_OF_REACH)
        if judged and point.descent.dot(step) < enough:
            return Minimum(point, local, iteration, True)
    return Minimum(point, local, limit, False)


def approach(problem: Problem, point: Point, local: Curvature, limit: int) -> Minimum:
    """Come close enough to the minimum to weigh the rows again, in as few passes as will do.

    New weights mostly scale the normal matrix, so an old one is scaled to them.
    """

    def next_step(local: Curvature) -> Floats:
        return local.step(problem, point) * (local.point.weight / point.weight)

    step = next_step(local)
    for iteration in range(limit):
        promised = point.descent.dot(step)
        if promised < max(ROUGH_GAIN, ROUGH_SHARE * point.chi2):
            return Minimum(point, local, iteration, True)
        point = _descend(problem, point, step)
        step = next_step(local)
        if point.descent.dot(step) > max(ROUGH_RATE * promised, ROUGH_GAIN):
            del local
            local = Curvature.at(problem, point)
            step = next_step(local)
    return Minimum(point, local, limit, False)


def _descend(problem: Problem, point: Point, step: Floats) -> Point:
    """Take the step, halved until chi2 does not rise."""
    for _ in range(HALVINGS):
        trial = problem.at(point.parameters + step)
        if trial.chi2 <= point.chi2:
            return _shortened(problem, point, trial) if problem.priors.curved else trial
        if step @ point.descent < problem.options.tolerance:  # only rounding is left to gain
            break
        step = step / 2
    return point


def _shortened(problem: Problem, point: Point, trial: Point) -> Point:
    """Where a step has overshot, as it does in a curved valley, go to the parabola's minimum."""
    step = trial.parameters - point.parameters
    promised, gained = float(step @ point.descent), point.chi2 - trial.chi2
    if gained > promised / 2 or promised < problem.options.tolerance:
        return trial
    shorter = problem.at(point.parameters + step * (promised / (2 * promised - gained)))
    return shorter if shorter.chi2 < trial.chi2 else trial


def alternating(problem: Problem, point: Point, _: Curvature, limit: int) -> Minimum:
    """The paper's four steps for the paper's model, until chi2 changes by less than the tolerance.

    It holds the whole table, and would converge on a singular problem too.
    """
    options, layout, data = problem.options, problem.layout, concatenated(problem.parts.gather())
    roots = np.concatenate([weighting.roots for weighting in problem.weighting.gather()])
    roots = roots if data.aside is None else roots * ~data.aside
    basis, weights = options.basis, roots**2
    terms = basis.terms(data.x, data.y)
    q = basis.normalised(point.parameters[layout.place(options.surface)])
    gains = np.ones(options.detectors)
    if options.fits_gains:
        gains = np.exp(point.parameters[layout.place(options.gain_term)])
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
            design = terms[1:] * (level * roots)
            target = (data.counts - level * q[0] * terms[0]) * roots
            _, free, failed = lapack.dposv(design @ design.T, design @ target)
            if failed:
                raise UnconstrainedError
            q = basis.normalised(free)
            surface = q @ terms
        # 4. The gains.
        model = rates * data.time * surface
        if options.fits_gains:
            weighted = weights * model
            sums = np.bincount(data.detector, weighted * data.counts, options.detectors)
            gains = sums / np.bincount(data.detector, weighted * model, options.detectors)
            gains[[options.reference, *options.empty]] = 1
        chi2 = weights @ (data.counts - model * gains[data.detector]) ** 2
        converged, previous = bool(abs(previous - chi2) < options.tolerance), chi2
    point = problem.at(np.concatenate([q[1:], np.log(gains) if options.fits_gains else []]))
    return Minimum(point, Curvature.at(problem, point), iterations, converged)
