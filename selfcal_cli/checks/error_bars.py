"""Whether the formal errors hold: they do not if rows share their noise."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from selfcal_cli.checks.check import ERROR_BARS, Check
from selfcal_cli.checks.sample import Sample
from selfcal_cli.checks.trial import Trial
from selfcal_cli.inference.jackknife import LEAST_GROUPS, UnitErrors
from selfcal_cli.inference.outcome import Fit
from selfcal_cli.model.arrays import Ints
from selfcal_cli.model.basis import Basis
from selfcal_cli.model.jackknife_groups import EXPOSURE, unit_key
from selfcal_cli.model.terms import TermColumns

WELL_ABOVE = 1.25  # the jackknife's error over the formal one
FALSE_ALARMS = 0.004
FEW_GROUPS = 10  # jackknife groups, below which the errors are rough
TRIED_COLUMNS = 1_000  # the most columns in each model that `_flicker` tries


class _Ratio(NamedTuple):
    """The jackknife's error over the formal one, `by` one kind of unit and `of` one term."""

    by: str
    of: str  # blank for the response
    ratio: float
    p_value: float


def _ratios(unit: UnitErrors) -> Iterator[_Ratio]:
    """Yield the jackknife's error over the formal one for the response, each curve and offset.

    All are for one kind of jackknife unit. The references' scale is skipped, since the references
    have a check of their own.
    """
    if np.isfinite(unit.p_value):
        yield _Ratio(unit.by, "", unit.ratio, unit.p_value)
    for term, excess in unit.terms.items():
        if not term.on_references:
            yield _Ratio(unit.by, f" of the term {term.name}", excess.ratio, excess.p_value)


def error_bars(result: Fit, sample: Sample | None) -> Check | None:
    """Return the check that the jackknife's errors are not well above the formal ones.

    The check always passes if the fit already reports the jackknife's errors. Return None if the
    jackknife gave no ratio to judge, as with too few jackknife groups.
    """
    ratios = [r for unit in result.unit_errors for r in _ratios(unit)]
    if not ratios:
        return None
    p_value = min(min(r.p_value for r in ratios) * len(ratios), 1.0)
    bound = FALSE_ALARMS / len(ratios)
    high = [r for r in ratios if r.ratio > WELL_ABOVE and r.p_value < bound]
    worst = max(high or ratios, key=lambda r: (not r.of, r.ratio))
    size = result.formal_response_error * (1 if worst.of else worst.ratio)
    summary = (
        f"by {worst.by}, the jackknife's error{worst.of} is {worst.ratio:.2g} times the formal one"
    )
    if result.options.jackknife:
        return Check(ERROR_BARS, True, np.nan, size, advice=f"{summary}, and is what is reported")
    if not high:
        return Check(ERROR_BARS, True, p_value, size, advice=summary)
    advice = f"{summary}, so the rows share their noise and the reported errors are too small"
    if sample and worst.by == EXPOSURE and (scatter := _flicker(sample)):
        advice += (
            f". The detectors flicker by {scatter:.2%}, so a better model has a zero point for "
            "each detector and exposure: fit.zero_points: [exposure, detector] with a "
            "fit.zero_point_prior, or the term {within: detector, per: exposure}"
        )
    return Check(
        ERROR_BARS,
        False,
        p_value,
        size,
        {"fit.errors": "jackknife"},
        advice,
        shift=size,
        shared_by=worst.by,
    )


def jackknife_warnings(units: list[UnitErrors]) -> list[str]:
    """Return warnings about jackknife groups that are too few, or that cannot be left out."""
    warnings = []
    for unit in units:
        if unit.steps is None:
            warnings.append(
                f"the jackknife cannot go by {unit.by}: it needs {LEAST_GROUPS} that can each be "
                f"left out, and there are only {unit.groups}. Noise that the rows of one "
                f"{unit.by} share is not in the errors"
            )
        elif unit.groups < FEW_GROUPS:
            warnings.append(
                f"the jackknife by {unit.by} has only {unit.groups} groups, so its errors are rough"
            )
        if unit.freeing:
            warnings.append(
                f"leaving out {unit.freeing} of the groups by {unit.by} would free a mode of the "
                "response, so the jackknife keeps those in. That mode's error may be too small; "
                "repeat the exposures that constrain it"
            )
    return warnings


def _flicker(sample: Sample) -> float:
    """Return the fractional rms by which each detector's gain changes from exposure to exposure.

    Return 0 if there is one detector, if the flicker is not significant or cannot be tested, or if
    a quadratic surface for each exposure explains more.
    """
    data, detectors = sample.data, sample.fit.options.detectors
    if detectors == 1:
        return 0.0
    exposure: Ints = np.unique(data.columns[unit_key(EXPOSURE)], return_inverse=True)[1]
    shapes = Basis("legendre", 2).terms(data.x, data.y)
    count = min(int(exposure.max()) + 1, max(TRIED_COLUMNS // max(detectors, len(shapes)), 1))
    tried, exposure = 1.0 * (exposure < count), np.minimum(exposure, count - 1)
    by_detector = TermColumns(tried[None], exposure * detectors + data.detector)
    smooth = TermColumns(shapes * tried, exposure * len(shapes))
    trials = [
        Trial(sample, sample.design(columns, count * size))
        for columns, size in ((by_detector, detectors), (smooth, len(shapes)))
    ]
    if not all(trial.is_testable for trial in trials):
        return 0.0
    flicker, pattern = (trial.plain_score for trial in trials)
    if flicker.p_value > FALSE_ALARMS or flicker.size < pattern.size:
        return 0.0
    return flicker.size * float(np.sqrt(sample.weight / (sample.model**2 @ tried)))
