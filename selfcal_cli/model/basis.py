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
    """All terms with i + j <= degree, by rising i + j and then rising j.

    A basis is therefore a prefix of every basis of its kind with a higher degree.
    """

    name: BasisName
    degree: int

    @classmethod
    def holding(cls, name: BasisName, terms: int) -> "Basis":
        """The smallest basis with at least this many terms."""
        return cls(name, int(np.ceil((np.sqrt(8 * terms + 1) - 3) / 2)))

    @cached_property
    def size(self) -> int:
        """The number of terms, the constant one included."""
        return (self.degree + 1) * (self.degree + 2) // 2

    @cached_property
    def orders(self) -> tuple[Ints, Ints]:
        """Each term's i and j."""
        total, j = np.tril_indices(self.degree + 1)
        return total - j, j

    @cached_property
    def at_origin(self) -> Floats:
        """w_l(0, 0), shape [terms]."""
        return self.terms(np.zeros(1), np.zeros(1))[:, 0]

    def axis(self, t: Floats) -> Floats:
        """The one-dimensional functions v_i(t), shape [degree + 1, *t.shape]."""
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
        """w_l at each point, shape [terms, points]."""
        v = self.axis(np.array((x, y)))
        out = np.empty((self.size, len(x)))
        for total in range(self.degree + 1):
            first = total * (total + 1) // 2
            np.multiply(v[total::-1, 0], v[: total + 1, 1], out=out[first : first + total + 1])
        return out

    def matrix(self, coefficients: Floats) -> Floats:
        """The coefficients as Q[j, i], so that the surface is v(y) Q v(x)."""
        out = np.zeros((self.degree + 1, self.degree + 1))
        i, j = self.orders
        out[j, i] = coefficients
        return out

    def normalised(self, free: Floats) -> Floats:
        """q_0, q_1, ... from q_1, ...: the constant term that makes f(0, 0) = 1."""
        origin = self.at_origin
        return np.concatenate([[(1 - origin[1:] @ free) / origin[0]], free])


@cache
def legendre_from_powers(degree: int) -> Floats:
    """The matrix whose row n has the coefficients of P_n in 1, t, t^2, ..."""
    rows = [leg2poly([0] * n + [1]) for n in range(degree + 1)]
    return np.array([np.pad(row, (0, degree + 1 - len(row))) for row in rows])
