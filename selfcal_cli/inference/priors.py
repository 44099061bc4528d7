"""The terms' Gaussian priors, and the sizes that the data call for.

With C the covariance, a term of n coefficients p and a prior of rms s has edf = n - trace(C) / s^2
effective parameters. The marginal likelihood is largest where s^2 = |p|^2 / edf (MacKay). Taking
edf - 1 instead (Chung et al. 2013) keeps s from collapsing, and leaves a lone coefficient free.
"""

import math
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from selfcal_cli.inference.layout import Layout
from selfcal_cli.inference.matrices import subtract_product
from selfcal_cli.model.arrays import Floats
from selfcal_cli.model.terms import Term

FIRST_SIZE, LARGEST_SIZE = 0.01, 1.0
SMALLEST_SIZE = 1e-9
SMALLEST_BESIDE_EXEMPT = 1e-6  # the two precisions are subtracted, and must not differ too much
SETTLED = 0.01  # the relative change of a size that ends the search
MAX_ROUNDS = 40
BEYOND_EFFECT = 3.0  # the most by which a size may exceed what its term does to the rows
LEAST_EDF = 0.01  # effective parameters: the rows say nothing of such a term's size

Padding = tuple[slice, Floats]  # a term's place, and V: V'V is to be taken off its covariance


class Posterior(Protocol):
    """The covariance C of the dense parameters."""

    @property
    def variances(self) -> Floats:
        """Return the variance of each dense parameter, shape [dense]."""

    def times(self, gradient: Floats) -> Floats:
        """Return the dense parameters' covariance C times `gradient`, shape [dense, ...]."""


class Priors:
    """The Gaussian priors on a fit's parameters, and the combinations that are held at 0.

    A prior's size is its rms s, and `precision` has each parameter's 1 / s^2, or 0 without a prior.
    `overlap` and `measurable` decide what is held.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.precision = np.zeros(layout.size)
        self.sizes: dict[Term, float] = {}
        self.held: dict[Term, Floats] = {}  # orthonormal combinations that stay at 0
        self.absorbed: dict[Term, int] = {}  # how many of those the rates or zero points absorb
        self.undetermined: dict[Term, int] = {}  # how many were given a prior that the user did not
        self.share_polynomials: set[Term] = set()  # terms that share some with the surface
        self.units: dict[Term, float] = {}  # the size of an offset that counts as 100%
        self.exempt: dict[Term, Floats] = {}  # orthonormal combinations with the widest prior
        self.unmeasured: dict[Term, str] = {}  # why the rows cannot tell what its copies share
        for term in layout.terms:
            if term.prior:
                self.resize(term, FIRST_SIZE if term.prior == "auto" else term.prior)

    @property
    def automatic(self) -> list[Term]:
        """Return the terms whose prior is `auto`, and so is sized from the data."""
        return [term for term in self.sizes if term.prior == "auto"]

    def resize(self, term: Term, size: float) -> None:
        """Set the rms of a term's prior to `size`, and its parameters' precision to match."""
        self.sizes[term] = size
        self.precision[self._layout.place(term)] = size**-2

    def _exemptions(self) -> Iterator[tuple[slice, Floats, float, float]]:
        """Yield (place, combinations, usual precision, their precision) for each exempt term.

        Such a term has combinations of coefficients, shape [combinations, term.size], that are
        exempt from its usual prior and have the widest one. The place is the term's slice of the
        parameters.
        """
        for term, exempt in self.exempt.items():
            loose = (LARGEST_SIZE * self.units.get(term, 1.0)) ** -2
            yield self._layout.place(term), exempt, self.sizes[term] ** -2, loose

    def pull(self, parameters: Floats) -> Floats:
        """Return half the gradient of the priors' chi2: their precision matrix L @ parameters.

        `parameters` may be the dense ones or all of them, and the result has the same shape.
        """
        pull = self.precision[: len(parameters)] * parameters
        for place, exempt, usual, loose in self._exemptions():
            pull[place] += (loose - usual) * exempt.T @ (exempt @ parameters[place])
        return pull

    def add_to(self, matrix: Floats) -> None:
        """Add the priors' precision matrix to a normal matrix, in place."""
        matrix.flat[:: len(matrix) + 1] += self.precision[: len(matrix)]
        for place, exempt, usual, loose in self._exemptions():
            subtract_product(matrix[place, place], (usual - loose) * exempt.T, exempt)

    def constrained(self, matrix: Floats, gram: Floats) -> tuple[Floats, list[Padding]]:
        """Return a copy of the normal matrix with the priors added, and a list of `Padding`.

        Whatever is held at 0 is decoupled from the rest, and given a curvature of its own so that
        the matrix can be inverted. For each term with held combinations, the padding says what that
        adds to the inverse, to be taken off again.
        """
        matrix, added = matrix.copy(), []
        self.add_to(matrix)
        for index in self._layout.held.tolist():
            matrix[index] = matrix[:, index] = 0
            matrix[index, index] = gram[index, index] or 1
        for term, held in self.held.items():
            place = self._layout.place(term)
            curvature = float(gram.diagonal()[place].mean() + self.precision[place].mean()) or 1.0
            subtract_product(matrix[place], held.T, held @ matrix[place])
            along = matrix[:, place] @ held.T
            along[place] -= curvature * held.T
            subtract_product(matrix[:, place], along, held)
            added.append((place, held / math.sqrt(curvature)))
        return matrix, added

    def root_times(self, columns: Floats) -> Floats:
        """Return R @ columns, where R is the symmetric square root of the priors' precision matrix.

        `columns` has a row for each dense parameter, or for every parameter; so has the result.
        """
        product = np.sqrt(self.precision[: len(columns)])[:, None] * columns
        for place, exempt, usual, loose in self._exemptions():
            product[place] += (
                (math.sqrt(loose) - math.sqrt(usual)) * exempt.T @ (exempt @ columns[place])
            )
        return np.asarray(product)

    def without_held(self, gradient: Floats) -> Floats:
        """Return a gradient over the dense parameters, less its parts along what is held at 0."""
        gradient = gradient.copy()
        gradient[self._layout.held] = 0
        for term, held in self.held.items():
            place = self._layout.place(term)
            gradient[place] -= held.T @ (held @ gradient[place])
        return gradient

    def free(self, term: Term) -> int:
        """Return the number of a term's parameters that are fitted, and not held at 0."""
        return term.size - len(term.held) - len(self.held.get(term, ()))

    def edf(self, term: Term, posterior: Posterior) -> float:
        """Return a term's effective number of parameters, n - trace(L C), at least 0.

        Here n counts its fitted parameters, L is their prior's precision, and C their covariance.
        """
        place = self._layout.place(term)
        held_by_prior = float(self.precision[place] @ posterior.variances[place])
        for exempt_place, exempt, usual, loose in self._exemptions():
            if exempt_place == place:
                vectors = np.zeros((self._layout.dense, len(exempt)))
                vectors[place] = exempt.T
                held_by_prior += (loose - usual) * float(np.vdot(vectors, posterior.times(vectors)))
        return max(self.free(term) - held_by_prior, 0.0)

    def tune(
        self, target: Floats, posterior: Posterior, gram: Floats, invert: Callable[[], Posterior]
    ) -> bool:
        """Resize the automatic priors until they settle, and return whether any size changed.

        The parameters under any sizes are C @ target. `posterior` is the covariance C at the start,
        and `invert` gives it under the present sizes.
        """
        last: dict[Term, tuple[float, float]] = {}
        for rounds in range(MAX_ROUNDS):
            parameters = posterior.times(target)
            steps = {term: self._step(term, parameters, posterior, gram) for term in self.automatic}
            if all(abs(step) < SETTLED for step in steps.values()):
                return rounds > 0
            for term, step in steps.items():
                now, slope = math.log(self.sizes[term]), 1.0
                if term in last and now != last[term][0]:  # the secant method, kept in bounds
                    slope = (last[term][1] - step) / (now - last[term][0])
                last[term] = (now, step)
                size = math.exp(now + np.clip(step / np.clip(slope, 0.1, 2), -3, 3))
                self.resize(term, self._bounded(term, size))
            posterior = invert()
        return True

    def _bounded(self, term: Term, size: float) -> float:
        """Return `size`, clipped to the smallest and largest rms that the term's prior may have."""
        scale = self.units.get(term, 1.0)
        least = SMALLEST_BESIDE_EXEMPT if term in self.exempt else SMALLEST_SIZE
        return min(max(size, least * scale), LARGEST_SIZE * scale)

    def _step(self, term: Term, parameters: Floats, posterior: Posterior, gram: Floats) -> float:
        """Return the change of ln s, for a term's prior of rms s, that one iteration calls for.

        The iteration is s^2 = (|p|^2 + s^2) / edf, for the term's coefficients p. It has the same
        fixed point as s^2 = |p|^2 / (edf - 1), and no pole at edf = 1. The change is 0 if the rows
        say nothing of the term.
        """
        size, edf = self.sizes[term], self.edf(term, posterior)
        values = parameters[self._layout.place(term)]
        if (exempt := self.exempt.get(term)) is not None:
            values, edf = values - exempt.T @ (exempt @ values), edf - len(exempt)
        if edf < LEAST_EDF:
            return 0.0
        wanted = math.sqrt((values @ values + size**2) / edf)
        if term in self.share_polynomials and wanted > FIRST_SIZE:
            wanted = min(wanted, max(BEYOND_EFFECT * self._effect(term, values, gram), FIRST_SIZE))
        return math.log(self._bounded(term, wanted) / size)

    def _effect(self, term: Term, coefficients: Floats, gram: Floats) -> float:
        """Return a term's rms over the rows, less what the surface and gains could take over.

        The rms is a fraction of the model. A term that is too poor for the data can gain by large
        coefficients which the surface all but cancels. That is no property of the instrument, and
        must not size the prior.
        """
        layout, place = self._layout, self._layout.place(term)
        free = layout.indices([other for other in layout.dense_terms if not other.may_overlap])
        across = gram[free, place] @ coefficients
        taken = across @ np.linalg.lstsq(gram[np.ix_(free, free)], across, rcond=None)[0]
        weight = gram.diagonal()[place][term.levels()[0].indices].sum()
        return math.sqrt(abs(coefficients @ gram[place, place] @ coefficients - taken) / weight)
