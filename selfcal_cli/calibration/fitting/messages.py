"""What a fit of tables has to tell the user: its problems, warnings and notes."""

import shlex
from collections.abc import Iterator

import numpy as np

from selfcal_cli.calibration.fitting import curve_remarks
from selfcal_cli.calibration.fitting.calibrating import Calibrated
from selfcal_cli.calibration.fitting.groups import GroupFit
from selfcal_cli.calibration.fitting.reading import columns_taken
from selfcal_cli.calibration.fitting.refining import settings
from selfcal_cli.catalogue.reasons import CODE, tally
from selfcal_cli.checks.check import Check
from selfcal_cli.checks.error_bars import jackknife_warnings
from selfcal_cli.checks.overall import POOR_P_VALUE, chi2_in_words, not_positive
from selfcal_cli.errors import listing
from selfcal_cli.inference import diagnosis
from selfcal_cli.inference.outcome import Fit
from selfcal_cli.model import labels
from selfcal_cli.results.findings import Message, messages
from selfcal_cli.scenario import build, fitting

MUCH_CLIPPED = 0.1
POOR_FLOOR = 2.0  # times the usual floor, or the stated errors if those are larger
OVERSTATED = 0.5  # a learned factor on the stated errors


def of_table(calibrated: Calibrated) -> list[Message]:
    """Return all the messages of a table's fits, each kind in the order in which it is printed."""
    catalogue, groups = calibrated.catalogue, calibrated.groups
    reasons, left_out = catalogue.reasons.copy(), []
    reasons[CODE["unlinked"]] = sum(len(group.unlinked) for group in groups)
    if reasons[1:].any():
        total = catalogue.reasons.sum()
        left_out.append(f"left out {reasons[1:].sum():,} of {total:,} rows: {tally(reasons)}")
    said = messages("warning", [*catalogue.misread, *left_out, *catalogue.warnings])
    said += messages("warning", build.frame_warnings(groups[0].scenario))
    said += messages("warning", fitting.replaced_keys(groups[0].scenario.fit))
    said += messages("note", catalogue.notes)
    for step in calibrated.followed:
        text = f"refine: {step.check.name}, so {' '.join(settings(step.check.remedy))}"
        said.append(Message("note", f"{text}; {step.gain}" if step.gain else text))
    for group in groups:
        said += messages("warning", group.remarks, group.label)
        said += messages("note", [*_notes(group.fit), *_worst_exposures(group)], group.label)
        if group.fit.status == "ok":
            said += messages("warning", _doubts(group), group.label)
        else:
            causes = diagnosis.failure(group.fit, np.array(labels.texts(group.zero_point_names)))
            said += messages("problem", (f"{group.fit.status}: {c}" for c in causes), group.label)
    if not calibrated.solved:
        said.append(Message("warning", columns_taken(catalogue.mapping)))
    return said + [
        _failure(c, group.label) for group in groups for c in group.checks if not c.passed
    ]


def _failure(check: Check, group: str | None) -> Message:
    """Return the warning for a failed check, with its remedy as a line to paste."""
    has_size = check.name not in ("amplification", "positive response")
    size = f" ({100 * check.size:.2g}%)" if has_size else ""
    line = " ".join(f"--set {shlex.quote(text)}" for text in settings(check.remedy))
    text = f"check failed: {check.name}{size}: {check.advice}"
    return Message("warning", f"{text}\n    {line}" if line else text, group, check.name)


def _notes(result: Fit) -> Iterator[str]:
    """Yield the texts of notes on the parts of the model that the rows cannot tell."""
    priors = result.problem.priors
    for term in result.options.terms:
        expected = 0 if term.follows_a_column else 1  # its constant is always absorbed
        if priors.absorbed.get(term, 0) > expected and term.role == "factor":
            rest = "measured against its mean over the field" if priors.free(term) else "empty"
            yield (
                f"the term {term.name} is {rest}: the rates, zero points or surface absorb "
                "what is left out"
            )
        if undetermined := priors.undetermined.get(term):
            yield (
                f"{undetermined:,} coefficient(s) of the term {term.name} have no rows or "
                "overlap other terms, and get a prior of 1%"
            )
    if result.options.level and result.options.level.partial:
        yield "the response's mean is 1 within the outline of the sources, not the whole field"


def _worst_exposures(group: GroupFit) -> Iterator[str]:
    """Yield a note that names the exposures whose learned floors are far above the usual one."""
    if group.floors is None:
        return
    usual = max(group.fit.weights.floor, group.scatter.stated)
    poor = np.sort(group.floors[group.floors["floor"] > POOR_FLOOR * usual], order="floor")[::-1]
    named = [
        f"{name} ({100 * floor:.2g}%)"
        for name, floor in zip(labels.texts(poor["exposure"]), poor["floor"], strict=True)
    ]
    if named:
        yield f"the noisiest exposures, which count for less, by their floors: {listing(named, 5)}"


def _doubts(group: GroupFit) -> Iterator[str]:
    """Yield the texts of the warnings about a solved fit, apart from its failed checks."""
    result, frame, options = group.fit, group.catalogue.frame, group.fit.options
    if result.p_value < POOR_P_VALUE and not group.checked:
        yield (
            f"poor chi2: {chi2_in_words(result)}, so the errors are "
            "understated or the model is incomplete, and the reported errors are too small; "
            "fit.checks: true looks for the cause"
        )
    elif result.p_value > 1 - POOR_P_VALUE:
        words = chi2_in_words(result).replace(" is ", " is only ")
        yield (
            f"{words}: the errors seem overstated; "
            "check the error column's unit and fit.error_floor"
        )
    elif group.statistics().get("error_factor", 1) < OVERSTATED and (
        group.scatter.after < OVERSTATED * group.scatter.stated
    ):
        yield "the rows scatter far less than their errors say; check the error column's unit"
    yield from group.odd_exposure_warnings()
    yield from diagnosis.doubts(result)
    yield from curve_remarks.biased_terms(result)
    if not group.checked and (lowest := diagnosis.lowest_response(result)) <= 0:
        yield not_positive(lowest)
    if options.jackknife:
        yield from jackknife_warnings(result.unit_errors)
    if options.fits_gains and options.reference != frame.reference:
        yield f"the gains are relative to detector {frame.names[options.reference]} instead"
    used, clipped = group.counts["observations"], group.counts["clipped"]
    if clipped > MUCH_CLIPPED * (used + clipped):
        yield (
            f"clipping left out {clipped / (used + clipped):.0%} of the observations; try "
            "fit.scatter: auto, or a fuller model"
        )
