"""The jackknife's passes over the rows. Each gives one partition's share of a sum."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from selfcal_cli.inference.layout import Layout
from selfcal_cli.inference.leave_out import NOTHING_LEFT, Groups
from selfcal_cli.inference.normal import Derivatives, Linearisation, derivatives, pulled_back
from selfcal_cli.inference.problem import Prediction
from selfcal_cli.inference.weighting import Weighting
from selfcal_cli.model.arrays import Bools, Floats
from selfcal_cli.model.jackknife_groups import jackknife_group_of_rows
from selfcal_cli.model.observations import Block, Observations


@dataclass(eq=False)
class GroupSums:
    """What the first pass adds up for one kind of unit."""

    gradients: Floats  # [parameters, groups]
    information: Floats  # [parameters, groups]: of J'J's diagonal
    all_gradient: Floats  # of all the rows
    all_information: Floats  # the whole diagonal
    lost: Floats  # by each group, of the information `whole`
    whole: float = 0.0
    rate_excess: float = 0.0
    rate_excess_at_unit: float = 0.0

    def __add__(self, other: "GroupSums") -> "GroupSums":
        return GroupSums(*(own + vars(other)[name] for name, own in vars(self).items()))

    @property
    def leverage(self) -> Floats:
        return np.asarray(self.lost / max(self.whole, 1e-300))

    @property
    def emptied(self) -> Bools:
        """[parameters, groups]: where a group has all of a parameter's rows."""
        whole = self.all_information[:, None]
        return np.asarray((whole > 0) & (self.information > (1 - NOTHING_LEFT) * whole))


def _blocks(
    data: Observations, about: Linearisation, layout: Layout, units: tuple[str, ...], count: int
) -> Iterator[tuple[Block, list[Derivatives], list[Groups]]]:
    """Each block with its derivatives, and its groups by each kind of unit."""
    dealings = [jackknife_group_of_rows(data, unit, count) for unit in units]
    for block in data.blocks:
        dense, zero_points = derivatives(block, layout, about)
        direction = about.direction[block.rows]
        groups = [Groups(own[block.rows], count, direction, block.visits) for own in dealings]
        yield block, [*dense, zero_points] if zero_points else dense, groups


def first_pass(
    data: Observations,
    weighting: Weighting,
    at_curvature: Prediction,
    layout: Layout,
    units: tuple[str, ...],
    count: int,
    prediction: Prediction,
) -> list[GroupSums]:
    about = at_curvature.linearised(data, weighting)
    residuals = prediction.residuals(data, weighting)
    # The curvature is that of a nearby point, whose rates would take a little more.
    residuals -= about.direction * data.per_row(data.source_sums(about.direction * residuals))
    model = about.model * data.observed()
    size, shape = layout.size, (layout.size, count)
    found = [
        GroupSums(np.zeros(shape), np.zeros(shape), np.zeros(size), np.zeros(size), np.zeros(count))
        for _ in units
    ]
    for block, ranges, by_unit in _blocks(data, about, layout, units, count):
        squares = [own.j**2 for own in ranges]
        diagonal = np.concatenate([own.T @ np.ones(own.shape[0]) for own in squares])
        gradient = pulled_back(ranges, residuals[block.rows])
        for sums, groups in zip(found, by_unit, strict=True):
            sums.all_gradient += gradient
            sums.all_information += diagonal
            groups.add_gradients(sums.gradients, ranges, residuals[block.rows])
            groups.add_information(sums.information, squares)
            lost, whole = groups.shares(model[block.rows])
            excess, at_unit = groups.rate_scatter(model[block.rows], residuals[block.rows])
            sums.lost, sums.whole = sums.lost + lost, sums.whole + whole
            sums.rate_excess += excess
            sums.rate_excess_at_unit += at_unit
    return found


def products(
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
