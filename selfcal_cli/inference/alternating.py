"""The paper's solver: rates, surface and gains in turn."""

import numpy as np
from scipy.linalg import lapack

from selfcal_cli.inference.factors import UnconstrainedError
from selfcal_cli.inference.solvers import Search
from selfcal_cli.model.observations import stacked_observations


def alternating(search: Search, limit: int) -> bool:
    """Minimise chi2 with the paper's solver, and return whether it converged within `limit`.

    `limit` counts iterations. Each solves for the rates, the surface, its normalisation and the
    gains in turn, until chi2 changes by less than the tolerance. `search` is moved to the last
    point, with a new curvature. This solver holds the whole table in memory, and would converge on
    a singular problem too.
    """
    problem, point = search.problem, search.point
    options, layout = problem.options, problem.layout
    data = stacked_observations(problem.parts.gather())
    inverse_errors = np.concatenate([part.inverse_errors for part in problem.weighting.gather()])
    inverse_errors = inverse_errors if data.held_out is None else inverse_errors * ~data.held_out
    basis, weights = options.basis, inverse_errors**2
    terms = basis.terms(data.x, data.y)
    q = basis.normalised(point.parameters[layout.place(options.surface)])
    gains = np.ones(options.detectors)
    if options.fits_gains:
        gains = np.exp(point.parameters[layout.place(options.gain_term)])
    surface = q @ terms
    previous, iterations, converged = np.inf, 0, False
    while iterations < limit and not converged:
        iterations += 1
        # 1. The rates.
        exposure = data.time * gains[data.detector]
        rates = data.per_row(data.rates(exposure * surface, weights)[0])
        # 2. q_1, q_2, ... with q_0 held; 3. q_0, from the normalisation.
        if basis.degree:
            flat_counts = rates * exposure
            design = terms[1:] * (flat_counts * inverse_errors)
            target = (data.counts - flat_counts * q[0] * terms[0]) * inverse_errors
            _, free, failed = lapack.dposv(design @ design.T, design @ target)
            if failed:
                raise UnconstrainedError
            q = basis.normalised(free)
            surface = q @ terms
        # 4. The gains.
        model = rates * data.time * surface
        if options.fits_gains:
            weighted = weights * model
            sums = np.bincount(data.detector, weighted * data.counts, options.detectors)
            gains = sums / np.bincount(data.detector, weighted * model, options.detectors)
            gains[[options.reference, *options.empty]] = 1
        chi2 = weights @ (data.counts - model * gains[data.detector]) ** 2
        converged, previous = bool(abs(previous - chi2) < options.tolerance), chi2
    search.iterations += iterations
    search.point = problem.at(np.concatenate([q[1:], np.log(gains) if options.fits_gains else []]))
    search.renew_curvature()
    return converged
