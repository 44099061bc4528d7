"""The four kinds of chunked run: what each computes, and what it makes of the whole."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from selfcal_cli.analysis.pulls import OUTVOTING_VISITS, Pulls
from selfcal_cli.analysis.summary import solved, summarise
from selfcal_cli.campaign.obstacles import noise_free_fits
from selfcal_cli.campaign.records import CATALOGS
from selfcal_cli.campaign.work import Analysis, Task
from selfcal_cli.errors import InputError, listing
from selfcal_cli.files import digest
from selfcal_cli.inference.diagnosis import unmeasured
from selfcal_cli.inference.fitting import fit
from selfcal_cli.model.arrays import Array, Row
from selfcal_cli.model.frame import Frame
from selfcal_cli.results.findings import Findings, Kind, messages
from selfcal_cli.results.rows import WHOLE_FIT, detector_table
from selfcal_cli.results.store import Result, Writer, cell_prefix
from selfcal_cli.scenario import cells, fitting
from selfcal_cli.scenario.build import warnings as survey_warnings
from selfcal_cli.scenario.cells import Cell
from selfcal_cli.scenario.document import Document, flattened
from selfcal_cli.scenario.loader import Source
from selfcal_cli.survey.observing import noise_free, with_counts

VALIDATION_REALIZATIONS = 990
EXPLAINED_CELLS = 3


class Ensemble(ABC):
    """A checked scenario, ready to run."""

    kind: str
    inputs: Sequence[Path] = ()
    pulls = False

    def __init__(self, source: Source) -> None:
        self.source = source
        self.cells = (
            cells.cells(source) if self.kind == "scan" else [cells.single(source, self.kind)]
        )
        self.store: frozenset[str] = frozenset(self.cells[0].scenario.store)
        self.method = self.cells[0].scenario.method if self.kind == "scan" else "montecarlo"
        for cell in self.cells if self.kind != "simulate" else ():
            check_cell(cell, source, self.kind)

    @cached_property
    def identity(self) -> Document:
        found = {"kind": self.kind} | cells.identity(self.source, self.cells)
        return found | ({"input": digest(self.inputs)} if self.inputs else {})

    def prefix(self, index: int) -> str:
        return cell_prefix(index) if self.kind == "scan" else ""

    def tasks(self) -> list[Task]:
        """One for each design, so that cells which differ only in their fit share the surveys."""
        groups: dict[int, list[int]] = {}
        for index, cell in enumerate(self.cells):
            groups.setdefault(id(cell.design), []).append(index)
        tasks = []
        for members in groups.values():
            first = self.cells[members[0]]
            analyses = tuple(self._analysis(index) for index in members)
            realizations = range(first.scenario.realizations)
            forecast = self.method == "forecast"
            tasks.append(
                Task(
                    first.design, realizations, analyses, self.store, self.pulls, forecast=forecast
                )
            )
        return tasks

    def loaded(self, chunk: Task) -> Task:
        """The chunk as it goes to a worker."""
        return chunk

    def finish(self, writer: Writer) -> Findings:
        """With every part in the file, add what describes them all."""
        for index, cell in enumerate(self.cells):
            writer.put(
                self.prefix(index) + "detectors", detector_table(Frame.of(cell.design.plane))
            )
            if cell.options.terms and self.kind != "simulate":
                definitions = [term.to_plain() for term in cell.options.terms]
                writer.describe(self.prefix(index), terms=definitions)
        writer.describe(method=self.method)
        findings = self._findings(writer)
        designs = dict.fromkeys(cell.design for cell in self.cells)
        uncovered = [text for design in designs for text in survey_warnings(design)][:1]
        kind: Kind = "warning" if self.cells[0].scenario.sky.catalogue else "note"
        return replace(findings, messages=messages(kind, uncovered) + findings.messages)

    @abstractmethod
    def _findings(self, writer: Writer) -> Findings: ...

    def _analysis(self, index: int) -> Analysis:
        return analysis_of(self.cells[index], self.prefix(index))


def check_cell(cell: Cell, source: Source, command: str) -> None:
    """Refuse, before any work, a cell that this command cannot fit."""
    section, sweeps = cell.scenario.fit, command in ("scan", "plan")
    try:
        cells.check_fits(cell, cell.scenario.method if sweeps else "montecarlo")
        if not sweeps and (section.refine or section.by):
            key = "fit.refine" if section.refine else "fit.by"
            raise InputError(
                f"{key}: `{command}` follows one model through all surveys; use `scan`"
            )
    except InputError as error:
        raise InputError(f"{source.origin}: {cell.about(str(error))}") from None


def analysis_of(cell: Cell, prefix: str = "") -> Analysis:
    section = cell.scenario.fit
    # The size of an automatic prior or floor depends on the degree.
    alone = section.terms or section.error_floor == "auto"
    family = "" if alone else section.model_dump_json(exclude={"degree"})
    refine = None
    if section.refine:
        from selfcal_cli.calibration.fitting.refining_surveys import (
            refined_fit,
        )  # the checks are slow to import

        refine = partial(refined_fit, cell)
    return Analysis(prefix, cell.options, cell.thresholds, refine, bool(section.by), family)


class Simulation(Ensemble):
    kind = "simulate"

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self.store = frozenset({"catalogs"})

    def _analysis(self, index: int) -> Analysis:
        return Analysis("", None, ())

    def _findings(self, writer: Writer) -> Findings:
        surveys = writer.read("surveys")
        verdict = (
            f"Simulated {len(surveys):,} surveys, {surveys['observations'].sum():,} "
            "observations in all."
        )
        return Findings([summarise(surveys)], verdict)


class Scan(Ensemble):
    kind = "scan"

    def _findings(self, writer: Writer) -> Findings:
        summary: list[Row] = []
        warnings: list[str] = []
        for index, cell in enumerate(self.cells):
            fits = writer.read(self.prefix(index) + "fits")
            summary.append(cell.labels | summarise(fits, cell.requirement))
            if cell.scenario.fit.refine:
                mended = writer.read(self.prefix(index) + "refinements")["realization"]
                summary[-1]["refined"] = len(np.unique(mended))
            if summary[-1]["failed"] and len(warnings) < EXPLAINED_CELLS:
                warnings.append(self._failures(cell, fits))
        warnings += dict.fromkeys(text for cell in self.cells for text in _unmeasured(cell))
        warnings += dict.fromkeys(
            t for c in self.cells for t in fitting.replaced_keys(c.scenario.fit)
        )
        total, failed = (sum(row[name] for row in summary) for name in ("realizations", "failed"))
        fits_made = "forecast fits" if self.method == "forecast" else "fits"
        in_cells = f"{len(summary):,} cells" if len(summary) > 1 else "1 cell"
        verdict = f"{total:,} {fits_made} in {in_cells}; {failed:,} failed."
        wanted = [
            (c.requirement, row)
            for c, row in zip(self.cells, summary, strict=True)
            if c.requirement
        ]
        if wanted:
            met = sum(row["share"] >= requirement.confidence for requirement, row in wanted)
            verdict += f" The requirement is met in {met} of {len(wanted)}."
        sections = [cell.scenario.fit for cell in self.cells]
        bare = self.method == "forecast" or any(each.refine or each.by for each in sections)
        note = "a forecast, and a fit with `refine` or `by`, stores no rates or coefficients"
        notes = [note] if bare and self.store else []
        said = messages("warning", warnings) + messages("note", notes)
        return Findings(summary, verdict, messages=said)

    def _failures(self, cell: Cell, fits: Array) -> str:
        failed = fits["realization"][~solved(fits)]
        reason = why_failed(cell, int(failed[0]), geometry=int(failed[0]))
        return cell.about(
            f"{len(failed)} of {len(fits)} fits failed. In realization {failed[0]}, {reason}"
        )


class Refit(Scan):
    """`fit` on the output of `simulate`."""

    kind = "fit"

    def __init__(self, path: Path, changes: Source) -> None:
        with Result(path) as result:
            if result.kind != "simulate":
                raise InputError(
                    f"{path}: is the result of `{result.kind}`; "
                    "`fit` takes the output of `simulate`, or tables"
                )
            made = Source(result.value("scenario_as_written"), str(path))
            identity = result.value("identity")
            sizes = result.read("surveys")["observations"]
            if sizes.sum() != result.length("observations"):
                raise InputError(
                    f"{path}: /observations no longer matches /surveys; simulate it again"
                )
        self.inputs, self._offsets = (path,), np.concatenate([[0], sizes.cumsum()])
        super().__init__(made.overridden(flattened(changes.document).items()))
        self.store |= WHOLE_FIT
        before, after = (
            {key: found.get(key) for key in sorted(cells.SURVEY_KEYS)}
            for found in (identity, cells.identity(self.source))
        )
        if changed := [
            d for d in cells.changes(before, after) if not d.startswith("focal_plane.reference")
        ]:
            raise InputError(
                f"{path}: was simulated with other values of {listing(changed, 6)}; "
                "leave those keys and their files as they were, or simulate again"
            )

    def loaded(self, chunk: Task) -> Task:
        rows = slice(
            self._offsets[chunk.realizations.start], self._offsets[chunk.realizations.stop]
        )
        with Result(self.inputs[0]) as result:
            return replace(chunk, stored=result.read("observations", rows))

    def _findings(self, writer: Writer) -> Findings:
        writer.describe(frame=Frame.of(self.cells[0].design.plane).to_plain())
        with Result(self.inputs[0]) as result:
            for name in CATALOGS if "catalogs" in self.store else ():
                for slab in result.slabs(name):
                    writer.append(name, slab)
        findings = super()._findings(writer)
        (row,) = findings.summary
        return replace(findings, passed=row["realizations"] > 1 or not row["failed"])


class Validation(Ensemble):
    kind = "validate"
    pulls = True

    def __init__(self, source: Source) -> None:
        from selfcal_cli.analysis.validation import MIN_REALIZATIONS

        super().__init__(source.with_defaults({"realizations": VALIDATION_REALIZATIONS}))
        if (count := self.cells[0].scenario.realizations) < MIN_REALIZATIONS:
            raise InputError(
                f"{source.origin}: realizations: {count} are too few to test; use at "
                f"least {MIN_REALIZATIONS}"
            )

    def _findings(self, writer: Writer) -> Findings:
        from selfcal_cli.analysis import validation

        (cell,) = self.cells
        followed = Pulls(cell.design, cell.options, noise_free(cell.design, 0).observations)
        jackknife = cell.options.jackknife
        estimated = jackknife or cell.options.learns_scatter
        tests = validation.pull_tests(followed.names, writer.slabs("pulls"), estimated=estimated)
        writer.put("pull_tests", tests)
        fits, tuned = writer.read("fits"), cell.options.tunes_chi2
        is_shared = bool(cell.design.noise.terms) and jackknife
        chi2_ndof = None if tuned or is_shared else cell.options.kept_variance
        summary = validation.verdicts(fits, tests, chi2_ndof=chi2_ndof, estimated=estimated)
        notes, problems = [], []
        if followed.true_coefficients is None:
            notes.append("the coefficients are skipped: the truth and the fit differ in form")
        if followed.skips_some:
            notes.append("coefficients and gains that only a prior separates are skipped")
        if any(term.prior for term, _ in cell.design.truth.terms):
            notes.append("true terms with an rms are drawn anew for each realization")
        if followed.unmeasured:
            notes.append("what the fit cannot measure of its curves and offsets is not simulated")
        if cell.design.noise.variables.fraction:
            notes.append("the rates are skipped: those of variable sources have no one true value")
        elif not followed.sources.all():
            notes.append(
                f"the rates of sources seen fewer than {OUTVOTING_VISITS} times are skipped: "
                "no fit can be sure to tell their outliers"
            )
        if tuned:
            key = "scatter" if cell.options.learns_scatter else "error_floor"
            notes.append(f"chi2 is skipped: {key}: auto tunes it")
        elif is_shared:
            notes.append("chi2 is skipped: the rows share their noise")
        if estimated:
            most, how = (
                validation.RESPONSE_WIDTHS[1],
                "the jackknife" if jackknife else "learned scatter",
            )
            notes.append(f"with {how}, a family's pulls may have an rms width of {most:g}")
        if len(failed := fits["realization"][~solved(fits)]):
            reason = why_failed(cell, int(failed[0]), geometry=0)
            problems.append(f"{len(failed)} of {len(fits)} fits failed: {reason}")
        count = sum(row["tests"] for row in summary)
        wrong = dict.fromkeys(row["quantity"] for row in summary if not row["passed"])
        verdict = (
            f"FAILED: {listing(wrong)}."
            if wrong
            else f"PASSED: all {count} tests agree with an unbiased fit and correct errors."
        )
        verdict += f" Chance alone fails at most {validation.FALSE_ALARMS:.0%} of validations."
        if wrong and not problems and followed.true_coefficients is None:
            problems.append(
                "the fit may be unable to represent the truth; "
                + ("match fit.terms to truth.terms, " if cell.design.truth.terms else "")
                + "raise fit.degree, or match fit.basis"
            )
        elif wrong and cell.design.noise.terms and not jackknife:
            problems.append("the rows share the noise of noise.terms; try fit.errors: jackknife")
        elif wrong and cell.design.noise.uneven and not cell.options.learns_scatter:
            problems.append(
                f"the noise has {listing(cell.design.noise.uneven)}; try fit.scatter: auto"
            )
        elif list(wrong) == ["rates"] and cell.options.weights == "observed":
            problems.append(
                "weighting by the observed counts biases faint rates; try fit.weights: model"
            )
        said = messages("problem", problems) + messages("note", notes)
        said += messages("warning", fitting.replaced_keys(cell.scenario.fit))
        return Findings(summary, verdict, not wrong, said)


def _unmeasured(cell: Cell) -> Iterator[str]:
    """What this cell's surveys cannot tell of its curves and offsets."""
    if any(term.role != "factor" for term in cell.options.terms):
        yield from map(cell.about, unmeasured(noise_free_fits(cell)[0]))


def why_failed(cell: Cell, realization: int, geometry: int) -> str:
    """The diagnosis of one realization's counts on that geometry, made again from their seeds."""
    from selfcal_cli.inference.diagnosis import failure

    design = cell.design
    survey = with_counts(noise_free(design, geometry), design, realization)
    return failure(fit(survey.observations, cell.options))[0]
