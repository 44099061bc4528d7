"""What the response is divided by, so that it is 1 where the user wants it to be."""

import numpy as np
from scipy.sparse import csr_array

from selfcal_cli.inference.layout import Layout
from selfcal_cli.model.arrays import Floats
from selfcal_cli.model.level import Level
from selfcal_cli.model.terms import Term, TermColumns


class Normalisation:
    """The weighted mean of the response over the places of a `Level`.

    A term's copies count equally.
    """

    def __init__(self, level: Level, layout: Layout) -> None:
        self._weights, self._layout = level.weights, layout
        self._terms: list[tuple[Term, TermColumns, csr_array | None]] = []
        for term in layout.dense_terms:
            if term.role == "factor" and not term.on_references:
                self._terms.append((term, *term.columns_over_groups(level.places)))

    def at(self, parameters: Floats) -> tuple[float, Floats]:
        """Return the weighted mean that the response is divided by, and the gradient of its log.

        The gradient is over the dense parameters, shape [dense].
        """
        layout, factors = self._layout, []
        for term, columns, pooling in self._terms:
            coefficients = parameters[layout.place(term)]
            total = columns.times(coefficients if pooling is None else pooling @ coefficients)
            factors.append(1 + total if term.linear else np.exp(total))
        shares = self._weights * np.prod(factors, axis=0)
        level, gradient = float(shares.sum()), np.zeros(layout.dense)
        for (term, columns, pooling), factor in zip(self._terms, factors, strict=True):
            weights = (shares / factor if term.linear else shares) / level
            if pooling is None:
                gradient[layout.place(term)] = columns.sums(weights, term.size)
            else:
                gradient[layout.place(term)] = columns.sums(weights, pooling.shape[0]) @ pooling
        return level, gradient
