"""Why a fit failed, or should be doubted, in words that say what would mend it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from selfcal_cli.errors import listing
from selfcal_cli.inference import covariance
from selfcal_cli.inference.fitting import Fit, fit
from selfcal_cli.inference.problem import Problem
from selfcal_cli.model.arrays import Array, Ints
from selfcal_cli.model.observations import Observations

UNDITHERED = 2e-3  # rms motion of the sources, in field coordinates
BARELY_DITHERED = 0.1
WEAK_ERROR = 0.02  # of a gain, or of the response where the sources fall
FAR_FROM_ORIGIN = 0.25  # in field coordinates
MANY_ROWS = 100  # fewer may miss the centre by chance


def failure(result: Fit, detectors: Sequence[str], groups: Array | None = None) -> list[str]:
    """What kept this fit from a solution. `groups` has the labels that group numbers index."""
    if result.status == "not_converged":
        slow = result.problem.options.solver == "alternating"
        remedy = "use fit.solver: newton" if slow else "lower fit.degree"
        return [
            f"chi2 was still falling after {result.iterations} iterations; raise "
            f"fit.max_iterations, or {remedy}"
        ]
    return list(_structural(result, detectors, groups)) or [_weakest(result, detectors)]


def doubts(result: Fit, detectors: Sequence[str]) -> list[str]:
    """Warnings about a fit that has a solution."""
    assert result.minimum
    data, options, found = result.problem.observations, result.problem.options, []
    if options.fits_gains and options.empty:
        names = listing(np.take(detectors, sorted(options.empty)))
        found.append(f"detector {names} has no usable rows, and so no gain or response (NaN)")
    if result.response_error > WEAK_ERROR:
        remedy = "add exposures with larger dithers or rolls, or lower fit.degree"
        found.append(
            f"the response is weakly determined: its error is {result.response_error:.1%} where "
            f"the sources fall; {_off_centre(result.problem) or remedy}"
        )
    elif len(weak := np.flatnonzero(result.response.gain_errors > WEAK_ERROR * result.gains)):
        found.append(
            f"the gain of detector {listing(np.take(detectors, weak))} is weakly determined, with "
            f"an error above {WEAK_ERROR:.0%}; add dithers that carry sources across"
        )
    if options.basis.degree and (moved := motion(data)) < BARELY_DITHERED:
        found.append(
            f"the response is weakly determined: sources move by only {moved / 2:.1%} of the "
            "field (rms), so any drift in time can pass for a large false gradient; "
            "add exposures with larger dithers or rolls"
        )
    if (lowest := result.minimum.point.surface[result.weighting.used].min()) <= 0:
        found.append(
            f"the response is not positive everywhere (down to {lowest:.3g} where sources "
            "fall); lower fit.degree, or set fit.clip and fit.error_floor"
        )
    return found


def motion(data: Observations) -> float:
    """The rms distance of repeated observations from their source's mean position."""
    squares = sum(
        float(((values - data.spread(data.total(values) / data.visits)) ** 2).sum())
        for values in (data.x, data.y)
    )
    return float(np.sqrt(squares / max(len(data) - len(data.visits), 1)))


def _structural(result: Fit, detectors: Sequence[str], groups: Array | None) -> Iterator[str]:
    """Causes that can be read off which source was seen where."""
    problem, used = result.problem, result.weighting.used
    data, options = problem.observations, problem.options
    if not len(data) or data.visits.max() < 2:
        yield "no source is seen twice; the method needs repeated observations of the same sources"
        return
    source = data.spread(np.arange(len(data.visits)))[used]
    if options.basis.degree and motion(data) < UNDITHERED:
        yield (
            "the whole surface is free: the exposures are not dithered, so each source stays in "
            "one place on the focal plane; add exposures with offsets or rolls"
        )
    if options.fits_gains:
        labels = _components(data.detector[used], source, options.detectors)
        apart = np.setdiff1d(np.flatnonzero(labels != np.bincount(labels).argmax()), options.empty)
        if len(apart):
            yield (
                f"the gain is free for detector {listing(np.take(detectors, apart))}: no source "
                "there is also seen on the other detectors; add dithers that carry sources "
                "across, leave those detectors out, or set fit.gains: false"
            )
    if options.zero_points and not options.zero_point_prior:
        group = problem.group[used]
        labels = _components(group, source, len(problem.groups))
        apart = problem.groups[labels != np.bincount(labels).argmax()]
        if len(apart):
            yield (
                f"the zero point is free for {listing(apart if groups is None else groups[apart])}"
                ": no source there is also seen in the other groups; set fit.zero_point_prior, "
                "or leave those rows out"
            )
        if options.fits_gains:
            labels = _components(data.detector[used], group, options.detectors)
            if len(np.unique(labels[data.detector[used]])) > 1:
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


def _components(nodes: Ints, links: Ints, count: int) -> Ints:
    """Label `count` nodes so that those joined by a chain of shared links are alike."""
    size = count + int(links.max(initial=0)) + 1
    graph = coo_array((np.ones(len(nodes), bool), (nodes, count + links)), shape=(size, size))
    return np.asarray(connected_components(graph, directed=False)[1][:count])


def _off_centre(problem: Problem) -> str:
    """The remedy if the response is tied to a point that no source comes near."""
    data = problem.observations
    if (
        not problem.options.basis.degree
        or len(data) < MANY_ROWS
        or np.hypot(data.x, data.y).min() < FAR_FROM_ORIGIN
    ):
        return ""
    return (
        "no source falls near the field's centre, where the response is defined as 1; "
        "set table.extent around the sources"
    )


def _weakest(result: Fit, detectors: Sequence[str]) -> str:
    """The cause when everything is linked: find which part of the model is one too many."""
    data, options = result.problem.observations, result.problem.options
    if options.clip is None:
        clipped = fit(data, replace(options, clip=5))
        if clipped.status == "ok" and not clipped.weighting.used.all():
            return "wild outliers ruin the fit; set fit.clip: 5, or leave those rows out"
    if remedy := _off_centre(result.problem):
        return f"the response's level is free: {remedy}"
    if options.zero_points and fit(data, replace(options, zero_points=False)).status == "ok":
        what = "a linear gradient" if _is_gradient(result.problem) else "a smooth pattern"
        prior = "a smaller " if options.zero_point_prior else ""
        return (
            f"{what} across the field is free: when exposures only shift, it trades against the "
            f"zero points; set {prior}fit.zero_point_prior, or add rolled exposures"
        )
    if options.fits_gains and fit(data, replace(options, gains=False)).status == "ok":
        moved = data.detector != data.spread(data.detector[data.bounds[:-1]])
        crossing = data.spread(data.total(moved * 1.0) > 0)
        links = np.bincount(data.detector[crossing], minlength=options.detectors)
        links.put(options.empty, len(data))
        least = detectors[int(links.argmin())]
        return (
            f"the gains are nearly free, and detector {least} is the least "
            "linked; add dithers that carry sources across the detectors, lower fit.degree, name a "
            "well-linked focal_plane.reference, or set fit.gains: false"
        )
    return (
        f"modes of the degree-{options.basis.degree} surface are free: the sources are too few "
        "or too noisy, cover too little of the field, or move only in a regular grid or along "
        "one line; add irregular dithers or rolls, or lower fit.degree"
    )


def _is_gradient(problem: Problem) -> bool:
    """Whether a plane describes the worst-determined mode of the surface."""
    data, basis = problem.observations, problem.options.basis
    flat = problem.at(np.zeros(problem.size))
    normal, gram = problem.normal(flat)
    covariance.constrain(problem, normal, gram)
    scale = 1 / np.sqrt(covariance.raw_information(problem, flat, gram) + 1e-300)
    mode = scale * np.linalg.eigh(normal * np.outer(scale, scale))[1][:, 0]
    sample = slice(None, None, len(data) // 5000 + 1)
    x, y = data.x[sample], data.y[sample]
    surface = mode[problem.surface] @ basis.terms(x, y)[1:]
    plane = np.stack([np.ones(len(x)), x, y], axis=1)
    rest = surface - plane @ np.linalg.lstsq(plane, surface, rcond=None)[0]
    return bool(rest.var() < 0.2 * surface.var())
