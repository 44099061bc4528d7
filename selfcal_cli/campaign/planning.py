"""The fewest exposures that meet a requirement, or the reason that no number will."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from selfcal_cli import limits
from selfcal_cli.analysis.metrics import Requirement
from selfcal_cli.analysis.pulls import true_image
from selfcal_cli.analysis.summary import share
from selfcal_cli.campaign import chunks, obstacles
from selfcal_cli.campaign.checkpoints import Checkpoints
from selfcal_cli.campaign.ensembles import analysis_of, check_cell
from selfcal_cli.campaign.records import exposure_table
from selfcal_cli.campaign.work import Task
from selfcal_cli.errors import InputError
from selfcal_cli.model.arrays import Row, from_rows
from selfcal_cli.model.flat import Flat
from selfcal_cli.output import Target
from selfcal_cli.results.findings import Findings, messages
from selfcal_cli.results.store import Writer, cell_prefix
from selfcal_cli.scenario import axes, build, cells
from selfcal_cli.scenario.cells import Cell
from selfcal_cli.scenario.loader import Source
from selfcal_cli.workers.choice import Workers
from selfcal_cli.workers.pool import Pool

FIRST_TRIAL = 8  # exposures
PROBE_FROM = 64  # exposures: a miss from here on is worth the check for a floor
FORECAST_PIXELS = 200


@dataclass(eq=False)
class Search:
    """One cell's search. `trials` holds, by exposures, the realizations that met and were run."""

    cell: Cell
    number: int
    checkpoints: Checkpoints
    trials: dict[int, tuple[int, int]] = field(default_factory=dict)

    @property
    def requirement(self) -> Requirement:
        assert self.cell.requirement
        return self.cell.requirement

    @cached_property
    def longest(self) -> Cell:
        """With the most exposures to try."""
        assert self.cell.scenario.requirement
        found = self.cell.with_exposures(self.cell.scenario.requirement.max_exposures)
        build.check_size(found.design)
        return found

    def run(self, pool: Pool) -> tuple[int | None, str]:
        """Double until the requirement holds, then bisect. The answer, or None and the reason."""
        most = self.longest.design.exposures
        low, high = 0, min(FIRST_TRIAL, most)
        while not self._enough(high, pool):
            first_probe = low < PROBE_FROM and (high >= PROBE_FROM or high == most)
            if first_probe and (reason := obstacles.obstacle(self.longest)):
                return None, reason
            if high == most:
                return None, f"{high} exposures are too few; {obstacles.remedy(self.longest)}"
            low, high = high, min(2 * high, most)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if self._enough(middle, pool) else (middle, high)
        return high, ""

    def _enough(self, exposures: int, pool: Pool) -> bool:
        """Run the realizations in growing batches, and stop once too many have missed."""
        try:
            cell = self.cell.with_exposures(exposures)
        except InputError:  # too few to give a term's column two values
            return False
        total = cell.scenario.realizations
        needed = int(np.ceil(self.requirement.confidence * total - 1e-9))
        analyses, forecast = (analysis_of(cell),), cell.scenario.method == "forecast"
        met = done = 0
        while done < total and done - met <= total - needed:
            batch = range(done, min(total, max(4 * done, 2 * (total - needed + 1), 20)))
            met += self._met(Task(cell.design, batch, analyses, forecast=forecast), pool)
            done = batch.stop
        self.trials[exposures] = (met, done)
        tally = f"{met} / {done} realizations meet {self.requirement}"
        self.checkpoints.tell(cell.about(f"{exposures} exposures: {tally}"))
        return met >= needed

    def _met(self, task: Task, pool: Pool) -> int:
        """Each chunk is kept as a part, so that a search which is run again retraces its steps."""
        trial = self.number * (limits.EXPOSURES + 1) + task.design.exposures
        pieces = {
            trial * limits.REALIZATIONS + piece.realizations.start: piece
            for piece in chunks.split([task])
        }
        missing = self.checkpoints.missing(pieces)
        list(self.checkpoints.compute(pool, [(number, pieces[number]) for number in missing]))
        read = self.checkpoints.parts.read
        values = [read(number)["fits"][self.requirement.metric] for number in pieces]
        return int(self.requirement.met(np.concatenate(values)).sum())


@dataclass(frozen=True, eq=False)
class Plan:
    """A checked scenario's searches, bound to their output."""

    checkpoints: Checkpoints
    searches: list[Search]

    @classmethod
    def of(cls, source: Source, target: Target) -> "Plan":
        source = source.with_defaults({"requirement": {}})
        found = cells.cells(source)
        for axis in axes.axes(source.document):
            if axis.name == "exposures" or "exposures.count" in axis.keys:
                raise InputError(
                    f"{source.origin}: `plan` finds the exposures, so no axis may set their count "
                    f"or take their name; remove it with --set scan.{axis.name}=null"
                )
        if any(cell.requirement is None for cell in found):
            raise InputError(
                f"{source.origin}: a cell's requirement is null; `plan` needs one in each"
            )
        identity = {"kind": "plan"} | cells.identity(source, found)
        checkpoints = Checkpoints(target, source, identity)
        searches = [Search(cell, n, checkpoints) for n, cell in enumerate(found)]
        for search in searches:
            check_cell(search.cell, source, "plan")
            try:
                _ = search.longest
            except InputError as error:
                raise InputError(
                    f"{source.origin}: at requirement.max_exposures, {error}"
                ) from None
        return cls(checkpoints, searches)

    def is_finished(self) -> bool:
        return self.checkpoints.is_finished()

    def execute(self, workers: Workers) -> None:
        """Search every cell and write the result, unless the output already holds it."""
        if self.is_finished():
            return
        checkpoints = self.checkpoints
        checkpoints.discard_others()
        if checkpoints.parts.folder.exists():
            checkpoints.tell("resuming from the trials that are already done")
        with workers.started() as pool:
            answers = [search.run(pool) for search in self.searches]
        with checkpoints.assembling() as writer:
            writer.describe(method=self.searches[0].cell.scenario.method)
            rows = [
                _write_cell(writer, search, *answer)
                for search, answer in zip(self.searches, answers, strict=True)
            ]
            writer.conclude(_findings(self.searches, rows))
        checkpoints.parts.remove()


def plan(source: Source, target: Target, workers: Workers) -> None:
    Plan.of(source, target).execute(workers)


def _shown(search: Search, answer: float | None) -> Cell:
    """With the answer's exposures, or else the most that were tried."""
    known = answer is not None and np.isfinite(answer)
    return search.cell.with_exposures(int(answer or 0) if known else max(search.trials))


def _write_cell(writer: Writer, search: Search, answer: int | None, reason: str) -> Row:
    """The trials, and the error and bias of a noise-free fit."""
    prefix, cell = cell_prefix(search.number), _shown(search, answer)
    rows = [
        {"exposures": n, "realizations": run, "met": met} | share(met, run)
        for n, (met, run) in sorted(search.trials.items())
    ]
    writer.put(prefix + "trials", from_rows(rows))
    design, pointings = cell.design, cell.design.pointings(0)
    writer.put(prefix + "exposures", exposure_table(design, pointings, 0))
    results = obstacles.noise_free_fits(cell)  # of several wavelengths, the middle one or two
    middle = results[(len(results) - 1) // 2 : len(results) // 2 + 1]
    images = [Flat(each.response, cell.options.frame).image(FORECAST_PIXELS) for each in middle]
    response, error = np.mean(images, axis=0)
    bias = response - true_image(design, cell.options, FORECAST_PIXELS)
    for name, image in (("error", error), ("bias", bias)):
        writer.put(f"{prefix}forecast_{name}", image.astype(np.float32))
    met, run = search.trials[design.exposures]
    elapsed = design.clock.elapsed(design.pattern, pointings)
    in_patterns = {}
    if (together := design.pattern.together) > 1:
        patterns = math.ceil(design.exposures / together)
        whole = cell.with_exposures(patterns * together).design
        writer.put(prefix + "exposures_in_patterns", exposure_table(whole, whole.pointings(0), 0))
        hours = whole.clock.elapsed(whole.pattern, whole.pointings(0)) / 3600
        in_patterns = {
            "patterns": patterns,
            "patterns_exposures": whole.exposures,
            "patterns_hours": hours,
        }
    return cell.labels | {
        "status": "ok" if answer else "out_of_reach",
        "exposures": answer or np.nan,
        "total_time": float(pointings.time.sum()) if answer else np.nan,
        "elapsed_hours": elapsed / 3600 if answer else np.nan,
        **{name: value if answer else np.nan for name, value in in_patterns.items()},
        **share(met, run),
        "realizations": run,
        "reason": reason,
    }


def _findings(searches: list[Search], summary: list[Row]) -> Findings:
    found = [search.cell for search in searches]
    problems = [
        cell.about(f"out of reach: {row['reason']}")
        for cell, row in zip(found, summary, strict=True)
        if row["reason"]
    ]
    wanted, row = found[0].requirement, summary[0]
    assert wanted
    goal = "The requirement"
    if all(cell.requirement == wanted for cell in found):
        goal = f"{wanted} in {100 * wanted.confidence:g}% of realizations"
    if len(found) > 1:
        verdict = f"{goal} is within reach in {len(found) - len(problems)} of {len(found)} cells."
    elif problems:
        verdict = f"{goal} is out of reach."
    else:
        verdict = (
            f"{goal} takes {row['exposures']} exposures, {row['elapsed_hours']:.2f} hours in all."
        )
        if "patterns" in row:
            verdict += (
                f" In whole dither patterns that is {row['patterns']}, with "
                f"{row['patterns_exposures']} exposures in {row['patterns_hours']:.2f} hours."
            )
    if found[0].scenario.method == "forecast":
        verdict += " This is a forecast."
    designs = [_shown(s, row["exposures"]).design for s, row in zip(searches, summary, strict=True)]
    warnings = [text for design in designs for text in build.warnings(design)][:1]
    said = messages("problem", problems) + messages("warning", warnings)
    return Findings(summary, verdict, not problems, said)
