"""Errors from the scatter between groups of sources, of exposures, or of any other unit.

With s_g the step to the solution without group g of G, the jackknife's covariance is
J = (G - 1) / G sum (s_g - mean)(s_g - mean)'. If it gives the response R^2 times the variance that
independent rows would, the share 1 - 1 / R^2 of J is added to the formal covariance.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from selfcal_cli.inference.covariance import System
from selfcal_cli.inference.layout import Layout
from selfcal_cli.inference.leave_out import (
    NOTHING_LEFT,
    Groups,
    LeftOutEquations,
    degrees_of_freedom,
)
from selfcal_cli.inference.normal import Derivatives, Linearisation, derivatives
from selfcal_cli.inference.problem import Point, Prediction, Problem
from selfcal_cli.inference.solvers import Curvature
from selfcal_cli.inference.weighting import Weighting
from selfcal_cli.model.arrays import Bools, Floats
from selfcal_cli.model.observations import Block, Observations
from selfcal_cli.model.units import ROW_UNIT, dealt

LEAST_GROUPS = 4
TOLERANCE = 1e-4  # of the steps' squared size
PROBES = 64  # random vectors, which stand for more priors than that
FREEING_PASSES, FREEING_LEVERAGE = 10, 0.97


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


@dataclass(eq=False)
class _Sums:
    """What the first pass adds up for one kind of unit."""

    gradients: Floats  # [parameters, groups]
    information: Floats  # [parameters, groups]: of J'J's diagonal
    all_information: Floats  # that whole diagonal
    lost: Floats  # by each group, of the information `whole`
    whole: float = 0.0
    rate_excess: float = 0.0
    rate_excess_at_unit: float = 0.0

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(*(own + vars(other)[name] for name, own in vars(self).items()))

    @property
    def leverage(self) -> Floats:
        return np.asarray(self.lost / max(self.whole, 1e-300))

    @property
    def emptied(self) -> Bools:
        """[parameters, groups]: where a group has all of a parameter's rows."""
        whole = self.all_information[:, None]
        return np.asarray((whole > 0) & (self.information > (1 - NOTHING_LEFT) * whole))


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
        shares = problem.parts.map(_first_pass, *self._arguments, count, point.predictions)
        self._sums = next(shares)
        for share in shares:
            self._sums = [own + more for own, more in zip(self._sums, share, strict=True)]

    def errors(self, *, first_order: bool) -> list[UnitErrors]:
        leverage = np.concatenate([sums.leverage for sums in self._sums])
        emptied = np.hstack([sums.emptied for sums in self._sums])
        # A parameter without rows has no part in the equations that are left, and stays put.
        target = -np.hstack([sums.gradients for sums in self._sums]) * ~emptied
        # A check needs only the response's steps, and the zero points' own cost a tenth of a job.
        postpones = first_order and bool(self._layout.in_response.any())
        first_steps = self._system.solve(self._curvature.inverse, target, own_steps=not postpones)
        left = 1 - np.minimum(leverage, FREEING_LEVERAGE)
        if first_order:
            frees, steps = leverage > FREEING_LEVERAGE, first_steps / left
        else:
            frees = self._frees_a_mode(np.asarray(emptied.any(axis=1)))
            equations = LeftOutEquations(self._solve_whole, self._products)
            steps = equations.solve(target * ~frees, TOLERANCE)
        by_unit = (np.split(a, len(self._units), axis=-1) for a in (first_steps, steps, frees))
        found = list(map(self._of_unit, self._units, self._sums, *by_unit))
        if not postpones:
            return found
        unsolved = np.split(target[self._layout.dense :] * ~frees / left, len(found), axis=-1)
        return [replace(unit, unsolved=own) for unit, own in zip(found, unsolved, strict=True)]

    def _solve_whole(self, target: Floats) -> Floats:
        return self._system.solve(self._curvature.inverse, target)

    def _products(self, steps: Floats) -> Floats:
        return np.asarray(sum(self._problem.parts.map(_products, *self._arguments, steps)))

    def _scalar_products(self, first: Floats, second: Floats, ignored: Bools) -> Floats:
        """Means over the rows of one step's change of the response times another's."""
        normal, dense = self._system.normal, self._layout.dense
        counted = self._layout.in_response & ~ignored[:dense]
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
        modes = self._solve_whole(push)
        first = size = self._scalar_products(modes, modes, ignored).diagonal()
        for _ in range(FREEING_PASSES):
            modes = self._solve_whole(self._products(modes))
            size, last = self._scalar_products(modes, modes, ignored).diagonal(), size
            survives = size > 1e-4 * first
            if not survives.any():
                break
        return np.asarray(survives & (size > FREEING_LEVERAGE**2 * last))

    def _of_unit(
        self, unit: str, sums: _Sums, first_steps: Floats, steps: Floats, frees: Bools
    ) -> UnitErrors:
        has_rows = sums.leverage > NOTHING_LEFT
        used, emptied = has_rows & ~frees, sums.emptied
        count, freeing = int(used.sum()), int((has_rows & frees).sum())
        if count < LEAST_GROUPS:
            return UnitErrors(unit, count + freeing)
        steps = self._without_emptied(steps, emptied) * used
        draws = steps[:, used] - steps[:, used].mean(axis=1, keepdims=True)
        draws *= np.sqrt((count - 1) / count)

        # J overstates the variance where groups have much leverage. The product of a step with
        # its first order does not, and so judges how much of J independent rows explain.
        ignored = np.asarray(emptied.any(axis=1))
        unbiased = self._scalar_products(first_steps[:, used], steps[:, used], ignored)
        formal, of_priors = self._formal_variance(ignored)
        inflation = float(sums.leverage[used].sum()) * self._zero_point_inflation(ignored)
        excess = float(unbiased.trace()) / max(inflation * (formal - of_priors), 1e-300)
        weight = max(1 - 1 / excess, 0) if excess > 0 else 0.0
        added = weight * float(self._scalar_products(draws, draws, ignored).trace())
        ratio = np.sqrt(1 + added / formal) if formal else 1.0
        freedom = degrees_of_freedom(unbiased)[1]
        p_value = float(chdtrc(freedom, freedom * max(excess, 0))) if formal else np.nan

        weighted = np.sqrt(weight) * draws
        elimination, dense = self._system.elimination, self._layout.dense
        if elimination and (self._problem.options.jackknife or not formal):
            own, own_ratio = self._own_zero_point_draws(draws)
            own_weight = max(1 - inflation / own_ratio, 0)
            weighted[dense:] = np.sqrt(own_weight) * own - elimination.following @ weighted[:dense]
            if not formal:  # there is no response, so the zero points tell the ratio
                ratio = np.sqrt(1 + own_weight * own_ratio)
                p_value = float(chdtrc(count - 1, (count - 1) * own_ratio / inflation))
        scatter = np.sqrt(max(sums.rate_excess, 0) / max(sums.rate_excess_at_unit, 1e-300))
        steps[:dense] -= (
            emptied[:dense] * self._parameters[:dense, None]
        )  # back to the prior's mean
        return UnitErrors(unit, count, freeing, float(ratio), p_value, weighted, scatter, steps)

    def _without_emptied(self, steps: Floats, emptied: Bools) -> Floats:
        """A coefficient without rows stays, and a zero point without rows follows the response."""
        dense, elimination = self._layout.dense, self._system.elimination
        steps = steps * ~emptied
        if elimination:
            steps[dense:] -= (elimination.following @ steps[:dense]) * emptied[dense:]
        return steps

    def _zero_point_inflation(self, emptied: Bools) -> float:
        """A zero point that keeps some of its rows inflates the groups' shares as a rate does."""
        elimination = self._system.elimination
        if not elimination:
            return 1.0
        split = int((~emptied[self._layout.dense :] & (elimination.free > 0)).sum())
        return self._repeats / max(self._repeats - split, 1)

    def _formal_variance(self, ignored: Bools) -> tuple[float, float]:
        """The response's, and the part C L C of it that comes from priors: no rows sample that."""
        system, dense, covariance = self._system, self._layout.dense, self._curvature.covariance
        counted = self._layout.in_response & ~ignored[:dense]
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
        of_priors = float(self._scalar_products(moved, moved, ignored).trace())
        return max(float(formal), 0.0), min(of_priors, 0.95 * float(formal))

    def _own_zero_point_draws(self, draws: Floats) -> tuple[Floats, float]:
        """Less what follows from the response; and their median variance over the formal one."""
        elimination, dense, groups = (
            self._system.elimination,
            self._layout.dense,
            self._problem.groups,
        )
        assert elimination
        own = draws[dense:] + elimination.following @ draws[:dense]
        centred = own[groups] - own[groups].mean(axis=0)
        formal = elimination.variances(np.bincount(groups, minlength=len(own)) / len(groups))
        ratios = (centred**2).sum(axis=1) / np.maximum(formal[groups], 1e-300)
        if not self._problem.options.references:  # the rates absorb the common level
            own[groups] = centred
        return own, max(float(np.median(ratios)), 1e-300)


def _blocks(
    data: Observations, about: Linearisation, layout: Layout, units: tuple[str, ...], count: int
) -> Iterator[tuple[Block, list[Derivatives], list[Groups]]]:
    """Each block with its derivatives, and its groups by each kind of unit."""
    dealings = [dealt(data, unit, count) for unit in units]
    for block in data.blocks:
        dense, zero_points = derivatives(block, layout, about)
        direction = about.direction[block.rows]
        groups = [Groups(own[block.rows], count, direction, block.visits) for own in dealings]
        yield block, [*dense, zero_points] if zero_points else dense, groups


def _first_pass(
    data: Observations,
    weighting: Weighting,
    at_curvature: Prediction,
    layout: Layout,
    units: tuple[str, ...],
    count: int,
    prediction: Prediction,
) -> list[_Sums]:
    about = at_curvature.linearised(data, weighting)
    residuals = prediction.residuals(data, weighting)
    model = about.model * data.observed()
    shape = (layout.size, count)
    found = [
        _Sums(np.zeros(shape), np.zeros(shape), np.zeros(layout.size), np.zeros(count))
        for _ in units
    ]
    for block, ranges, by_unit in _blocks(data, about, layout, units, count):
        squares = [own.j**2 for own in ranges]
        diagonal = np.concatenate([own.T @ np.ones(own.shape[0]) for own in squares])
        for sums, groups in zip(found, by_unit, strict=True):
            sums.all_information += diagonal
            groups.add_gradients(sums.gradients, ranges, residuals[block.rows])
            groups.add_information(sums.information, squares)
            lost, whole = groups.shares(model[block.rows])
            excess, at_unit = groups.rate_scatter(model[block.rows], residuals[block.rows])
            sums.lost, sums.whole = sums.lost + lost, sums.whole + whole
            sums.rate_excess += excess
            sums.rate_excess_at_unit += at_unit
    return found


def _products(
    data: Observations,
    weighting: Weighting,
    at_curvature: Prediction,
    layout: Layout,
    units: tuple[str, ...],
    steps: Floats,
) -> Floats:
    about, count = at_curvature.linearised(data, weighting), steps.shape[1] // len(units)
    own_steps = [np.ascontiguousarray(own) for own in np.split(steps, len(units), axis=1)]
    totals = [np.zeros(own.shape) for own in own_steps]
    for _, ranges, by_unit in _blocks(data, about, layout, units, count):
        for groups, total, own in zip(by_unit, totals, own_steps, strict=True):
            groups.add_products(total, ranges, own)
    return np.hstack(totals)
