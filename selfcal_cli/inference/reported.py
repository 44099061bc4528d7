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
    """What the errors need of the eliminated zero points, in the terms of `elimination`."""

    following: Floats  # Y
    root: Root
    variances: Floats  # under Z^-1, of each zero point as it is reported


@dataclass(frozen=True, eq=False)
class ReportedErrors:
    """The covariance of all the parameters: the formal one, plus any draws of the jackknife.

    The rates are reported on a scale S. `scale_gradient` is the gradient of ln S over all the
    parameters, or None if S is not fitted.
    """

    formal: Floats  # C
    zero_points: ZeroPointErrors | None = None
    scale_gradient: Floats | None = None
    draws: Floats | None = None  # D
    rate_scatter: float = 0.0  # a fractional scatter of the rows, which their weights lack

    @cached_property
    def covariance(self) -> Floats:
        """Return the dense parameters' covariance, with any jackknife part: [dense, dense]."""
        if self.draws is None:
            return self.formal
        dense = self.draws[: len(self.formal)]
        covariance = dense @ dense.T
        covariance += self.formal
        return np.asarray(covariance)

    def of(self, gradients: Floats) -> Floats:
        """Return the covariance of some functions of the parameters: [functions, functions].

        `gradients` has the shape [functions, parameters].
        """
        size = len(self.formal)
        dense, rest = self._parts(gradients[:, :size], gradients[:, size:])
        covariance = dense @ self.formal @ dense.T + rest @ rest.T
        if (diagonal := self._own) is not None:
            covariance += (gradients[:, size:] * diagonal) @ gradients[:, size:].T
        return np.asarray(covariance)

    def zero_point_variances(self) -> Floats:
        """Return the variance of each reported ln(zero point), shape [zero points].

        Free zero points are reported with their mean logarithm taken out, and the variance allows
        for that.
        """
        assert self.zero_points
        assert self.scale_gradient is not None
        size, errors = len(self.formal), self.zero_points
        centring = self.scale_gradient[size:]
        following = errors.following - centring @ errors.following
        total = errors.variances + np.einsum("zp,zp->z", following @ self.formal, following)
        if self.draws is not None:
            total += ((self.draws[size:] - centring @ self.draws[size:]) ** 2).sum(axis=1)
        return np.asarray(total)

    def variances_less_zero_points(self, gradient: Floats) -> Floats:
        """Return the variance of f - ln(zero point) for each zero point, shape [zero points].

        Here f is the function of the dense parameters that has this `gradient`.
        """
        assert self.zero_points
        v = csr_array(-identity(len(self.zero_points.following)))
        variances = []
        for start in range(0, v.shape[0], AT_ONCE):
            batch = v[start : start + AT_ONCE]
            u = np.tile(gradient, (batch.shape[0], 1))
            variances.append(self.variances([u], batch, np.zeros(len(u))))
        return np.concatenate(variances)

    def variances(self, u: Sequence[Matrix], v: Matrix | None, signal: Floats) -> Floats:
        """Return the variance of each of some functions of the parameters, shape [functions].

        Their gradients are (u, v) - signal x grad ln S, where S is the rates' scale, `u` is over
        the dense parameters and `v` over any zero points. `u` comes in ranges of its columns, since
        a product with a sparse range costs far less.
        """
        dense, rest = self._parts(np.hstack([as_array(part) for part in u]), v)
        times_formal, start = 0.0, 0
        for part in u:
            times_formal += part @ self.formal[start : start + part.shape[1]]
            start += part.shape[1]
        if v is not None:
            times_formal -= v @ self._following_times_formal
        total = np.einsum("kp,kp->k", times_formal, dense) + np.einsum("kp,kp->k", rest, rest)
        if self.scale_gradient is not None:
            scale_dense, scale_rest, of_scale = self._of_scale
            with_scale = times_formal @ scale_dense + rest @ scale_rest
            total += signal * (signal * of_scale - 2 * with_scale)
        if v is not None and self._own is not None and self.scale_gradient is not None:
            diagonal, centring = self._own, self.scale_gradient[len(self.formal) :]
            scale_part = signal * (diagonal @ centring**2) - 2 * v @ (diagonal * centring)
            total += v**2 @ diagonal + signal * scale_part
        return np.asarray(total)

    @property
    def _own(self) -> Floats | None:
        """Return the diagonal part of the zero points' covariance, [zero points], or None if none.

        That is `own` in Z^-1 = R R' + diag(own).
        """
        return self.zero_points.root.own if self.zero_points else None

    def _parts(self, u: Floats, v: Matrix) -> tuple[Floats, Floats]:
        """Return two matrices (dense, rest) that give the covariance of some functions.

        The functions' gradients are `u` by the dense parameters and `v` by the zero points. Their
        covariance is dense C dense' + rest rest', apart from any diagonal part of Z^-1. Here dense
        = u - v Y, shape [functions, dense], and rest has v R beside (u, v) D.
        """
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
        """Return the matrix product Y C, shape [zero points, dense].

        Y says how the zero points follow the dense parameters, whose formal covariance is C.
        """
        assert self.zero_points
        return np.asarray(self.zero_points.following @ self.formal)

    @cached_property
    def _of_scale(self) -> tuple[Floats, Floats, float]:
        """Return the parts (dense, rest) of the gradient of ln S, and the variance that they give.

        S is the rates' scale. The variance is dense C dense' + |rest|^2, without any diagonal part
        of Z^-1.
        """
        assert self.scale_gradient is not None
        u, v = np.split(self.scale_gradient[None], [len(self.formal)], axis=1)
        (dense,), (rest,) = self._parts(u, v)
        return dense, rest, float(dense @ self.formal @ dense + rest @ rest)
