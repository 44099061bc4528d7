"""All the checks of one fit, in the order in which to mend them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from scipy.special import chdtrc

from selfcal_cli.checks import amplification, brightness
from selfcal_cli.checks.amplification import WeakMode
from selfcal_cli.checks.candidates import candidates
from selfcal_cli.checks.check import FALSE_ALARMS, Check, Remedy
from selfcal_cli.checks.error_bars import error_bars
from selfcal_cli.checks.forms import Candidate, Form, TableColumns
from selfcal_cli.checks.overall import POOR_P_VALUE, overall_checks
from selfcal_cli.checks.sample import Sample
from selfcal_cli.checks.scatter import Scatter
from selfcal_cli.checks.trial import Trial
from selfcal_cli.inference.outcome import Fit, understatement
from selfcal_cli.model.arrays import Floats
from selfcal_cli.model.flat import Flat
from selfcal_cli.model.jackknife_groups import SOURCE
from selfcal_cli.model.terms import MAGNITUDE_TO_LOG, Places

NEGLIGIBLE = 0.1  # of the scatter
BEYOND_DOUBT, WELL_ABOVE = 1e-6, 2.0  # a p-value; and a shift of the response, over its error
NEARLY_AS_GOOD = 0.9  # of the best remedy's merit: a simpler remedy then goes first
LEAST_NDOF = 10
MOSTLY = 0.6  # the share of a failure's variance from which another failure explains it


@dataclass(frozen=True, eq=False)
class Checked:
    """A fit's checks, with the failures first in `refine`'s order, and its weakest mode."""

    checks: list[Check]
    weak_mode: WeakMode


@dataclass(frozen=True, eq=False)
class _Finding:
    """A check, and for a failed candidate what its remedy would add to the sample's model."""

    check: Check
    change: Floats | None = None
    parameters: int = 0  # that the remedy adds to the model


def checked(result: Fit, scatter: Scatter, columns_of: Callable[[Sample], TableColumns]) -> Checked:
    """Return a solved fit's checks, in the order in which to mend them, and its weakest mode.

    `columns_of` gives the table's further columns for a sample's rows. With fewer than LEAST_NDOF
    degrees of freedom, no candidates are tried.
    """
    weak_mode, sample = WeakMode.of(result), None
    findings = [_Finding(check) for check in overall_checks(result, scatter)]
    if result.ndof >= LEAST_NDOF:
        sample = Sample(result)
        findings += _structure(sample, columns_of(sample), scatter)
        if not sample.added_floor and any(
            f.check.name == "references" and not f.check.passed for f in findings
        ):
            # They are what raises chi2, and no learned scatter mends their errors.
            findings[0] = _Finding(replace(findings[0].check, automatic=False))
        data, rows = sample.data, sample.observed
        places = Places(data.x[rows], data.y[rows], data.detector[rows])
    else:
        places = Flat(result.response, result.options.frame).places(16)
        places = Places(places.x, places.y, np.maximum(places.detector, 0))
    findings.append(_Finding(weak_mode.check(places)))
    if check := error_bars(result, sample):
        findings.append(_Finding(check))
    first, *rest = sorted(findings, key=lambda finding: finding.check.priority)
    checks = [first.check, *(_marked(finding, first, sample) for finding in rest)]
    return Checked(checks, weak_mode)


def _structure(sample: Sample, table: TableColumns, scatter: Scatter) -> list[_Finding]:
    """Return a finding for each testable candidate, and one for the references if there are any.

    The tests share one chance of a false alarm, so a finding fails only if its p-value is below
    that chance divided by their number.
    """
    untried = chain(candidates(sample, table), [brightness.candidate(sample, table)])
    findings = [finding for candidate in untried if (finding := _tried(sample, candidate, scatter))]
    if not sample.observed.all():
        findings.append(_Finding(_references(sample)))
    bound = (FALSE_ALARMS - POOR_P_VALUE) / max(len(findings), 1)
    for n, check in enumerate(finding.check for finding in list(findings)):
        if check.passed or not check.p_value < bound:
            findings[n] = _Finding(Check(check.name, True, check.p_value, check.size))
    return _simplest_first(findings)


def _simplest_first(findings: list[_Finding]) -> list[_Finding]:
    """Return the findings, in which the simplest cause that explains about as much as any other has
    the highest merit. A rich term can mimic a plain fault, and would otherwise be blamed for it.
    """
    failures = [finding for finding in findings if finding.check.can_be_refined]
    best = max(failures, key=lambda finding: finding.check.merit, default=None)
    if not (best and best.parameters and best.check.merit > 0):
        return findings
    rivals = [
        f for f in failures if f.parameters and f.check.merit >= NEARLY_AS_GOOD * best.check.merit
    ]
    simplest = min(rivals, key=lambda finding: (finding.parameters, -finding.check.merit))
    raised = replace(simplest, check=replace(simplest.check, merit=2 * best.check.merit))
    return [raised if finding is simplest else finding for finding in findings]


def _tried(sample: Sample, candidate: Candidate, scatter: Scatter) -> _Finding | None:
    """Return the finding from trying all of a candidate's forms, sized by the best one.

    A failure has the remedy of the best significant form that the dithers can constrain, if there
    is one. It may still pass once the number of candidates is known. Return None if no form can be
    tested, or if the candidate's column explains the noise itself.
    """
    trials = [
        (form, Trial(sample, sample.design(form.columns, form.size, adds=form.adds), form.held))
        for form in candidate.forms
    ]
    trials = [(form, trial) for form, trial in trials if trial.is_testable]
    if not trials:
        return None
    price = 2 * sample.scale / sample.weight  # of a parameter
    trials.sort(key=lambda pair: price * pair[0].untried - pair[1].score.merit)
    best = trials[0][1]
    if candidate.of_a_column and _explains_noise(best, scatter):
        return None
    p_value = min(trial.score.p_value for _, trial in trials) * len(trials) * candidate.chosen_from
    p_value, error = min(p_value, 1.0), _response_error(sample.fit)
    # On real data nearly everything is significant, so a small effect must also move the response.
    is_small = best.score.size < min(error, NEGLIGIBLE * scatter.after)
    check = Check(candidate.name, True, p_value, best.score.size)
    if p_value < (BEYOND_DOUBT if is_small else FALSE_ALARMS):
        shift = best.shift(in_response=candidate.in_response)
        check = replace(check, passed=is_small and not shift > WELL_ABOVE * error)
        check = replace(check, shift=shift) if candidate.measures_error else check
    if check.passed:
        return _Finding(check)
    for form, trial in trials:
        if trial.score.p_value < FALSE_ALARMS and (remedy := _remedy(candidate, form, trial)):
            merit = candidate.preference * trial.score.merit
            check = replace(check, remedy=remedy, advice=candidate.advice, merit=merit)
            parameters = (form.size + form.untried) * candidate.adds_modes
            return _Finding(replace(check, automatic=candidate.automatic), trial.change, parameters)
    advice = f"{candidate.advice}, but the dither pattern cannot constrain such a term"
    return _Finding(replace(check, advice=advice), best.change)


def _response_error(result: Fit) -> float:
    """Return the response's formal rms fractional error, scaled up if chi2/Ndof is above 1.

    The jackknife is ignored, so that no check depends on which errors are reported.
    """
    return result.formal_response_error * understatement(result.chi2, result.ndof)


def _marked(finding: _Finding, first: _Finding, sample: Sample | None) -> Check:
    """Return the finding's check, with a remark if mending `first` will probably mend it too."""
    check = finding.check
    if check.passed or first.change is None or not (sample and first.check.can_be_refined):
        return check
    if finding.change is not None:
        explained = float(finding.change @ first.change) / sample.weight
    elif check.name in ("chi2", "error floor", "scatter"):
        explained = first.check.size**2
    else:
        # A missing term shows in the error bars by source; shared noise shows by exposure.
        explained = first.check.size**2 if check.shared_by == SOURCE else 0.0
    if not explained > MOSTLY * check.size**2:
        return check
    remark = f"Mending '{first.check.name}' will probably mend this too"
    return replace(check, advice=f"{check.advice}. {remark}")


def _references(sample: Sample) -> Check:
    """Return the check of whether the reference magnitudes scatter more than their errors say.

    The check is always marked as failed, and the caller passes it if its p-value is high enough.
    """
    squares, count, error = sample.reference_misfit
    p_value = float(chdtrc(count, count * squares / sample.fit.options.kept_variance))
    needed = float(f"{error * np.sqrt(squares) / MAGNITUDE_TO_LOG:.2g}")
    advice = (
        f"the reference magnitudes scatter {np.sqrt(squares):.2g} times as much as their errors "
        "say; map a reference_colour if they have none, or else raise their error"
    )
    size = float(error * np.sqrt(max(squares - 1, 0)))
    remedy = {"table.columns.reference_error": {"value": needed}}
    return Check("references", False, p_value, size, remedy, advice, automatic=False)


def _explains_noise(trial: Trial, scatter: Scatter) -> bool:
    """Return whether the trial's columns would take the scatter well below the stated errors.

    No property of the instrument could do that, so such a column must restate the measurement.
    """
    remaining = scatter.after * np.sqrt(max(1 - trial.share, 0))
    return bool(trial.share > 0.25 and remaining < 0.85 * min(scatter.stated, scatter.after))


def _remedy(candidate: Candidate, form: Form, trial: Trial) -> Remedy:
    """Return the form's remedy, or an empty one if the dithers cannot constrain its new modes.

    Zero points are always offered, with a prior added if free ones would be poorly constrained.
    """
    if not candidate.adds_modes:
        return form.remedy
    size = trial.score.size
    if "fit.zero_points" in form.remedy:  # free ones may leave a gradient or a level open
        are_linked = len(trial.independent) >= form.size - 1
        is_firm = are_linked and trial.amplification(None, in_response=False) <= amplification.MOST
        return form.remedy | ({} if is_firm else {"fit.zero_point_prior": float(f"{size:.1g}")})
    if not candidate.in_response:  # such a term spoils the flat only by trading with it
        growth = trial.amplification(None, in_response=False, all_columns=False)
        return form.remedy if growth <= amplification.MOST else {}
    # A term has a prior, and leaves out what the rates or zero points absorb.
    prior, whole = (max(size, 1e-6), False) if form.has_prior else (None, True)
    growth = trial.amplification(prior, all_columns=whole)
    if candidate.of_a_column:  # a column that follows the position could trade with the flat
        growth = max(growth, trial.amplification(None, in_response=False, all_columns=whole))
    return form.remedy if growth <= amplification.MOST else {}
