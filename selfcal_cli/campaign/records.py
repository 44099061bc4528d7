"""Simulated surveys and their fits, as the tables of a result."""

from collections.abc import Iterator

import numpy as np

from selfcal_cli.inference.outcome import Fit
from selfcal_cli.model.arrays import Array, Rows, records
from selfcal_cli.model.observations import Observations
from selfcal_cli.results import rows
from selfcal_cli.survey.observing import Design, Survey, columns_at, columns_of, unit_columns
from selfcal_cli.survey.patterns import Pointings

CATALOGS = ("sources", "exposures", "observations")
_MEASURED = ("detector", "x", "y", "time", "counts", "variance")


def catalogs_of(survey: Survey, design: Design, realization: int) -> dict[str, Array]:
    """A survey as its three tables."""
    data = survey.observations
    of_sources = ["colour", "wavelength"] if design.spectra else ["colour"]
    sources = {"source": np.arange(len(survey.sky.rate)), **vars(survey.sky)}
    observations = {"source": data.source // design.bins, "exposure": data.group}
    observations |= {name: getattr(data, name) for name in _MEASURED}
    observations |= columns_of(survey, design, [*of_sources, *_epochs(design)])
    number = {"realization": realization}
    return {
        "sources": records(number | sources | {"colour": design.colours(survey.geometry)}),
        "exposures": exposure_table(design, survey.pointings, realization, survey.zero_points),
        "observations": records(number | observations),
    }


def exposure_table(
    design: Design, pointings: Pointings, realization: int, zero_points: Array | float = 1.0
) -> Array:
    columns = {"realization": realization, "exposure": np.arange(len(pointings.time))}
    columns |= vars(pointings) | {"roll": np.degrees(pointings.roll), "zero_point": zero_points}
    return records(columns | {name: design.values(name) for name in _epochs(design)})


def _epochs(design: Design) -> list[str]:
    return ["date", "visit"] if design.clock.visits > 1 else ["date"]


def stored_observations(table: Array, design: Design, realization: int) -> Observations:
    """The inverse. The design gives the columns, which files of format 1 lack."""
    own = table[table["realization"] == realization]
    source = own["source"] * design.bins
    if design.spectra:
        source += design.values("wavelength").searchsorted(own["wavelength"])
    order = np.argsort(source, kind="stable")
    source, own = source[order], own[order]
    names = design.columns | ({"wavelength"} if design.spectra else set())
    columns = columns_at(design, realization, names, source, own["exposure"])
    columns |= unit_columns(design, source, own["exposure"])
    measured = {name: own[name].copy() for name in _MEASURED}
    return Observations(source, own["exposure"].copy(), **measured, columns=columns)


def survey_table(numbers: range, surveys: list[Observations]) -> Array:
    return records(
        {
            "realization": numbers,
            "sources": [len(data.visits) for data in surveys],
            "observations": [len(data) for data in surveys],
            "snr": [
                np.median(d.counts / np.sqrt(d.variance)) if len(d) else np.nan for d in surveys
            ],
        }
    )


def stored_tables(
    fits: dict[int, Fit], design: Design, store: frozenset[str]
) -> Iterator[tuple[str, Array]]:
    """What is kept of the fits of some realizations."""
    for number, result in fits.items():
        yield from rows.fit_tables(number, result, store)
    if "fits" not in store:
        return
    for number, result in fits.items():
        sources: Rows = {"source": result.sources}
        if design.spectra:
            star, wavelength = np.divmod(result.sources, design.bins)
            sources = {"source": star, "wavelength": design.values("wavelength")[wavelength]}
        yield "rates", rows.rate_table(number, sources, result.rates)
        if result.options.zero_points:
            yield "zero_points", rows.zero_point_table(number, result)
