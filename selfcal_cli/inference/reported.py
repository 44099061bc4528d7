"""The errors that are reported, whichever way they were found. All outputs ask this one object.

A function of the parameters has the gradient (u, v), over the dense ones and the zero points. In
the terms of `elimination`, with Z^-1 = R R' + diag(own), its variance is

    (u - v Y) C (u - v Y)' + |v R|^2 + v^2 own + |(u, v) D|^2.

The columns of D are draws of the error that the formal covariance lacks. There may be none.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, identity

from selfcal_cli.inference.factors import Root
from selfcal_cli.inference.matrices import Matrix, as_array
from selfcal_cli.model.arrays import Floats

AT_ONCE = 1_000  # zero points


@dataclass(frozen=True, eq=False)
class ZeroPointErrors:
    following: Floats  # Y
    root: Root
    variances: Floats  # under Z^-1, of each zero point as it is reported


@dataclass(frozen=True, eq=False)
class ReportedErrors:
    """The rates are reported on a scale S. `scale_gradient` is that of ln S, if S is fitted."""

    formal: Floats  # C
    zero_points: ZeroPointErrors | None = None
    scale_gradient: Floats | None = None
    draws: Floats | None = None  # D
    rate_scatter: float = 0.0  # a fractional scatter of the rows, which their weights lack

    @cached_property
    def covariance(self) -> Floats:
        """Of the dense parameters."""
        if self.draws is None:
            return self.formal
        dense = self.draws[: len(self.formal)]
        covariance = dense @ dense.T
        covariance += self.formal
        return np.asarray(covariance)

    def of(self, gradients: Floats) -> Floats:
        """The covariance of the functions with these gradients, one a row."""
        size = len(self.formal)
        dense, rest = self._parts(gradients[:, :size], gradients[:, size:])
        covariance = dense @ self.formal @ dense.T + rest @ rest.T
        if (own := self._own) is not None:
            covariance += (gradients[:, size:] * own) @ gradients[:, size:].T
        return np.asarray(covariance)

    def zero_point_variances(self) -> Floats:
        """Of each one's logarithm, less their mean if that is part of the scale."""
        assert self.zero_points
        assert self.scale_gradient is not None
        size, own = len(self.formal), self.zero_points
        centring = self.scale_gradient[size:]
        following = own.following - centring @ own.following
        total = own.variances + np.einsum("zp,zp->z", following @ self.formal, following)
        if self.draws is not None:
            total += ((self.draws[size:] - centring @ self.draws[size:]) ** 2).sum(axis=1)
        return np.asarray(total)

    def variances_less_zero_points(self, gradient: Floats) -> Floats:
        """Of one function of the dense parameters, less each zero point's logarithm in turn."""
        assert self.zero_points
        v = csr_array(-identity(len(self.zero_points.following)))
        found = []
        for start in range(0, v.shape[0], AT_ONCE):
            some = v[start : start + AT_ONCE]
            u = np.tile(gradient, (some.shape[0], 1))
            found.append(self.variances([u], some, np.zeros(len(u))))
        return np.concatenate(found)

    def variances(self, u: Sequence[Matrix], v: Matrix | None, signal: Floats) -> Floats:
        """Of the functions with the gradients (u, v) - signal grad ln S.

        `u` comes in ranges of its columns, since a product with a sparse range costs far less.
        """
        dense, rest = self._parts(np.hstack([as_array(each) for each in u]), v)
        times_formal, start = 0.0, 0
        for each in u:
            times_formal += each @ self.formal[start : start + each.shape[1]]
            start += each.shape[1]
        if v is not None:
            times_formal -= v @ self._following_times_formal
        total = np.einsum("kp,kp->k", times_formal, dense) + np.einsum("kp,kp->k", rest, rest)
        if self.scale_gradient is not None:
            scale_dense, scale_rest, of_scale = self._of_scale
            with_scale = times_formal @ scale_dense + rest @ scale_rest
            total += signal * (signal * of_scale - 2 * with_scale)
        if v is not None and self._own is not None and self.scale_gradient is not None:
            own, centring = self._own, self.scale_gradient[len(self.formal) :]
            total += v**2 @ own + signal * (signal * (own @ centring**2) - 2 * v @ (own * centring))
        return np.asarray(total)

    @property
    def _own(self) -> Floats | None:
        return self.zero_points.root.own if self.zero_points else None

    def _parts(self, u: Floats, v: Matrix) -> tuple[Floats, Floats]:
        """u - v Y; and v R beside (u, v) D."""
        dense, rest = u, u[:, :0]
        if self.zero_points:
            root = self.zero_points.root.columns
            dense, rest = u - v @ self.zero_points.following, v.astype(root.dtype) @ root
        if self.draws is not None:
            moved = u @ self.draws[: len(self.formal)]
            if self.zero_points:
                moved += v @ self.draws[len(self.formal) :]
            rest = np.hstack([rest, moved])
        return dense, rest

    @cached_property
    def _following_times_formal(self) -> Floats:
        assert self.zero_points
        return np.asarray(self.zero_points.following @ self.formal)

    @cached_property
    def _of_scale(self) -> tuple[Floats, Floats, float]:
        """The two parts of the gradient of ln S, and the variance of ln S."""
        assert self.scale_gradient is not None
        u, v = np.split(self.scale_gradient[None], [len(self.formal)], axis=1)
        (dense,), (rest,) = self._parts(u, v)
        return dense, rest, float(dense @ self.formal @ dense + rest @ rest)
