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
HARDLY = 0.8  # a fit that leaves more than this share of the scatter has hardly helped


def overall_checks(result: Fit, scatter: Scatter) -> Iterator[Check]:
    """Yield the checks of chi2, of the error floor if the fit has one, and of the scatter.

    A failed check follows if the response is not positive wherever sources fall.
    """
    options = result.options
    remedy: Remedy = {} if options.learns_scatter else {"fit.scatter": "auto"}
    remedy |= {"fit.error_floor": 0} if options.error_floor else {}
    remedy |= {"fit.clip": None} if options.clip else {}
    if not options.learns_scatter:  # which makes chi2 what it should be
        yield _chi2(result, scatter, remedy)
    if result.weights.floor and scatter.stated:
        yield _floor(result.weights.floor, scatter, {} if options.clip else remedy)
    yield _scatter(scatter)
    if (lowest := lowest_response(result)) <= 0:
        yield Check("positive response", False, np.nan, 1.0, {}, not_positive(lowest))


def chi2_in_words(result: Fit) -> str:
    """Return a phrase such as "chi2/Ndof is 1.03", with the value that clipping should leave.

    The value has as many digits as it takes to differ from 1 and from the expected value. The
    expected value is named only if it is not 1.
    """
    value, expected = result.chi2 / result.ndof, result.options.kept_variance
    digits = next((n for n in range(3, 9) if f"{value:.{n}g}" not in ("1", f"{expected:.{n}g}")), 9)
    if abs(expected - 1) < 5e-4:
        return f"chi2/Ndof is {value:.{digits}g}"
    return f"chi2/Ndof is {value:.{digits}g} where clipping should leave {expected:.3f}"


def not_positive(lowest: float) -> str:
    """Return the message for a response that falls to `lowest`, which is 0 or less."""
    return (
        f"the response is not positive everywhere (down to {lowest:.3g} where sources fall); "
        "lower fit.degree, or set fit.scatter: auto"
    )


def _chi2(result: Fit, scatter: Scatter, remedy: Remedy) -> Check:
    """Return the check "chi2", which fails if the fit's p-value is below POOR_P_VALUE.

    Its size is the fractional scatter beyond the stated errors.
    """
    excess = float(np.sqrt(max(scatter.after**2 - scatter.stated**2, 0)))
    if not result.p_value < POOR_P_VALUE:
        return Check("chi2", True, result.p_value, excess)
    advice = (
        f"poor chi2: {chi2_in_words(result)}, so the rows scatter more than their errors say. "
        "Mend any other failure first, since learning the scatter only hides it"
    )
    return Check("chi2", False, result.p_value, excess, remedy, advice)


def _floor(floor: float, scatter: Scatter, remedy: Remedy) -> Check:
    """Return the check "error floor", which fails if the floor is large beside the stated errors.

    The floor must exceed both LARGE_FLOOR and BESIDE_ERRORS times the stated fractional error.
    """
    if floor <= max(LARGE_FLOOR, BESIDE_ERRORS * scatter.stated):
        return Check("error floor", True, np.nan, floor)
    advice = (
        f"the floor is {floor:.1%} where the stated errors are {scatter.stated:.2%}, so the "
        "model misses something large and the response may be off by as much"
    )
    return Check("error floor", False, np.nan, floor, remedy, advice)


def _scatter(scatter: Scatter) -> Check:
    """Return the check "scatter", which fails if a large scatter is hardly lowered by the fit."""
    unexplained = scatter.after > max(LARGE_FLOOR, BESIDE_ERRORS * scatter.stated)
    if not (unexplained and scatter.after > HARDLY * scatter.before):
        return Check("scatter", True, np.nan, scatter.after)
    advice = (
        f"the fit lowers the scatter only from {scatter.before:.1%} to {scatter.after:.1%}, so "
        "most of it is not the response; check the source ids and the columns"
    )
    return Check("scatter", False, np.nan, scatter.after, {}, advice)
