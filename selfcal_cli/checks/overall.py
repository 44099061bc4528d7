"""Signs that something is amiss, whatever it is. Their remedies are the last resort."""

from collections.abc import Iterator

import numpy as np

from selfcal_cli.checks.check import Check, Remedy
from selfcal_cli.checks.scatter import Scatter
from selfcal_cli.inference.diagnosis import lowest_response
from selfcal_cli.inference.outcome import Fit

POOR_P_VALUE = 1e-3
LARGE_FLOOR = 0.01  # and more than BESIDE_ERRORS times the stated errors
BESIDE_ERRORS = 3.0
HARDLY = 0.8  # of the scatter before the fit


def overall_checks(result: Fit, scatter: Scatter) -> Iterator[Check]:
    unclipped: Remedy = {"fit.clip": 4} if result.options.clip is None else {}
    yield _chi2(result, scatter, unclipped)
    if result.weights.floor and scatter.stated:
        yield _floor(result.weights.floor, scatter, unclipped)
    yield _scatter(scatter)
    if (lowest := lowest_response(result)) <= 0:
        yield Check("positive response", False, np.nan, 1.0, {}, not_positive(lowest))


def chi2_in_words(result: Fit) -> str:
    """With as many digits as it takes to tell it from what is expected."""
    value, expected = result.chi2 / result.ndof, result.options.kept_variance
    digits = next((n for n in range(3, 9) if f"{value:.{n}g}" not in ("1", f"{expected:.{n}g}")), 9)
    if abs(expected - 1) < 5e-4:
        return f"chi2/Ndof is {value:.{digits}g}"
    return f"chi2/Ndof is {value:.{digits}g} where clipping should leave {expected:.3f}"


def not_positive(lowest: float) -> str:
    return (
        f"the response is not positive everywhere (down to {lowest:.3g} where sources fall); "
        "lower fit.degree, or set fit.clip and fit.error_floor"
    )


def _chi2(result: Fit, scatter: Scatter, unclipped: Remedy) -> Check:
    excess = float(np.sqrt(max(scatter.after**2 - scatter.stated**2, 0)))
    if not result.p_value < POOR_P_VALUE:
        return Check("chi2", True, result.p_value, excess)
    remedy = {"fit.error_floor": "auto"} if result.options.error_floor != "auto" else unclipped
    advice = (
        f"poor chi2: {chi2_in_words(result)}, so the rows scatter more than their errors say. "
        "Mend any other failure first, since a floor only hides it"
    )
    return Check("chi2", False, result.p_value, excess, remedy, advice)


def _floor(floor: float, scatter: Scatter, unclipped: Remedy) -> Check:
    if floor <= max(LARGE_FLOOR, BESIDE_ERRORS * scatter.stated):
        return Check("error floor", True, np.nan, floor)
    advice = (
        f"the floor is {floor:.1%} where the stated errors are {scatter.stated:.2%}, so the "
        "model misses something large and the response may be off by as much"
    )
    return Check("error floor", False, np.nan, floor, unclipped, advice)


def _scatter(scatter: Scatter) -> Check:
    unexplained = scatter.after > max(LARGE_FLOOR, BESIDE_ERRORS * scatter.stated)
    if not (unexplained and scatter.after > HARDLY * scatter.before):
        return Check("scatter", True, np.nan, scatter.after)
    advice = (
        f"the fit lowers the scatter only from {scatter.before:.1%} to {scatter.after:.1%}, so "
        "most of it is not the response; check the source ids and the columns"
    )
    return Check("scatter", False, np.nan, scatter.after, {}, advice)
