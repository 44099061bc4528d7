"""The fit, in its phases.

1. Start from a flat response, or with very many parameters from the fit without terms, and with
   weights that need no model. Find what the rows can tell of any curves and offsets.
2. For a large problem whose weights depend on the solution, or to learn the scatter, settle the
   weights on rough minima.
3. Converge. While the solution calls for other weights or priors, take those and converge again.
4. Refuse a solution that leaves the response undetermined.

A fit that learns the scatter has the robust start of `start` in place of the first phase. Any other
is repeated from that start if it shows signs of having been misled. The first result stands unless
the two differ, so that a fit which was right keeps every digit that its users have pinned.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from selfcal_cli.inference import learned_scatter, misled, robust, solvers, start
from selfcal_cli.inference.alternating import alternating
from selfcal_cli.inference.covariance import MAX_RESPONSE_ERROR
from selfcal_cli.inference.factors import UnconstrainedError
from selfcal_cli.inference.measurable import Levers, settle_common_levels
from selfcal_cli.inference.options import FitOptions
from selfcal_cli.inference.outcome import Fit, Minimum, Status, understatement
from selfcal_cli.inference.problem import Problem
from selfcal_cli.inference.solvers import Curvature, Search
from selfcal_cli.inference.weighting import Weights
from selfcal_cli.model.arrays import Floats
from selfcal_cli.model.observations import Observations
from selfcal_cli.storage.memory import InMemory
from selfcal_cli.storage.partitions import Partitioned

MAX_ITERATIONS = {"newton": 100, "alternating": 100_000}
MAX_ROUNDS = 40  # the last one's fit stands if a row flips in and out
PATIENCE = 10  # times the iterations: a term that is far too poor trades slowly with the surface
LARGE_ROWS, LARGE_PARAMETERS = 100_000, 500  # from which a normal matrix is worth saving
HUGE_PARAMETERS = 5_000
CAUTIOUS_ROUNDS = 8  # at most
STILL = 0.01  # the gain in chi2 below which a round of learning the scatter takes no step


def fit(
    data: Observations | Partitioned[Observations],
    options: FitOptions,
    on_round: Callable[[int], None] | None = None,
) -> Fit:
    """Fit the response and the sources' rates to the observations, and return the `Fit`.

    Data that do not determine them give a `Fit` whose status says so, and raise no error.
    `on_round` is called with the number of each round of minimising, from 1.
    """
    parts = InMemory([data]) if isinstance(data, Observations) else data
    problem = Problem(parts, options)
    if options.learns_scatter:
        return _Fitting(problem, on_round, start.robust_levels(problem)).outcome()
    first = _Fitting(problem, on_round).outcome()
    if not misled.may_be_misled(first):
        return first
    problem = Problem(parts, options)
    second = _Fitting(problem, on_round, start.robust_levels(problem)).outcome()
    return second if second.minimum and misled.differ(first, second) else first


class _Fitting:
    """One fit in progress: its problem, its present weights, and its search for the minimum."""

    def __init__(
        self, problem: Problem, on_round: Callable[[int], None] | None, levels: Floats | None = None
    ) -> None:
        """`levels` are the parameters of a robust start, if the fit is to have one."""
        self.problem, self._on_round, self._rounds, self._levels = problem, on_round, 0, levels
        self._search: Search | None = None
        self._weigh(robust.initial(problem.parts, problem.options))
        rows, parameters = self.weights.used_rows.rows, problem.layout.size
        is_large = rows > LARGE_ROWS or parameters > LARGE_PARAMETERS
        self._settles_first = is_large or problem.options.learns_scatter

    def outcome(self) -> Fit:
        """Run the fit and return the `Fit`, whose status is ok, not_converged or unconstrained."""
        status: Status = "unconstrained"
        minimum = curvature = None
        try:
            # A trial step may overflow; the solver then rejects it for its chi2.
            with np.errstate(all="ignore"):
                search, converged = self._run()
            status, curvature = "ok" if converged else "not_converged", search.curvature
            minimum = Minimum(search.point, curvature) if converged else None
        except UnconstrainedError:
            pass
        iterations = self._search.iterations if self._search else 0
        ndof = round(self._ndof(curvature))
        return Fit(status, ndof, iterations, self.problem, self.weights, minimum)

    def _run(self) -> tuple[Search, bool]:
        """Run all the phases of the fit; return the final `Search`, and whether it converged.

        Raises UnconstrainedError if the data do not determine the model.
        """
        options = self.problem.options
        self._require_rows()
        is_cautious = self._levels is not None and options.reweighted
        if is_cautious:
            self._weigh(start.cautious_weights(self.problem, self.problem.at(self._start())))
        self._search = search = Search(self.problem, self._start())
        error_at_start = search.curvature.response_error if options.zero_points else 0.0
        if self.problem.layout.nonlinear:
            self._find_what_is_measurable(search)
        converged = True
        if is_cautious:
            self._approach_cautiously(search)
        if self._settles_first and options.reweighted:
            converged = self._settle_weights(search)
        converged = converged and self._converge(search)
        self._require_response(search, error_at_start, converged=converged)
        return search, converged

    def _start(self) -> Floats:
        """Return the parameters to start from, shape [parameters]: usually 0, a flat response.

        With very many dense parameters, the surface, gains, references' scale and zero points start
        from a fit without terms. Fine cells can all but cancel the surface, so from a flat response
        the solver would creep along a curved valley, and each new normal matrix is costly.
        """
        problem = self.problem
        if self._levels is not None:
            return self._levels
        if problem.layout.dense > HUGE_PARAMETERS:
            plain = fit(problem.parts, replace(problem.options, terms=()))
            if plain.minimum:
                return problem.layout.adopted(plain.problem.layout, plain.parameters)
        return np.zeros(problem.layout.size)

    def _approach_cautiously(self, search: Search) -> None:
        """Move `search` close to the minimum under cautious weights; then take the fit's own."""
        for number in range(CAUTIOUS_ROUNDS):
            if number:
                self._weigh(start.cautious_weights(self.problem, search.point))
                search.evaluate_again()
            steps = search.iterations
            self._minimise(search, solvers.approach)
            if search.iterations == steps:
                break
        problem, options = self.problem, self.problem.options
        if (
            options.clip and options.error_floor == "auto"
        ):  # clip first, or outliers raise the floor
            fixed, parts = (
                replace(options, error_floor=self.weights.floor),
                problem.proportional(search.point),
            )
            self._weigh(robust.reweigh(parts, fixed, search.point, self.weights, 0))
        self._reweigh(search, anyway=True)
        search.renew_curvature()

    def _find_what_is_measurable(self, search: Search) -> None:
        """Take one step, then tell the priors which parts of curves and offsets to hold or free.

        What can be measured depends on how much each source's throughputs differ, which one step
        tells well enough. `search` is brought up to date with the new priors.
        """
        problem = self.problem
        search.take(search.next_step())
        levers = Levers.of(problem.parts, problem.weighting, search.point.predictions)
        settle_common_levels(search.curvature.system, levers)
        search.evaluate_again()
        search.renew_curvature()

    def _settle_weights(self, search: Search) -> bool:
        """Update the weights and priors on rough minima; return False if the solver gives up.

        It returns True once they stop changing, or the rounds run out. The rough minima share one
        normal matrix, which saves time on a large problem.
        """
        learns = self.problem.options.learns_scatter
        approach = partial(solvers.approach, enough=STILL) if learns else solvers.approach
        while self._rounds < MAX_ROUNDS - 1:
            steps = search.iterations
            if not self._minimise(search, approach):
                return False
            # Student's weights follow the solution, so they are not settled while that moves.
            reweighed = self._reweigh(search, anyway=learns and search.iterations > steps)
            if not reweighed:
                search.renew_curvature()
            resized = search.size_priors(self.weights.influence)
            if not (reweighed or resized):
                break
        return True

    def _converge(self, search: Search) -> bool:
        """Minimise chi2 until the weights and priors settle; return False if the solver gives up.

        It also returns True after MAX_ROUNDS rounds. Weights that were settled beforehand are not
        changed here.
        """
        reweighs = self.problem.options.reweighted and not self._settles_first
        while self._minimise(search, solvers.newton):
            if self._rounds == MAX_ROUNDS:
                return True
            reweighed = reweighs and self._reweigh(search)
            if reweighed:
                search.renew_curvature()
            resized = search.size_priors(self.weights.influence)
            if not (reweighed or resized):
                return True
        return False

    def _require_response(self, search: Search, error_at_start: float, *, converged: bool) -> None:
        """Raise UnconstrainedError if the response's fractional error exceeds MAX_RESPONSE_ERROR.

        With zero points, `error_at_start`, the error before the first step, must pass too.
        """
        problem, options = self.problem, self.problem.options
        error = search.curvature.response_error
        if options.zero_points:
            # A fit that has run off along a free gradient finds spurious curvature where it stops,
            # so the error of a flat response counts too.
            # At a flat response, though, the rows have no lever on a curve or an offset.
            if options.reweighted and not (self._settles_first or problem.layout.nonlinear):
                flat = problem.at(self._start())
                system = solvers.system_at(problem, flat)
                error_at_start = Curvature.of(problem, flat, system).response_error
            error = max(error, error_at_start)
        if converged:  # the stated errors may understate the real scatter
            error *= understatement(search.point.misfit, self._ndof(search.curvature))
        if error > MAX_RESPONSE_ERROR:
            raise UnconstrainedError

    def _minimise(self, search: Search, newton: Callable[[Search, int], bool]) -> bool:
        """Move `search` to the minimum under the present weights; return whether it converged.

        That is one round. The solver is `newton`, unless the user chose the alternating one.
        """
        options = self.problem.options
        self._rounds += 1
        if self._on_round:
            self._on_round(self._rounds)
        patience = PATIENCE if self.problem.priors.share_polynomials else 1
        limit = options.max_iterations or patience * MAX_ITERATIONS[options.solver]
        solver = alternating if options.solver == "alternating" else newton
        return solver(search, limit)

    def _reweigh(self, search: Search, *, anyway: bool = False) -> bool:
        """Take the weights that the present solution calls for; return whether they changed.

        If they have settled, the old weights are kept, unless new ones are wanted `anyway`.
        """
        problem, point = self.problem, search.point
        # The rows' share of Ndof leaves out what the zero points' prior adds to chi2.
        place = problem.layout.place(problem.layout.zero_points)
        of_prior = float(problem.priors.precision[place] @ point.parameters[place] ** 2)
        ndof = self._ndof(search.curvature) - min(of_prior, len(problem.groups))
        if problem.options.learns_scatter:
            update = learned_scatter.learned_weights(problem, point, self.weights, ndof)
            is_settled = learned_scatter.settled(self.weights, update)
        else:
            parts = problem.proportional(point)
            update = robust.reweigh(parts, problem.options, point, self.weights, ndof)
            is_settled = robust.settled(self.weights, update)
        if is_settled and not anyway:
            return False
        self._weigh(update)
        self._require_rows()
        search.evaluate_again()
        return True

    def _weigh(self, weights: Weights) -> None:
        """Make these the weights of the fit and of its problem."""
        self.weights, self.problem.weighting = weights, weights.parts

    def _require_rows(self) -> None:
        """Raise UnconstrainedError if no row is used, or there are fewer rows than unknowns."""
        if self._ndof(None) < 0 or not self.weights.used_rows.rows:
            raise UnconstrainedError

    def _ndof(self, curvature: Curvature | None) -> float:
        """Return the degrees of freedom, unrounded: the used rows less the rates and parameters.

        A term that may overlap others costs its effective parameters, or nothing without a
        `curvature` to tell them. Zero points with a prior cost nothing, as the prior is one more
        measurement of each.
        """
        layout, priors = self.problem.layout, self.problem.priors
        cost = 0.0
        for term in layout.dense_terms:
            if not term.may_overlap:
                cost += priors.free(term)
            elif curvature:
                cost += priors.edf(term, curvature.inverse)
        if layout.zero_points and not layout.zero_points.prior:
            cost += priors.free(layout.zero_points)
        ndof = self.weights.used_rows.rows - self.weights.used_rows.sources - cost
        return ndof if math.isfinite(ndof) else 0.0
