"""The normal equations with the rates eliminated, for the fit, the checks and the forecast.

Divide each row by its error. Let m be the model and J = dm / d(parameters). The derivative by a
rate is in proportion to m, and is 0 outside that source's rows. Call it e, scaled to unit length
within each source. Eliminating the rates (their Schur complement) then leaves

    N = J'J - B'B,    where B has a row for each source k: B_k = sum over its rows of e J.

Everything is a sum over sources, and so over blocks and partitions of whole sources.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from selfcal_cli.inference.layout import Layout
from selfcal_cli.inference.matrices import Matrix, add_product, rows_between, sparse_gram
from selfcal_cli.model import forward
from selfcal_cli.model.arrays import Floats, Ints
from selfcal_cli.model.observations import Block, Observations
from selfcal_cli.model.terms import Term, TermColumns


@dataclass(eq=False)
class Linearisation:
    """The model about one set of parameters, as far as the normal equations need it."""

    parameters: Floats
    model: Floats  # m, the model over the error, shape [rows]; 0 in a row that is not fitted
    direction: Floats  # e, the derivative by the rate, scaled to length 1 within each source
    nonlinear: "NonLinear | None" = None


@dataclass(eq=False)
class NonLinear:
    """What the derivatives by curves and offsets need, each of shape [rows].

    In a model that has curves or offsets, the m of `Linearisation` is (d mu / d ln(rate)) / error.
    """

    linear: Floats  # the counts that a linear detector would give
    signal: Floats  # mu without its offset, in counts
    time: Floats
    inverse_errors: Floats  # 0 in a row that is not fitted

    def derivative(self, term: Term, fixed: TermColumns, rows: slice) -> tuple[TermColumns, Floats]:
        """Return a curve's or an offset's functions b in these rows, and the model's slope.

        The slope is d mu / d(sum p b) over each row's error, shape [rows].
        """
        arguments = (self.linear[rows], self.signal[rows], self.time[rows])
        columns, slope = forward.derivative(term, fixed, *arguments)
        return columns, slope * self.inverse_errors[rows]


@dataclass(eq=False)
class Derivatives:
    """J [rows, parameters] and B [sources, parameters] for a range of the parameters."""

    j: Matrix
    b: Matrix

    @property
    def size(self) -> int:
        """Return the number of parameters in this range."""
        return int(self.j.shape[1])


BlockDerivatives = tuple[list[Derivatives], Derivatives | None]  # dense ranges, and zero points


@dataclass(eq=False)
class ZeroPointRows:
    """The zero points' rows of the normal matrix. Among themselves, N = formed - B'B."""

    formed: csr_array
    sources: csr_array  # B, for the sources that have too many visits to form their part
    cross: Floats  # N with the dense parameters
    gram: Floats  # their J'J, which is a diagonal

    def __add__(self, other: "ZeroPointRows") -> "ZeroPointRows":
        """Return the zero points' rows of the normal matrix for two partitions together."""
        return ZeroPointRows(
            self.formed + other.formed,
            csr_array(vstack([self.sources, other.sources], format="csr")),
            self.cross + other.cross,
            self.gram + other.gram,
        )


@dataclass(eq=False)
class Normal:
    """The normal matrix, without priors."""

    matrix: Floats  # N, over the dense parameters
    gram: Floats  # J'J
    level: Floats  # J'm; over `weight`, it is the gradient of ln(the model's mean)
    weight: float  # m'm, over the instrument's rows
    zero_points: ZeroPointRows | None = None
    # A table of one block keeps its derivatives for the rates' errors, which saves a tenth of
    # the time of `scan_rate`.
    only_block: BlockDerivatives | None = None

    def __iadd__(self, other: "Normal") -> "Normal":
        """Add another partition's share of the normal matrix to this one, and return this one.

        The sum is taken in place, since the matrices may be most of the memory in use.
        """
        self.matrix += other.matrix
        self.gram += other.gram
        self.level += other.level
        self.weight += other.weight
        if self.zero_points and other.zero_points:
            self.zero_points += other.zero_points
        self.only_block = None
        return self


def summed_by_source(j: Matrix, direction: Floats, bounds: Ints) -> Matrix:
    """Return B, each source's sum of `direction` x J over its rows: [sources, parameters].

    Source k has the rows from bounds[k] up to bounds[k + 1]. B is sparse if J is.
    """
    return rows_between(bounds, np.arange(len(direction)), direction, len(direction)) @ j


def jacobian(terms: Sequence[tuple[TermColumns, int, Floats]], *, sparse: bool) -> Matrix:
    """Return the Jacobian J of these terms side by side, shape [rows, their parameters].

    Each term is given as its functions b, its number of parameters, and the model's derivative by
    its sum p b in each row. J is a sparse matrix if `sparse`, and otherwise a full array.
    """
    starts, rows = list(accumulate((size for _, size, _ in terms), initial=0)), len(terms[0][2])
    if sparse:
        indices = np.vstack([b.indices() + starts[n] for n, (b, _, _) in enumerate(terms)])
        values = np.vstack([b.scaled(slope) for b, _, slope in terms])
        bounds = np.arange(rows + 1) * len(values)
        return rows_between(bounds, indices.T.ravel(), values.T.ravel(), starts[-1])
    j = np.zeros((rows, starts[-1]))
    for start, (b, size, slope) in zip(starts, terms, strict=False):
        if b.first is None and b.values is not None:
            np.multiply(b.values.T, slope[:, None], out=j[:, start : start + size])
        else:
            j[np.arange(rows), start + b.indices()] = b.scaled(slope)
    return j


def term_derivative(
    term: Term, fixed: TermColumns, layout: Layout, about: Linearisation, rows: slice
) -> tuple[TermColumns, Floats]:
    """Return a term's functions b in these rows, and the model's derivative by its sum p b.

    The derivative is divided by each row's error, shape [rows]. Its product with b is the term's
    part of the Jacobian J.
    """
    if about.nonlinear and term.role != "factor":
        return about.nonlinear.derivative(term, fixed, rows)
    if term.linear:
        return fixed, about.model[rows] / layout.factor(term, fixed, about.parameters)
    return fixed, about.model[rows]


def derivatives(block: Block, layout: Layout, about: Linearisation) -> BlockDerivatives:
    """Return one block's Jacobian J and its sums by source B, as (dense ranges, zero points).

    The dense parameters come as a list of `Derivatives`: a range of full arrays, and then a sparse
    range if any term needs one. The zero points' `Derivatives` are None if the fit has no zero
    points.
    """
    model, direction = about.model[block.rows], about.direction[block.rows]
    columns = layout.columns(block)
    small, large = [], []
    for term in layout.dense_terms:
        functions, slope = term_derivative(term, columns[term], layout, about, block.rows)
        if layout.place(term).stop <= layout.small:
            small.append((functions, term.size, slope))
        else:
            large.append((functions, term.size, slope))
    dense = [jacobian(small, sparse=False)]
    if large:
        dense.append(jacobian(large, sparse=True))
    zero_points = None
    if layout.zero_points:
        count = layout.zero_points.size
        j = jacobian([(columns[layout.zero_points], count, model)], sparse=True)
        b = rows_between(block.bounds, j.indices, direction * j.data, count)
        zero_points = Derivatives(j, b)
    return [
        Derivatives(j, summed_by_source(j, direction, block.bounds)) for j in dense
    ], zero_points


def places_of(ranges: Sequence[Derivatives]) -> list[slice]:
    """Return the slice that each of these consecutive ranges has in the parameter vector."""
    ends = accumulate((derivative.size for derivative in ranges), initial=0)
    return [slice(start, end) for start, end in pairwise(ends)]


def add_products(gram: Floats, absorbed: Floats, ranges: Sequence[Derivatives]) -> None:
    """Add J'J to `gram` and B'B to `absorbed`, in place; both are [parameters, parameters].

    B'B is the part of J'J that the rates absorb, so the normal matrix is `gram` - `absorbed`.
    """
    places = places_of(ranges)
    for n, (rows, first) in enumerate(zip(places, ranges, strict=True)):
        for columns, second in zip(places, ranges[: n + 1], strict=False):
            add_product(gram[rows, columns], first.j, second.j)
            add_product(absorbed[rows, columns], first.b, second.b)
            if second is not first:
                gram[columns, rows] = gram[rows, columns].T
                absorbed[columns, rows] = absorbed[rows, columns].T


def add_cross(
    cross: Floats,
    first: Derivatives,
    ranges: Sequence[Derivatives],
    direction: Floats,
    visits: Ints,
) -> None:
    """Add to `cross` the normal matrix's block J'J - B'B between `first` and `ranges`.

    `cross` is changed in place, and has the shape [parameters of `first`, parameters of `ranges`].
    """
    for place, second in zip(places_of(ranges), ranges, strict=True):
        if isinstance(second.j, np.ndarray):  # one product in place of two, each a large scatter
            absorbed = second.b.repeat(visits, axis=0)
            absorbed *= direction[:, None]
            add_product(cross[:, place], first.j, np.subtract(second.j, absorbed, out=absorbed))
        else:
            add_product(cross[:, place], first.j, second.j)
            add_product(cross[:, place], first.b, -second.b)


def pulled_back(ranges: Sequence[Derivatives], values: Floats) -> Floats:
    """Return J' values, shape [parameters, ...], for `values` of shape [rows, ...]."""
    return np.concatenate([derivative.j.T @ values for derivative in ranges])


def normal(
    data: Observations, layout: Layout, about: Linearisation, formed_visits: float
) -> Normal:
    """Return one partition's share of the normal matrix, with rates eliminated and no priors.

    A source of more than `formed_visits` rows stays out of the zero points' formed matrix, and is
    kept as its row of B. `elimination.formed_visits` chooses that number.
    """
    size, zero_point_count = layout.dense, layout.size - layout.dense
    gram, absorbed, level = np.zeros((size, size)), np.zeros((size, size)), np.zeros(size)
    cross = np.zeros((zero_point_count, size))
    for block in data.blocks:
        dense, zero_points = derivatives(block, layout, about)
        add_products(gram, absorbed, dense)
        level += pulled_back(dense, about.model[block.rows])
        if zero_points:
            add_cross(cross, zero_points, dense, about.direction[block.rows], block.visits)
    model = about.model if data.reference is None else about.model * ~data.reference
    matrix = np.subtract(gram, absorbed, out=absorbed)  # these may be most of the memory in use
    share = Normal(matrix, gram, level, float(model @ model))
    if layout.zero_points:
        b = rows_between(data.bounds, data.group, about.direction * model, zero_point_count)
        diagonal = np.asarray(np.bincount(data.group, model**2, zero_point_count), float)
        is_formed = data.visits <= formed_visits
        formed = csr_array(diags_array(diagonal)) - sparse_gram(b[is_formed])
        share.zero_points = ZeroPointRows(formed, b[~is_formed], cross, diagonal)
    if len(data.blocks) == 1 and data.held_out is None:
        share.only_block = (dense, zero_points)
    return share
