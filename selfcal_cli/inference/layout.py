"""Where each term's parameters stand in the vector of all parameters."""

from collections.abc import Sequence

import numpy as np

from selfcal_cli.model.arrays import Bools, Floats, Ints
from selfcal_cli.model.observations import Block
from selfcal_cli.model.terms import Term, TermColumns

SMALL_SIZE = 40  # parameters of a term, up to which its zeros cost less than a sparse matrix


class Layout:
    """The parameters come in three ranges, by how the normal equations treat them.

    - Up to `small`, their derivatives are held as a full array.
    - From there up to `dense`, the derivatives are a sparse matrix.
    - From there up to `size` come the zero points.

    The first two ranges are the dense parameters: those of the response, whose normal matrix is
    dense. The zero points may be too many for that, and are eliminated from it.
    """

    def __init__(self, terms: Sequence[Term], zero_points: Term | None = None) -> None:
        small = [term for term in terms if not term.indexed or term.size <= SMALL_SIZE]
        self.dense_terms = [*small, *(term for term in terms if term not in small)]
        self.zero_points = zero_points
        self.terms = [*self.dense_terms, zero_points] if zero_points else self.dense_terms
        ends = np.cumsum([0, *(term.size for term in self.terms)]).tolist()
        self._places = {term: slice(*ends[n : n + 2]) for n, term in enumerate(self.terms)}
        self.small: int = ends[len(small)]
        self.dense: int = ends[len(terms)]
        self.size: int = ends[-1]
        held = [self.place(term).start + n for term in self.dense_terms for n in term.held]
        self.held: Ints = np.array(held, int)
        self.nonlinear = [term for term in self.dense_terms if term.role != "factor"]
        self.in_response: Bools = np.ones(self.dense, bool)  # of the dense parameters
        for term in self.dense_terms:
            self.in_response[self.place(term)] = term.role == "factor" and not term.on_references

    def place(self, term: Term | None) -> slice:
        return self._places[term] if term else slice(0, 0)

    def indices(self, terms: Sequence[Term]) -> Ints:
        """The parameters of these terms."""
        ranges = [np.arange(term.size) + self.place(term).start for term in terms]
        return np.concatenate([np.empty(0, int), *ranges])

    def columns(self, block: Block, *, for_sums: bool = False) -> dict[Term, TermColumns]:
        """Each term's fixed ones. A term is for the instrument's rows or for the references."""
        for_sums = for_sums and block.reference is None
        found = {term: block.columns(term, for_sums=for_sums) for term in self.terms}
        if block.reference is None:
            return found
        return {
            term: TermColumns(own.scaled(block.reference == term.on_references), own.first)
            for term, own in found.items()
        }

    def factor(self, term: Term, columns: TermColumns, parameters: Floats) -> Floats:
        """What one term multiplies the model by."""
        total = columns.times(parameters[self.place(term)])
        return total + 1.0 if term.linear else np.exp(total)
