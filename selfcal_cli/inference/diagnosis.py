"""Why a fit failed, or should be doubted, in words that say what would mend it."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from selfcal_cli.errors import listing
from selfcal_cli.inference import links
from selfcal_cli.inference.covariance import System
from selfcal_cli.inference.factors import UnconstrainedError
from selfcal_cli.inference.fitting import fit
from selfcal_cli.inference.links import Movement
from selfcal_cli.inference.outcome import Fit
from selfcal_cli.inference.problem import Prediction, Problem
from selfcal_cli.inference.weighting import Weighting
from selfcal_cli.model.arrays import Array
from selfcal_cli.model.jackknife_groups import NIGHT, SOURCE, unit_key
from selfcal_cli.model.observations import Observations

UNDITHERED = 2e-3  # rms motion of the sources, in field coordinates
BARELY_DITHERED = 0.1
WEAK_ERROR = 0.02  # of a gain, or of the response where the sources fall
FAR_FROM_ORIGIN = 0.25  # in field coordinates
MANY_ROWS = 100  # fewer may miss the centre by chance


def failure(result: Fit, groups: Array | None = None) -> list[str]:
    """Return at least one message that says why the fit has no solution, and what would mend it.

    `groups` has the label of each zero-point group, which the messages give in place of its number.
    """
    if result.status == "not_converged":
        is_slow = result.options.solver == "alternating"
        remedy = "use fit.solver: newton" if is_slow else "lower fit.degree"
        if result.options.terms:
            remedy += ", or give the terms smaller priors"
        return [
            f"chi2 was still falling after {result.iterations} iterations; raise "
            f"fit.max_iterations, or {remedy}"
        ]
    movement = Movement.of(result.problem.parts)
    return list(_structural(result, movement, groups)) or [_weakest(result, movement)]


def doubts(result: Fit) -> list[str]:
    """Return the warning messages about a solved fit; an empty list if there is nothing to doubt.

    They tell of detectors without rows, a weakly determined response or gain, small dithers, terms
    that are not measured, and zero points that only one jackknife group links.
    """
    assert result.minimum
    parts, options, warnings = result.problem.parts, result.options, []
    detectors, movement = options.frame.names, Movement.of(parts)
    weak = np.flatnonzero(result.response.gain_errors > WEAK_ERROR * result.gains)
    if options.fits_gains and options.empty:
        names = listing(np.take(detectors, sorted(options.empty)))
        warnings.append(f"detector {names} has no usable rows, and so no gain or response (NaN)")
    if result.response_error > WEAK_ERROR:
        remedy = "add exposures with larger dithers or rolls, or lower fit.degree"
        warnings.append(
            f"the response is weakly determined: its error is {result.response_error:.1%} where "
            f"the sources fall; {_off_centre(result, movement) or remedy}"
        )
    elif len(weak) and not options.terms:  # a term's prior may blur the gains, and not the response
        warnings.append(
            f"the gain of detector {listing(np.take(detectors, weak))} is weakly determined, with "
            f"an error above {WEAK_ERROR:.0%}; add dithers that carry sources across"
        )
    if options.basis.degree and movement.motion < BARELY_DITHERED and not options.references:
        warnings.append(
            f"the response is weakly determined: sources move by only "
            f"{movement.motion / 2:.1%} of the field (rms), so any drift in time can pass for a "
            "large false gradient; add exposures with larger dithers or rolls"
        )
    return [*warnings, *unmeasured(result), *_lone_links(result)]


def _lone_links(result: Fit) -> Iterator[str]:
    """Yield a warning if a single jackknife group is all that links two sets of zero points.

    The groups are those of each kind of jackknife unit other than sources, and the nights. The
    jackknife cannot leave such a link out, although its noise is in all the zero points beyond it.
    """
    options, layout = result.options, result.problem.layout
    if not (options.jackknife and options.zero_points):
        return
    arguments = (result.problem.parts, result.weights.parts, layout.size - layout.dense)
    has_nights = all(result.problem.parts.map(_has_nights))
    for unit in dict.fromkeys([*options.units, *[NIGHT] * has_nights]):
        if unit != SOURCE and links.has_lone_link(*arguments, unit, options.jackknife_groups):
            yield (
                f"a single jackknife group by {unit} is all that links two sets of zero "
                "points, so the errors of zero points and rates lack its noise and may be too "
                "small; add exposures that overlap both sets"
            )
            return


def _has_nights(data: Observations) -> bool:
    """Return whether a partition's rows tell their nights, whether or not those are units."""
    return unit_key(NIGHT) in data.columns


def unmeasured(result: Fit) -> Iterator[str]:
    """Yield a warning for each curve or offset that the rows cannot measure, or not wholly.

    Each gives the reason, the remedy, and what the fit did with the unmeasured part.
    """
    priors = result.problem.priors
    for term, reason in priors.unmeasured.items():
        if term not in priors.held:
            outcome = "Only its prior sets that part"
        elif priors.free(term):
            outcome = "That part is held at 0, so the term gives only what differs from it"
        else:
            outcome = "The term is held at 0, and corrects nothing"
        how = "not wholly" if priors.free(term) else "not"
        yield f"the term {term.name} is {how} measured: {reason}. {outcome}"


def lowest_response(result: Fit) -> float:
    """Return the lowest throughput / exposure time of any used row of a solved fit.

    For a linear detector's row, that is the response times the zero point, before normalising.
    """
    assert result.minimum
    arguments = (result.weights.parts, result.minimum.point.predictions)
    return min(result.problem.parts.map(_lowest, *arguments))


def _lowest(data: Observations, weighting: Weighting, prediction: Prediction) -> float:
    """Return the lowest throughput / exposure time of one partition's used rows; inf if none."""
    return float((prediction.throughput / data.time)[weighting.used].min(initial=np.inf))


def _structural(result: Fit, movement: Movement, groups: Array | None) -> Iterator[str]:
    """Yield a message for each cause of failure that shows in which source was seen where.

    The causes are no repeated source, no dithers, unlinked detectors or zero points, and more
    unknowns than observations. `groups` has the label of each zero-point group, or is None to give
    their numbers.
    """
    problem, options, detectors = result.problem, result.options, result.options.frame.names
    components = partial(links.components, problem.parts, result.weights.parts)
    if not (movement.repeats or options.references):
        yield (
            "no source is seen twice; the method needs repeated observations of the same sources. "
            "If the ids only number the detections, identify the sources by position with "
            "table.match_radius (arcsec), which needs ra and dec"
        )
        return
    if options.basis.degree and movement.motion < UNDITHERED and not options.references:
        yield (
            "the whole surface is free: the exposures are not dithered, so each source stays in "
            "one place on the focal plane; add exposures with offsets or rolls"
        )
    if options.fits_gains:
        labels = components("detector", "source", options.detectors)
        apart = np.setdiff1d(np.flatnonzero(labels != np.bincount(labels).argmax()), options.empty)
        if len(apart):
            yield (
                f"the gain is free for detector {listing(np.take(detectors, apart))}: no source "
                "there is also seen on the other detectors; add dithers that carry sources "
                "across, leave those detectors out, or set fit.gains: false"
            )
    if options.free_zero_points and len(problem.groups):
        labels = components("group", "source", int(problem.groups.max()) + 1)[problem.groups]
        apart = problem.groups[labels != np.bincount(labels).argmax()]
        if len(apart):
            yield (
                f"the zero point is free for {listing(apart if groups is None else groups[apart])}"
                ": no source there is also seen in the other zero-point groups; set "
                "fit.zero_point_prior, or leave those rows out"
            )
        if options.fits_gains:
            labels = components("detector", "group", options.detectors)
            if len(np.unique(np.delete(labels, options.empty))) > 1:
                yield (
                    "gains and zero points conflict: the zero-point groups share no detector, so "
                    "a change of gain cannot be told from one of zero point; fit only one of "
                    "them (fit.gains: false, or fit.zero_points: null), or set "
                    "fit.zero_point_prior"
                )
    if result.ndof < 0:
        yield (
            f"there are {-result.ndof} more unknowns than observations; "
            "add sources or exposures, or lower fit.degree"
        )


def _off_centre(result: Fit, movement: Movement) -> str:
    """Return advice to set table.extent if no source falls near the field's centre, or else "".

    The surface is defined as 1 at the centre. With no surface, or too few rows to tell, the result
    is "".
    """
    if not result.options.basis.degree or movement.rows < MANY_ROWS:
        return ""
    if movement.nearest < FAR_FROM_ORIGIN:
        return ""
    return (
        "no source falls near the field's centre, where the response is defined as 1; "
        "set table.extent around the sources"
    )


def _weakest(result: Fit, movement: Movement) -> str:
    """Return one message with the likely cause of a failed fit whose rows are all linked.

    The fit is repeated with clipping, and without the terms, the zero points or the gains in turn,
    to find which part of the model the data cannot constrain.
    """
    data, options, detectors = result.problem.parts, result.options, result.options.frame.names
    if options.clip is None and not options.learns_scatter:
        clipped = fit(data, replace(options, clip=5))
        clips_rows = clipped.weights.used_rows.rows < result.weights.used_rows.rows
        if clipped.status == "ok" and clips_rows:
            return "wild outliers ruin the fit; set fit.clip: 5 or fit.scatter: auto"
    if remedy := _off_centre(result, movement):
        return f"the response's level is free: {remedy}"
    if options.terms and fit(data, replace(options, terms=())).status == "ok":
        names = listing(term.name for term in options.terms)
        return (
            f"the dither pattern cannot constrain the terms {names}; "
            "give them a smaller prior, a lower degree or fewer cells"
        )
    has_surface = options.basis.degree > 0
    may_trade = has_surface and options.zero_points
    if may_trade and fit(data, replace(options, zero_points=False)).status == "ok":
        what = "a linear gradient" if _is_gradient(result.problem) else "a smooth pattern"
        prior = "a smaller " if options.zero_point_prior else ""
        return (
            f"{what} across the field is free: when exposures only shift, it trades against the "
            f"zero points; set {prior}fit.zero_point_prior, or add rolled exposures"
        )
    if options.fits_gains and fit(data, replace(options, gains=False)).status == "ok":
        crossing = np.sum(list(data.map(links.crossings, options.detectors)), axis=0)
        crossing.put(options.empty, movement.rows)
        least = detectors[int(crossing.argmin())]
        return (
            f"the gains are nearly free, and detector {least} is the least "
            "linked; add dithers that carry sources across the detectors, lower fit.degree, name a "
            "well-linked focal_plane.reference, or set fit.gains: false"
        )
    if not has_surface:
        return (
            "the zero points or gains are nearly free: the sources that link them are too few or "
            "too noisy; set fit.zero_point_prior or fit.gains: false, or leave out the poorest rows"
        )
    return (
        f"modes of the degree-{options.basis.degree} surface are free: the sources are too few "
        "or too noisy, cover too little of the field, or move only in a regular grid or along "
        "one line; add irregular dithers or rolls, or lower fit.degree"
    )


def _is_gradient(problem: Problem) -> bool:
    """Return whether the surface's worst-determined mode is close to a plane across the field.

    It is, if a plane explains over 80% of its variance where the sources fall.
    """
    layout, basis = problem.layout, problem.options.basis
    try:
        normal = problem.normal(problem.at(np.zeros(layout.size)))
        normal = System.of(normal, layout, problem.priors).normal
    except UnconstrainedError:
        return False
    matrix, _ = problem.priors.constrained(normal.matrix, normal.gram)
    scale = 1 / np.sqrt(np.maximum(normal.gram.diagonal(), matrix.diagonal()) + 1e-300)
    mode = scale * np.linalg.eigh(matrix * np.outer(scale, scale))[1][:, 0]
    x, y = np.hstack(list(problem.parts.map(_some_positions)))
    surface = mode[: basis.size - 1] @ basis.terms(x, y)[1:]
    plane = np.stack([np.ones(len(x)), x, y], axis=1)
    rest = surface - plane @ np.linalg.lstsq(plane, surface, rcond=None)[0]
    return bool(rest.var() < 0.2 * surface.var())


def _some_positions(data: Observations) -> Array:
    """Return the field x and y of up to 1,000 of a partition's instrument rows, shape [2, rows]."""
    rows = np.flatnonzero(data.observed())[:: len(data) // 1000 + 1]
    return np.array([data.x[rows], data.y[rows]])
