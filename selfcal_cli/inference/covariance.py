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
        """Return the `System` of this normal matrix, with any zero points eliminated from it.

        Raises UnconstrainedError if the rows leave a zero point free.
        """
        if not (layout.zero_points and normal.zero_points):
            return cls(layout, priors, normal, None)
        elimination = Elimination(normal.zero_points, layout.zero_points)
        matrix = normal.matrix - normal.zero_points.cross.T @ elimination.following
        return cls(layout, priors, replace(normal, matrix=matrix, zero_points=None), elimination)

    def reduced(self, descent: Floats) -> Floats:
        """Return a gradient over all the parameters, reduced to the dense ones: [dense, ...].

        With g its dense part and h its zero points' part, the result is g - Y'h, where Y is
        `Elimination.following`. Without zero points, the gradient is returned unchanged.
        """
        if not self.elimination:
            return descent
        size = self.layout.dense
        return np.asarray(descent[:size] - self.elimination.following.T @ descent[size:])

    def solve(self, inverse: "Inverse", descent: Floats, *, own_steps: bool = True) -> Floats:
        """Return the step that solves the normal equations for `descent`, shape [parameters, ...].

        `descent` is one right-hand side, or a column for each. Without `own_steps`, the zero points
        only follow the dense parameters: their step lacks Z^-1 h, the answer to their own part h of
        `descent`.
        """
        step = inverse.times(self.reduced(descent))
        if not self.elimination:
            return step
        alone = self.elimination.solve(descent[len(step) :]) if own_steps else 0.0
        return np.concatenate([step, alone - self.elimination.following @ step])

    def size_priors(
        self, inverse: "Inverse", parameters: Floats, descent: Floats, influence: float = 1.0
    ) -> "Inverse | None":
        """Resize the automatic priors; return the new `Inverse`, or None if no size changed.

        The sizes are those that the problem calls for when it is linearised about `parameters`,
        where `descent` is minus half the gradient of chi2. The rows' part of that is multiplied by
        the `influence` of their weights.
        """
        now = parameters[: self.layout.dense]
        target = (
            self.normal.matrix @ now
            + influence * self.reduced(descent)
            + influence * self.priors.pull(now)
        )

        def invert() -> Inverse:
            """Return the inverse under the priors' present sizes, and remember it as the latest."""
            nonlocal inverse
            inverse = Inverse(self)
            return inverse

        moved = self.priors.tune(target, inverse, self.normal.gram, invert)
        return inverse if moved else None

    def response_error(self, covariance: Floats, centre: Floats | None = None) -> float:
        """Return the response's fractional rms error over the rows, weighted as in the fit.

        Its square is trace(C J'J) / m'm, for the covariance C of the dense parameters. If the
        response is divided by a normalisation, `centre` is the gradient of the normalisation's
        logarithm, and m centre' is taken off J.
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
        """Return the gradient of ln(the response's weighted mean over the rows), shape [dense].

        It is 0 for a parameter that is no part of the response.
        """
        return np.asarray(self.normal.level / self.normal.weight * self.layout.in_response)


class Inverse:
    """The inverse C of a system's normal matrix, under the present priors.

    It is built in three stages, each in the memory of the one before: the Cholesky factor U serves
    for steps, U^-1 also for variances, and C for everything. A large inverse goes no further than
    it is asked to.
    """

    def __init__(self, system: System) -> None:
        """Factorise the matrix with its priors; raise UnconstrainedError if it is singular."""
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
        """Return the dense parameters' formal covariance C times `gradient`: [dense, ...]."""
        if self._covariance is not None or not self.is_large:
            return np.asarray(self.covariance @ gradient)
        gradient = self._system.priors.without_held(gradient)
        if self._factor is not None:
            return np.asarray(lapack.dpotrs(self._factor, gradient)[0])
        root = self._inverse_factor()
        return np.asarray(root @ (root.T @ gradient))

    @property
    def variances(self) -> Floats:
        """Return the formal variance of each dense parameter, shape [dense]; 0 if it is held."""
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
        """Return the formal covariance C of the dense parameters, shape [dense, dense].

        Whatever is held at 0 has no variance. Raises UnconstrainedError if a parameter without a
        prior is undetermined to rounding.
        """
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
        """Return U^-1, the inverse of the Cholesky factor, which replaces U in memory."""
        if self._factor is not None:
            self._root, self._factor = lapack.dtrtri(self._factor, overwrite_c=True)[0], None
        if self._root is None:  # the last stage has already failed
            raise UnconstrainedError
        return self._root

    def _require_information(self, covariance: Floats) -> None:
        """Raise UnconstrainedError if a parameter without a prior is undetermined to rounding.

        That is so if freeing the other parameters inflates its variance by SINGULAR_INFLATION. A
        parameter with a prior is exempt, since the prior may constrain what the rows leave free.
        """
        inflation = covariance.diagonal() * self._system.normal.gram.diagonal()
        if not (inflation[self._without_prior] < SINGULAR_INFLATION).all():
            raise UnconstrainedError


def _times_own_transpose(upper: Floats) -> Floats:
    """Return upper @ upper.T, computed in the memory of the upper triangular matrix.

    LAPACK gives one triangle of the product, which is then mirrored.
    """
    product = lapack.dlauum(upper, overwrite_c=True)[0].T
    for row in range(0, len(product), LARGE):
        rows = slice(row, row + LARGE)
        product[rows, row:] += np.tril(product[row:, rows], -1).T
    return np.asarray(product)
