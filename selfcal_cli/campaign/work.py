"""What a worker does: one range of realizations, from plain objects to arrays.

Workers import this module alone, so it must stay clear of YAML, pydantic, h5py and astropy.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from selfcal_cli.analysis.metrics import Scorer, metric_names
from selfcal_cli.analysis.pulls import Pulls
from selfcal_cli.analysis.summary import p_value
from selfcal_cli.errors import InputError
from selfcal_cli.inference.fitting import Fit, fit
from selfcal_cli.inference.options import FitOptions
from selfcal_cli.model.arrays import Array, records
from selfcal_cli.model.observations import Observations
from selfcal_cli.survey.observing import Design, Survey, noise_free, simulate, with_counts
from selfcal_cli.version import __version__

VERSIONS = f"selfcal {__version__} with NumPy {np.__version__}"
CATALOGS = ("sources", "exposures", "observations")
STATUS = "S13"
_MEASURED = ("detector", "x", "y", "time", "counts", "variance")


@dataclass(frozen=True)
class Analysis:
    """One cell's use of the surveys. Without `options` they are only described, not fitted."""

    prefix: str
    options: FitOptions | None
    thresholds: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Task:
    """Realizations of one design, for every cell that shares it.

    With `pulls` the geometry is that of realization 0 throughout. With `stored` the observations
    are those rows of a file, and nothing is simulated.
    """

    design: Design
    realizations: range
    analyses: tuple[Analysis, ...]
    store: frozenset[str] = frozenset()
    pulls: bool = False
    stored: Array | None = None
    versions: str = VERSIONS


def compute(task: Task) -> dict[str, Array]:
    """The rows that the task adds to each dataset of the result, by path."""
    if task.versions != VERSIONS:
        raise InputError(f"a worker has {VERSIONS}, not {task.versions}; install the same on all")
    # One thread: the workers share the cores, and the rounding must not depend on their number.
    with _threadpools().limit(limits=1):
        return _compute(task)


@cache
def _threadpools() -> Any:
    return ThreadpoolController()


def _compute(task: Task) -> dict[str, Array]:
    design = task.design
    geometry = noise_free(design, 0) if task.pulls else None
    scorer = Scorer(design.plane, design.truth)
    pulls = {
        analysis: Pulls(design, analysis.options, geometry.observations)
        for analysis in task.analyses
        if geometry and analysis.options
    }
    pieces: dict[str, list[Array]] = defaultdict(list)
    rows: dict[Analysis, list[tuple[Any, ...]]] = defaultdict(list)
    for realization in task.realizations:
        survey, catalogs = None, {}
        if task.stored is not None:
            data = _stored(task.stored, realization)
        else:
            survey = (
                with_counts(geometry, design, realization)
                if geometry
                else simulate(design, realization)
            )
            data = survey.observations
            catalogs = catalogs_of(survey, realization) if "catalogs" in task.store else {}
        for analysis in task.analyses:
            kept = dict(catalogs)
            if analysis.options is None:
                rows[analysis].append((realization, *_described(data)))
            else:
                result = fit(data, analysis.options)
                basis = analysis.options.basis
                scores = scorer.score(basis, result.coefficients, result.gains, analysis.thresholds)
                counts = (result.chi2, result.ndof, result.iterations)
                rows[analysis].append((realization, result.status, *counts, *scores))
                kept |= _kept(result, realization, task.store)
                if survey and pulls:
                    kept["pulls"] = pulls[analysis].of(survey, result)[None]
            for name, values in kept.items():
                pieces[analysis.prefix + name].append(values)
    arrays = {path: np.concatenate(values) for path, values in pieces.items()}
    for analysis, table in rows.items():
        name = "fits" if analysis.options else "surveys"
        arrays[analysis.prefix + name] = _table(analysis, table)
    return arrays


def catalogs_of(survey: Survey, realization: int) -> dict[str, Array]:
    """A survey as its three tables."""
    data, pointings = survey.observations, survey.pointings
    tables = (
        {"source": np.arange(len(survey.sky.rate)), **vars(survey.sky)},
        {
            "exposure": np.arange(len(pointings.time)),
            **vars(pointings),
            "roll": np.degrees(pointings.roll),
            "zero_point": survey.zero_points,
        },
        {"source": data.source, "exposure": data.group} | {n: getattr(data, n) for n in _MEASURED},
    )
    return {
        name: records({"realization": realization} | table)
        for name, table in zip(CATALOGS, tables, strict=True)
    }


def _stored(table: Array, realization: int) -> Observations:
    rows = table[table["realization"] == realization]
    rows = rows[np.argsort(rows["source"], kind="stable")]
    return Observations(*(rows[name].copy() for name in ("source", "exposure", *_MEASURED)))


def _described(data: Observations) -> tuple[int, int, float]:
    signal_to_noise = np.median(data.counts / np.sqrt(data.variance)) if len(data) else np.nan
    return len(data.visits), len(data), float(signal_to_noise)


def _kept(result: Fit, realization: int, store: frozenset[str]) -> Iterator[tuple[str, Array]]:
    if "fits" in store:
        rate, error = result.rates
        yield (
            "rates",
            records(
                {"realization": realization, "source": result.sources, "rate": rate, "error": error}
            ),
        )
        yield "coefficients", result.coefficients[None]
        yield "gains", result.gains[None]
        if result.problem.options.zero_points:
            value, error = result.zero_points
            groups = {"realization": realization, "group": result.problem.groups}
            yield "zero_points", records(groups | {"zero_point": value, "error": error})
    if "covariances" in store:
        yield "covariance", result.response.covariance[None]


def _table(analysis: Analysis, rows: list[tuple[Any, ...]]) -> Array:
    realization, *columns = map(np.array, zip(*rows, strict=True))
    if analysis.options is None:
        names = ("sources", "observations", "snr")
        return records({"realization": realization} | dict(zip(names, columns, strict=True)))
    status, chi2, ndof, iterations, *scores = columns
    metrics = dict(zip(metric_names(analysis.thresholds), scores, strict=True))
    return records(fit_columns(realization, status, chi2, ndof, iterations) | metrics)


def fit_columns(
    realization: Array, status: Array, chi2: Array, ndof: Array, iterations: Array
) -> dict[str, Array]:
    """The columns that every /fits table starts with."""
    return {
        "realization": realization,
        "status": status.astype(STATUS),
        "chi2": chi2,
        "ndof": ndof,
        "chi2_ndof": chi2 / np.where(ndof > 0, ndof, np.nan),
        "p_value": p_value(chi2, ndof),
        "iterations": iterations,
    }
