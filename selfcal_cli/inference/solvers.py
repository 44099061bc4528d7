"""The Gauss-Newton search for the minimum of chi2."""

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
MOST_REUSES = 15  # iterations, after which the normal matrix is built anew in any case
ROUNDING = 1e-12  # of chi2: no tolerance can be finer
OUT_OF_REACH = 0.1  # the gain in chi2 that may be left where no step lowers it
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
        """Return the `Curvature` of the normal equations at `point`, with their inverse.

        Raises UnconstrainedError if they are singular, or leave the response undetermined. For a
        large matrix, the latter shows only when `response_error` is asked for.
        """
        curvature = cls(point, system, Inverse(system), problem.options.by_mean)
        if not curvature.inverse.is_large:
            _ = curvature.response_error
        return curvature

    @property
    def covariance(self) -> Floats:
        """Return the formal covariance of the dense parameters, shape [dense, dense]."""
        return self.inverse.covariance

    @cached_property
    def response_error(self) -> float:
        """Return the response's formal fractional rms error where the sources fall.

        Raises UnconstrainedError if it exceeds MAX_RESPONSE_ERROR.
        """
        centre = self.system.common_level() if self.by_mean else None
        error = self.system.response_error(self.covariance, centre)
        if not error <= MAX_RESPONSE_ERROR:
            raise UnconstrainedError
        return error


def system_at(problem: Problem, point: Point) -> System:
    """Return the normal equations at `point`, with the rates and any zero points eliminated."""
    return System.of(problem.normal(point), problem.layout, problem.priors)


class Search:
    """Where the search for the minimum stands. The curvature may be that of an earlier point."""

    def __init__(self, problem: Problem, start: Floats) -> None:
        """Evaluate the model and its curvature at `start`, and tell the priors what to hold."""
        self.problem, self.iterations = problem, 0
        self.point = problem.at(start)
        system = system_at(problem, self.point)
        overlap.resolve(system)
        self.curvature = Curvature.of(problem, self.point, system)

    def renew_curvature(self) -> None:
        """Replace `curvature` by the normal equations, and their inverse, at the present point."""
        del self.curvature  # its matrices may be much of the memory in use
        self.curvature = Curvature.of(self.problem, self.point, system_at(self.problem, self.point))

    def evaluate_again(self) -> None:
        """Recompute `point` at the same parameters, after a change of the weights or the priors."""
        self.point = self.problem.at(self.point.parameters)

    def size_priors(self, influence: float) -> bool:
        """Resize the automatic priors for the present point, and return whether any changed.

        If so, the curvature's inverse and the point's chi2 are brought up to date. `influence` is
        that of the fit's `Weights`.
        """
        if not self.problem.priors.automatic:
            return False
        point, curvature = self.point, self.curvature
        inverse = curvature.system.size_priors(
            curvature.inverse, point.parameters, point.descent, influence
        )
        if inverse:
            self.curvature = replace(curvature, inverse=inverse)
            self.evaluate_again()
        return inverse is not None

    def next_step(self) -> Floats:
        """Return the Gauss-Newton step from the present point, shape [parameters].

        It uses the present curvature, which may be that of an earlier point.
        """
        problem = self.problem
        step = self.curvature.system.solve(self.curvature.inverse, self.point.descent)
        if problem.options.free_zero_points and not problem.options.references:
            zero_points = problem.layout.dense + problem.groups
            step[zero_points] -= step[zero_points].mean()  # same chi2, with the least drift
        return step

    def take(self, step: Floats) -> None:
        """Move `point` along `step`, halved until chi2 does not rise, and count one iteration.

        If no such step is found, the point stays.
        """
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
        """Return the step with any very large change of a zero point damped, shape [parameters].

        A change more than LEAP from the median one grows only logarithmically. The parameter is the
        zero point's logarithm: for an exposure that is 30 times too faint in the model, a linear
        step asks for 29, and so would overshoot beyond recovery.
        """
        zero_points = self.problem.layout.dense + self.problem.groups
        if not len(zero_points) or np.ptp(step[zero_points]) <= LEAP:
            return step
        apart, step = step[zero_points] - np.median(step[zero_points]), step.copy()
        excess = np.maximum(np.abs(apart) - LEAP, 0)
        step[zero_points] -= np.sign(apart) * (excess - np.log1p(excess / (1 + LEAP)))
        return step

    def _shortened(self, trial: Point) -> Point:
        """Return the `Point` to move to: `trial`, or a better one on the way if the step overshot.

        A step overshoots in a curved valley. If it gains at most half of what it promised, the
        minimum of a parabola along it is tried.
        """
        point = self.point
        step = trial.parameters - point.parameters
        promised, gained = float(step @ point.descent), point.chi2 - trial.chi2
        if gained > promised / 2 or promised < self.problem.options.tolerance:
            return trial
        shorter = self.problem.at(point.parameters + step * (promised / (2 * promised - gained)))
        return shorter if shorter.chi2 < trial.chi2 else trial


def newton(search: Search, limit: int) -> bool:
    """Move `search` by up to `limit` Gauss-Newton steps, and return whether it has converged.

    It has converged when chi2 has next to nothing to gain. The gradient is always exact, so an old
    normal matrix leads to the same minimum. The matrix is reused for the second step, and for as
    long as the model stays close to where it was built. That closeness also bounds the relative
    error of the final covariance.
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


def approach(search: Search, limit: int, enough: float = ROUGH_GAIN) -> bool:
    """Move `search` roughly to the minimum; return whether it got there within `limit` steps.

    It comes close enough to weigh the rows again, in as few passes as will do. New weights mostly
    scale the normal matrix, so an old one is scaled to them. It stops when chi2 has less than
    `enough` to gain.
    """

    def next_step() -> Floats:
        """Return the Gauss-Newton step, with the old normal matrix scaled to the new weights."""
        return search.next_step() * (search.curvature.point.weight / search.point.weight)

    step = next_step()
    for _ in range(limit):
        promised = float(search.point.descent @ step)
        if promised < max(enough, ROUGH_SHARE * search.point.chi2):
            return True
        search.take(step)
        step = next_step()
        if search.point.descent @ step > max(ROUGH_RATE * promised, enough):
            search.renew_curvature()
            step = next_step()
    return False
