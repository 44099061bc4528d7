"""The objects that a checked scenario describes, and the checks that span its sections."""

from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from selfcal_cli import limits
from selfcal_cli.errors import InputError, listing
from selfcal_cli.model.focal_plane import FocalPlane
from selfcal_cli.model.frame import Frame
from selfcal_cli.model.instruments import INSTRUMENTS
from selfcal_cli.scenario import schema, survey_keys
from selfcal_cli.scenario.fields import ARCSEC
from selfcal_cli.scenario.lengths import sky_units
from selfcal_cli.scenario.sky import sky_model
from selfcal_cli.scenario.truth import true_response
from selfcal_cli.survey.clock import DAY, ROMAN_SLEWS, Clock
from selfcal_cli.survey.coverage import beyond
from selfcal_cli.survey.observing import Design, Noise, NoisyShare
from selfcal_cli.survey.patterns import (
    DITHER_STEPS,
    ROMAN_DITHERS,
    Dithers,
    Grid,
    Listed,
    Pattern,
    Pointings,
)
from selfcal_cli.survey.real_sky import RealSky
from selfcal_cli.survey.spectra import Spectra

UNCOVERED = 0.002  # of the exposures' area: less may be only the raggedness of a catalogue's edge
SOURCE_BYTES, OBSERVATION_BYTES = 100, 300  # at the peak of simulating and fitting a survey

# The keys of `exposures` that only some patterns read.
_PATTERN_KEYS = {
    "half_width": ("random", "grid", *DITHER_STEPS, *ROMAN_DITHERS),
    "grid": ("grid",),
    "turn": ("grid",),
    "jitter": ("grid",),
    "step": tuple(DITHER_STEPS),
    "pointings": ("table",),
}


def focal_plane(section: survey_keys.FocalPlane) -> FocalPlane:
    """The geometry, with its default reference detector."""
    return _focal_plane(section.model_dump_json())


@lru_cache(64)  # the cells of a scan mostly share theirs
def _focal_plane(text: str) -> FocalPlane:
    section = survey_keys.FocalPlane.model_validate_json(text)
    if section.preset:
        return INSTRUMENTS[section.preset](section.revision).plane
    if section.detectors:
        corners = np.array([[detector.x, detector.y] for detector in section.detectors], float)
        return FocalPlane.of([d.name for d in section.detectors], corners, section.scale)
    return replace(FocalPlane.square(section.layout or (1, 1), section.gap), scale=section.scale)


def frame(scenario: schema.Scenario) -> Frame:
    """Where a table's positions lie on the focal plane."""
    if scenario.table.frame == "mission":
        return _mission_frame(scenario)
    table, plane = scenario.table, focal_plane(scenario.focal_plane)
    extent = plane.extent if scenario.focal_plane.detectors else Frame.of(plane).extent
    if table.extent:
        extent = np.array([table.extent.x, table.extent.y], float)
    elif table.frame == "detector":
        raise InputError(
            "table.frame: detector needs a detector's range of pixels, "
            "such as table.extent: {x: [0, 2040], y: [0, 2040]}"
        )
    return Frame(plane, plane.names, plane.reference, extent, table.frame == "detector")


def _mission_frame(scenario: schema.Scenario) -> Frame:
    section = scenario.focal_plane
    if not section.preset:
        raise InputError(
            f"table.frame: mission needs focal_plane.preset; choose from {listing(INSTRUMENTS)}"
        )
    if scenario.table.extent:
        raise InputError("table.extent: the frame `mission` knows its own pixels; set it to null")
    return INSTRUMENTS[section.preset](section.revision).frame()


def frame_warnings(scenario: schema.Scenario) -> list[str]:
    """What the user should know of the frame in which a table is read."""
    if scenario.table.frame != "detector" or not scenario.focal_plane.preset:
        return []
    return [
        f"table.frame: detector does not follow the mission's detector ids or the directions of "
        f"its pixels, so a catalogue from {scenario.focal_plane.preset} gives a wrong flat; for "
        "one, set table.frame: mission and table.extent: null"
    ]


def _referenced(scenario: schema.Scenario) -> FocalPlane:
    """The geometry with the user's reference, which is named as the scenario's tables name it."""
    plane, name = focal_plane(scenario.focal_plane), scenario.focal_plane.reference
    if scenario.table.frame == "mission" and name is not None:
        return replace(plane, reference=frame(scenario).with_reference(name).reference)
    return plane.with_reference(name)


def _own_frame(scenario: schema.Scenario, plane: FocalPlane) -> Frame:
    """The mission's ids and pixels if the plane is a preset's, and otherwise the plane's names."""
    section = scenario.focal_plane
    return (
        INSTRUMENTS[section.preset](section.revision).frame() if section.preset else Frame.of(plane)
    )


def design(scenario: schema.Scenario) -> Design:
    """The survey to simulate. One that is past the limits is refused."""
    plane = _referenced(scenario)
    pattern, once = _pattern(scenario.exposures, plane)
    clock, spectra = _clock(scenario.exposures, plane), _spectra(scenario.spectra, plane)
    noise = scenario.noise
    result = Design(
        seed=scenario.seed,
        sky=sky_model(scenario.sky, plane, _reach(pattern, clock, plane, spectra), scenario.seed),
        pattern=pattern,
        exposures=scenario.exposures.count or once * clock.visits,
        plane=plane,
        truth=true_response(scenario.truth, plane, _own_frame(scenario, plane), scenario.seed),
        noise=Noise(
            noise.constant,
            noise.per_second,
            noise.zero_point_scatter,
            noise.outliers.fraction,
            noise.outliers.size,
            noise.floor,
            tails=noise.tails,
            error_factor=noise.error_factor,
            exposures=NoisyShare(noise.exposures.fraction, *noise.exposures.size),
            variables=NoisyShare(noise.variables.fraction, *noise.variables.size),
        ),
        clock=clock,
        spectra=spectra,
    )
    check_size(result)
    return result


def check_size(survey: Design) -> None:
    """Refuse a survey that would not fit in memory, or whose counts would overflow."""
    if survey.exposures > limits.EXPOSURES:
        raise InputError(
            f"exposures: {survey.exposures:,} are past the limit of {limits.EXPOSURES:,}; "
            "use a smaller grid or table"
        )
    entries = (survey.sky.count + survey.exposures * bool(survey.spectra)) * survey.bins
    needed = SOURCE_BYTES * entries + OBSERVATION_BYTES * survey.expected_observations
    if needed > limits.SURVEY_BYTES:
        raise InputError(
            f"one survey of {survey.sky.count:.3g} sources and {survey.expected_observations:.3g} "
            f"observations would need {needed / 2**30:.3g} GiB, past the limit of "
            f"{limits.SURVEY_BYTES / 2**30:g} GiB; use fewer sources (sky) or exposures"
        )
    rate = survey.sky.bright_rate * survey.truth.gains.max() + survey.noise.per_second
    if (counts := rate * max(survey.pattern.times)) > limits.COUNTS:
        raise InputError(
            f"an observation would have {counts:.3g} counts, past the limit of "
            f"{limits.COUNTS:g}; lower sky.bright_rate, noise.per_second or exposures.time"
        )


def warnings(survey: Design) -> list[str]:
    """What is doubtful about a survey, the gravest first."""
    found = coverage(survey) + _overlapping_visits(survey)
    if isinstance(survey.sky, RealSky) and survey.sky.left_out:
        found.append(f"left out {survey.sky.left_out:,} rows of sky.catalogue that lack a value")
    return found


def _overlapping_visits(survey: Design) -> list[str]:
    clock, visit = survey.clock, survey.schedule[0]
    if not visit.any():
        return []
    days = np.bincount(visit, clock.durations(survey.pointings(0), visit)).max() / DAY
    if days <= clock.every:
        return []
    return [
        f"a visit takes {days:.3g} days and the next starts after {clock.every:g}, so their dates "
        "overlap; raise exposures.visits.every"
    ]


def coverage(survey: Design) -> list[str]:
    """A note if the exposures can reach beyond the sky."""
    if isinstance(survey.sky, RealSky):
        share, furthest = beyond(survey, survey.sky)
        if share > UNCOVERED:
            degree = sky_units("1 deg", survey.plane, "sky.catalogue")
            return [
                f"the sky does not cover the pointings: {share:.1%} of the exposures' area lies "
                f"outside sky.catalogue, and is empty; they reach {furthest / degree:.2f} deg from "
                "its centre, so use a wider catalogue or a smaller pattern"
            ]
    needed = _reach(survey.pattern, survey.clock, survey.plane, survey.spectra)
    if needed <= survey.sky.half_width:
        return []
    return [
        f"the sky does not cover the pointings: sky.half_width is {survey.sky.half_width:.3g} and "
        f"the exposures can reach {needed:.3g}, so parts of some are empty"
    ]


def _reach(pattern: Pattern, clock: Clock, plane: FocalPlane, spectra: Spectra | None) -> float:
    """No source further than this from the origin along either axis can be observed."""
    return clock.reach(pattern) + plane.radius + (spectra.length / 2 if spectra else 0)


def _clock(section: survey_keys.Exposures, plane: FocalPlane) -> Clock:
    if section.overhead == "roman":
        degree = sky_units("1 deg", plane, "exposures.overhead")
        slews = tuple((distance * degree, seconds) for distance, seconds in ROMAN_SLEWS)
    else:
        slews = ((0.0, section.overhead),)
    if not section.visits:
        return Clock(slews=slews)
    visits = section.visits
    return Clock(visits.count, visits.every, float(np.radians(visits.turn)), slews)


def _spectra(section: survey_keys.Spectra | None, plane: FocalPlane) -> Spectra | None:
    if not section:
        return None
    blue, red = section.range
    length = sky_units(section.length, plane, "spectra.length")
    return Spectra(blue, red, section.bins, length, tuple(np.radians(section.angles).tolist()))


def _pattern(section: survey_keys.Exposures, plane: FocalPlane) -> tuple[Pattern, int]:
    """The pattern, and the number of exposures that go once through it."""
    for key, patterns in _PATTERN_KEYS.items():
        changed = getattr(section, key) != survey_keys.Exposures.model_fields[key].default
        if changed and section.pattern not in patterns:
            raise InputError(
                f"exposures.{key}: has no effect on the pattern {section.pattern}; "
                f"remove it, or use the pattern {' or '.join(patterns)}"
            )
    if section.pattern == "table":
        pointings = _listed(section, plane)
        return Listed(pointings), len(pointings.xi)
    half_width = sky_units(section.half_width, plane, "exposures.half_width")
    common = (half_width, float(np.radians(section.roll or 0)), _times(section))
    if section.pattern == "random":
        return Dithers(*common), 20
    if section.pattern == "grid":
        shapes = tuple((columns, rows) for columns, rows in section.grid or ())
        jitter = sky_units(section.jitter, plane, "exposures.jitter")
        grid = Grid(*common, shapes, float(np.radians(section.turn)), jitter)
        return grid, sum(columns * rows for columns, rows in shapes) or 20
    if section.pattern in ROMAN_DITHERS:
        arcsec = sky_units("1 arcsec", plane, "exposures.pattern")
        offsets = np.array([(0, 0), *ROMAN_DITHERS[section.pattern]]) * arcsec
    else:
        step = [sky_units(value, plane, "exposures.step") for value in section.step]
        offsets = np.cumsum([(0, 0), *DITHER_STEPS[section.pattern]], axis=0) * step
    return Dithers(*common, tuple(map(tuple, offsets.tolist()))), len(offsets)


def _times(section: survey_keys.Exposures) -> tuple[float, ...]:
    return tuple(section.time) if isinstance(section.time, list) else (section.time,)


def _listed(section: survey_keys.Exposures, plane: FocalPlane) -> Pointings:
    from selfcal_cli.columns.pointings import read_pointings

    if not section.pointings:
        raise InputError("exposures.pattern: table needs exposures.pointings: {file: ...}")
    if section.roll:
        raise InputError("exposures.roll: has no effect on a table; give it a roll column")
    if len(_times(section)) > 1:
        raise InputError("exposures.time: a table takes one time; give it a time column")
    given = section.pointings
    (x, y, roll, time), name = read_pointings(Path(given.file), _times(section)[0], given.unit)
    unit = sky_units(f"1 {name}", plane, "exposures.pointings.unit") if name in ARCSEC else 1.0
    return Pointings(x * unit, y * unit, np.radians(roll), time)
