"""Where each term's parameters stand in the vector of all parameters.

In an array's shape, "parameters" are all of them, and "dense" all but the zero points.
"""

from collections.abc import Sequence

import numpy as np

from selfcal_cli.model.arrays import Bools, Floats, Ints
from selfcal_cli.model.observations import Block
from selfcal_cli.model.terms import Term, TermColumns

SMALL_SIZE = 40  # parameters of a term, up to which its zeros cost less than a sparse matrix


class Layout:
    """The place of each term's parameters in the vector of all parameters.

    The vector has three ranges, by how the normal equations treat them. Up to `small`, the
    derivatives are held as a full array. From there up to `dense`, they are a sparse matrix. From
    there up to `size` come the zero points.

    The first two ranges are the dense parameters, whose normal matrix is dense. The zero points may
    be too many for that, and are eliminated from it.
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
        """Return the slice of the parameter vector that holds a term; an empty slice for None."""
        return self._places[term] if term else slice(0, 0)

    def indices(self, terms: Sequence[Term]) -> Ints:
        """Return the indices of these terms' parameters in the parameter vector, term by term."""
        ranges = [np.arange(term.size) + self.place(term).start for term in terms]
        return np.concatenate([np.empty(0, int), *ranges])

    def adopted(self, simpler: "Layout", parameters: Floats) -> Floats:
        """Return the parameters of a model with fewer terms, or a lower degree, in this layout.

        Whatever the simpler model lacks is 0. Users' own terms are not carried over.
        """
        places = {term.name: self.place(term) for term in self.terms if not term.may_overlap}
        adopted = np.zeros(self.size)
        for term in simpler.terms:
            adopted[places[term.name]][: term.size] = parameters[simpler.place(term)]
        return adopted

    def columns(self, block: Block, *, for_sums: bool = False) -> dict[Term, TermColumns]:
        """Return each term's fixed columns of the design matrix, for one block of rows.

        The references' scale is 0 in the instrument's rows, and every other term is 0 in the rows
        of reference magnitudes. With `for_sums`, the columns may support only `times` and `sums`.
        """
        for_sums = for_sums and block.reference is None
        columns = {term: block.columns(term, for_sums=for_sums) for term in self.terms}
        if block.reference is None:
            return columns
        return {
            term: TermColumns(fixed.scaled(block.reference == term.on_references), fixed.first)
            for term, fixed in columns.items()
        }

    def factor(self, term: Term, columns: TermColumns, parameters: Floats) -> Floats:
        """Return the factor by which one term multiplies the model in each row, shape [rows]."""
        total = columns.times(parameters[self.place(term)])
        return total + 1.0 if term.linear else np.exp(total)
