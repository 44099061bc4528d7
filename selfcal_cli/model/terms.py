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
        columns = {name: values[rows] for name, values in self.columns.items()}
        return Places(self.x[rows], self.y[rows], self.detector[rows], columns)


@dataclass(eq=False, slots=True)
class TermColumns:
    """A term's part of the design matrix. Each row has a run of consecutive parameters.

    `values` is [run, rows], or None for a single 1. `first` is where each row's run begins, or
    None if the run is all the term's parameters.
    """

    values: Floats | None
    first: Ints | None = None

    def times(self, parameters: Floats) -> Floats:
        """sum p b, for each row."""
        if self.first is None:
            assert self.values is not None
            return np.asarray(parameters.dot(self.values))
        if self.values is None:
            return parameters.take(self.first)
        return np.asarray(np.einsum("kn,kn->n", parameters.take(self.indices()), self.values))

    def sums(self, weights: Floats, size: int) -> Floats:
        """The weighted sum of b over the rows, for each of the term's `size` parameters."""
        if self.first is None:
            assert self.values is not None
            return np.asarray(self.values.dot(weights))
        if self.values is None:
            return np.asarray(np.bincount(self.first, weights, size), float)
        each = (self.values * weights).ravel()
        return np.asarray(np.bincount(self.indices().ravel(), each, size), float)

    def indices(self) -> Ints:
        """The parameter of each value, shape [run, rows]."""
        assert self.first is not None
        return self.first + np.arange(1 if self.values is None else len(self.values))[:, None]

    def scaled(self, weights: Array) -> Floats:
        """The values times a weight for each row, shape [run, rows]."""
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
    follows_a_column = False  # which may be another name for what some other term follows
    is_logarithmic = False  # it follows the logarithm of that column
    goes_by_rate = False  # it is a curve in the count rate, or an offset in it
    on_references = False  # it applies to reference magnitudes, and not to the instrument's rows

    def columns(self, places: Places) -> TermColumns:
        raise NotImplementedError

    def fixed_columns(self, places: Places) -> TermColumns:
        """All of `columns` that does not change during a fit."""
        return self.columns(places)

    def columns_for_sums(self, places: Places) -> TermColumns:
        """Fixed columns of which only `times` and `sums` will be asked."""
        return self.fixed_columns(places)

    def is_grouped_by(self, columns: Mapping[str, Array]) -> bool:
        """Return whether these columns tell which copy of the term applies to each row."""
        return True

    def columns_over_groups(self, places: Places) -> tuple[TermColumns, csr_array | None]:
        """Return `columns` and None; or, if the places name no copy, the columns of a single copy
        and the matrix that averages the term's parameters over its copies.
        """
        return self.columns(places), None

    def levels(self) -> list[csr_array]:
        """Combinations of parameters that are constant over the field, which others may absorb.

        Each matrix has a row for each of the term's groups.
        """
        return []

    def common_levels(self) -> Floats:
        """Return, for each of `levels`, the unit vector that changes all the copies alike."""
        vectors = np.array([level.sum(axis=0) for level in self.levels()])
        return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))

    def polynomials(self, degree: int) -> Floats:
        """The combinations that are polynomials over the whole field, shape [any, parameters]."""
        return np.empty((0, self.size))


class Surface(Term):
    """f = 1 + sum q_l (w_l(x, y) - w_l(0, 0)) for l >= 1: q_0 follows from f(0, 0) = 1."""

    name, linear = "surface", True

    def __init__(self, basis: Basis) -> None:
        self.basis, self.size = basis, basis.size - 1
        self.run = self.size
        self.spans_degree = 0 if basis.name == "fourier" else basis.degree

    def columns(self, places: Places) -> TermColumns:
        values = self.basis.terms(places.x, places.y)[1:]
        values -= self.basis.at_origin[1:, None]
        return TermColumns(values)

    def columns_for_sums(self, places: Places) -> TermColumns:
        return SeparableColumns(self.basis, places)


class SeparableColumns(TermColumns):
    """The surface's `times` and `sums`, from its functions of x and of y alone.

    Not multiplying those out saves about a tenth of `robust_fit` without its checks.
    """

    def __init__(self, basis: Basis, places: Places) -> None:
        super().__init__(None)
        self._basis, self._of_x, self._of_y = basis, basis.axis(places.x), basis.axis(places.y)

    def times(self, parameters: Floats) -> Floats:
        matrix = self._basis.matrix(np.r_[0, parameters])
        total = np.einsum("jn,jn->n", self._of_y, matrix @ self._of_x)
        return np.asarray(total - parameters @ self._basis.at_origin[1:])

    def sums(self, weights: Floats, size: int) -> Floats:
        i, j = self._basis.orders
        sums = ((self._of_y * weights) @ self._of_x.T)[j, i] - weights.sum() * self._basis.at_origin
        return np.asarray(sums[1 : size + 1])


class Gains(Term):
    """A factor for each detector."""

    name, indexed = "gains", True

    def __init__(self, size: int, held: tuple[int, ...]) -> None:
        self.size, self.held = size, held

    def columns(self, places: Places) -> TermColumns:
        return TermColumns(None, places.detector)


class ZeroPoints(Term):
    """A factor for each group of rows."""

    name, indexed = "zero points", True

    def __init__(self, size: int, held: tuple[int, ...], prior: float | None) -> None:
        self.size, self.held, self.prior = size, held, prior

    def columns(self, places: Places) -> TermColumns:
        return TermColumns(None, places.columns[GROUP])


class ReferenceScale(Term):
    """A reference magnitude m is one more row of its source, with counts in proportion to
    10^(-0.4 m). This is their free level and, if there are colours, their slope with colour.
    """

    name, on_references = "references", True

    def __init__(self, *, coloured: bool) -> None:
        self.size = 1 + coloured

    def columns(self, places: Places) -> TermColumns:
        values = np.ones((self.size, len(places)))
        if self.size > 1:
            values[1] = places.columns[REFERENCE_COLOUR]
        return TermColumns(values)
