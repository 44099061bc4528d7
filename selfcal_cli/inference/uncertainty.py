"""The covariance of all the parameters, without ever forming the zero points' part of it.

A function of the parameters has the gradient (u, v), over the dense ones and the zero points. In
the terms of `elimination`, with R R' = Z^-1, its variance is

    (u - v Y) C (u - v Y)' + |v R|^2.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from selfcal_cli.inference.matrices import Matrix, as_array
from selfcal_cli.model.arrays import Floats


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """With the scale S that the rates are reported on, and the gradient of ln S if S is fitted."""

    covariance: Floats  # C
    scale: float = 1.0
    gradient: Floats | None = None
    following: Floats | None = None  # Y
    root: Floats | None = None  # R

    def of(self, gradients: Floats) -> Floats:
        """The covariance of the functions with these gradients, one a row."""
        dense, own = self._split(gradients)
        return np.asarray(dense @ self.covariance @ dense.T + own @ own.T)

    def variances(self, u: Sequence[Matrix], v: Matrix | None, signal: Floats) -> Floats:
        """Of the functions with the gradients (u, v) - signal grad ln S.

        `u` comes in ranges of its columns, since a product with a sparse range costs far less.
        """
        gradient, times_covariance, start = np.hstack([as_array(each) for each in u]), 0.0, 0
        for each in u:
            times_covariance += each @ self.covariance[start : start + each.shape[1]]
            start += each.shape[1]
        own = np.empty((len(signal), 0))
        if v is not None and self.root is not None:
            gradient -= v @ self.following
            times_covariance -= v @ self._following_covariance
            own = v.astype(self.root.dtype) @ self.root
        total = np.einsum("kp,kp->k", times_covariance, gradient) + np.einsum("kp,kp->k", own, own)
        if self.gradient is not None:
            dense_scale, own_scale, of_scale = self._of_scale
            with_scale = times_covariance @ dense_scale + own @ own_scale
            total += signal * (signal * of_scale - 2 * with_scale)
        return np.asarray(total)

    def _split(self, gradients: Floats) -> tuple[Floats, Floats]:
        """u - v Y and v R."""
        size = len(self.covariance)
        u, v = gradients[..., :size], gradients[..., size:]
        if self.following is None or self.root is None:
            return u, v
        return u - v @ self.following, v.astype(self.root.dtype) @ self.root

    @cached_property
    def _following_covariance(self) -> Floats:
        assert self.following is not None
        return np.asarray(self.following @ self.covariance)

    @cached_property
    def _of_scale(self) -> tuple[Floats, Floats, float]:
        """The two parts of the gradient of ln S, and the variance of ln S."""
        assert self.gradient is not None
        dense, own = self._split(self.gradient)
        return dense, own, float(dense @ self.covariance @ dense + own @ own)
