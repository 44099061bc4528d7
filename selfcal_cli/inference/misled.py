"""Whether a fit from a flat start may have been misled, and whether a second one differs."""

import numpy as np

from selfcal_cli.inference import start
from selfcal_cli.inference.outcome import Fit
from selfcal_cli.inference.weighting import Weighting
from selfcal_cli.model.arrays import Floats
from selfcal_cli.model.observations import Observations

LOST_SHARE = 0.3  # of the rows of a zero point or a detector, and at least two, are left out
RAISED_FLOOR, LARGE_FLOOR, POOR_CHI2 = 0.005, 0.03, 10.0  # the last for each degree of freedom
FAR_LEVELS = 0.5  # in the logarithms of the zero points or the gains
APART = 3.0  # sigma, of a zero point or a gain: two fits that are so far apart differ


def may_be_misled(result: Fit) -> bool:
    """Return whether a fit might find other zero points or gains from a robust start.

    The signs are many clipped rows among those that set one of them, a floor far above the rows'
    median scatter, or a failed or poor fit whose levels are far from the robust ones.
    """
    problem, options, floor = result.problem, result.options, result.weights.floor
    if not (options.zero_points or options.fits_gains) or options.max_iterations:
        return False
    is_poor = not result.chi2 <= POOR_CHI2 * max(result.ndof, 1) or floor > LARGE_FLOOR
    if options.clip and result.minimum:
        arguments = (result.weights.parts, problem.layout.size - problem.layout.dense)
        rows, lost = problem.parts.total(_lost_rows, *arguments, options.detectors)
        if ((lost >= 2) & (lost >= LOST_SHARE * rows)).any():
            return True
        is_raised = options.error_floor == "auto" and floor > RAISED_FLOOR
        if is_raised and floor > 2 * start.cautious_weights(problem, result.minimum.point).floor:
            return True
    if not is_poor:
        return False
    if options.clip and not result.minimum:
        return True
    distances = start.robust_levels(problem) - np.nan_to_num(result.parameters)
    zero_points, gains = (
        problem.layout.dense + problem.groups,
        problem.layout.place(options.gain_term),
    )
    return any(
        len(own) and np.ptp(own) > FAR_LEVELS for own in (distances[zero_points], distances[gains])
    )


def _lost_rows(data: Observations, weighting: Weighting, groups: int, detectors: int) -> Floats:
    """Return how many rows of repeated sources each zero-point group and then each detector has in
    one partition, and how many of them are not used; shape [2, groups + detectors].
    """
    counted = data.observed(data.repeated(data.fitted()))
    return np.array(
        [
            np.r_[
                np.bincount(data.group[rows], minlength=groups)[:groups],
                np.bincount(data.detector[rows], minlength=detectors),
            ]
            for rows in (counted, counted & ~weighting.used)
        ]
    )


def differ(first: Fit, second: Fit) -> bool:
    """Return whether the first fit has no solution, or a zero point or a gain that is far from the
    second's, by the second's errors.
    """
    if not first.minimum:
        return True
    values, errors = np.hstack([second.zero_points, (second.gains, second.response.gain_errors)])
    distances = np.abs(np.r_[first.zero_points[0], first.gains] - values)
    return bool((distances > APART * errors + 1e-9).any())
