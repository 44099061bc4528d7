"""Gathering what the fits of a table found into a `Solution`."""

from collections.abc import Iterator

import numpy as np

from selfcal_cli.calibration.fitting import messages
from selfcal_cli.calibration.fitting.binding import ranges
from selfcal_cli.calibration.fitting.calibrating import Calibrated
from selfcal_cli.calibration.fitting.curve_remarks import fitted_brightness
from selfcal_cli.calibration.fitting.groups import GroupFit
from selfcal_cli.calibration.fitting.like_position import columns_like_position
from selfcal_cli.calibration.fitting.refining import settings
from selfcal_cli.calibration.fitting.residuals import observation_tables
from selfcal_cli.calibration.fitting.sources import source_tables
from selfcal_cli.calibration.fitting.verdict import verdict
from selfcal_cli.catalogue import setups
from selfcal_cli.catalogue.build import Progress, with_progress
from selfcal_cli.columns.joins import joined_table
from selfcal_cli.columns.maps import digests_of
from selfcal_cli.inference.diagnosis import unmeasured
from selfcal_cli.model.arrays import Array, Floats, from_rows, records
from selfcal_cli.model.terms import MAGNITUDE_TO_LOG, Places
from selfcal_cli.results import rows
from selfcal_cli.results.findings import Findings, Header, Message
from selfcal_cli.solution.contents import CheckResult, GroupSolution, Inputs, Solution

MODE_PIXELS = 96


def solution_of(
    calibrated: Calibrated, header: Header, stage: Progress, *, was_refined: bool
) -> Solution:
    """Return the Solution of a table's fits. Its rates and rows are worked out when asked for."""
    catalogue, terms = calibrated.catalogue, calibrated.groups[0].fit.options.terms
    groups = [_group_solution(group, stage) for group in calibrated.groups]
    inputs = Inputs(
        filters=setups.filters_of(catalogue.setups),
        setups=setups.remembered(catalogue.setups, catalogue.options),
        typical_area=catalogue.chunks[0].typical_area,
        map_digests=digests_of(catalogue.options.maps),
        joined=[list(joined_table(join).columns) for join in catalogue.options.joins],
        like_position=sorted({n for g in calibrated.groups for n in columns_like_position(g)}),
    )
    findings = Findings(
        summary=[group.statistics for group in groups],
        verdict=verdict(calibrated, refined=was_refined),
        passed=calibrated.solved,
        messages=messages.of_table(calibrated)
        + [Message("warning", t) for t in inputs.flat_warnings()],
    )
    refined = None
    if was_refined:
        document = calibrated.source.document
        refined = document | {"fit": {k: v for k, v in document["fit"].items() if k != "refine"}}
    return Solution(
        name="the solution",
        header=header,
        findings=findings,
        groups=groups,
        frame=catalogue.frame,
        columns=catalogue.mapping,
        inputs=inputs,
        exposure_digests=catalogue.exposure_digests,
        ranges=ranges(terms, catalogue) | fitted_brightness(calibrated.fits),
        unmeasured=[g.about(text) for g in calibrated.groups for text in unmeasured(g.fit)],
        refined=refined,
        observations=lambda: with_progress(
            observation_tables(calibrated), stage, "writing the result", len(catalogue.chunks)
        ),
    )


def _group_solution(group: GroupFit, stage: Progress) -> GroupSolution:
    """Return what a solution holds of one group's fit."""
    result, index, flat = group.fit, group.index, group.flat

    scale = group.selection.references.fitted(result) if group.selection.references else None

    def rates() -> Iterator[Array]:
        stage("computing the rates' errors")
        return source_tables(group, scale)

    zero_points = doubtful = references = None
    if result.options.zero_points:
        more = {}
        if scale:
            more["level_error"] = result.reference_errors_by_group / MAGNITUDE_TO_LOG
        zero_points = rows.zero_point_table(index, result, group.zero_point_names, **more)
        doubts = group.doubts_of_zero_points[result.problem.groups]
        zero_points["error"] = np.maximum(zero_points["error"], doubts * zero_points["zero_point"])
        if doubts.any():
            named = {"group": zero_points["group"][doubts > 0], "doubt": doubts[doubts > 0]}
            doubtful = records({"realization": index} | named)
    if scale:
        references = from_rows([{"realization": index} | scale])
    weak_mode, shared_error = _images(group)
    return GroupSolution(
        index=index,
        label=group.label,
        statistics=group.statistics(),
        checks=[
            CheckResult(
                c.name,
                bool(c.passed),
                float(c.p_value),
                float(c.size),
                settings(c.remedy),
                c.advice,
            )
            for c in group.checks
        ],
        zero_points=zero_points,
        doubtful=doubtful,
        terms=rows.term_table(index, result) if result.options.terms else None,
        term_errors=rows.term_errors(result) if result.options.terms else None,
        references=references,
        errors=rows.unit_table(index, result) if result.minimum and result.options.units else None,
        reserve=group.reserve_table(),
        floors=group.floors,
        weak_mode=weak_mode if group.scenario.fit.checks else None,
        shared_error=shared_error if result.options.units else None,
        load_flat=lambda: flat,
        rates=rates,
        full_covariance=result.full_covariance,
    )


def _images(group: GroupFit) -> Floats:
    """Return two images of the field, shape [2, y, x], which are NaN where there are no sources.

    They are the weakest mode's pattern, and the relative error that the jackknife adds.
    """
    images = np.full((2, MODE_PIXELS**2), np.nan, np.float32)
    if group.fit.minimum and group.fit.options.units:
        pixels = group.flat.places(MODE_PIXELS)
        seen = (pixels.detector >= 0) & ~group.flat.extrapolated(pixels.x, pixels.y)
        places = Places(pixels.x[seen], pixels.y[seen], pixels.detector[seen])
        if group.checked:
            images[0, seen] = group.checked.weak_mode.at(places)
        images[1, seen] = group.fit.shared_error(places)
    return images.reshape(2, MODE_PIXELS, MODE_PIXELS)
