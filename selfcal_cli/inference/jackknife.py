"""Errors from the scatter between groups of sources, of exposures, or of any other unit.

With s_g the step to the solution without group g of G, the jackknife's covariance is
J = (G - 1) / G sum (s_g - mean)(s_g - mean)'. If it gives the response R^2 times the variance that
independent rows would, the share 1 - 1 / R^2 of J is added to the formal covariance. The zero
points, the references' scale, and each curve or offset have an R of their own.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from selfcal_cli.inference.covariance import System
from selfcal_cli.inference.jackknife_passes import GroupSums, first_pass, products
from selfcal_cli.inference.leave_out import NOTHING_LEFT, LeftOutEquations, degrees_of_freedom
from selfcal_cli.inference.matrices import scaled_independent, solve_transposed, solve_upper
from selfcal_cli.inference.problem import Point, Problem
from selfcal_cli.inference.solvers import Curvature
from selfcal_cli.model.arrays import Bools, Floats
from selfcal_cli.model.jackknife_groups import ROW_UNIT
from selfcal_cli.model.terms import Term

LEAST_GROUPS = 4
TOLERANCE = 1e-4  # of the steps' squared size
PROBES = 64  # random vectors, which stand for more priors than that
FREEING_PASSES, FREEING_LEVERAGE = 10, 0.97


class Excess(NamedTuple):
    """How far some parameters scatter between the groups, beyond their formal errors."""

    weight: float  # the share of J that is added
    ratio: float  # their error with that share, over the formal one
    p_value: float  # of so large a scatter, if the rows were independent


@dataclass(frozen=True, eq=False)
class UnitErrors:
    """What leaving out one kind of unit tells. With too few `groups`, it tells nothing."""

    by: str
    groups: int
    freeing: int = 0  # further groups, which cannot be left out without freeing a mode
    ratio: float = np.nan  # the response's error with these draws, over the formal one
    p_value: float = np.nan  # of so large a scatter, if the rows were independent
    draws: Floats | None = None  # [parameters, groups]: D D' is to be added to the covariance
    rate_scatter: float = 0.0  # the fractional scatter of the rows that the rates' errors lack
    steps: Floats | None = None  # [parameters, all groups]: to the solution without each
    terms: dict[Term, Excess] = field(default_factory=dict)  # those beside the response
    unsolved: Floats | None = None  # h, if the zero points' steps still lack their Z^-1 h

    def whole_steps(self, system: System) -> Floats:
        assert self.steps is not None
        if self.unsolved is None or not system.elimination:
            return self.steps
        own = system.elimination.solve(self.unsolved)
        return self.steps + np.pad(own, ((system.layout.dense, 0), (0, 0)))


def jackknife(
    problem: Problem, point: Point, curvature: Curvature, *, repeats: int, first_order: bool
) -> list[UnitErrors]:
    """For each of the fit's kinds of unit, or for single rows if none has enough groups.

    `repeats` counts the rows beyond each source's first. `first_order` takes one pass, and
    understates the errors if a few groups hold most of a mode.
    """
    found: list[UnitErrors] = []
    for units in (problem.options.units, (ROW_UNIT,)):
        if units and all(each.steps is None for each in found):
            resampling = _Jackknife(problem, point, curvature, units, repeats)
            found += resampling.errors(first_order=first_order)
    return found


class _Jackknife:
    """Arrays over the groups have the kinds of unit side by side, as their columns."""

    def __init__(
        self,
        problem: Problem,
        point: Point,
        curvature: Curvature,
        units: tuple[str, ...],
        repeats: int,
    ) -> None:
        self._repeats, self._parameters = repeats, point.parameters
        self._problem, self._curvature, self._units = problem, curvature, units
        self._system, self._layout = curvature.system, problem.layout
        self._arguments = (point.weighting, curvature.point.predictions, self._layout, units)
        count = problem.options.jackknife_groups
        shares = problem.parts.map(first_pass, *self._arguments, count, point.predictions)
        self._sums = next(shares)
        for share in shares:
            self._sums = [own + more for own, more in zip(self._sums, share, strict=True)]

    def errors(self, *, first_order: bool) -> list[UnitErrors]:
        leverage = np.concatenate([sums.leverage for sums in self._sums])
        emptied = np.hstack([sums.emptied for sums in self._sums])
        target = -np.hstack([sums.gradients for sums in self._sums])
        # A check needs only the response's steps, and the zero points' own cost a tenth of a job.
        postpones = first_order and bool(self._layout.in_response.any())
        first_steps = self._system.solve(self._curvature.inverse, target, own_steps=not postpones)
        left = 1 - np.minimum(leverage, FREEING_LEVERAGE)
        if first_order:
            frees, steps = leverage > FREEING_LEVERAGE, first_steps / left
        else:
            frees = self._frees_a_mode(np.asarray(emptied.any(axis=1)))
            # A parameter without rows has no part in the equations that are left, and stays put.
            steps = self._exact_steps(target, ~emptied & ~frees)
        by_unit = (np.split(a, len(self._units), axis=-1) for a in (first_steps, steps, frees))
        found = list(map(self._of_unit, self._units, self._sums, *by_unit))
        if not postpones:
            return found
        unsolved = np.split(target[self._layout.dense :] * ~frees / left, len(found), axis=-1)
        return [replace(unit, unsolved=own) for unit, own in zip(found, unsolved, strict=True)]

    def _exact_steps(self, target: Floats, moves: Bools) -> Floats:
        """They start from the exact minimum, which the solver has stopped a little short of.

        From anywhere else, equations that leave the zero points' level free have no solution.
        """
        descent = self._sums[0].all_gradient - self._system.priors.pull(self._parameters)
        rest = self._solve_whole(descent[:, None]).repeat(target.shape[1], axis=1)
        equations = LeftOutEquations(self._solve_whole, self._products)
        return equations.solve((target + self._products(rest)) * moves, TOLERANCE)

    def _solve_whole(self, target: Floats) -> Floats:
        return self._system.solve(self._curvature.inverse, target)

    def _products(self, steps: Floats) -> Floats:
        return np.asarray(sum(self._problem.parts.map(products, *self._arguments, steps)))

    def _scalar_products(self, first: Floats, second: Floats, counted: Bools) -> Floats:
        """Means over the rows of one step's change of the model times another's."""
        normal, dense = self._system.normal, self._layout.dense
        first, second = first[:dense] * counted[:, None], second[:dense] * counted[:, None]
        level = self._system.common_level()
        products = first.T @ (normal.gram @ second) / normal.weight
        return np.asarray(products - np.outer(level @ first, level @ second))

    def _frees_a_mode(self, ignored: Bools) -> Bools:
        """Which groups hold some mode of the response all alone.

        A^-1 N_g multiplies each mode by the group's share of it, so only those survive repeats.
        """
        columns = len(self._units) * self._problem.options.jackknife_groups
        push = np.zeros((self._layout.size, columns))
        signs = np.random.default_rng(0).choice([-1, 1], (self._layout.dense, 1))
        push[: len(signs)] = np.sqrt(self._system.normal.gram.diagonal())[:, None] * signs
        modes, counted = self._solve_whole(push), self._layout.in_response & ~ignored[: len(signs)]
        first = size = self._scalar_products(modes, modes, counted).diagonal()
        for _ in range(FREEING_PASSES):
            modes = self._solve_whole(self._products(modes))
            size, last = self._scalar_products(modes, modes, counted).diagonal(), size
            survives = size > 1e-4 * first
            if not survives.any():
                break
        return np.asarray(survives & (size > FREEING_LEVERAGE**2 * last))

    def _of_unit(
        self, unit: str, sums: GroupSums, first_steps: Floats, steps: Floats, frees: Bools
    ) -> UnitErrors:
        has_rows = sums.leverage > NOTHING_LEFT
        used, emptied = has_rows & ~frees, sums.emptied
        count, freeing = int(used.sum()), int((has_rows & frees).sum())
        if count < LEAST_GROUPS:
            return UnitErrors(unit, count, freeing)
        steps = self._without_emptied(steps, emptied) * used
        first, exact = (self._levelled(each[:, used]) for each in (first_steps, steps))
        draws = (exact - exact.mean(axis=1, keepdims=True)) * np.sqrt((count - 1) / count)
        ignored, layout = np.asarray(emptied.any(axis=1)), self._layout
        inflation = float(sums.leverage[used].sum()) * self._zero_point_inflation(ignored)

        excess_of = partial(self._excess, first, exact, draws, ignored, inflation)
        response, terms = excess_of(layout.in_response), {}
        for term in layout.dense_terms:
            is_own = np.zeros(layout.dense, bool)
            is_own[layout.place(term)] = True
            if not layout.in_response[is_own].all() and (own := excess_of(is_own)):
                terms[term] = own
        weight = response.weight if response else 0.0
        weighted = self._weighted(draws[: layout.dense], weight, terms)
        if self._system.elimination:
            of_zero_points = np.zeros(draws[layout.dense :].shape)
            if self._problem.options.jackknife or not response:
                of_zero_points, own = self._zero_point_draws(draws, weighted, inflation)
                response = response or own  # without one, the zero points tell the ratio
            weighted = np.vstack([weighted, of_zero_points])
        ratio, p_value = (response.ratio, response.p_value) if response else (1.0, np.nan)
        scatter = np.sqrt(max(sums.rate_excess, 0) / max(sums.rate_excess_at_unit, 1e-300))
        # A coefficient without rows goes back to its prior's mean.
        steps[: layout.dense] -= (emptied * self._parameters[:, None])[: layout.dense]
        return UnitErrors(unit, count, freeing, ratio, p_value, weighted, scatter, steps, terms)

    def _excess(
        self,
        first_steps: Floats,
        steps: Floats,
        draws: Floats,
        ignored: Bools,
        inflation: float,
        judged: Bools,
    ) -> Excess | None:
        """Of the `judged` dense parameters together, or None if they have no error."""
        counted = judged & ~ignored[: self._layout.dense]
        formal, of_priors = self._formal_variance(counted, ignored)
        if not formal:
            return None
        # J overstates the variance where groups have much leverage. The product of a step with
        # its first order does not, and so judges how much of J independent rows explain.
        unbiased = self._scalar_products(first_steps, steps, counted)
        excess = max(float(unbiased.trace()) / (inflation * (formal - of_priors)), 0.0)
        weight = 1 - 1 / max(excess, 1)
        added = weight * float(self._scalar_products(draws, draws, counted).trace())
        freedom = degrees_of_freedom(unbiased)[1]
        return Excess(weight, (1 + added / formal) ** 0.5, float(chdtrc(freedom, freedom * excess)))

    def _weighted(self, draws: Floats, weight: float, terms: dict[Term, Excess]) -> Floats:
        """The dense parameters' draws under the response's weight, or a term's own.

        What a term gains or loses by that, the others follow as the formal covariance says.
        """
        weighted, roots = np.sqrt(weight) * draws, np.zeros(len(draws))
        for term, excess in terms.items():
            roots[self._layout.place(term)] = np.sqrt(excess.weight) - np.sqrt(weight)
        covariance, own = self._curvature.covariance, self._layout.indices(list(terms))
        scale = np.sqrt(np.abs(covariance.diagonal()[own]) + 1e-300)
        kept, upper = scaled_independent(covariance[np.ix_(own, own)], scale, NOTHING_LEFT)
        change = (roots[:, None] * draws)[own[kept]]
        followed = covariance[:, own[kept]] @ solve_upper(upper, solve_transposed(upper, change))
        return np.asarray(weighted + followed)

    def _without_emptied(self, steps: Floats, emptied: Bools) -> Floats:
        """A parameter without rows moves as its like do. A zero point follows the response too."""
        dense, elimination = self._layout.dense, self._system.elimination
        steps = steps * ~emptied
        for term in self._problem.options.terms:
            place, shape = self._layout.place(term), (-1, term.run, steps.shape[1])
            if term.indexed:
                own, is_empty = steps[place].reshape(shape), emptied[place].reshape(shape)
                own += is_empty * _mean_where(own, ~is_empty)
        if elimination:
            following, groups = elimination.following @ steps[:dense], self._problem.groups
            own, has_rows = (steps[dense:] + following)[groups], ~emptied[dense:][groups]
            steps[dense:] += (_mean_where(own, has_rows) - following) * emptied[dense:]
        return steps

    def _levelled(self, steps: Floats) -> Floats:
        """Without the zero points' common level, which the rates absorb and no row can tell.

        As in the fit, either one of them is held or a prior holds their mean. The references'
        scale is relative to the rates, and so moves with that level.
        """
        elimination, options = self._system.elimination, self._problem.options
        if not elimination:
            return steps
        groups = self._layout.dense + self._problem.groups
        is_held = elimination.free[self._problem.groups] == 0
        common, steps = (
            steps[groups[is_held] if is_held.any() else groups].mean(axis=0),
            steps.copy(),
        )
        steps[groups] -= common
        if options.references:
            steps[self._layout.place(options.references).start] -= common
        return steps

    def _zero_point_inflation(self, emptied: Bools) -> float:
        """A zero point that keeps some of its rows inflates the groups' shares as a rate does."""
        elimination = self._system.elimination
        if not elimination:
            return 1.0
        split = int((~emptied[self._layout.dense :] & (elimination.free > 0)).sum())
        return self._repeats / max(self._repeats - split, 1)

    def _formal_variance(self, counted: Bools, ignored: Bools) -> tuple[float, float]:
        """Of the `counted` parameters; and its part C L C, which priors set and no rows sample."""
        system, dense, covariance = self._system, self._layout.dense, self._curvature.covariance
        level = system.common_level() * counted
        by_parameter = np.einsum("ij,ij,j->i", covariance, system.normal.gram, counted)
        formal = by_parameter @ counted / system.normal.weight - level @ covariance @ level

        sampled = np.r_[np.zeros(dense, bool), ignored[dense:]]
        with_prior = np.flatnonzero((system.priors.precision > 0) & ~sampled)
        probes = np.zeros((self._layout.size, min(len(with_prior), PROBES)))
        if len(with_prior) > PROBES:
            signs = np.random.default_rng(0).choice([-1, 1], (len(with_prior), PROBES))
            probes[with_prior] = signs / np.sqrt(PROBES)
        else:
            probes[with_prior] = np.eye(len(with_prior))
        moved = covariance @ system.reduced(system.priors.root_times(probes))
        of_priors = float(self._scalar_products(moved, moved, counted).trace())
        return max(float(formal), 0.0), min(of_priors, 0.95 * float(formal))

    def _zero_point_draws(
        self, draws: Floats, weighted: Floats, inflation: float
    ) -> tuple[Floats, Excess]:
        """They follow the `weighted` draws of the dense parameters. The rest has its own weight."""
        elimination, groups = self._system.elimination, self._problem.groups
        assert elimination
        dense, count = self._layout.dense, draws.shape[1]
        own = (draws[dense:] + elimination.following @ draws[:dense])[groups]
        centring = np.bincount(groups, minlength=len(elimination.free)) / len(groups)
        formal = np.maximum(elimination.variances(centring)[groups], 1e-300)
        variance = float(np.median(((own - own.mean(axis=0)) ** 2).sum(axis=1) / formal))
        weight = 1 - inflation / max(variance, inflation)
        found = -elimination.following @ weighted
        found[groups] += np.sqrt(weight) * own
        if self._problem.options.zero_point_prior:
            found[groups] -= found[groups].mean(axis=0)
        p_value = float(chdtrc(count - 1, (count - 1) * variance / inflation))
        return found, Excess(weight, (1 + weight * variance) ** 0.5, p_value)


def _mean_where(values: Floats, counted: Bools) -> Floats:
    return np.asarray((values * counted).sum(axis=0) / np.maximum(counted.sum(axis=0), 1))
