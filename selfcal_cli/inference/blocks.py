"""Observations cut into blocks of whole sources, with what can be kept of each between passes."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from selfcal_cli.model.arrays import Floats, Ints
from selfcal_cli.model.basis import Basis
from selfcal_cli.model.observations import Observations

BLOCK = 5_000  # observations
KEPT_VALUES = 8_000_000  # up to this many basis values are kept

# glibc hands freed memory back to the system up to twice the largest block that it has seen
# freed. Showing it a large one, untouched, saves faulting every block's arrays in again.
np.empty(3_000_000)


@dataclass(eq=False, slots=True)
class Block:
    """Some `rows` of the data. Nothing here depends on a fit, so several fits may share it."""

    data: Observations
    rows: slice
    sources: slice
    bounds: Ints
    visits: Ints
    _terms: dict[str, Floats] = field(default_factory=dict)
    _summing: csr_array | None = None

    def terms(self, basis: Basis) -> Floats:
        """w_l(x, y) - w_l(0, 0) for l >= 1, shape [terms - 1, observations]."""
        terms, size = self._terms.get(basis.name), basis.size
        if terms is None or len(terms) < size:  # the bases are nested: a higher degree serves
            terms = basis.terms(self.data.x[self.rows], self.data.y[self.rows])
            for index, value in basis.offsets:
                terms[index] -= value
            if len(self.data) * size <= KEPT_VALUES:
                self._terms[basis.name] = terms
        return terms[1:size]

    def sums(self, weights: Floats, values: Floats) -> Floats:
        """Each source's weighted sum of `values` [observations, any]."""
        summing = self._summing
        if summing is None:  # building one costs as much as using it
            shape = (len(self.visits), len(weights))
            summing = csr_array((weights, np.arange(len(weights)), self.bounds), shape=shape)
            self._summing = summing if self._terms else None
        summing.data = weights
        return np.asarray(summing @ values)


def blocks_of(data: Observations) -> list[Block]:
    firsts = data.bounds.searchsorted(np.arange(0, len(data), BLOCK)).tolist()
    blocks = []
    for first, last in pairwise(sorted({*firsts, len(data.visits)})):
        edges, sources = data.bounds[first : last + 1], slice(first, last)
        rows = slice(int(edges[0]), int(edges[-1]))
        blocks.append(Block(data, rows, sources, edges - rows.start, data.visits[sources]))
    return blocks
