"""A scenario as the list of experiments that a campaign runs."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from selfcal_cli import limits
from selfcal_cli.analysis.metrics import Requirement, uf_name
from selfcal_cli.errors import InputError, suggestion
from selfcal_cli.files import digest, matching_files
from selfcal_cli.inference.options import FitOptions
from selfcal_cli.model.arrays import Floats
from selfcal_cli.model.composed import Composed
from selfcal_cli.model.frame import Frame
from selfcal_cli.model.jackknife_groups import EXPOSURE, SOURCE
from selfcal_cli.model.level import Normalise
from selfcal_cli.model.response import DetectorImages
from selfcal_cli.scenario import axes, build, fitting
from selfcal_cli.scenario.document import Document, differences, flattened, with_files
from selfcal_cli.scenario.loader import Source
from selfcal_cli.scenario.model_keys import Fit, TrueTerm
from selfcal_cli.scenario.schema import Scenario
from selfcal_cli.survey import terms
from selfcal_cli.survey.observing import Design

SURVEY_KEYS = {
    "seed",
    "realizations",
    "sky",
    "exposures",
    "spectra",
    "noise",
    "focal_plane",
    "truth",
}


@dataclass(frozen=True, eq=False)
class Cell:
    """One combination of the axes. Cells with the same surveys hold the same `design` object."""

    labels: dict[str, Any]
    source: Source
    scenario: Scenario
    design: Design
    options: FitOptions
    thresholds: tuple[float, ...]
    requirement: Requirement | None

    @property
    def columns(self) -> frozenset[str]:
        """Those that its fit needs."""
        checked = {"colour", "date", "exposure"} if self.scenario.fit.refine else set()
        return frozenset(checked.union(*(term.recipe.varies_with for term in self.options.terms)))

    def with_exposures(self, count: int) -> "Cell":
        """The same cell with another number of exposures, which may move its terms' pivots."""
        design = _with_true_terms(replace(self.design, exposures=count), self.scenario)
        return _cell(self.labels, self.source, design).normalised(self.options.normalise)

    def with_fit_of(self, source: Source) -> "Cell":
        """The same surveys, fitted as another scenario says."""
        return _cell(self.labels, source, self.design).normalised(self.options.normalise)

    def normalised(self, normalise: Normalise | None) -> "Cell":
        return replace(self, options=replace(self.options, normalise=normalise))

    def about(self, message: str) -> str:
        """The message, after the cell's labels if it has any."""
        return f"{describe(self.labels)}: {message}" if self.labels else message


def cells(source: Source) -> list[Cell]:
    """Every cell, checked, so that no fault waits for the middle of a run."""
    source.checked()
    try:
        documents = list(axes.cells(source.document))
    except InputError as error:
        raise InputError(f"{source.origin}: {error}") from None
    found = []
    designs: dict[str, Design] = {}
    for labels, document in documents:
        origin = f"{source.origin}, in the cell {describe(labels)}" if labels else source.origin
        scenario = Source(document, origin).checked()
        try:
            key = scenario.model_dump_json(include=SURVEY_KEYS)
            if key not in designs:
                designs[key] = _with_true_terms(build.design(scenario), scenario)
            found.append(_cell(labels, Source(document, origin), designs[key]))
        except InputError as error:
            raise InputError(f"{origin}: {error}") from None
    # Cells that share their surveys need the columns of them all.
    shared = {cell.design: cell.design for cell in found}
    for cell in found:
        so_far = shared[cell.design]
        columns, units = so_far.columns | cell.columns, so_far.units.union(cell.options.units)
        shared[cell.design] = replace(so_far, columns=columns, units=units)
    found = [replace(cell, design=shared[cell.design]) for cell in found]
    # The default is one for all, or a term would seem to gain what only the normalisation does.
    if any(cell.options.by_mean and not cell.scenario.fit.normalise for cell in found):
        found = [cell.normalised(cell.scenario.fit.normalise or "mean") for cell in found]
    if (fits := sum(cell.scenario.realizations for cell in found)) > limits.FITS:
        raise InputError(
            f"{source.origin}: {fits:,} fits are past the limit of {limits.FITS:,}; "
            "use fewer realizations or cells"
        )
    return found


def single(source: Source, command: str) -> Cell:
    """The one cell of a scenario, for a command that takes no scan."""
    refuse_scan(source, command)
    return cells(source)[0]


def refuse_scan(source: Source, command: str) -> None:
    if source.checked().scan:
        raise InputError(
            f"{source.origin}: `{command}` takes no scan block; use `selfcal scan`, "
            "or drop the block with --set scan=null"
        )


def describe(labels: dict[str, Any]) -> str:
    return ", ".join(f"{name}={label}" for name, label in labels.items())


def identity(source: Source, found: list[Cell] | None = None) -> Document:
    """All that decides a result. Files count by their content, and `cluster` not at all."""
    content = cache(lambda file: digest(matching_files(file).values()))

    def essence(scenario: Scenario) -> Document:
        document = scenario.model_dump(exclude={"cluster"})
        document["store"] = sorted(set(scenario.store))
        return dict(with_files(document, content))

    result = essence(source.checked())
    result["scan"] = result["scan"] or None
    if found and result["scan"]:
        # The order of the axes, and the defaults that follow from them. Only what a cell changes
        # counts, so that a key which a later release adds leaves this as it is.
        base = flattened(result).items()
        changes = (
            [i for i in flattened(essence(c.scenario)).items() if i not in base] for c in found
        )
        result["cells"] = hashlib.sha256(json.dumps(list(changes)).encode()).hexdigest()[:16]
    return dict(json.loads(json.dumps(result)))


def changes(old: Document, new: Document) -> list[str]:
    """How two identities differ. A key that an earlier release lacked had its default."""
    defaults, before, after = flattened(Scenario().model_dump()), flattened(old), flattened(new)
    lacking = {k: v for k, v in after.items() if k not in before and defaults.get(k, ...) == v}
    return differences(before | lacking, after)


def _with_true_terms(design: Design, scenario: Scenario) -> Design:
    """With the terms of the truth and of the noise, and the columns that they need."""
    true = _settled(scenario.truth.terms, design, "truth", limits.PARAMETERS)
    noisy = _settled(scenario.noise.terms, design, "noise", limits.NOISE_COEFFICIENTS)
    columns = design.columns.union(*(term.recipe.varies_with for term, _ in (*true, *noisy)))
    truth, noise = replace(design.truth, terms=true), replace(design.noise, terms=noisy)
    return terms.drawn(replace(design, truth=truth, noise=noise, columns=columns))


def _settled(
    given: Mapping[str, TrueTerm], design: Design, section: str, most: int
) -> tuple[tuple[Composed, Floats], ...]:
    found = []
    for recipe in fitting.recipes(given):
        key, values = f"{section}.terms.{recipe.name}", given[recipe.name].coefficients or []
        term = terms.settled(recipe, design, key)
        fitting.check_size(term.size, 0, key, most)
        if len(values) > term.size:
            raise InputError(f"{key}.coefficients: has {len(values)}; the term takes {term.size}")
        found.append((term, np.pad(np.array(values, float), (0, term.size - len(values)))))
    return tuple(found)


def _units(section: Fit, design: Design) -> tuple[str, ...]:
    """What a jackknife leaves out, for the reported errors or for the checks of `refine`."""
    if section.errors == "formal" and not section.refine:
        return ()
    known = (SOURCE, *(name for name in design.available if name not in terms.OF_SOURCES))
    for unit in fitting.chosen_units(section):
        if unit not in known:
            raise InputError(
                f"fit.errors.by: simulated surveys have no '{unit}' to leave out; "
                f"{suggestion(unit, known)}"
            )
    return fitting.chosen_units(section) or (SOURCE, EXPOSURE)


def check_fits(cell: Cell, method: str) -> None:
    """Refuse what cannot be done to this cell's surveys, for a command that fits them."""
    section, noise, spectra = cell.scenario.fit, cell.design.noise, cell.design.spectra
    wanted = "wavelength" if spectra else None
    if {*fitting.names(section.by), section.rates_per} - {None} != {wanted} - {None}:
        key = "fit.by" if section.by else "fit.rates_per"
        raise InputError(
            "simulated spectra need fit.rates_per: wavelength, or fit.by: wavelength"
            if spectra
            else f"{key}: simulated surveys have nothing to split by, unless they have `spectra`"
        )
    if section.by and any("wavelength" in term.recipe.needs for term in cell.options.terms):
        raise InputError("fit.by: wavelength leaves a term no wavelengths; use fit.rates_per")
    if section.reserve or section.sources.faintest or section.sources.brightest:
        raise InputError("fit.reserve and fit.sources are for tables; use sky.magnitudes here")
    beyond = dict.fromkeys(noise.uneven, True) | {
        "fit.scatter": cell.options.learns_scatter,
        "fit.clip": section.clip,
        "fit.refine": section.refine,
        "fit.by": section.by,
    }
    if method == "forecast" and (keys := [key for key, value in beyond.items() if value]):
        raise InputError(
            f"method: a forecast cannot follow {' or '.join(keys)}; use method: montecarlo"
        )


def _cell(labels: dict[str, Any], source: Source, design: Design) -> Cell:
    scenario = source.checked()
    if fitting.names(scenario.fit.zero_points) not in ((), ("exposure",)):
        raise InputError(
            f"fit.zero_points: simulated surveys have none for '{scenario.fit.zero_points}'; "
            "use exposure"
        )
    thresholds = {uf_name(value): value for value in scenario.metrics.thresholds}
    requirement = None
    if wanted := scenario.requirement:
        metric = wanted.metric
        if metric.startswith("uf_"):
            threshold = float(metric.removeprefix("uf_")) / 100
            metric = uf_name(threshold)
            thresholds.setdefault(metric, threshold)
        requirement = Requirement(metric, wanted.at_most, wanted.confidence)
    section = scenario.fit
    own = [terms.settled(r, design, f"fit.terms.{r.name}") for r in fitting.recipes(section.terms)]
    has_structure = design.truth.terms or any(
        isinstance(p, DetectorImages) for p in design.truth.parts
    )
    normalise = section.normalise or ("mean" if has_structure or section.refine else None)
    frame = Frame.of(design.plane)
    options = fitting.fit_options(
        section,
        frame,
        tuple(own),
        design.exposures,
        normalise=normalise,
        units=_units(section, design),
    )
    return Cell(labels, source, scenario, design, options, tuple(thresholds.values()), requirement)
