"""Figures of example realizations, made again from their seeds."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from selfcal_cli.analysis.pulls import true_image
from selfcal_cli.calibration.fitting.refining_surveys import refined_fit
from selfcal_cli.errors import InputError
from selfcal_cli.inference.fitting import fit
from selfcal_cli.inference.outcome import Fit
from selfcal_cli.model.arrays import Floats
from selfcal_cli.model.basis import Basis
from selfcal_cli.model.fitted import FittedResponse, FittedTerm
from selfcal_cli.model.flat import Flat
from selfcal_cli.model.level import Level
from selfcal_cli.model.observations import Observations
from selfcal_cli.model.terms import MODEL_COLUMNS
from selfcal_cli.report import column_figures
from selfcal_cli.report.column_figures import MAX_VALUES, ResponseAtValue, column_plot
from selfcal_cli.report.drawing import Plot, spaced_indices
from selfcal_cli.report.lone_term import ColumnRanges
from selfcal_cli.report.maps import PIXELS, Field
from selfcal_cli.report.scan_data import ScanData
from selfcal_cli.report.survey_figures import response_plot, survey_plot, truth_plot
from selfcal_cli.report.term_figures import term_plots
from selfcal_cli.results.store import Result
from selfcal_cli.scenario import axes, cells
from selfcal_cli.scenario.cells import Cell
from selfcal_cli.scenario.document import Document
from selfcal_cli.scenario.loader import Source
from selfcal_cli.survey.observing import Survey, simulate

MAX_EXAMPLES = 4
OTHER_NUMPY = (
    "the examples are drawn under another NumPy, and may differ from the run's realizations"
)
TRUTH_KEYS = {"seed", "focal_plane", "truth"}


@dataclass(frozen=True, eq=False)
class Example:
    """One realization of a cell. `suffix` ends its figures' names."""

    cell: Cell
    realization: int
    suffix: str

    @property
    def about(self) -> str:
        labels = cells.describe(self.cell.labels)
        return ", ".join(filter(None, [labels, f"realization {self.realization}"]))

    @cached_property
    def survey(self) -> Survey:
        return simulate(self.cell.design, self.realization)

    @property
    def field(self) -> Field:
        return Field.of(self.cell.design.plane)

    @property
    def ranges(self) -> ColumnRanges:
        design = self.cell.design
        return {name: design.values(name) for name in (*design.available, *MODEL_COLUMNS)}

    def truth_plots(self) -> Iterator[Plot]:
        design, options = self.cell.design, self.cell.options
        image = true_image(design, options, PIXELS)
        about = self.about
        if design.truth.terms:
            about += ", with its terms at their pivots"
        yield truth_plot(image, self.field, f"truth{self.suffix}", about)
        # term_plots draws a fit, so the true terms are wrapped as one with zero covariance.
        terms = tuple(FittedTerm(t, p, np.ones(t.size, bool), 0.0) for t, p in design.truth.terms)
        size = 1 + len(design.plane) + sum(each.term.size for each in terms)
        basis, joint = Basis("legendre", 0), np.broadcast_to(0.0, (size, size))
        response = FittedResponse(basis, np.ones(1), design.truth.gains, joint, terms)
        flat, name = Flat(response, options.frame), f"true-term-{{}}{self.suffix}"
        yield from term_plots(flat, self.field, self.ranges, name, "the truth")

    def fit_plots(self) -> Iterator[Plot]:
        """The response and the terms. Of separate fits by wavelength, the middle one is drawn."""
        design, options, about = self.cell.design, self.cell.options, self.about
        wavelength = (
            design.values("wavelength")[design.bins // 2] if self._fits_each_wavelength else None
        )
        result = self._fit_at(wavelength)
        if result.status != "ok":
            return
        flat = Flat(result.response, options.frame)
        if wavelength is None:
            truth = true_image(design, result.options, PIXELS)
        else:
            truth = self._truth_at(flat, wavelength, PIXELS)
            about += f", wavelength {wavelength:g} nm"
        about += f", chi2 / Ndof = {result.chi2:.1f} / {result.ndof}{self._refine_note}"
        name = f"response{self.suffix}"
        yield response_plot(flat, self.field, truth, name, about, by_mean=options.by_mean)
        yield from term_plots(flat, self.field, self.ranges, f"term-{{}}{self.suffix}", about)
        yield from self.wavelength_plots()

    def wavelength_plots(self) -> Iterator[Plot]:
        design = self.cell.design
        if not design.spectra:
            return
        layers = []
        for number in spaced_indices(design.bins, MAX_VALUES):
            wavelength = design.values("wavelength")[number]
            result = self._fit_at(wavelength)
            if result.status == "ok":
                flat = Flat(result.response, self.cell.options.frame)
                truth = self._truth_at(flat, wavelength, column_figures.PIXELS)
                layers.append(
                    replace(ResponseAtValue.of(flat, "wavelength", wavelength), truth=truth)
                )
        if len(layers) > 1:
            how = "a fit for each bin" if self._fits_each_wavelength else "one fit to all the bins"
            about = (
                f"{self.about}{self._refine_note}, with {how}. A factor common to a wavelength "
                "goes into the sources' spectra, so the truth is scaled to the fit at each."
            )
            name = f"against-wavelength{self.suffix}"
            yield column_plot(layers, self.field, "wavelength [nm]", name, about)

    @property
    def _fits_each_wavelength(self) -> bool:
        return bool(self.cell.scenario.fit.by and self.cell.design.spectra)

    @property
    def _refine_note(self) -> str:
        return ", after fit.refine" if self.cell.scenario.fit.refine else ""

    def _fit(self, data: Observations) -> Fit:
        if self.cell.scenario.fit.refine:
            return refined_fit(self.cell, data)[0]
        return fit(data, self.cell.options)

    @cached_property
    def _whole_fit(self) -> Fit:
        return self._fit(self.survey.observations)

    def _fit_at(self, wavelength: float | None) -> Fit:
        if not self._fits_each_wavelength:
            return self._whole_fit
        data = self.survey.observations
        return self._fit(data[data.columns["wavelength"] == wavelength])

    def _truth_at(self, flat: Flat, wavelength: float, size: int) -> Floats:
        """The true response's image, on the scale that the fit has at that wavelength."""
        truth, options = self.cell.design.truth, self.cell.options
        level = Level.of("mean" if options.by_mean else "origin", options.frame)
        where = (level.places.x, level.places.y, level.places.detector)
        columns = {"wavelength": np.full(len(level.places), wavelength)}
        scale = level.weights @ flat.response.with_error(*where, columns)[0]
        scale /= level.weights @ truth(*where, columns)
        pixels = flat.places(size)
        columns = {"wavelength": np.full(len(pixels), wavelength)}
        image = scale * truth(pixels.x, pixels.y, pixels.detector, columns)
        return np.where(pixels.detector < 0, np.nan, image).reshape(size, size)


def rebuild_cell(
    result: Result, labels: Document, document: Document, remarks: list[str]
) -> Cell | None:
    """One of the result's cells, or None and a remark if a file that it names has moved."""
    try:
        cell = replace(cells.cells(Source(document, str(result.path)))[0], labels=labels)
    except InputError as error:
        cell, remark = None, f"no example realization is drawn: {error}"
    else:
        remark = OTHER_NUMPY if result.text("numpy_version") != np.__version__ else ""
    if remark and remark not in remarks:
        remarks.append(remark)
    return cell


def example_plots(result: Result, scan: ScanData | None, remarks: list[str]) -> Iterator[Plot]:
    """The survey, the truth and a fit, for the best cell of each kind."""
    documents = list(axes.cells(result.value("scenario_as_written")))
    chosen = _best_cells(scan) if scan else [0]
    drawn: set[str] = set()
    for number, index in enumerate(chosen, 1):
        cell = rebuild_cell(result, *documents[index], remarks)
        if cell is None:
            continue
        good = scan.fits[index]["realization"] if scan else np.empty(0)
        suffix = f"-{number}" if len(chosen) > 1 else ""
        example = Example(cell, int(good[0]) if len(good) else 0, suffix)
        surveys, truth = (
            cell.scenario.model_dump_json(include=keys) for keys in (cells.SURVEY_KEYS, TRUTH_KEYS)
        )
        if surveys not in drawn:
            yield survey_plot(cell.design, example.survey, f"survey{example.suffix}", example.about)
        if truth not in drawn:
            yield from example.truth_plots()
        drawn |= {surveys, truth}
        if result.kind != "simulate":
            yield from example.fit_plots()


def _best_cells(scan: ScanData) -> list[int]:
    """For each value of the other axes, the cell with the lowest median CAD."""
    groups = list(scan.groups(scan.others).values())[:MAX_EXAMPLES]
    return [
        min(group, key=lambda n: np.nan_to_num(scan.rows[n]["cad_median"], nan=np.inf))
        for group in groups
    ]
