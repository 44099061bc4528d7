"""Errors from the scatter between jackknife groups of sources, exposures or other such units.

With s_g the step to the solution without jackknife group g of G, the jackknife's covariance is
J = (G - 1) / G sum (s_g - mean)(s_g - mean)'. If it gives the response R^2 times the variance that
independent rows would, the share 1 - 1 / R^2 of J is added to the formal covariance. The zero
points, the references' scale, and each curve or offset have an R of their own.

In an array's shape, "groups" are jackknife groups and "dense" all parameters but the zero points.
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
PROBES = 64  # random vectors that stand in for the priors, if more parameters than this have one
FREEING_PASSES, FREEING_LEVERAGE = 10, 0.97


class Excess(NamedTuple):
    """How far some parameters scatter between jackknife groups, beyond their formal errors."""

    weight: float  # the share of J that is added
    ratio: float  # their error with that share, over the formal one
    p_value: float  # of so large a scatter, if the rows were independent


@dataclass(frozen=True, eq=False)
class UnitErrors:
    """The jackknife's result for one kind of unit, `by`, such as sources or exposures.

    `groups` counts the jackknife groups that could be left out. With fewer than LEAST_GROUPS there
    is no result, and `draws` and `steps` are None.
    """

    by: str
    groups: int
    freeing: int = 0  # further jackknife groups, which would free a mode if left out
    ratio: float = np.nan  # the response's error with these draws, over the formal one
    p_value: float = np.nan  # of so large a scatter, if the rows were independent
    draws: Floats | None = None  # [parameters, groups]: D D' is to be added to the covariance
    rate_scatter: float = 0.0  # the fractional scatter of the rows that the rates' errors lack
    steps: Floats | None = None  # [parameters, all groups]: to the solution without each
    terms: dict[Term, Excess] = field(default_factory=dict)  # of the terms outside the response
    unsolved: Floats | None = None  # h, if the zero points' steps still lack their Z^-1 h

    def whole_steps(self, system: System) -> Floats:
        """Return the steps to the solution without each jackknife group: [parameters, groups].

        If the zero points' own part of the steps was postponed (`unsolved`), it is solved for and
        added.
        """
        assert self.steps is not None
        if self.unsolved is None or not system.elimination:
            return self.steps
        postponed = system.elimination.solve(self.unsolved)
        return self.steps + np.pad(postponed, ((system.layout.dense, 0), (0, 0)))


def jackknife(
    problem: Problem,
    point: Point,
    curvature: Curvature,
    *,
    repeats: int,
    influence: float,
    first_order: bool,
) -> list[UnitErrors]:
    """Return the jackknife's `UnitErrors` for each of the fit's kinds of unit, such as sources.

    If no kind has enough jackknife groups, a last entry leaves out single rows. `repeats` counts
    the rows beyond each source's first. `first_order` takes one pass, and understates the errors if
    a few jackknife groups hold most of a mode. The weights are held while groups are left out, and
    `influence` is how much longer the steps would be if they were not.
    """
    results: list[UnitErrors] = []
    for units in (problem.options.units, (ROW_UNIT,)):
        if units and all(result.steps is None for result in results):
            resampling = _Jackknife(problem, point, curvature, units, repeats, influence)
            results += resampling.errors(first_order=first_order)
    return results


class _Jackknife:
    """The jackknife of one fit, for several kinds of unit at once.

    An array with a column for each jackknife group has the kinds of unit side by side.
    """

    def __init__(
        self,
        problem: Problem,
        point: Point,
        curvature: Curvature,
        units: tuple[str, ...],
        repeats: int,
        influence: float,
    ) -> None:
        """Take the first pass over the rows, which adds up the `GroupSums` of each kind of unit."""
        self._repeats, self._parameters, self._influence = repeats, point.parameters, influence
        self._problem, self._curvature, self._units = problem, curvature, units
        self._system, self._layout = curvature.system, problem.layout
        self._arguments = (point.weighting, curvature.point.predictions, self._layout, units)
        count = problem.options.jackknife_groups
        shares = problem.parts.map(
            first_pass, *self._arguments, count, point.predictions, influence
        )
        self._sums = next(shares)
        for share in shares:
            self._sums = [total + more for total, more in zip(self._sums, share, strict=True)]

    def errors(self, *, first_order: bool) -> list[UnitErrors]:
        """Return the `UnitErrors` of each kind of jackknife unit, in order.

        With `first_order`, the step without a jackknife group is its first-order step over 1 - its
        leverage. Otherwise the steps are solved by conjugate gradients.
        """
        leverage = np.concatenate([sums.leverage for sums in self._sums])
        emptied = np.hstack([sums.emptied for sums in self._sums])
        target = -np.hstack([sums.gradients for sums in self._sums])
        # A check needs only the response's steps, and the zero points' own cost a tenth of a job.
        postpones = first_order and bool(self._layout.in_response.any())
        first_steps = self._system.solve(self._curvature.inverse, target, own_steps=not postpones)
        kept = 1 - np.minimum(leverage, FREEING_LEVERAGE)
        if first_order:
            frees, steps = leverage > FREEING_LEVERAGE, first_steps / kept
        else:
            frees = self._frees_a_mode(np.asarray(emptied.any(axis=1)))
            # A parameter without rows has no part in the equations that are left, and stays put.
            steps = self._exact_steps(target, ~emptied & ~frees)
        first_steps, steps, target = (self._influence * a for a in (first_steps, steps, target))
        by_unit = (np.split(a, len(self._units), axis=-1) for a in (first_steps, steps, frees))
        results = list(map(self._of_unit, self._units, self._sums, *by_unit))
        if not postpones:
            return results
        unsolved = np.split(target[self._layout.dense :] * ~frees / kept, len(results), axis=-1)
        return [replace(unit, unsolved=rest) for unit, rest in zip(results, unsolved, strict=True)]

    def _exact_steps(self, target: Floats, moves: Bools) -> Floats:
        """Return the step to the solution without each jackknife group: [parameters, groups].

        `target` is minus each jackknife group's part of the gradient, and `moves` marks the
        equations to keep. The steps start from the exact minimum, which the solver has stopped a
        little short of. From anywhere else, equations that leave the zero points' common level free
        have no solution.
        """
        descent = self._sums[0].all_gradient - self._system.priors.pull(self._parameters)
        to_minimum = self._solve_whole(descent[:, None]).repeat(target.shape[1], axis=1)
        equations = LeftOutEquations(self._solve_whole, self._products)
        return equations.solve((target + self._products(to_minimum)) * moves, TOLERANCE)

    def _solve_whole(self, target: Floats) -> Floats:
        """Return A^-1 target, shape [parameters, columns], for the whole fit's normal matrix A.

        A includes the priors.
        """
        return self._system.solve(self._curvature.inverse, target)

    def _products(self, steps: Floats) -> Floats:
        """Return N_g s for each jackknife group g, shape [parameters, groups].

        N_g is the part of the normal matrix that leaving out g removes, and s is its column of
        `steps`.
        """
        return np.asarray(sum(self._problem.parts.map(products, *self._arguments, steps)))

    def _scalar_products(self, first: Floats, second: Floats, counted: Bools) -> Floats:
        """Return the covariance over the rows of the fractional model changes that two steps make.

        Entry [i, j] is for column i of `first` and column j of `second`. The rows are weighted as
        in the fit, only the `counted` dense parameters move, and the change of the response's mean
        is taken out.
        """
        normal, dense = self._system.normal, self._layout.dense
        first, second = first[:dense] * counted[:, None], second[:dense] * counted[:, None]
        level = self._system.common_level()
        products = first.T @ (normal.gram @ second) / normal.weight
        return np.asarray(products - np.outer(level @ first, level @ second))

    def _frees_a_mode(self, ignored: Bools) -> Bools:
        """Return whether leaving out each jackknife group frees a mode of the response: [groups].

        It does if the jackknife group has nearly all the information on that mode. A^-1 N_g
        multiplies each mode by the share that group g has of it, so only such modes survive when it
        is applied repeatedly. The `ignored` parameters do not count.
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
        """Return the `UnitErrors` of one kind of jackknife unit, from its leave-out steps.

        `steps` lead to the solution without each jackknife group, and `first_steps` are their first
        order; both are [parameters, groups]. `frees` marks the jackknife groups that cannot be left
        out without freeing a mode. With too few others, the result has only the counts.
        """
        has_rows = sums.leverage > NOTHING_LEFT
        used, emptied = has_rows & ~frees, sums.emptied
        count, freeing = int(used.sum()), int((has_rows & frees).sum())
        if count < LEAST_GROUPS:
            return UnitErrors(unit, count, freeing)
        steps = self._without_emptied(steps, emptied) * used
        first, exact = (self._levelled(moves[:, used]) for moves in (first_steps, steps))
        draws = (exact - exact.mean(axis=1, keepdims=True)) * np.sqrt((count - 1) / count)
        ignored, layout = np.asarray(emptied.any(axis=1)), self._layout
        inflation = float(sums.leverage[used].sum()) * self._zero_point_inflation(ignored)

        excess_of = partial(self._excess, first, exact, draws, ignored, inflation)
        response, terms = excess_of(layout.in_response), {}
        for term in layout.dense_terms:
            in_term = np.zeros(layout.dense, bool)
            in_term[layout.place(term)] = True
            if not layout.in_response[in_term].all() and (excess := excess_of(in_term)):
                terms[term] = excess
        weight = response.weight if response else 0.0
        weighted = self._weighted(draws[: layout.dense], weight, terms)
        if self._system.elimination:
            of_zero_points = np.zeros(draws[layout.dense :].shape)
            if self._problem.options.jackknife or not response:
                of_zero_points, excess = self._zero_point_draws(draws, weighted, inflation)
                response = response or excess  # without one, the zero points tell the ratio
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
        """Return the `Excess` of the jackknife's scatter over some parameters' formal error.

        They are the `judged` dense parameters that are not `ignored`, taken together. The result is
        None if they have no formal error. `inflation` is the jackknife's variance over the formal
        one that independent rows would give.
        """
        counted = judged & ~ignored[: self._layout.dense]
        formal, of_priors = self._formal_variance(counted, ignored)
        if not formal:
            return None
        # J overstates the variance where jackknife groups have much leverage. A step's product with
        # its first order does not, and so judges how much of J independent rows explain.
        unbiased = self._scalar_products(first_steps, steps, counted)
        excess = max(float(unbiased.trace()) / (inflation * (formal - of_priors)), 0.0)
        weight = 1 - 1 / max(excess, 1)
        added = weight * float(self._scalar_products(draws, draws, counted).trace())
        freedom = degrees_of_freedom(unbiased)[1]
        return Excess(weight, (1 + added / formal) ** 0.5, float(chdtrc(freedom, freedom * excess)))

    def _weighted(self, draws: Floats, weight: float, terms: dict[Term, Excess]) -> Floats:
        """Return the dense parameters' draws, scaled to the variance to be added: [dense, groups].

        The draws are multiplied by the root of `weight`, which is the response's, or for one of
        `terms` by the root of its own weight. The other parameters follow what a term gains or
        loses by that, as the formal covariance says.
        """
        weighted, roots = np.sqrt(weight) * draws, np.zeros(len(draws))
        for term, excess in terms.items():
            roots[self._layout.place(term)] = np.sqrt(excess.weight) - np.sqrt(weight)
        covariance, indices = self._curvature.covariance, self._layout.indices(list(terms))
        scale = np.sqrt(np.abs(covariance.diagonal()[indices]) + 1e-300)
        kept, upper = scaled_independent(covariance[np.ix_(indices, indices)], scale, NOTHING_LEFT)
        change = (roots[:, None] * draws)[indices[kept]]
        solved = solve_upper(upper, solve_transposed(upper, change))
        return np.asarray(weighted + covariance[:, indices[kept]] @ solved)

    def _without_emptied(self, steps: Floats, emptied: Bools) -> Floats:
        """Return the steps, [parameters, groups], with a stand-in for each parameter left rowless.

        `emptied` marks where a jackknife group has all of a parameter's rows. A term's coefficient
        then takes the mean step of its counterparts in the other copies, detectors and cells. A
        zero point follows the response, and takes the mean of the other zero points' own steps. Any
        other such parameter has a step of 0.
        """
        dense, elimination = self._layout.dense, self._system.elimination
        steps = steps * ~emptied
        for term in self._problem.options.terms:
            place, shape = self._layout.place(term), (-1, term.run, steps.shape[1])
            if term.indexed:
                moves, is_empty = steps[place].reshape(shape), emptied[place].reshape(shape)
                moves += is_empty * _mean_where(moves, ~is_empty)
        if elimination:
            following, groups = elimination.following @ steps[:dense], self._problem.groups
            moves, has_rows = (steps[dense:] + following)[groups], ~emptied[dense:][groups]
            steps[dense:] += (_mean_where(moves, has_rows) - following) * emptied[dense:]
        return steps

    def _levelled(self, steps: Floats) -> Floats:
        """Return the steps, [parameters, groups], without the zero points' common level.

        The rates absorb that level, and no row can tell it. As in the fit, either one zero point is
        held or a prior holds their mean. The references' scale is relative to the rates, and so
        moves with the level. Without zero points, the steps are returned unchanged.
        """
        elimination, options = self._system.elimination, self._problem.options
        if not elimination:
            return steps
        indices = self._layout.dense + self._problem.groups
        is_held = elimination.free[self._problem.groups] == 0
        anchors = indices[is_held] if is_held.any() else indices
        common, steps = steps[anchors].mean(axis=0), steps.copy()
        steps[indices] -= common
        if options.references:
            steps[self._layout.place(options.references).start] -= common
        return steps

    def _zero_point_inflation(self, emptied: Bools) -> float:
        """Return the factor, 1 or more, by which fitted zero points inflate the jackknife variance.

        A zero point whose rows are in several jackknife groups takes up one of the repeated rows,
        as a rate does, so the factor is repeats / (repeats - such zero points). `emptied` marks the
        parameters whose rows are all in one jackknife group.
        """
        elimination = self._system.elimination
        if not elimination:
            return 1.0
        split = int((~emptied[self._layout.dense :] & (elimination.free > 0)).sum())
        return self._repeats / max(self._repeats - split, 1)

    def _formal_variance(self, counted: Bools, ignored: Bools) -> tuple[float, float]:
        """Return the model's formal fractional variance over the rows, and the priors' part of it.

        Only the `counted` dense parameters contribute, and the response's mean is taken out. The
        priors' part comes from C L C, which no rows sample, and is at most 95% of the whole. It
        leaves out the priors of the `ignored` zero points, which the jackknife does sample.
        """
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
        """Return the zero points' scaled draws, shape [zero points, groups], and their `Excess`.

        The zero points follow the `weighted` draws of the dense parameters. The rest of their
        `draws` is scaled by a weight of its own, from the median zero point's jackknife variance
        over its formal one.
        """
        elimination, groups = self._system.elimination, self._problem.groups
        assert elimination
        dense, count = self._layout.dense, draws.shape[1]
        rest = (draws[dense:] + elimination.following @ draws[:dense])[groups]
        centring = np.bincount(groups, minlength=len(elimination.free)) / len(groups)
        formal = np.maximum(elimination.variances(centring)[groups], 1e-300)
        variance = float(np.median(((rest - rest.mean(axis=0)) ** 2).sum(axis=1) / formal))
        weight = 1 - inflation / max(variance, inflation)
        scaled = -elimination.following @ weighted
        scaled[groups] += np.sqrt(weight) * rest
        if self._problem.options.zero_point_prior:
            scaled[groups] -= scaled[groups].mean(axis=0)
        p_value = float(chdtrc(count - 1, (count - 1) * variance / inflation))
        return scaled, Excess(weight, (1 + weight * variance) ** 0.5, p_value)


def _mean_where(values: Floats, counted: Bools) -> Floats:
    """Return the mean of the `counted` values along the first axis; 0 where none is counted."""
    return np.asarray((values * counted).sum(axis=0) / np.maximum(counted.sum(axis=0), 1))
