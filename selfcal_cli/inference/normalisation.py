"""What the response is divided by, so that it is 1 where the user wants it to be."""

import numpy as np
from scipy.sparse import csr_array

from selfcal_cli.inference.layout import Layout
from selfcal_cli.model.arrays import Floats
from selfcal_cli.model.level import Level
from selfcal_cli.model.terms import Term, TermColumns


class Normalisation:
    """The weighted mean of the response over a level's places. A term's groups count equally."""

    def __init__(self, level: Level, layout: Layout) -> None:
        self._weights, self._layout = level.weights, layout
        self._terms: list[tuple[Term, TermColumns, csr_array | None]] = []
        for term in layout.dense_terms:
            if term.role == "factor" and not term.on_references:
                self._terms.append((term, *term.columns_over_groups(level.places)))

    def at(self, parameters: Floats) -> tuple[float, Floats]:
        """Its value, and the gradient of its logarithm over the dense parameters."""
        layout, factors = self._layout, []
        for term, columns, pooling in self._terms:
            own = parameters[layout.place(term)]
            total = columns.times(own if pooling is None else pooling @ own)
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
