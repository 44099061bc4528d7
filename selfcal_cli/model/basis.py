"""Two-dimensional bases w_l(x, y) = v_i(x) v_j(y) on [-1, 1] x [-1, 1]."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Literal

import numpy as np
from numpy.polynomial.legendre import leg2poly

from selfcal_cli.model.arrays import Floats, Ints

BasisName = Literal["legendre", "power", "fourier"]


@dataclass(frozen=True)
class Basis:
    """All the functions v_i(x) v_j(y) with i + j <= degree, by rising i + j and then rising j.

    A basis is therefore a prefix of every basis of its kind with a higher degree.
    """

    name: BasisName
    degree: int

    @classmethod
    def holding(cls, name: BasisName, terms: int) -> "Basis":
        """Return the basis of the lowest degree that has at least `terms` functions."""
        return cls(name, int(np.ceil((np.sqrt(8 * terms + 1) - 3) / 2)))

    @cached_property
    def size(self) -> int:
        """Return the number of basis functions, the constant one included."""
        return (self.degree + 1) * (self.degree + 2) // 2

    @cached_property
    def orders(self) -> tuple[Ints, Ints]:
        """Return the order i in x and the order j in y of each function, each shape [functions]."""
        total, j = np.tril_indices(self.degree + 1)
        return total - j, j

    @cached_property
    def at_origin(self) -> Floats:
        """Return the value w_l(0, 0) of each basis function at the origin, shape [functions]."""
        return self.terms(np.zeros(1), np.zeros(1))[:, 0]

    def axis(self, t: Floats) -> Floats:
        """Return the one-dimensional functions v_i(t), shape [degree + 1, *t.shape]."""
        v = np.empty((self.degree + 1, *t.shape))
        v[0] = 0.5 if self.name == "fourier" else 1.0
        for i in range(1, self.degree + 1):
            if self.name == "fourier":
                wave = np.sin if i % 2 else np.cos
                v[i] = wave((i + 1) // 2 * np.pi * t)
            else:
                np.multiply(t, v[i - 1], out=v[i])
        if self.name == "legendre":
            return np.asarray(
                legendre_from_powers(self.degree) @ v.reshape(len(v), t.size)
            ).reshape(v.shape)
        return v

    def terms(self, x: Floats, y: Floats) -> Floats:
        """Return the value w_l(x, y) of each function at each point, shape [functions, points]."""
        v = self.axis(np.array((x, y)))
        out = np.empty((self.size, len(x)))
        for total in range(self.degree + 1):
            first = total * (total + 1) // 2
            np.multiply(v[total::-1, 0], v[: total + 1, 1], out=out[first : first + total + 1])
        return out

    def matrix(self, coefficients: Floats) -> Floats:
        """Return a surface's coefficients as the matrix Q for which the surface is v(y) Q v(x).

        Q[j, i] belongs to order j in y and order i in x. Its shape is [degree + 1, degree + 1].
        """
        out = np.zeros((self.degree + 1, self.degree + 1))
        i, j = self.orders
        out[j, i] = coefficients
        return out

    def normalised(self, free: Floats) -> Floats:
        """Return all the coefficients q_0, q_1, ... of a surface that is 1 at the origin.

        `free` has q_1, q_2, ..., and the constant q_0 is chosen to make f(0, 0) = 1.
        """
        origin = self.at_origin
        return np.concatenate([[(1 - origin[1:] @ free) / origin[0]], free])


@cache
def legendre_from_powers(degree: int) -> Floats:
    """Return the square matrix whose row n has the coefficients of P_n in 1, t, ..., t^degree."""
    rows = [leg2poly([0] * n + [1]) for n in range(degree + 1)]
    return np.array([np.pad(row, (0, degree + 1 - len(row))) for row in rows])
