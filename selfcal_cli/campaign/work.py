"""What a worker does: one range of realizations, from plain objects to arrays.

Workers import this module alone, so it must stay clear of YAML, pydantic, h5py and astropy.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from selfcal_cli.analysis.metrics import metric_names
from selfcal_cli.analysis.pulls import Pulls
from selfcal_cli.analysis.scoring import DesignScorer, Estimate
from selfcal_cli.campaign.forecast import Forecaster, nearest_surface
from selfcal_cli.campaign.records import (
    catalogs_of,
    stored_observations,
    stored_tables,
    survey_table,
)
from selfcal_cli.inference.fitting import fit
from selfcal_cli.inference.options import FitOptions
from selfcal_cli.inference.outcome import Fit
from selfcal_cli.model.arrays import Array, records
from selfcal_cli.model.observations import Observations
from selfcal_cli.results.rows import Totals, fit_columns
from selfcal_cli.survey.observing import Design, Survey, noise_free, with_counts
from selfcal_cli.survey.terms import drawn
from selfcal_cli.version import __version__

VERSIONS = f"selfcal {__version__} with NumPy {np.__version__}"
BATCH_OBSERVATIONS = 20_000


@dataclass(frozen=True, eq=False)
class Analysis:
    """One cell's use of the surveys. Without `options` they are only described, not fitted."""

    prefix: str
    options: FitOptions | None
    thresholds: tuple[float, ...]
    refine: Callable[[Observations], tuple[Fit, list[str]]] | None = None  # in place of one fit
    by_wavelength: bool = False
    family: str = ""  # the same for those that a forecast can serve with one factorisation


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
    forecast: bool = False


def compute(task: Task) -> dict[str, Array]:
    """The rows that the task adds to each dataset of the result, by path."""
    # Small surveys spend their time in Python and in NumPy's dispatch, which run far faster while
    # they stay in the processor's caches. So each step is done for a batch before the next.
    size = task.design.expected_observations + task.design.sky.count + 100
    step = math.ceil(BATCH_OBSERVATIONS / size)
    batches = [task.realizations[n : n + step] for n in range(0, len(task.realizations), step)]
    pieces: dict[str, list[Array]] = defaultdict(list)
    for path, rows in (_forecast if task.forecast else _fitted)(task, batches):
        pieces[path].append(rows)
    return {path: np.concatenate(rows) for path, rows in pieces.items()}


def _fitted(task: Task, batches: list[range]) -> Iterator[tuple[str, Array]]:
    design, scorer = task.design, DesignScorer(task.design)
    fixed = noise_free(design, 0) if task.pulls or design.is_fixed else None
    # A validation keeps the geometry, but a prior's errors hold only on average over instruments.
    redraws = task.pulls and any(term.prior for term, _ in design.truth.terms)
    analyses = sorted(task.analyses, key=lambda a: -a.options.basis.size if a.options else 0)
    pulls = None
    if task.pulls and fixed and analyses[0].options:
        pulls = Pulls(design, analyses[0].options, fixed.observations)
        redraws = redraws or bool(pulls.unmeasured)
    for numbers in batches:
        designs = [design for _ in numbers]
        if pulls and redraws:
            designs = [pulls.measurable(drawn(design, number + 1)) for number in numbers]
        surveys: list[Survey] = []
        if task.stored is not None:
            data = [stored_observations(task.stored, design, number) for number in numbers]
        else:
            surveys = [
                noise_free(own, 0) if redraws else fixed or noise_free(own, number)
                for own, number in zip(designs, numbers, strict=True)
            ]
            surveys = list(map(with_counts, surveys, designs, numbers))
            data = [survey.observations for survey in surveys]
        catalogs = []
        if "catalogs" in task.store and surveys:
            catalogs = [catalogs_of(s, design, n) for s, n in zip(surveys, numbers, strict=True)]
        scorers = [DesignScorer(own) if redraws else scorer for own in designs]
        for analysis in analyses:
            tables = [table for survey in catalogs for table in survey.items()]
            if analysis.options is None:
                tables.append(("surveys", survey_table(numbers, data)))
            else:
                fits, more = _fits_of(analysis, design, numbers, data)
                tables += [("fits", _scored(numbers, fits, scorers, analysis)), *more]
                if not (analysis.refine or analysis.by_wavelength):
                    solutions = dict(zip(numbers, (only for (only,) in fits), strict=True))
                    tables += stored_tables(solutions, design, task.store)
                if pulls:
                    each = zip(surveys, fits, designs, numbers, strict=True)
                    tables.append(
                        ("pulls", np.array([pulls.of(s, f, d.truth, n) for s, (f,), d, n in each]))
                    )
            yield from ((analysis.prefix + name, rows) for name, rows in tables)


def parts_of(data: Observations, design: Design, by_wavelength: bool) -> list[Observations]:
    """The rows of each fit of a survey."""
    return (
        [data[data.source % design.bins == n] for n in range(design.bins)]
        if by_wavelength
        else [data]
    )


def _fits_of(
    analysis: Analysis, design: Design, numbers: range, data: list[Observations]
) -> tuple[list[list[Fit]], list[tuple[str, Array]]]:
    """For each survey its fit, or one for each wavelength; and any table of what was refined."""
    options = analysis.options
    assert options
    groups = [parts_of(each, design, analysis.by_wavelength) for each in data]
    if analysis.refine is None:
        return [[fit(part, options) for part in parts] for parts in groups], []
    found = [[analysis.refine(part) for part in parts] for parts in groups]
    mended = [[name for _, names in parts for name in names] for parts in found]
    table = {
        "realization": np.repeat(numbers, [len(names) for names in mended]),
        "check": np.array([name for names in mended for name in names], "S40"),
    }
    return [[result for result, _ in parts] for parts in found], [("refinements", records(table))]


def _scored(
    numbers: range, fits: list[list[Fit]], scorers: list[DesignScorer], analysis: Analysis
) -> Array:
    scores = [
        scorer.score(list(map(estimate_of, parts)), analysis.thresholds)
        for scorer, parts in zip(scorers, fits, strict=True)
    ]
    return _with_metrics(fit_columns(numbers, list(map(Totals.of, fits))), scores, analysis)


def estimate_of(result: Fit) -> Estimate:
    return Estimate(result.options, result.coefficients, result.gains, result.term_coefficients)


def _with_metrics(
    columns: dict[str, Array], scores: list[list[float]], analysis: Analysis
) -> Array:
    names = metric_names(analysis.thresholds)
    return records(columns | dict(zip(names, np.transpose(scores), strict=True)))


def _forecast(task: Task, batches: list[range]) -> Iterator[tuple[str, Array]]:
    design, scorer = task.design, DesignScorer(task.design)
    families: dict[str, list[tuple[Analysis, FitOptions]]] = defaultdict(list)
    for analysis in sorted(task.analyses, key=lambda a: -a.options.basis.size if a.options else 0):
        assert analysis.options
        families[analysis.family or analysis.prefix].append((analysis, analysis.options))
    surfaces = {key: nearest_surface(design, own[0][1]) for key, own in families.items()}

    def forecaster(key: str, survey: Survey, geometry: int) -> Forecaster:
        found = Forecaster(design, survey, [own for _, own in families[key]], surfaces[key])
        found.factorise(geometry)
        return found

    fixed = {}
    if design.is_fixed:
        survey = noise_free(design, 0)
        fixed = {key: forecaster(key, survey, 0) for key in families}
    draws: dict[Analysis, list[tuple[Totals, list[float]]]] = defaultdict(list)
    for numbers in batches:
        surveys = {} if fixed else {n: noise_free(design, n) for n in numbers}
        for key, members in families.items():
            found = [(fixed.get(key) or forecaster(key, surveys[n], n)).draw(n) for n in numbers]
            for index, (analysis, _) in enumerate(members):
                for draw in (each[index] for each in found):
                    status = "unconstrained" if np.isnan(draw.chi2) else "ok"
                    score = scorer.score([draw.estimate], analysis.thresholds)
                    draws[analysis].append((Totals(status, draw.chi2, draw.ndof, 0), score))
    for analysis, rows in draws.items():
        columns = fit_columns(task.realizations, [totals for totals, _ in rows])
        yield analysis.prefix + "fits", _with_metrics(columns, [s for _, s in rows], analysis)
