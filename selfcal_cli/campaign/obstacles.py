"""Why a requirement is out of reach."""

from dataclasses import replace

import numpy as np

from selfcal_cli.analysis.metrics import metric_names
from selfcal_cli.analysis.pulls import without_noise
from selfcal_cli.analysis.scoring import DesignScorer
from selfcal_cli.campaign.work import estimate_of, parts_of
from selfcal_cli.errors import listing
from selfcal_cli.inference.diagnosis import failure, unmeasured
from selfcal_cli.inference.fitting import fit
from selfcal_cli.inference.outcome import Fit
from selfcal_cli.scenario.cells import Cell
from selfcal_cli.survey.observing import noise_free, simulate

PROBES = 5  # noise-free realizations


def noise_free_fits(cell: Cell, realization: int = 0) -> list[Fit]:
    """One, or one for each wavelength."""
    # Both solvers find the same minimum.
    options = replace(without_noise(cell.options, cell.design.noise), solver="newton")
    data = noise_free(cell.design, realization).observations
    return [fit(part, options) for part in parts_of(data, cell.design, bool(cell.scenario.fit.by))]


def obstacle(cell: Cell) -> str:
    """What more exposures cannot mend: it shows in noise-free fits of the longest survey."""
    wanted, design, options = cell.requirement, cell.design, cell.options
    assert wanted
    if cell.scenario.fit.refine:  # the model is not yet known
        return ""
    scorer, column = DesignScorer(design), metric_names(cell.thresholds).index(wanted.metric)
    values = []
    for realization in range(1 if design.is_fixed else PROBES):
        results = noise_free_fits(cell, realization)
        values.append(scorer.score(list(map(estimate_of, results)), cell.thresholds)[column])
        if values[-1] <= wanted.at_most:
            return ""
    if np.isnan(values).all():
        cause = failure(next(result for result in results if result.status != "ok"))[0]
        return f"the pattern leaves modes free, even with {design.exposures} exposures: {cause}"
    floor = (
        f"even without noise, {design.exposures} exposures give {wanted.metric} = "
        f"{np.nanmin(values):.2g}"
    )
    if not options.gains and np.ptp(design.truth.gains):
        return f"the gains are not fitted: {floor}; set fit.gains: true"
    for reason in unmeasured(results[0]):
        return f"{floor}, since {reason}"
    fitted = {term.name for term in options.terms}
    if lacking := [term.name for term, _ in design.truth.terms if term.name not in fitted]:
        return f"the model is incomplete: {floor}; add fit.terms for the truth's {listing(lacking)}"
    gains = "" if options.gains or len(design.plane) == 1 else "set fit.gains: true, "
    return (
        f"the degree is too low: a {options.basis.name} surface of degree {options.basis.degree} "
        f"cannot follow the true response, and {floor}; {gains}raise fit.degree, or widen the "
        "dithers if they are small"
    )


def remedy(cell: Cell) -> str:
    """For a longest survey that misses only for its noise."""
    noise, options = cell.design.noise, cell.options
    if cell.scenario.method == "montecarlo":
        data = simulate(cell.design, 0).observations
        if fit(data, options).status == "not_converged":
            return "the fits do not converge: raise fit.max_iterations"
    if noise.zero_point_scatter and not options.zero_points:
        return "the exposures' zero points scatter: set fit.zero_points: exposure"
    is_allowed_for = options.learns_scatter or (options.clip and noise.uneven == ["noise.outliers"])
    if noise.uneven and not is_allowed_for:
        return f"the fit does not allow for {listing(noise.uneven)}: set fit.scatter: auto"
    if noise.terms:
        names = listing(term.name for term, _ in noise.terms)
        return (
            f"the rows share the noise {names}, which more sources do not average out: raise "
            "requirement.max_exposures, or fit a term for it"
        )
    if noise.floor and not (options.error_floor or options.learns_scatter):
        return "the noise's floor is not allowed for: set fit.scatter: auto"
    return (
        "raise requirement.max_exposures, or use more or brighter sources, longer exposures "
        "or wider dithers"
    )
