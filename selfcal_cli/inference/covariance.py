"""The normal equations under the priors: their solution, and their inverse.

With N the normal matrix of the dense parameters and L the priors' precision, the formal covariance
is C = (N + L)^-1. It comes from the Cholesky factor, N + L = U'U, as C = U^-1 U^-T.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from selfcal_cli.inference.elimination import Elimination
from selfcal_cli.inference.factors import SINGULAR_INFLATION, UnconstrainedError
from selfcal_cli.inference.layout import Layout
from selfcal_cli.inference.matrices import subtract_product
from selfcal_cli.inference.normal import Normal
from selfcal_cli.inference.priors import Priors
from selfcal_cli.model.arrays import Floats

# Full rank is not enough: with this error where the sources fall, a response means nothing.
MAX_RESPONSE_ERROR = 0.5
LARGE = 300  # parameters, from which an inverse is built only as far as it is needed


@dataclass(frozen=True, eq=False)
class System:
    """The normal equations with the zero points eliminated. They serve under any priors."""

    layout: Layout
    priors: Priors
    normal: Normal
    elimination: Elimination | None

    @classmethod
    def of(cls, normal: Normal, layout: Layout, priors: Priors) -> "System":
        if not (layout.zero_points and normal.zero_points):
            return cls(layout, priors, normal, None)
        elimination = Elimination(normal.zero_points, layout.zero_points)
        matrix = normal.matrix - normal.zero_points.cross.T @ elimination.following
        return cls(layout, priors, replace(normal, matrix=matrix, zero_points=None), elimination)

    def reduced(self, descent: Floats) -> Floats:
        """g - Y'h: a gradient over all the parameters, as the dense ones see it."""
        if not self.elimination:
            return descent
        size = self.layout.dense
        return np.asarray(descent[:size] - self.elimination.following.T @ descent[size:])

    def solve(self, inverse: "Inverse", descent: Floats, *, own_steps: bool = True) -> Floats:
        """The step of all the parameters, for one gradient or for columns of them.

        Without `own_steps`, the zero points only follow the others.
        """
        step = inverse.times(self.reduced(descent))
        if not self.elimination:
            return step
        alone = self.elimination.solve(descent[len(step) :]) if own_steps else 0.0
        return np.concatenate([step, alone - self.elimination.following @ step])

    def size_priors(
        self, inverse: "Inverse", parameters: Floats, descent: Floats
    ) -> "Inverse | None":
        """Size the automatic priors for the linear problem about a point.

        Returns the inverse under the new sizes, or None if they are as they were.
        """
        now = parameters[: self.layout.dense]
        target = self.normal.matrix @ now + self.reduced(descent) + self.priors.pull(now)

        def invert() -> Inverse:
            nonlocal inverse
            inverse = Inverse(self)
            return inverse

        moved = self.priors.tune(target, inverse, self.normal.gram, invert)
        return inverse if moved else None

    def response_error(self, covariance: Floats, centre: Floats | None = None) -> float:
        """The response's relative rms error, weighted as the observations are.

        Its square is trace(C J'J) / m'm. If the response is divided by something, `centre` is the
        gradient of the logarithm of that, and m centre' is taken off J.
        """
        gram, weight, counted = self.normal.gram, self.normal.weight, self.layout.in_response
        if counted.all():
            variance = float(np.vdot(covariance, gram))
        else:
            variance = float(np.einsum("ij,ij,j->i", covariance, gram, counted) @ counted)
        if centre is not None:
            variance += weight * float((centre - 2 * self.common_level()) @ covariance @ centre)
        return float(np.sqrt(abs(variance) / weight))

    def common_level(self) -> Floats:
        """The gradient of the logarithm of the response's mean over the rows."""
        return np.asarray(self.normal.level / self.normal.weight * self.layout.in_response)


class Inverse:
    """A system's inverse under the present priors. Raises UnconstrainedError if it has none.

    It is built in three stages, each in the memory of the one before: U serves for steps, U^-1
    also for variances, and C for everything. A large one goes no further than it is asked to.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self._without_prior = system.priors.precision[: system.layout.dense] == 0
        matrix, self._padding = system.priors.constrained(system.normal.matrix, system.normal.gram)
        self.is_large = len(matrix) >= LARGE
        self._factor: Floats | None = None  # U
        self._root: Floats | None = None  # U^-1
        self._covariance: Floats | None = None if len(matrix) else matrix
        if len(matrix):
            self._factor, failed = lapack.dpotrf(matrix.T, overwrite_a=True)
            if failed:
                raise UnconstrainedError

    def times(self, gradient: Floats) -> Floats:
        """C gradient."""
        if self._covariance is not None or not self.is_large:
            return np.asarray(self.covariance @ gradient)
        gradient = self._system.priors.without_held(gradient)
        if self._factor is not None:
            return np.asarray(lapack.dpotrs(self._factor, gradient)[0])
        root = self._inverse_factor()
        return np.asarray(root @ (root.T @ gradient))

    @property
    def variances(self) -> Floats:
        """The diagonal of C."""
        if self._covariance is not None or not self.is_large:
            return self.covariance.diagonal()
        root = self._inverse_factor()
        variances = np.einsum("ij,ij->i", root, root)
        for place, padding in self._padding:
            variances[place] -= (padding**2).sum(axis=0)
        variances[self._system.layout.held] = 0
        return np.asarray(variances)

    @property
    def covariance(self) -> Floats:
        if self._covariance is None:
            root = self._inverse_factor()
            covariance = _times_own_transpose(root) if self.is_large else root @ root.T
            self._root = None
            self._require_information(covariance)
            for place, padding in self._padding:
                subtract_product(covariance[place, place], padding.T, padding)
            held = self._system.layout.held
            covariance[held, held] = 0
            self._covariance = covariance
        return self._covariance

    def _inverse_factor(self) -> Floats:
        if self._factor is not None:
            self._root, self._factor = lapack.dtrtri(self._factor, overwrite_c=True)[0], None
        if self._root is None:  # the last stage has already failed
            raise UnconstrainedError
        return self._root

    def _require_information(self, covariance: Floats) -> None:
        """A parameter with a prior is exempt, since that may hold what the rows leave free."""
        inflation = covariance.diagonal() * self._system.normal.gram.diagonal()
        if not (inflation[self._without_prior] < SINGULAR_INFLATION).all():
            raise UnconstrainedError


def _times_own_transpose(upper: Floats) -> Floats:
    """In the memory of the upper triangular matrix. LAPACK gives one triangle, to be mirrored."""
    product = lapack.dlauum(upper, overwrite_c=True)[0].T
    for row in range(0, len(product), LARGE):
        rows = slice(row, row + LARGE)
        product[rows, row:] += np.tril(product[row:, rows], -1).T
    return np.asarray(product)
