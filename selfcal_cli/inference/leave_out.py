"""How a solution moves when a jackknife group is left out, with the rates free again.

Take row values y from which each source's rate has taken its part. Let a be a jackknife group's
share of a source's information: the sum of e^2 over the source's rows in the group, with e, J and B
as in `normal`. Those rows differ from what the source's other rows predict by

    v = y + e (sum of e y over them) / (1 - a).

The group's part of the gradient J'y is then (J - e B)' v, over its rows. With y = (J - e B) s
that is its part N_g s of the normal matrix. So, with A the whole matrix and its priors, one linear
step to the solution without the group solves

    (A - N_g) s = -(the group's part of the residuals' gradient).

A - N_g is close to A, whose inverse is known. Conjugate gradients therefore take only a few passes,
and each pass serves all the groups.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from selfcal_cli.inference.matrices import Matrix, add_product, rows_between
from selfcal_cli.inference.normal import Derivatives, places_of
from selfcal_cli.model.arrays import Floats, Ints

NOTHING_LEFT = 1e-9  # of a source's or a parameter's information
MAX_PASSES = 30


class Groups:
    """The rows of some whole sources, dealt into `count` jackknife groups.

    A row of the jackknife group -1 is never left out.
    """

    def __init__(self, group: Ints, count: int, direction: Floats, visits: Ints) -> None:
        """Take each row's jackknife group and direction e, and each source's number of rows."""
        self.count, self._direction = count, direction
        self._is_dealt, self._group = group >= 0, np.maximum(group, 0)
        self._source = np.arange(len(visits)).repeat(visits)
        self._shape = (len(visits), count)
        self._pair = self._source * count + self._group  # of a source and a jackknife group
        left = 1 - self._sums(direction**2)
        self._splits_sources = bool(((left > NOTHING_LEFT) & (left < 1)).any())
        self._per_left = np.where(left > NOTHING_LEFT, 1 / np.maximum(left, NOTHING_LEFT), 0)

    def _sums(self, values: Floats) -> Floats:
        """Return the sum of the rows' values by source and jackknife group: [sources, groups]."""
        size = self._shape[0] * self._shape[1]
        sums = np.bincount(self._pair, values * self._is_dealt, size)
        return np.asarray(sums, float).reshape(self._shape)

    def _add_by_group(self, total: Floats, matrix: Matrix, values: Floats) -> None:
        """Add each row of `matrix`, times its value, to its jackknife group's column of `total`.

        `matrix` is [rows, parameters], and `total` is [parameters, groups] and is changed in place.
        """
        values = values * self._is_dealt
        if isinstance(matrix, np.ndarray):
            table = rows_between(np.arange(len(values) + 1), self._group, values, self.count)
            total += (table.T @ matrix).T
        else:
            entries = np.diff(matrix.indptr)
            cells = matrix.indices * np.int64(self.count) + self._group.repeat(entries)
            np.add.at(total.reshape(-1), cells, matrix.data * values.repeat(entries))

    def add_gradients(self, total: Floats, ranges: Sequence[Derivatives], y: Floats) -> None:
        """Add to `total` the part of the gradient J'y that is lost with each jackknife group.

        `y` has a value for each row, from which the rates have taken their part. `total` is
        [parameters, groups], must be contiguous, and is changed in place.
        """
        shifts = self._sums(self._direction * y) * self._per_left
        v = y + self._direction * shifts.ravel()[self._pair]
        by_source = -self._sums(self._direction * v)  # 0 for a source that is left out whole
        for place, part in zip(places_of(ranges), ranges, strict=True):
            self._add_by_group(total[place], part.j, v)
            if self._splits_sources:
                add_product(total[place], part.b, by_source)

    def add_information(self, total: Floats, squares: Sequence[Matrix]) -> None:
        """Add each jackknife group's part of the diagonal of J'J to its column of `total`.

        `squares` has the squared entries of each range of J. `total` is [parameters, groups].
        """
        start = 0
        for part in squares:
            self._add_by_group(total[start : start + part.shape[1]], part, np.ones(part.shape[0]))
            start += part.shape[1]

    def model_change(self, ranges: Sequence[Derivatives], steps: Floats) -> Floats:
        """Return the change J s of each row's model, in units of its error, shape [rows].

        The step s is the column of `steps`, [parameters, groups], for the row's own jackknife
        group.
        """
        rows, total = np.arange(len(self._group)), np.zeros(len(self._group))
        for place, part in zip(places_of(ranges), ranges, strict=True):
            total += (part.j @ steps[place])[rows, self._group]
        return total

    def add_products(self, total: Floats, ranges: Sequence[Derivatives], steps: Floats) -> None:
        """Add N_g s to the column of `total` for each jackknife group g: [parameters, groups].

        N_g is the part of the normal matrix that leaving out g removes, and s is its column of
        `steps`.
        """
        pairs = zip(places_of(ranges), ranges, strict=True)
        absorbed = np.ravel(sum(part.b @ steps[place] for place, part in pairs))
        y = self.model_change(ranges, steps) - self._direction * absorbed[self._pair]
        self.add_gradients(total, ranges, y)

    def shares(self, model: Floats) -> tuple[Floats, float]:
        """Return the information lost with each jackknife group, [groups], and the total there is.

        The information is on a pattern of no special shape, and `model` is each row's model over
        its error. A source of n rows has n - 1 to give, and loses one with each row. So the losses
        of jackknife groups of exposures add up to more than the total.
        """
        squares, both = model**2, (model * self._direction) ** 2
        all_squares, all_both = (np.bincount(self._source, v)[:, None] for v in (squares, both))
        whole = all_squares - all_both
        kept = all_squares - self._sums(squares) - (all_both - self._sums(both)) * self._per_left
        return (whole - kept * (self._per_left > 0)).sum(axis=0), float(whole.sum())

    def rate_scatter(self, model: Floats, y: Floats) -> tuple[float, float]:
        """Return the rates' summed excess variance, and the excess that a 100% scatter would give.

        A rate's excess is its jackknife variance less its formal one, over the formal one. Only
        sources whose rows are in several jackknife groups count. The root of the ratio of the two
        sums is the fractional scatter that the rows' errors lack. `model` and the residuals `y` are
        in units of the errors.
        """
        is_split = (self._per_left > 0).all(axis=1)
        ratios = (self._sums(self._direction * y) ** 2 * self._per_left).sum(axis=1)
        expected = self._sums(self._direction**2).sum(axis=1)
        at_unit = self._sums((model * self._direction) ** 2).sum(axis=1)
        is_split &= at_unit > 0
        return float((ratios - expected)[is_split].sum()), float(at_unit[is_split].sum())


@dataclass(frozen=True)
class LeftOutEquations:
    """The equations (A - N_g) s = b of all the jackknife groups at once, a column each."""

    solve_whole: Callable[[Floats], Floats]  # A^-1 b
    products: Callable[[Floats], Floats]  # N_g s

    def solve(self, target: Floats, tolerance: float) -> Floats:
        """Return the steps s that solve (A - N_g) s = target, shape [parameters, groups].

        A - N_g is the normal matrix without jackknife group g. Conjugate gradients run until r'
        A^-1 r of each residual r has fallen to `tolerance` times its first value, or for MAX_PASSES
        passes.
        """
        steps, residual = np.zeros_like(target), target
        direction, whole_times_direction = self.solve_whole(residual), residual
        size = np.einsum("pg,pg->g", residual, direction)
        enough = tolerance * size + 1e-12 * size.max()
        for _ in range(MAX_PASSES):
            is_open = size > enough
            if not is_open.any():
                break
            change = whole_times_direction - self.products(direction)
            curvature = np.einsum("pg,pg->g", direction, change)
            is_open &= curvature > NOTHING_LEFT * size
            length = np.divide(size, curvature, out=np.zeros(len(size)), where=is_open)
            steps, residual = steps + length * direction, residual - length * change
            solved = self.solve_whole(residual)
            new_size = np.einsum("pg,pg->g", residual, solved) * is_open
            turn = np.divide(new_size, size, out=np.zeros(len(size)), where=is_open)
            direction = solved + turn * direction
            whole_times_direction, size = residual + turn * whole_times_direction, new_size
        return steps


def degrees_of_freedom(products: Floats) -> tuple[float, float]:
    """Return the degrees of freedom of one jackknife group's squared step, and of their sum.

    `products` has the scalar products of all the steps, shape [G, G]. A step of covariance M has
    trace(M)^2 / trace(M^2) degrees of freedom (Satterthwaite), and the products of different steps
    scatter by the root of trace(M^2). The sum has fewer than G - 1 times that if a few jackknife
    groups make most of it.
    """
    squares, count = products.diagonal(), len(products)
    between = (products + products.T)[np.triu_indices(count, 1)] / 2
    of_one = max(squares.mean() ** 2 / max(between.var(), 1e-300), 1)
    of_sum = 2 * squares.sum() ** 2 / max(count * squares.var(ddof=1), 1e-300)
    return float(of_one), float(min((count - 1) * of_one, max(of_sum, 1)))
