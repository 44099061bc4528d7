"""The last lines that a table's fit prints."""

import numpy as np

from selfcal_cli.calibration.fitting.calibrating import Calibrated
from selfcal_cli.calibration.fitting.groups import GroupFit
from selfcal_cli.checks.check import ERROR_BARS
from selfcal_cli.checks.error_bars import WELL_ABOVE
from selfcal_cli.checks.overall import POOR_P_VALUE
from selfcal_cli.errors import listing


def verdict(calibrated: Calibrated, *, refined: bool) -> str:
    """Return the text that ends a fit's output: whether it is ok and, after `refine`, how far each
    flat can be trusted.
    """
    lines = [_outcome(calibrated)]
    if refined:
        added = {key for step in calibrated.followed for key in step.check.remedy}
        lines += [group.about(_trust(group, added)) for group in calibrated.groups if group.checked]
    return "\n".join(lines)


def _outcome(calibrated: Calibrated) -> str:
    """Return one or two sentences that say whether the fits have a solution and pass
    their checks.
    """
    groups, checks = calibrated.groups, calibrated.checks
    failed = [check.name for check in checks if not check.passed]
    doubts = f"{len(failed)} of {len(checks)} checks failed ({listing(dict.fromkeys(failed), 5)})"
    if len(groups) > 1:
        good = f"{sum(group.fit.status == 'ok' for group in groups)} of {len(groups)} fits"
        return f"{good} have a solution, but {doubts}." if failed else f"{good} are ok."
    result = groups[0].fit
    if not calibrated.solved:
        return f"The fit is {result.status.replace('_', ' ')}: it gives no response."
    poor = ", which is a poor chi2" if result.p_value < POOR_P_VALUE else ""
    chi2 = f"chi2 = {result.chi2:.2f} for Ndof = {result.ndof}{poor}."
    if result.options.learns_scatter:
        chi2 = f"Ndof = {result.ndof}, with the scatter learned from the rows."
    if failed:
        return f"The fit is in doubt: {doubts}.\nIt has {chi2}"
    passed = f" All {len(checks)} checks pass." if checks else ""
    return f"The fit is ok: {chi2}{passed}"


def _trust(group: GroupFit, added: set[str]) -> str:
    """Return a sentence that says whether one group's flat can be trusted to its stated error.

    `added` has the scenario's keys that `refine` set. While a check still fails, a term among those
    may only stand in for the real cause, so all that it does counts as error.
    """
    assert group.checked
    error, checks = group.fit.response_error, group.checked.checks
    failed = [check for check in checks if not check.passed]
    if not (error and group.catalogue.frame.has_positions):
        names = listing(dict.fromkeys(check.name for check in failed))
        doubt = f"cannot be trusted to their stated errors ({names})"
        return f"The zero points and rates {doubt if failed else 'can be trusted to their errors'}."
    if not failed:
        if group.fit.options.jackknife:
            how = "by the jackknife"
        elif any(check.name == ERROR_BARS for check in checks):
            how = "formal, and the jackknife agrees"
        else:
            how = "formal; there are too few rows to test that"
        return f"The flat can be trusted to {100 * error:.2g}% (rms where the sources fall; {how})."
    doubt = f"The flat cannot be trusted to its stated error of {100 * error:.2g}%"
    shifts = [np.maximum(check.size, check.shift) for check in failed]  # NaN without a measure
    effects = [t["effect"] for t in group.fit.term_sizes() if f"fit.terms.{t['name']}" in added]
    level = np.linalg.norm([error, *shifts, *effects])
    if not level > WELL_ABOVE * error:
        return f"{doubt}, and its real error is unknown."
    counted = "what the failed checks measure" + " and the terms that refine added" * bool(effects)
    return f"{doubt}: allow for about {100 * level:.2g}%, which counts {counted}."
