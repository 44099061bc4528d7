"""The terms that users compose: a function of position, times a function of a column.

A term has one copy for each value of its `per` columns. The names in this module call the rows of
one copy a `group`.

Parameters run over the copies, then the detectors, the cells (row by row, from the lowest y), the
column's functions and the Legendre functions of position, with the last fastest.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from selfcal_cli.model import labels
from selfcal_cli.model.arrays import Array, Floats, Ints
from selfcal_cli.model.basis import Basis
from selfcal_cli.model.frame import Frame
from selfcal_cli.model.recipe import Recipe, Times, codes_key
from selfcal_cli.model.terms import Places, Term, TermColumns


class Composed(Term):
    """A term that is ready to evaluate: a recipe with its pivot settled, in a coordinate frame.

    `groups` has the label of each copy. `shape` counts the parameters along each axis: copies,
    detectors, cells, functions of the column, and functions of position.
    """

    may_overlap = True

    def __init__(self, recipe: Recipe, frame: Frame, groups: tuple[str, ...] = ()) -> None:
        self.recipe, self.frame, self.groups = recipe, frame, groups
        self.name, self.prior = recipe.name, recipe.prior
        self.basis, self.follows_a_column = Basis("legendre", recipe.degree), bool(recipe.times)
        self.shape = (
            len(groups) or 1,
            len(frame.plane) if recipe.within == "detector" else 1,
            math.prod(recipe.cells),
            recipe.times.count if recipe.times else 1,
            self.basis.size,
        )
        self.size, self.run = math.prod(self.shape), math.prod(self.shape[3:])
        self.indexed = self.size > self.run
        self.role = "offset" if recipe.adds else "curve" if recipe.is_curve else "factor"
        # What changes from exposure to exposure is noise, and its mean is no part of the flat.
        self.is_noise = self.role == "factor" and "exposure" in recipe.per
        self.goes_by_rate = recipe.goes_by_rate
        self.is_logarithmic = recipe.times is not None and recipe.times.log

    def to_plain(self) -> dict[str, Any]:
        """Return the term's recipe and the labels of its copies as a dict for a result file."""
        return asdict(self.recipe) | {"groups": self.groups}

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any], frame: Frame) -> "Composed":
        """Return the term that `to_plain` wrote into a result file, in this coordinate frame."""
        keys: dict[str, Any] = {
            key: tuple(v) if isinstance(v, list) else v for key, v in plain.items()
        }
        groups, times = keys.pop("groups"), keys.pop("times")
        return cls(Recipe(**keys, times=times and Times(**times)), frame, groups)

    def columns(self, places: Places) -> TermColumns:
        """Return the term's functions b at each of the places: its columns of the design matrix.

        The functions are 0 everywhere if the places lack the column that the term follows
        (`times`), and 0 in a row whose `per` values match none of the term's copies.
        """
        return self.in_groups(places, self.group_of(places))

    def fixed_columns(self, places: Places) -> TermColumns:
        """Return the part of the term's design-matrix columns that stays fixed during a fit.

        For a curve that is only the functions of position, since the model's counts change. For a
        factor or an offset it is all of `columns`.
        """
        if self.role == "curve":
            return self.shape_columns(places, self.group_of(places))
        return self.columns(places)

    def in_groups(self, places: Places, group: Ints | None) -> TermColumns:
        """Return the term's design-matrix columns, given which copy of the term each row uses.

        `group` has each row's copy, or -1 for a row that has none and so gets zeros. None puts
        every row in the first copy. All values are 0 if the places lack the `times` column.
        """
        spatial, times = self.shape_columns(places, group), self.recipe.times
        if times and times.column in places.columns:
            return self.times_functions(spatial, places.columns[times.column])
        return TermColumns(np.zeros((self.run, len(places))), spatial.first) if times else spatial

    def times_functions(self, shape: TermColumns, values: Floats) -> TermColumns:
        """Return design-matrix columns: each function of `values` times each function of position.

        `values` has the column that the term follows, shape [rows], and `shape` has the functions
        of position from `shape_columns`. The result's values have shape [run, rows].
        """
        assert self.recipe.times
        assert shape.values is not None
        products = self.recipe.times(values)[:, None] * shape.values
        return TermColumns(products.reshape(self.run, -1), shape.first)

    def shape_columns(self, places: Places, group: Ints | None) -> TermColumns:
        """Return the term's Legendre functions of position alone, with values [functions, rows].

        The result's `first` is the first parameter of each row's copy, detector and cell. `group`
        has each row's copy (-1 gives zeros), or is None for the first copy in every row.
        """
        x, y = self._coordinates(places)
        values = self.basis.terms(x, y)
        run_index = np.zeros(len(x), np.intp)
        if group is not None:
            values, run_index = values * (group >= 0), run_index + np.maximum(group, 0)
        if self.shape[1] > 1:
            run_index = run_index * self.shape[1] + np.maximum(places.detector, 0)
        for coordinate, count in zip((y, x), self.recipe.cells[::-1], strict=True):
            if count > 1:
                cell = np.nan_to_num((coordinate + 1) * (count / 2)).clip(0, count - 1)
                run_index = run_index * count + cell.astype(np.intp)
        return TermColumns(values, run_index * self.run if self.indexed else None)

    def group_of(self, places: Places) -> Ints | None:
        """Return the index of the term's copy that applies to each row, shape [rows].

        The index is -1 where no copy matches. Return None for a term without `per` copies.
        """
        if not self.groups:
            return None
        if codes_key(self.recipe.per) in places.columns:
            return places.columns[codes_key(self.recipe.per)]
        names = np.array(self.frame.names)
        parts = [
            names[places.detector] if name == "detector" else places.columns[name]
            for name in self.recipe.per
        ]
        return labels.lookup(labels.combined(parts), self.groups)

    def is_grouped_by(self, columns: Mapping[str, Array]) -> bool:
        """Return whether these columns tell which copy of the term applies to each row."""
        named = all(name in columns or name == "detector" for name in self.recipe.per)
        return named or codes_key(self.recipe.per) in columns

    @cached_property
    def pooled(self) -> "Composed":
        """Return the same term with a single copy, which stands for the mean of all the copies."""
        return Composed(replace(self.recipe, per=()), self.frame)

    @cached_property
    def pooling(self) -> csr_array:
        """Return the sparse matrix that averages the term's parameters over its copies.

        Its shape is [parameters of one copy, all parameters]. The product belongs to `pooled`.
        """
        index, per_copy = np.arange(self.size), self.pooled.size
        weights = np.full(self.size, 1 / self.shape[0])
        return csr_array((weights, (index % per_copy, index)), shape=(per_copy, self.size))

    def columns_over_groups(self, places: Places) -> tuple[TermColumns, csr_array | None]:
        """Return the term's design-matrix columns, and a matrix to apply to its parameters first.

        The matrix is None if the places tell each row's copy. Otherwise the columns are those of a
        single copy, and the matrix averages the parameters over the copies.
        """
        if self.is_grouped_by(places.columns):
            return self.columns(places), None
        return self.pooled.columns(places), self.pooling

    def levels(self) -> list[csr_array]:
        """Return the combinations of the term's parameters that are constant over the field.

        There is one sparse matrix [copies, parameters] for each function of the term's column. A
        row has a 1 at the constant coefficient of every detector and cell of one copy.
        """
        index = np.arange(self.size).reshape(self.shape)[..., 0]
        matrices = []
        for function in range(self.shape[3]):
            members = index[..., function].reshape(self.shape[0], -1)
            bounds = np.arange(len(members) + 1) * members.shape[1]
            entries = (np.ones(members.size), members.ravel(), bounds)
            matrices.append(csr_array(entries, shape=(len(members), self.size)))
        return matrices

    def polynomials(self, degree: int) -> Floats:
        """Return the parameter vectors that make the term a polynomial over the whole field.

        The shape is [polynomials, parameters], with a row for each non-constant Legendre function
        up to `degree` that the term can represent. An offset, or a term that follows a column, has
        no rows.
        """
        degree = min(degree, self.recipe.degree)
        if self.recipe.times or self.recipe.adds or not degree:
            return np.empty((0, self.size))
        u, v = (axis.ravel() for axis in np.meshgrid(*[np.linspace(-1, 1, degree + 1)] * 2))
        local, whole = Basis("legendre", degree).terms(u, v), Basis("legendre", degree)
        boxes = self.frame.plane.boxes if self.shape[1] > 1 else np.array([[[-1.0, 1.0]] * 2])
        coefficients = np.zeros((whole.size, self.shape[1], self.basis.size))
        for detector, ((x0, x1), (y0, y1)) in enumerate(boxes):
            values = whole.terms(x0 + (u + 1) * (x1 - x0) / 2, y0 + (v + 1) * (y1 - y0) / 2)
            solution = np.linalg.lstsq(local.T, values.T, rcond=None)[0]
            coefficients[:, detector, : whole.size] = solution.T
        return np.tile(coefficients[1:].reshape(whole.size - 1, -1), self.shape[0])

    def _coordinates(self, places: Places) -> tuple[Floats, Floats]:
        """Return each place's x and y, from -1 to 1 across the field or across its own detector.

        The recipe's `within` says which of the two.
        """
        if self.recipe.within == "field":
            return places.x, places.y
        ends = self.frame.plane.boxes
        centres, halves = ends.mean(axis=2).T, np.diff(ends)[..., 0].T / 2
        detector = places.detector if len(ends) > 1 else 0
        x = (places.x - centres[0][detector]) / halves[0][detector]
        y = (places.y - centres[1][detector]) / halves[1][detector]
        return x.clip(-1, 1), y.clip(-1, 1)


def exponent(terms: Iterable[tuple[Composed, Floats]], places: Places) -> Floats:
    """Return the logarithm of the terms' combined factor, sum p b, at each place, shape [places].

    `terms` pairs each term with its coefficients p. Offsets are skipped. A term is taken at its
    pivot if the places lack its column, and as the mean of its copies if they name no copy.
    """
    total = np.zeros(len(places))
    for term, coefficients in terms:
        if term.role == "offset":
            continue
        if not term.is_grouped_by(places.columns):
            term, coefficients = term.pooled, term.pooling @ coefficients
        total += term.columns(places).times(coefficients)
    return total
