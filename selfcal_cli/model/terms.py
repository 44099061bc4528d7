"""What the model is made of. Each term has a sum p b, with functions b of its own.

Most are a *factor* exp(sum p b) on what a linear detector would count. A *curve* is such a factor
whose functions depend on those counts, and an *offset* is added. `forward` puts them together.

The solver sees only the interface `Term`. The terms that users compose are in `composed`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy.sparse import csr_array

from selfcal_cli.model.arrays import Array, Floats, Ints
from selfcal_cli.model.basis import Basis

Prior = float | Literal["auto"] | None
GROUP = "zero-point group"  # the key of that column in `Places.columns`
MODEL_COUNTS, MODEL_RATE = MODEL_COLUMNS = ("model_counts", "model_rate")  # what curves follow
REFERENCE_COLOUR = "reference colour"
MAGNITUDE_TO_LOG = 0.4 * np.log(10)


@dataclass(eq=False, slots=True)
class Places:
    """Where terms are evaluated: field coordinates, detectors, and other columns by name."""

    x: Floats
    y: Floats
    detector: Ints
    columns: Mapping[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Array | slice) -> "Places":
        """Return only the selected places, with their columns."""
        columns = {name: values[rows] for name, values in self.columns.items()}
        return Places(self.x[rows], self.y[rows], self.detector[rows], columns)


@dataclass(eq=False, slots=True)
class TermColumns:
    """A term's columns of the design matrix. In each row only one *run* of them is not 0.

    A run is a range of consecutive parameters. `values` has the functions b, shape [run, rows], or
    is None for a single 1 in each row. `first` is the parameter at which each row's run begins, or
    None if the run is all the term's parameters.
    """

    values: Floats | None
    first: Ints | None = None

    def times(self, parameters: Floats) -> Floats:
        """Return the design matrix times the term's parameters: sum p b, shape [rows]."""
        if self.first is None:
            assert self.values is not None
            return np.asarray(parameters.dot(self.values))
        if self.values is None:
            return parameters.take(self.first)
        return np.asarray(np.einsum("kn,kn->n", parameters.take(self.indices()), self.values))

    def sums(self, weights: Floats, size: int) -> Floats:
        """Return the sum over the rows of weight x b for each parameter, shape [size]."""
        if self.first is None:
            assert self.values is not None
            return np.asarray(self.values.dot(weights))
        if self.values is None:
            return np.asarray(np.bincount(self.first, weights, size), float)
        weighted = (self.values * weights).ravel()
        return np.asarray(np.bincount(self.indices().ravel(), weighted, size), float)

    def indices(self) -> Ints:
        """Return the index of the parameter that each value multiplies, shape [run, rows]."""
        assert self.first is not None
        return self.first + np.arange(1 if self.values is None else len(self.values))[:, None]

    def scaled(self, weights: Array) -> Floats:
        """Return the functions' values times each row's weight, shape [run, rows]."""
        return 1.0 * weights[None] if self.values is None else self.values * weights


class Term:
    """A named part of the model, with `size` parameters."""

    name: str
    size: int
    role: Literal["factor", "curve", "offset"] = "factor"
    run = 1  # how many of its functions a row has
    prior: Prior = None  # the parameters' rms
    held: tuple[int, ...] = ()  # parameters that stay at 0
    linear = False  # the factor is 1 + sum p b
    indexed = False  # its columns have a `first`
    spans_degree = 0  # its own functions hold all polynomials up to this degree
    may_overlap = False  # other terms may span some of it, which is then no fault
    follows_a_column = False  # that column may restate one that another term follows
    is_logarithmic = False  # it follows the logarithm of that column
    goes_by_rate = False  # it is a curve in the count rate, or an offset in it
    on_references = False  # it applies to reference magnitudes, and not to the instrument's rows

    def columns(self, places: Places) -> TermColumns:
        """Return the term's functions b at each of the places: its columns of the design matrix."""
        raise NotImplementedError

    def fixed_columns(self, places: Places) -> TermColumns:
        """Return the part of the term's design-matrix columns that stays fixed during a fit."""
        return self.columns(places)

    def columns_for_sums(self, places: Places) -> TermColumns:
        """Return the term's fixed columns, in a form that need only support `times` and `sums`."""
        return self.fixed_columns(places)

    def is_grouped_by(self, columns: Mapping[str, Array]) -> bool:
        """Return whether these columns tell which copy of the term applies to each row."""
        return True

    def columns_over_groups(self, places: Places) -> tuple[TermColumns, csr_array | None]:
        """Return the term's design-matrix columns, and a matrix to apply to its parameters first.

        The matrix is None if the places tell each row's copy. Otherwise the columns are those of a
        single copy, and the matrix averages the parameters over the copies.
        """
        return self.columns(places), None

    def levels(self) -> list[csr_array]:
        """Return the combinations of the term's parameters that are constant over the field.

        Rates or zero points may absorb such a level. Each sparse matrix has shape
        [copies, parameters]. By default a term has none, and the list is empty.
        """
        return []

    def common_levels(self) -> Floats:
        """Return the parameter vectors that change a level of all the term's copies alike.

        There is one vector of length 1 for each matrix of `levels`, shape [levels, parameters].
        """
        vectors = np.array([level.sum(axis=0) for level in self.levels()])
        return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))

    def polynomials(self, degree: int) -> Floats:
        """Return the parameter vectors that make the term a polynomial over the whole field.

        The shape is [polynomials up to `degree`, parameters]. By default a term has no such rows.
        """
        return np.empty((0, self.size))


class Surface(Term):
    """f = 1 + sum q_l (w_l(x, y) - w_l(0, 0)) for l >= 1: q_0 follows from f(0, 0) = 1."""

    name, linear = "surface", True

    def __init__(self, basis: Basis) -> None:
        self.basis, self.size = basis, basis.size - 1
        self.run = self.size
        self.spans_degree = 0 if basis.name == "fourier" else basis.degree

    def columns(self, places: Places) -> TermColumns:
        """Return w_l(x, y) - w_l(0, 0) for l >= 1 as columns, with values [parameters, places]."""
        values = self.basis.terms(places.x, places.y)[1:]
        values -= self.basis.at_origin[1:, None]
        return TermColumns(values)

    def columns_for_sums(self, places: Places) -> TermColumns:
        """Return the surface's columns in a cheaper form that supports only `times` and `sums`."""
        return SeparableColumns(self.basis, places)


class SeparableColumns(TermColumns):
    """The surface's columns, kept as separate functions of x and of y, for `times` and `sums`.

    Not multiplying those functions out saves about a tenth of `robust_fit` without its checks.
    """

    def __init__(self, basis: Basis, places: Places) -> None:
        super().__init__(None)
        self._basis, self._of_x, self._of_y = basis, basis.axis(places.x), basis.axis(places.y)

    def times(self, parameters: Floats) -> Floats:
        """Return the surface less 1 in each row, for the coefficients q_1, ..., shape [rows]."""
        matrix = self._basis.matrix(np.r_[0, parameters])
        total = np.einsum("jn,jn->n", self._of_y, matrix @ self._of_x)
        return np.asarray(total - parameters @ self._basis.at_origin[1:])

    def sums(self, weights: Floats, size: int) -> Floats:
        """Return the rows' sum of weight x (w_l(x, y) - w_l(0, 0)) for l >= 1, shape [size]."""
        i, j = self._basis.orders
        sums = ((self._of_y * weights) @ self._of_x.T)[j, i] - weights.sum() * self._basis.at_origin
        return np.asarray(sums[1 : size + 1])


class Gains(Term):
    """A factor for each detector."""

    name, indexed = "gains", True

    def __init__(self, size: int, held: tuple[int, ...]) -> None:
        """Make the gains of `size` detectors. The `held` ones stay at 1."""
        self.size, self.held = size, held

    def columns(self, places: Places) -> TermColumns:
        """Return design-matrix columns that have a single 1 in each row, at the row's detector."""
        return TermColumns(None, places.detector)


class ZeroPoints(Term):
    """A factor for each zero-point group."""

    name, indexed = "zero points", True

    def __init__(self, size: int, held: tuple[int, ...], prior: float | None) -> None:
        """Make `size` zero points. The `held` ones stay at 1, and `prior` is their rms in ln."""
        self.size, self.held, self.prior = size, held, prior

    def columns(self, places: Places) -> TermColumns:
        """Return design-matrix columns with a single 1 in each row, at its zero-point group."""
        return TermColumns(None, places.columns[GROUP])


class ReferenceScale(Term):
    """The free scale of the reference magnitudes and, if there are colours, its slope with colour.

    A reference magnitude m is one more row of its source, with counts in proportion to 10^(-0.4 m).
    """

    name, on_references = "references", True

    def __init__(self, *, coloured: bool) -> None:
        self.size = 1 + coloured

    def columns(self, places: Places) -> TermColumns:
        """Return a column of ones and, if there are colours, a column of each row's colour."""
        values = np.ones((self.size, len(places)))
        if self.size > 1:
            values[1] = places.columns[REFERENCE_COLOUR]
        return TermColumns(values)
