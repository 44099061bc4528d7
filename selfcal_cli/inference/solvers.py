"""Gauss-Newton's way to the minimum of chi2."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from selfcal_cli.inference import overlap
from selfcal_cli.inference.covariance import MAX_RESPONSE_ERROR, Inverse, System
from selfcal_cli.inference.factors import UnconstrainedError
from selfcal_cli.inference.problem import Point, Problem
from selfcal_cli.model.arrays import Floats

MAX_DRIFT = 1e-3  # of the model, rms, before the normal matrix is built anew
ROUGH_GAIN, ROUGH_SHARE = 1.0, 1e-5  # what a rough minimum may leave of chi2, or of its value
ROUGH_RATE = 0.4  # a step that leaves more than this share of the gain needs a new normal matrix
HALVINGS = 30
LEAP = 1.0  # of a zero point's logarithm: beyond it, a step grows only as its own logarithm
MOST_REUSES = 15  # of one normal matrix
ROUNDING = 1e-12  # of chi2: no tolerance can be finer
OUT_OF_REACH = 0.1  # of chi2: what may be left where no step lowers it
NOT_WORTH_A_STEP = 0.1  # of the tolerance


@dataclass(frozen=True, eq=False)
class Curvature:
    """The normal equations at `point`, and their inverse."""

    point: Point
    system: System
    inverse: Inverse
    by_mean: bool

    @classmethod
    def of(cls, problem: Problem, point: Point, system: System) -> "Curvature":
        """Raises UnconstrainedError: at once, or for a large matrix when its error is asked for."""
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


def system_at(problem: Problem, point: Point) -> System:
    return System.of(problem.normal(point), problem.layout, problem.priors)


class Search:
    """Where the search for the minimum stands. The curvature may be that of an earlier point."""

    def __init__(self, problem: Problem, start: Floats) -> None:
        self.problem, self.iterations = problem, 0
        self.point = problem.at(start)
        system = system_at(problem, self.point)
        overlap.resolve(system)
        self.curvature = Curvature.of(problem, self.point, system)

    def renew_curvature(self) -> None:
        del self.curvature  # its matrices may be much of the memory in use
        self.curvature = Curvature.of(self.problem, self.point, system_at(self.problem, self.point))

    def evaluate_again(self) -> None:
        """After a change of the weights or the priors."""
        self.point = self.problem.at(self.point.parameters)

    def size_priors(self) -> bool:
        """Give the automatic priors the sizes that this point calls for. Did any change?"""
        if not self.problem.priors.automatic:
            return False
        point, curvature = self.point, self.curvature
        inverse = curvature.system.size_priors(curvature.inverse, point.parameters, point.descent)
        if inverse:
            self.curvature = replace(curvature, inverse=inverse)
            self.evaluate_again()
        return inverse is not None

    def next_step(self) -> Floats:
        problem = self.problem
        step = self.curvature.system.solve(self.curvature.inverse, self.point.descent)
        if problem.options.free_zero_points and not problem.options.references:
            own = problem.layout.dense + problem.groups
            step[own] -= step[own].mean()  # chi2 is the same, and the model drifts least
        return step

    def take(self, step: Floats) -> None:
        """The step is halved until chi2 does not rise. If none will do, the point stays."""
        self.iterations += 1
        problem, point = self.problem, self.point
        for _ in range(HALVINGS):
            trial = problem.at(point.parameters + self._without_leaps(step))
            if trial.chi2 <= point.chi2:
                self.point = self._shortened(trial) if problem.priors.share_polynomials else trial
                return
            if step @ point.descent < problem.options.tolerance:  # only rounding is left to gain
                return
            step = step / 2

    def _without_leaps(self, step: Floats) -> Floats:
        """A zero point is a logarithm. For an exposure that is 30 times too faint in the model, a
        linear step asks for 29, and so would overshoot beyond recovery.
        """
        own = self.problem.layout.dense + self.problem.groups
        if not len(own) or np.ptp(step[own]) <= LEAP:
            return step
        apart, step = step[own] - np.median(step[own]), step.copy()
        excess = np.maximum(np.abs(apart) - LEAP, 0)
        step[own] -= np.sign(apart) * (excess - np.log1p(excess / (1 + LEAP)))
        return step

    def _shortened(self, trial: Point) -> Point:
        """Where a step has overshot, as it does in a curved valley, the parabola's minimum."""
        point = self.point
        step = trial.parameters - point.parameters
        promised, gained = float(step @ point.descent), point.chi2 - trial.chi2
        if gained > promised / 2 or promised < self.problem.options.tolerance:
            return trial
        shorter = self.problem.at(point.parameters + step * (promised / (2 * promised - gained)))
        return shorter if shorter.chi2 < trial.chi2 else trial


def newton(search: Search, limit: int) -> bool:
    """Take up to `limit` steps. Has chi2 then next to nothing to gain?

    The gradient is always exact, so an old normal matrix leads to the same minimum. It is reused
    for the second step, and for as long as the model stays close to where it was built. That
    closeness also bounds the relative error of the final covariance.
    """
    problem, step = search.problem, search.next_step()
    most_drift = min(MAX_DRIFT, problem.options.tolerance)
    for iteration in range(1, limit + 1):
        previous = search.point
        search.take(step)
        tolerance = max(problem.options.tolerance, ROUNDING * search.point.chi2)
        stalled = previous.chi2 - search.point.chi2 < tolerance
        if iteration == 1 and not stalled and not problem.priors.share_polynomials:
            step = search.next_step()
            continue
        # Along a valley between the surface and a term, the matrix ages while the model stays.
        is_old = iteration % MOST_REUSES == 0
        if is_old or problem.drift(search.point, search.curvature.point) > most_drift:
            search.renew_curvature()
        step = search.next_step()
        enough = tolerance if stalled else NOT_WORTH_A_STEP * tolerance
        if search.point is previous:  # in a curved valley, a step promises more than it gives
            enough = max(enough, OUT_OF_REACH)
        if search.point.descent @ step < enough:
            return True
    return False


def approach(search: Search, limit: int) -> bool:
    """Come close enough to the minimum to weigh the rows again, in as few passes as will do.

    New weights mostly scale the normal matrix, so an old one is scaled to them.
    """

    def next_step() -> Floats:
        return search.next_step() * (search.curvature.point.weight / search.point.weight)

    step = next_step()
    for _ in range(limit):
        promised = float(search.point.descent @ step)
        if promised < max(ROUGH_GAIN, ROUGH_SHARE * search.point.chi2):
            return True
        search.take(step)
        step = next_step()
        if search.point.descent @ step > max(ROUGH_RATE * promised, ROUGH_GAIN):
            search.renew_curvature()
            step = next_step()
    return False
