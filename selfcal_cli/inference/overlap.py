"""What the rows cannot tell of terms that overlap the rates, the zero points or other terms.

Two kinds of combination are held at 0: the levels that rates or zero points absorb, and the
polynomials that the surface spans. The rows say nothing of either, so the response and its error
stay the same. But a polynomial and the exponential of one differ in the second order, along which
the solver would wander for ever.
"""

import numpy as np
from scipy.linalg import orth

from selfcal_cli.inference.covariance import System
from selfcal_cli.inference.layout import Layout
from selfcal_cli.inference.matrices import independent, schur_complement
from selfcal_cli.inference.priors import FIRST_SIZE, LARGEST_SIZE
from selfcal_cli.model.arrays import Floats, Ints
from selfcal_cli.model.terms import Term

# Shares of a combination's information:
ABSORBED = 1e-9  # what rounding leaves once others have taken it
SPANNED = 1e-6  # what is left of a column that restates the position with fewer digits
SMALL_TERM = 500  # parameters


def resolve(system: System) -> None:
    """From a fit's first normal matrix, tell its priors what to hold at 0."""
    layout, priors = system.layout, system.priors
    matrix, gram = system.normal.matrix, system.normal.gram
    overlapping = [term for term in layout.dense_terms if term.may_overlap]
    for term in layout.nonlinear:
        _start_nonlinear(term, system)
    for term in (term for term in overlapping if term.role == "factor"):
        place = layout.place(term)
        levels = _absorbed_levels(term, matrix[place, place], gram[place, place])
        absorbed = np.vstack([levels, _spanned(term, layout, matrix)])
        polynomials = term.polynomials(max(other.spans_degree for other in layout.terms))
        priors.absorbed[term] = len(absorbed)
        if len(polynomials):
            priors.share_polynomials.add(term)
        if len(absorbed) or len(polynomials):
            priors.held[term] = orth(np.vstack([absorbed, polynomials]).T, 1e-6).T
        if term.prior == "auto" and priors.free(term) == 1:
            priors.resize(term, LARGEST_SIZE)
    if without_prior := [term for term in overlapping if not term.prior]:
        _give_priors_where_undetermined(system, without_prior)


def _start_nonlinear(term: Term, system: System) -> None:
    """What all its copies share is held, until `measurable` has seen the throughputs."""
    priors, place = system.priors, system.layout.place(term)
    priors.held[term] = term.common_levels()
    if term.role == "offset":  # its size counts against the offset that weighs as the model does
        information = system.normal.gram.diagonal()[place][term.levels()[0].indices].sum()
        priors.units[term] = float(np.sqrt(system.normal.weight / max(information, 1e-300)))
        if term.prior == "auto":
            priors.resize(term, FIRST_SIZE * priors.units[term])


def _absorbed_levels(term: Term, matrix: Floats, gram: Floats) -> Floats:
    """The term's levels that the rates or zero points absorb: each group's, or all groups' sum."""

    def is_absorbed(members: Ints) -> bool:
        block = np.ix_(members, members)
        return bool(abs(matrix[block].sum()) < ABSORBED * gram[block].sum())

    found = []
    for level in term.levels():
        groups = level.indices.reshape(level.shape[0], -1)
        alone = np.array([is_absorbed(members) for members in groups])
        found += list(groups[alone])
        if (~alone).sum() > 1 and is_absorbed(groups[~alone].ravel()):
            found.append(groups[~alone].ravel())
    rows = np.zeros((len(found), term.size))
    for row, members in zip(rows, found, strict=True):
        row[members] = 1
    return rows


def _spanned(term: Term, layout: Layout, matrix: Floats) -> Floats:
    """The combinations that the surface and gains span, if the term's column restates position."""
    if not term.follows_a_column or term.size > SMALL_TERM:
        return np.empty((0, term.size))
    others = layout.indices([other for other in layout.dense_terms if not other.may_overlap])
    own, others = layout.indices([term]), np.setdiff1d(others, layout.held)
    sizes, directions = np.linalg.eigh(matrix[np.ix_(own, own)])
    measured = sizes > ABSORBED * max(sizes.max(), matrix.diagonal().max())
    whitening = directions[:, measured] / np.sqrt(sizes[measured])
    left = schur_complement(matrix, own, others)
    shares, combinations = np.linalg.eigh(whitening.T @ left @ whitening)
    found = (whitening @ combinations[:, shares < SPANNED]).T
    return np.asarray(found / np.linalg.norm(found, axis=1, keepdims=True))


def _give_priors_where_undetermined(system: System, terms: list[Term]) -> None:
    """Coefficients that have no rows, or that others span, need a prior after all."""
    layout, priors, gram = system.layout, system.priors, system.normal.gram
    scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    matrix = priors.constrained(system.normal.matrix, gram)[0] / np.outer(scale, scale)
    known = np.delete(np.arange(layout.dense), layout.indices(terms))
    known = known[independent(matrix[np.ix_(known, known)], ABSORBED)[0]]
    for term in terms:
        own = layout.indices([term])
        determined = own[independent(schur_complement(matrix, own, known), ABSORBED)[0]]
        known, rest = np.concatenate([known, determined]), np.setdiff1d(own, determined)
        size = FIRST_SIZE * priors.units.get(term, 1.0)
        priors.precision[rest], priors.undetermined[term] = size**-2, len(rest)
