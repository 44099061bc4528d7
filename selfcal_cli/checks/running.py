"""All the checks of one fit."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from scipy.special import chdtrc

from selfcal_cli.checks import amplification, brightness
from selfcal_cli.checks.amplification import WeakMode
from selfcal_cli.checks.candidates import Candidate, Form, TableColumns, candidates
from selfcal_cli.checks.check import FALSE_ALARMS, Check, Remedy
from selfcal_cli.checks.sample import Sample, Score
from selfcal_cli.checks.scatter import Scatter
from selfcal_cli.inference.normal import Derivatives
from selfcal_cli.inference.outcome import Fit
from selfcal_cli.model.flat import Flat
from selfcal_cli.model.terms import MAGNITUDE_TO_LOG, Places

POOR_P_VALUE = 1e-3
NEGLIGIBLE = 0.1  # of the scatter
LARGE_FLOOR = 0.01  # and more than BESIDE_ERRORS times the stated errors
BESIDE_ERRORS = 3.0
HARDLY = 0.8  # of the scatter before the fit
LEAST_NDOF = 10


@dataclass(frozen=True, eq=False)
class Checked:
    """The failures first, the largest on top."""

    checks: list[Check]
    weak_mode: WeakMode


def checked(result: Fit, scatter: Scatter, columns_of: Callable[[Sample], TableColumns]) -> Checked:
    """Check a fit that has a solution."""
    weak_mode, found = WeakMode.of(result), list(_overall(result, scatter))
    if result.ndof >= LEAST_NDOF:
        sample = Sample(result)
        table, rows = columns_of(sample), sample.observed
        places = Places(sample.data.x[rows], sample.data.y[rows], sample.data.detector[rows])
        every = chain(candidates(sample, table), [brightness.candidate(sample, table)])
        tried = [check for candidate in every if (check := _tried(sample, candidate, scatter))]
        tried += [] if rows.all() else [_references(sample)]
        bound = (FALSE_ALARMS - POOR_P_VALUE) / max(len(tried), 1)
        found += [c if not c.passed and c.p_value < bound else _passed(c) for c in tried]
    else:
        places = Flat(result.response, result.options.frame).places(16)
        places = Places(places.x, places.y, np.maximum(places.detector, 0))
    found.append(weak_mode.check(places))
    return Checked(sorted(found, key=lambda c: (c.passed, -np.nan_to_num(c.size))), weak_mode)


def _passed(check: Check) -> Check:
    return Check(check.name, True, check.p_value, check.size)


def _tried(sample: Sample, candidate: Candidate, scatter: Scatter) -> Check | None:
    """Its best form. It may still pass, once the number of candidates is known."""
    scored = [(f, sample.score(sample.design(f.columns, f.size))) for f in candidate.forms]
    scored = sorted((pair for pair in scored if pair[1].columns), key=lambda pair: -pair[1].merit)
    if not scored:
        return None
    best = scored[0][1]
    if candidate.of_a_column and _explains_noise(best, scatter):
        return None
    p_value = min(min(score.p_value for _, score in scored) * len(scored), 1.0)
    # On real data nearly everything is significant.
    negligible = best.size < min(sample.fit.response_error, NEGLIGIBLE * scatter.after)
    check = Check(candidate.name, negligible or p_value >= FALSE_ALARMS, p_value, best.size)
    if check.passed:
        return check
    for form, score in scored:
        if score.p_value < FALSE_ALARMS and (remedy := _held(sample, candidate, form, score)):
            advice, automatic = candidate.advice, candidate.automatic
            return Check(
                check.name, False, p_value, best.size, remedy, advice, score.merit, automatic
            )
    return replace(
        check, advice=f"{candidate.advice}, but these dithers could not hold a term for it"
    )


def _references(sample: Sample) -> Check:
    """Whether they scatter more than their errors say."""
    squares, count, error = sample.reference_misfit
    p_value = float(chdtrc(count, count * squares / sample.fit.options.kept_variance))
    needed = float(f"{error * np.sqrt(squares) / MAGNITUDE_TO_LOG:.2g}")
    advice = (
        f"the reference magnitudes scatter {np.sqrt(squares):.2g} times as much as their errors "
        "say; map a reference_colour if they have none, or else raise their error"
    )
    size, remedy = (
        error * np.sqrt(max(squares - 1, 0)),
        {"table.columns.reference_error": {"value": needed}},
    )
    return Check("references", False, p_value, float(size), remedy, advice, automatic=False)


def _explains_noise(score: Score, scatter: Scatter) -> bool:
    """No property of the instrument could take the scatter well below the stated errors."""
    left = scatter.after * np.sqrt(max(1 - score.share, 0))
    return bool(score.share > 0.25 and left < 0.85 * min(scatter.stated, scatter.after))


def _held(sample: Sample, candidate: Candidate, form: Form, score: Score) -> Remedy:
    """The form's remedy, if the dithers can hold the modes that it adds."""
    if not candidate.adds_modes:
        return form.remedy
    if "fit.zero_points" in form.remedy:  # free, they may leave a gradient free
        free = sample.amplification(score.design, None, in_response=False) <= amplification.MOST
        return form.remedy | ({} if free else {"fit.zero_point_prior": float(f"{score.size:.1g}")})
    design, prior = score.design, None
    if form.has_prior:  # a term leaves out what the rates or zero points absorb
        own = np.sort(score.independent)
        design, prior = Derivatives(design.j[:, own], design.b[:, own]), max(score.size, 1e-6)
    growth = sample.amplification(design, prior)
    if (
        candidate.of_a_column
    ):  # one that follows the position could trade with the flat at its pivot
        growth = max(growth, sample.amplification(design, None, in_response=False))
    return form.remedy if growth <= amplification.MOST else {}


def _overall(result: Fit, scatter: Scatter) -> Iterator[Check]:
    """Signs that something is amiss, whatever it is. Their remedies are the last resort."""
    options, floor = result.options, result.weights.floor
    unclipped: Remedy = {"fit.clip": 4} if options.clip is None else {}
    excess = float(np.sqrt(max(scatter.after**2 - scatter.stated**2, 0)))
    if result.p_value < POOR_P_VALUE:
        remedy = {"fit.error_floor": "auto"} if options.error_floor != "auto" else unclipped
        advice = (
            f"poor chi2: chi2/Ndof is {result.chi2 / result.ndof:.3g}, so the reported errors are "
            "too small. Mend any other failure first, since a floor only hides it"
        )
        yield Check("chi2", False, result.p_value, excess, remedy, advice)
    else:
        yield Check("chi2", True, result.p_value, excess)
    if floor and scatter.stated:
        large = floor > max(LARGE_FLOOR, BESIDE_ERRORS * scatter.stated)
        advice = (
            f"the floor is {floor:.1%} where the stated errors are {scatter.stated:.2%}, so the "
            "model misses something large and the response may be off by as much"
        )
        yield Check(
            "error floor",
            not large,
            np.nan,
            floor,
            unclipped if large else {},
            advice if large else "",
        )
    unexplained = scatter.after > max(LARGE_FLOOR, BESIDE_ERRORS * scatter.stated)
    hardly = unexplained and scatter.after > HARDLY * scatter.before
    advice = (
        f"the fit lowers the scatter only from {scatter.before:.1%} to {scatter.after:.1%}, so "
        "most of it is not the response; check the source ids and the columns"
    )
    yield Check("scatter", not hardly, np.nan, scatter.after, {}, advice if hardly else "")
