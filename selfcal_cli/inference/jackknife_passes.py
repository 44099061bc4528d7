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
    """What the first pass adds up by jackknife group, for one kind of jackknife unit."""

    gradients: Floats  # [parameters, groups]: each jackknife group's part of the gradient
    information: Floats  # [parameters, groups]: each jackknife group's part of J'J's diagonal
    all_gradient: Floats  # of all the rows
    all_information: Floats  # the whole diagonal
    lost: Floats  # [groups]: how much of the information `whole` goes with each jackknife group
    whole: float = 0.0
    rate_excess: float = 0.0  # the rates' jackknife variances over the formal ones, less 1, summed
    rate_excess_at_unit: float = 0.0  # what a further scatter of 100% would add to that sum

    def __add__(self, other: "GroupSums") -> "GroupSums":
        """Return the sums of two partitions together, field by field."""
        return GroupSums(*(value + vars(other)[name] for name, value in vars(self).items()))

    @property
    def leverage(self) -> Floats:
        """Return the share of the information that is lost with each jackknife group: [groups]."""
        return np.asarray(self.lost / max(self.whole, 1e-300))

    @property
    def emptied(self) -> Bools:
        """Return a mask that is True where a jackknife group has all of a parameter's rows.

        Its shape is [parameters, groups].
        """
        whole = self.all_information[:, None]
        return np.asarray((whole > 0) & (self.information > (1 - NOTHING_LEFT) * whole))


def _blocks(
    data: Observations, about: Linearisation, layout: Layout, units: tuple[str, ...], count: int
) -> Iterator[tuple[Block, list[Derivatives], list[Groups]]]:
    """Yield each block of rows, its `Derivatives`, and its `Groups` for each kind of unit.

    The derivatives are a list of ranges, with any zero points last. The jackknife units of each
    kind are dealt into `count` jackknife groups.
    """
    dealings = [jackknife_group_of_rows(data, unit, count) for unit in units]
    for block in data.blocks:
        dense, zero_points = derivatives(block, layout, about)
        direction = about.direction[block.rows]
        groups = [Groups(dealt[block.rows], count, direction, block.visits) for dealt in dealings]
        yield block, [*dense, zero_points] if zero_points else dense, groups


def first_pass(
    data: Observations,
    weighting: Weighting,
    at_curvature: Prediction,
    layout: Layout,
    units: tuple[str, ...],
    count: int,
    prediction: Prediction,
    influence: float,
) -> list[GroupSums]:
    """Return one partition's `GroupSums` for each kind of jackknife unit in `units`.

    Each kind has `count` jackknife groups. The derivatives are taken at `at_curvature`, where the
    normal matrix was built, and the residuals at `prediction`, the solution. `influence` is that
    of the fit's `Weights`.
    """
    about = at_curvature.linearised(data, weighting)
    residuals = prediction.residuals(data, weighting)
    # The curvature is that of a nearby point, whose rates would take a little more.
    residuals -= about.direction * data.per_row(data.source_sums(about.direction * residuals))
    model = about.model * data.observed()
    size, shape = layout.size, (layout.size, count)
    totals = [
        GroupSums(np.zeros(shape), np.zeros(shape), np.zeros(size), np.zeros(size), np.zeros(count))
        for _ in units
    ]
    for block, ranges, by_unit in _blocks(data, about, layout, units, count):
        squares = [part.j**2 for part in ranges]
        diagonal = np.concatenate([part.T @ np.ones(part.shape[0]) for part in squares])
        gradient = pulled_back(ranges, residuals[block.rows])
        for sums, groups in zip(totals, by_unit, strict=True):
            sums.all_gradient += gradient
            sums.all_information += diagonal
            groups.add_gradients(sums.gradients, ranges, residuals[block.rows])
            groups.add_information(sums.information, squares)
            lost, whole = groups.shares(model[block.rows])
            excess, at_unit = groups.rate_scatter(
                model[block.rows], influence * residuals[block.rows]
            )
            sums.lost, sums.whole = sums.lost + lost, sums.whole + whole
            sums.rate_excess += excess
            sums.rate_excess_at_unit += at_unit
    return totals


def products(
    data: Observations,
    weighting: Weighting,
    at_curvature: Prediction,
    layout: Layout,
    units: tuple[str, ...],
    steps: Floats,
) -> Floats:
    """Return one partition's share of N_g s for each jackknife group g: [parameters, groups].

    N_g is the part of the normal matrix that leaving out g removes, and s is its column of `steps`.
    The columns of the kinds of jackknife unit stand side by side.
    """
    about, count = at_curvature.linearised(data, weighting), steps.shape[1] // len(units)
    unit_steps = [np.ascontiguousarray(part) for part in np.split(steps, len(units), axis=1)]
    totals = [np.zeros(part.shape) for part in unit_steps]
    for _, ranges, by_unit in _blocks(data, about, layout, units, count):
        for groups, total, part in zip(by_unit, totals, unit_steps, strict=True):
            groups.add_products(total, ranges, part)
    return np.hstack(totals)
