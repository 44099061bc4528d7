"""Cutting work into chunks, and sharing the chunks among shards.

Both depend on the scenario alone, so that any process, anywhere, cuts and shares alike.
"""

import heapq
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

from selfcal_cli.campaign.work import Task
from selfcal_cli.inference.elimination import EXACT_SIZE
from selfcal_cli.inference.options import FitOptions
from selfcal_cli.results.rows import TERM_COVARIANCES

CHUNK_SECONDS = 0.7  # what a killed worker loses
CHUNK_BYTES = 8e6
CHUNK_REALIZATIONS, FORECAST_REALIZATIONS = 100, 250
MAX_CHUNKS = 50_000


def split(tasks: Sequence[Task]) -> list[Task]:
    """The tasks, in order, as chunks of about equal cost."""
    least = math.ceil(sum(len(task.realizations) for task in tasks) / MAX_CHUNKS)
    chunks = []
    for task in tasks:
        count = len(task.realizations)
        most = FORECAST_REALIZATIONS if task.forecast else CHUNK_REALIZATIONS
        size = min(CHUNK_SECONDS * count / cost(task), CHUNK_BYTES / _bytes(task), most)
        if task.forecast and task.design.is_fixed:  # each chunk factorises once, and little else
            size = most
        pieces = math.ceil(count / max(int(size), least))
        for n in range(pieces):
            part = task.realizations[n * count // pieces : (n + 1) * count // pieces]
            chunks.append(replace(task, realizations=part))
    return chunks


def shard(costs: Iterable[float], index: int, count: int) -> list[int]:
    """The chunks of shard `index` (from 1): the dearest first, each to the least loaded shard."""
    loads = [(0.0, number) for number in range(1, count + 1)]
    mine = []
    for chunk, price in sorted(enumerate(costs), key=lambda pair: -pair[1]):
        load, number = loads[0]
        heapq.heapreplace(loads, (load + price, number))
        if number == index:
            mine.append(chunk)
    return sorted(mine)


def cost(task: Task) -> float:
    """Rough seconds on one core. Only the ratios matter much."""
    design = task.design
    observations = design.expected_observations
    each = 3e-4 + 3e-7 * observations + 5e-8 * design.sky.count
    for analysis in task.analyses:
        if analysis.options:
            seconds = _fit_cost(analysis.options, observations, design.exposures)
            each += seconds * (0.2 if task.forecast else 20 if analysis.refine else 1)
    return each * len(task.realizations)


def _fit_cost(options: FitOptions, observations: float, exposures: int) -> float:
    size = options.basis.size + options.detectors * options.fits_gains
    seconds = 5e-4 + observations * (1e-7 + 6e-9 * size + 1.2e-10 * size**2)
    if options.terms:
        runs, size = (sum(getattr(term, n) for term in options.terms) for n in ("run", "size"))
        seconds = 2 * seconds + 1e-2 + 2e-7 * observations * runs + 2e-10 * size**3
    if options.zero_points:
        seconds = 2 * seconds + 3e-3 + 3e-10 * min(exposures, EXACT_SIZE) ** 3
    if options.solver == "alternating":
        seconds *= 80 if options.fits_gains else 6
    seconds *= 2 if options.dense_layout.nonlinear else 1
    seconds *= 8 if options.jackknife else 1
    return seconds * (5 if options.reweighted else 1)


def _bytes(task: Task) -> float:
    """Roughly what one realization adds to a part."""
    design, total = task.design, 0.0
    for analysis in task.analyses:
        size = analysis.options.basis.size + analysis.options.detectors if analysis.options else 0
        total += 100 + 8 * size**2 * ("covariances" in task.store)
        terms = sum(term.size for term in analysis.options.terms) if analysis.options else 0
        total += 16 * terms + 8 * terms * (terms + size) * (TERM_COVARIANCES in task.store)
        total += 40 * design.bins * design.sky.count * bool(task.store or task.pulls)
    catalogs = len(task.analyses) if "catalogs" in task.store else 0.25  # or read, for `fit`
    return total + 72 * design.expected_observations * catalogs * bool(task.store)
