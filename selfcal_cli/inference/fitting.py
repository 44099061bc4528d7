"""The fit: rounds of solving, weighing the rows again and sizing the priors, until all settle."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from selfcal_cli.inference import robust
from selfcal_cli.inference.covariance import MAX_RESPONSE_ERROR
from selfcal_cli.inference.elimination import UnconstrainedError
from selfcal_cli.inference.options import FitOptions
from selfcal_cli.inference.outcome import Fit, Status, understatement
from selfcal_cli.inference.problem import Problem
from selfcal_cli.inference.solvers import MAX_ITERATIONS, Curvature, Minimum, solver_for
from selfcal_cli.model.observations import Observations
from selfcal_cli.storage.memory import InMemory
from selfcal_cli.storage.partitions import Partitioned

MAX_ROUNDS = 40  # the last one's fit stands if a point flips in and out
CURVED_PATIENCE = 10  # a term that is far too poor for the data trades slowly with the surface
COSTLY_ROWS, COSTLY_PARAMETERS = 100_000, 500  # from which a normal matrix is worth saving


def fit(
    data: Observations | Partitioned[Observations],
    options: FitOptions,
    on_round: Callable[[int], None] | None = None,
) -> Fit:
    """Fit the response and the rates. Data that do not determine them give a status, no error.

    Fits of the same data share its basis values, which saves most if the highest degree is first.
    """
    parts = InMemory([data]) if isinstance(data, Observations) else data
    return _Rounds(Problem(parts, options)).outcome(on_round)


def fit_each(tables: Sequence[Observations], options: FitOptions) -> list[Fit]:
    """Small fits are faster if all are prepared first, while that code is in the caches."""
    prepared = [_Rounds(Problem(InMemory([data]), options)) for data in tables]
    for data in tables:
        _ = data.blocks
    return [rounds.outcome(None) for rounds in prepared]


class _Rounds:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.iterations = problem, 0
        self._weigh(robust.initial(problem.parts, problem.options))
        self._costly = (
            self.weights.census.rows > COSTLY_ROWS or problem.layout.size > COSTLY_PARAMETERS
        )
        self._rough = self._costly and problem.options.reweighted

    def _weigh(self, weights: robust.Weights) -> None:
        self.weights, self.problem.weighting = weights, weights.parts

    def outcome(self, on_round: Callable[[int], None] | None) -> Fit:
        status: Status = "unconstrained"
        minimum = None
        try:
            # A trial step may overflow; the solver then rejects it for its chi2.
            with np.errstate(all="ignore"):
                minimum = self._run(on_round)
            status = "ok" if minimum.converged else "not_converged"
        except UnconstrainedError:
            pass
        solution, ndof = minimum if status == "ok" else None, round(self.ndof(minimum))
        return Fit(status, ndof, self.iterations, self.problem, self.weights, solution)

    def _run(self, on_round: Callable[[int], None] | None) -> Minimum:
        options = self.problem.options
        self._require_rows()
        self._start()
        flat_error = self._next[0].response_error if options.zero_points else 0.0
        for number in range(1, MAX_ROUNDS + 1):
            if on_round:
                on_round(number)
            if minimum := self._round(last=number == MAX_ROUNDS):
                break
        assert minimum
        error = minimum.curvature.response_error
        if options.zero_points:
            # A fit that has run off along a free gradient finds spurious curvature where it stops.
            if options.reweighted and not self._costly:
                self._start()
                flat_error = self._next[0].response_error
            error = max(error, flat_error)
        # Judge the response's error by the real scatter, which the stated errors may understate.
        if minimum.converged:
            error *= understatement(minimum.point.misfit, self.ndof(minimum))
        if error > MAX_RESPONSE_ERROR:
            raise UnconstrainedError
        return minimum

    def _start(self) -> None:
        """From a flat response."""
        self._point = self.problem.at(np.zeros(self.problem.layout.size))
        self._next = [Curvature.at(self.problem, self._point)]

    def _round(self, *, last: bool) -> Minimum | None:
        """The minimum, if nothing is left to settle. Otherwise prepare the next round.

        A costly problem's rounds are rough, and share a normal matrix, until its weights settle.
        """
        problem, options, rough = self.problem, self.problem.options, self._rough and not last
        solver = solver_for(options, rough=rough)
        patience = CURVED_PATIENCE if problem.priors.curved else 1
        limit = options.max_iterations or patience * MAX_ITERATIONS[options.solver]
        # The solver gets the only reference to the curvature, which is large and soon replaced.
        minimum = solver(problem, self._point, self._next.pop(), limit)
        self.iterations += minimum.iterations
        if last or not minimum.converged:
            return minimum
        point, curvature = minimum.point, minimum.curvature
        reweighed = options.reweighted and (rough or not self._costly) and self._reweigh(minimum)
        if reweighed:
            point = problem.at(point.parameters)
        if reweighed != rough:  # new weights for a strict round, or the end of the rough ones
            del minimum, curvature
            curvature = Curvature.at(problem, point)
        tuned = None
        if problem.priors.automatic:
            tuned = curvature.system.tuned(curvature.inverse, point.parameters, point.descent)
        if tuned:
            point, curvature = problem.at(point.parameters), replace(curvature, inverse=tuned)
        if not (reweighed or tuned or rough):
            return minimum
        self._point, self._next = point, [curvature]
        self._rough = rough and bool(reweighed or tuned)
        return None

    def _reweigh(self, minimum: Minimum) -> bool:
        """Whether the weights changed."""
        problem, parameters = self.problem, minimum.point.parameters
        own = problem.layout.place(problem.layout.eliminated)
        prior = min(
            float(problem.priors.precision[own] @ parameters[own] ** 2), len(problem.groups)
        )
        ndof = self.ndof(minimum) - prior
        update = robust.reweigh(problem.parts, problem.options, minimum.point, self.weights, ndof)
        if robust.settled(self.weights, update):
            return False
        self._weigh(update)
        self._require_rows()
        return True

    def _require_rows(self) -> None:
        if self.ndof(None) < 0 or not self.weights.census.rows:
            raise UnconstrainedError

    def ndof(self, minimum: Minimum | None) -> float:
        """Measurements less unknowns.

        A dense term costs its effective parameters, which before any solution is none if it may
        overlap. The eliminated term's prior is one more measurement of each of its parameters.
        """
        layout, priors = self.problem.layout, self.problem.priors
        cost = 0.0
        for term in layout.dense_terms:
            if not term.may_overlap:
                cost += priors.free(term)
            elif minimum:
                cost += priors.edf(term, minimum.curvature.inverse.variances)
        if layout.eliminated and not layout.eliminated.prior:
            cost += priors.free(layout.eliminated)
        left = self.weights.census.rows - self.weights.census.sources - cost
        return left if math.isfinite(left) else 0.0
