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
    """Tell the system's priors which combinations of each term's coefficients to hold at 0.

    They are found from the fit's first normal matrix. An `auto` prior on a lone coefficient is made
    wide, and undetermined coefficients of a term without a prior are given one.
    """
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
    """Hold at 0 what all copies of a curve or an offset share, and give an offset its scale.

    The hold lasts until `measurable` has seen the throughputs. An offset's scale, in
    `priors.units`, is the offset that weighs as much as the model does; an `auto` prior starts at
    FIRST_SIZE times that.
    """
    priors, place = system.priors, system.layout.place(term)
    priors.held[term] = term.common_levels()
    if term.role == "offset":  # its size counts against the offset that weighs as the model does
        information = system.normal.gram.diagonal()[place][term.levels()[0].indices].sum()
        priors.units[term] = float(np.sqrt(system.normal.weight / max(information, 1e-300)))
        if term.prior == "auto":
            priors.resize(term, FIRST_SIZE * priors.units[term])


def _absorbed_levels(term: Term, matrix: Floats, gram: Floats) -> Floats:
    """Return the levels of a term that the rates or zero points absorb: [levels, term.size].

    Each row is 1 on the coefficients of one level and 0 elsewhere. A level is that of a single copy
    of the term, or of all the other copies together. `matrix` and `gram` are the term's blocks of
    the normal matrix and of J'J.
    """

    def is_absorbed(members: Ints) -> bool:
        """Return whether the rows say nothing of a common change of these coefficients."""
        block = np.ix_(members, members)
        return bool(abs(matrix[block].sum()) < ABSORBED * gram[block].sum())

    absorbed = []
    for level in term.levels():
        copies = level.indices.reshape(level.shape[0], -1)
        alone = np.array([is_absorbed(members) for members in copies])
        absorbed += list(copies[alone])
        if (~alone).sum() > 1 and is_absorbed(copies[~alone].ravel()):
            absorbed.append(copies[~alone].ravel())
    rows = np.zeros((len(absorbed), term.size))
    for row, members in zip(rows, absorbed, strict=True):
        row[members] = 1
    return rows


def _spanned(term: Term, layout: Layout, matrix: Floats) -> Floats:
    """Return the combinations of a term's coefficients that the surface and gains can mimic.

    Each is a row of length 1, shape [combinations, term.size]. There are some if the term's column
    restates the position. A term that follows no column, or is large, is not searched and gives
    none.
    """
    if not term.follows_a_column or term.size > SMALL_TERM:
        return np.empty((0, term.size))
    others = layout.indices([other for other in layout.dense_terms if not other.may_overlap])
    indices, others = layout.indices([term]), np.setdiff1d(others, layout.held)
    sizes, directions = np.linalg.eigh(matrix[np.ix_(indices, indices)])
    factors = layout.indices([other for other in layout.dense_terms if other.role != "offset"])
    # An offset's information is left out of the comparison, since it depends on the counts' unit.
    measured = sizes > ABSORBED * max(sizes.max(), matrix.diagonal()[factors].max())
    whitening = directions[:, measured] / np.sqrt(sizes[measured])
    remaining = schur_complement(matrix, indices, others)
    shares, combinations = np.linalg.eigh(whitening.T @ remaining @ whitening)
    spanned = (whitening @ combinations[:, shares < SPANNED]).T
    return np.asarray(spanned / np.linalg.norm(spanned, axis=1, keepdims=True))


def _give_priors_where_undetermined(system: System, terms: list[Term]) -> None:
    """Give a prior of FIRST_SIZE to those coefficients of `terms` that the rows leave free.

    Such a coefficient has no rows, or other parameters span it. Their number for each term is
    recorded in `priors.undetermined`.
    """
    layout, priors, gram = system.layout, system.priors, system.normal.gram
    scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    matrix = priors.constrained(system.normal.matrix, gram)[0] / np.outer(scale, scale)
    known = np.delete(np.arange(layout.dense), layout.indices(terms))
    known = known[independent(matrix[np.ix_(known, known)], ABSORBED)[0]]
    for term in terms:
        indices = layout.indices([term])
        # One without rows, as under `fit.by`, may seem determined by a hold that is lifted later.
        seen = indices[gram.diagonal()[indices] > 0]
        determined = seen[independent(schur_complement(matrix, seen, known), ABSORBED)[0]]
        known, rest = np.concatenate([known, determined]), np.setdiff1d(indices, determined)
        size = FIRST_SIZE * priors.units.get(term, 1.0)
        priors.precision[rest], priors.undetermined[term] = size**-2, len(rest)
