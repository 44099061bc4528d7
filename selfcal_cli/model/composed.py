"""The terms that users compose: a shape over position, times a function of a column, in one copy
for each group.

Parameters run over the groups, then the detectors, the cells (row by row, from the lowest y), the
column's functions and the shape's Legendre terms, with the last fastest.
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
    """A recipe whose pivot is settled, on a frame, with the labels of its groups."""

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
        self.goes_by_rate = recipe.goes_by_rate
        self.is_logarithmic = recipe.times is not None and recipe.times.log

    def to_plain(self) -> dict[str, Any]:
        """For a result file."""
        return asdict(self.recipe) | {"groups": self.groups}

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any], frame: Frame) -> "Composed":
        keys: dict[str, Any] = {
            key: tuple(v) if isinstance(v, list) else v for key, v in plain.items()
        }
        groups, times = keys.pop("groups"), keys.pop("times")
        return cls(Recipe(**keys, times=times and Times(**times)), frame, groups)

    def columns(self, places: Places) -> TermColumns:
        """They are 0 if the places lack the `times` column, and in a group that is unknown."""
        return self.in_groups(places, self.group_of(places))

    def fixed_columns(self, places: Places) -> TermColumns:
        """Of a curve, only its shape is fixed."""
        if self.role == "curve":
            return self.shape_columns(places, self.group_of(places))
        return self.columns(places)

    def in_groups(self, places: Places, group: Ints | None) -> TermColumns:
        """The columns, given each row's group: -1 for an unknown one, or None for the first."""
        shape, times = self.shape_columns(places, group), self.recipe.times
        if times and times.column in places.columns:
            return self.times_functions(shape, places.columns[times.column])
        return TermColumns(np.zeros((self.run, len(places))), shape.first) if times else shape

    def times_functions(self, shape: TermColumns, values: Floats) -> TermColumns:
        """The shape's columns times each function of the column with these values."""
        assert self.recipe.times
        assert shape.values is not None
        products = self.recipe.times(values)[:, None] * shape.values
        return TermColumns(products.reshape(self.run, -1), shape.first)

    def shape_columns(self, places: Places, group: Ints | None) -> TermColumns:
        """The functions of position alone, and where each row's whole run begins."""
        x, y = self._coordinates(places)
        values = self.basis.terms(x, y)
        copy = np.zeros(len(x), np.intp)
        if group is not None:
            values, copy = values * (group >= 0), copy + np.maximum(group, 0)
        if self.shape[1] > 1:
            copy = copy * self.shape[1] + np.maximum(places.detector, 0)
        for coordinate, count in zip((y, x), self.recipe.cells[::-1], strict=True):
            if count > 1:
                cell = np.nan_to_num((coordinate + 1) * (count / 2)).clip(0, count - 1)
                copy = copy * count + cell.astype(np.intp)
        return TermColumns(values, copy * self.run if self.indexed else None)

    def group_of(self, places: Places) -> Ints | None:
        """Each row's group, or -1; None if there are no groups."""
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
        """Whether these columns tell each row's group."""
        named = all(name in columns or name == "detector" for name in self.recipe.per)
        return named or codes_key(self.recipe.per) in columns

    @cached_property
    def pooled(self) -> "Composed":
        """The term without its groups. It stands for their mean where no group is named."""
        return Composed(replace(self.recipe, per=()), self.frame)

    @cached_property
    def pooling(self) -> csr_array:
        """The matrix from its parameters to those of `pooled`."""
        index, each = np.arange(self.size), self.pooled.size
        weights = np.full(self.size, 1 / self.shape[0])
        return csr_array((weights, (index % each, index)), shape=(each, self.size))

    def columns_over_groups(self, places: Places) -> tuple[TermColumns, csr_array | None]:
        if self.is_grouped_by(places.columns):
            return self.columns(places), None
        return self.pooled.columns(places), self.pooling

    def levels(self) -> list[csr_array]:
        index = np.arange(self.size).reshape(self.shape)[..., 0]
        found = []
        for function in range(self.shape[3]):
            members = index[..., function].reshape(self.shape[0], -1)
            bounds = np.arange(len(members) + 1) * members.shape[1]
            entries = (np.ones(members.size), members.ravel(), bounds)
            found.append(csr_array(entries, shape=(len(members), self.size)))
        return found

    def polynomials(self, degree: int) -> Floats:
        degree = min(degree, self.recipe.degree)
        if self.recipe.times or self.recipe.adds or not degree:
            return np.empty((0, self.size))
        u, v = (axis.ravel() for axis in np.meshgrid(*[np.linspace(-1, 1, degree + 1)] * 2))
        own, whole = Basis("legendre", degree).terms(u, v), Basis("legendre", degree)
        within = self.frame.plane.boxes if self.shape[1] > 1 else np.array([[[-1.0, 1.0]] * 2])
        found = np.zeros((whole.size, self.shape[1], self.basis.size))
        for copy, ((x0, x1), (y0, y1)) in enumerate(within):
            values = whole.terms(x0 + (u + 1) * (x1 - x0) / 2, y0 + (v + 1) * (y1 - y0) / 2)
            found[:, copy, : whole.size] = np.linalg.lstsq(own.T, values.T, rcond=None)[0].T
        return np.tile(found[1:].reshape(whole.size - 1, -1), self.shape[0])

    def _coordinates(self, places: Places) -> tuple[Floats, Floats]:
        """From -1 to 1 over the field, or over each detector."""
        if self.recipe.within == "field":
            return places.x, places.y
        ends = self.frame.plane.boxes
        centres, halves = ends.mean(axis=2).T, np.diff(ends)[..., 0].T / 2
        detector = places.detector if len(ends) > 1 else 0
        x = (places.x - centres[0][detector]) / halves[0][detector]
        y = (places.y - centres[1][detector]) / halves[1][detector]
        return x.clip(-1, 1), y.clip(-1, 1)


def exponent(terms: Iterable[tuple[Composed, Floats]], places: Places) -> Floats:
    """sum p b over terms with their coefficients; at the pivots, for what the places lack.

    Offsets are no part of it.
    """
    total = np.zeros(len(places))
    for term, coefficients in terms:
        if term.role == "offset":
            continue
        if not term.is_grouped_by(places.columns):
            term, coefficients = term.pooled, term.pooling @ coefficients
        total += term.columns(places).times(coefficients)
    return total


def own_positions(terms: Iterable[Composed], frame: Frame, places: Places) -> dict[str, Floats]:
    """The table's x and y at these places, for polynomials of them: those are part of the flat."""
    times = [term.recipe.times for term in terms]
    wanted = {each.column for each in times if each and not each.period} & {"x", "y"}
    if not wanted:
        return {}
    x, y = frame.positions(places.x, places.y, places.detector)
    return {name: values for name, values in (("x", x), ("y", y)) if name in wanted}
