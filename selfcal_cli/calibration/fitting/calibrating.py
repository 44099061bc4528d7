"""Calibrating a table: read it, fit each group, check the fits and, if asked, refine the model."""

from dataclasses import dataclass, field, replace

import numpy as np

from selfcal_cli import limits
from selfcal_cli.calibration.fitting import selection
from selfcal_cli.calibration.fitting.binding import (
    Grouping,
    bound,
    exposure_grouping,
    night_edges,
    unit_groupings,
)
from selfcal_cli.calibration.fitting.groups import GroupFit
from selfcal_cli.calibration.fitting.reading import Input, naming_columns, read_options_of
from selfcal_cli.calibration.fitting.references import (
    References,
    fitted_references,
    without_references,
)
from selfcal_cli.calibration.fitting.refining import Step, refined
from selfcal_cli.catalogue.build import Catalogue
from selfcal_cli.catalogue.partition import label_key
from selfcal_cli.checks.check import Check
from selfcal_cli.columns.maps import Maps
from selfcal_cli.columns.position_columns import TablePositionColumns
from selfcal_cli.columns.roles import UNCERTAINTIES, measurement
from selfcal_cli.errors import InputError, listing
from selfcal_cli.inference.brightness_cut import cut_by_brightness
from selfcal_cli.inference.fitting import fit
from selfcal_cli.inference.memory import require_memory
from selfcal_cli.inference.options import FitOptions
from selfcal_cli.inference.outcome import Fit
from selfcal_cli.model import labels
from selfcal_cli.model.arrays import decoded
from selfcal_cli.model.observations import Observations
from selfcal_cli.scenario import fitting
from selfcal_cli.scenario.loader import Source
from selfcal_cli.scenario.schema import Scenario
from selfcal_cli.storage.partitions import Partitioned

ALTERNATING_BYTES = 16  # for each observation and term


@dataclass(frozen=True, eq=False)
class Calibrated:
    """A scenario's fits of a catalogue. `followed` has what `refine` did to arrive at it."""

    source: Source
    catalogue: Catalogue
    groups: list[GroupFit]
    followed: list[Step] = field(default_factory=list)

    @property
    def solved(self) -> bool:
        return all(group.fit.status == "ok" for group in self.groups)

    @property
    def fits(self) -> list[Fit]:
        return [group.fit for group in self.groups]

    @property
    def checks(self) -> list[Check]:
        return [check for group in self.groups for check in group.checks]


def calibrate(given: Input, source: Source) -> Calibrated:
    """Return the checked fits of the given tables under a scenario, refined if it asks for that."""
    source, catalogue = given.read_mended(source)
    with naming_columns(catalogue.mapping):
        first = _fitted(given, source, catalogue)
    if not source.checked().fit.refine:
        return first
    read = [first.catalogue]

    def fit_again(last: Calibrated, changed: Source) -> Calibrated:
        """Return the fits under a changed scenario. The tables are read again only if need be."""
        wanted = changed.checked()
        if wanted.fit.by and not given.splits:
            raise InputError("fit.by: fit() returns one calibration")
        read[:] = _keeping(read, last.catalogue)
        if read_options_of(wanted) != read_options_of(last.source.checked()):
            again = given.read(wanted)
            read.append(replace(again, misread=last.catalogue.misread))
        return _fitted(given, changed, read[-1])

    best, followed = refined(first, fit_again)
    return replace(best, source=best.source.overridden([("fit.refine", False)]), followed=followed)


def _keeping(catalogues: list[Catalogue], wanted: Catalogue) -> list[Catalogue]:
    """Discard the stored rows of all the catalogues but `wanted`, and return a list of that one."""
    for catalogue in catalogues:
        if catalogue is not wanted:
            catalogue.discard()
    return [wanted]


def _fitted(given: Input, source: Source, catalogue: Catalogue) -> Calibrated:
    """Return the fit of each group of the catalogue's rows, checked if the scenario says so."""
    scenario = source.checked()
    section, references = scenario.fit, References.of(catalogue)
    terms, groupings = bound(fitting.recipes(section.terms), catalogue)
    term = references and references.term
    maps = Maps(catalogue.options.maps, catalogue.frame)
    more = TablePositionColumns.of(terms, maps, catalogue.options.define, catalogue.mapping)
    options = fitting.fit_options(
        section, catalogue.frame, terms, 0, references=term, more_columns=more
    )
    _refuse_impossible(catalogue, scenario, options)
    chosen = selection.Selection(
        group=0,
        left_out=catalogue.checked_ids.shared,
        numbers=tuple(dict.fromkeys(filter(None, (t.recipe.number_column for t in terms)))),
        groupings=groupings,
        zero_points=None,
        units={},
        references=references,
        reserve=section.reserve,
        seed=scenario.seed,
    )
    groups = []
    for index, (code, label) in enumerate(
        _groups(catalogue, catalogue.options.group_labels).items()
    ):
        rows = replace(chosen, group=code)
        groups.append(_group_fit(given, catalogue, scenario, options, rows, index, label))
        if section.checks:
            given.stage("checking the fit")
            _ = groups[-1].checked
    return Calibrated(source, catalogue, groups)


def _groups(catalogue: Catalogue, by: str | None) -> dict[int, str | None]:
    """Return the label of each group that has usable rows, by its code; {0: None} without
    `fit.by`.
    """
    if not by:
        return {0: None}
    grouping, names = Grouping.of(catalogue, {label_key(by): catalogue.names[by]})
    if len(names) > limits.GROUPS:
        raise InputError(
            f"fit.by: the column has {len(names):,} values, past the limit of "
            f"{limits.GROUPS:,}; bin it first"
        )
    return dict(zip(grouping.present.tolist(), decoded(names).astype(str).tolist(), strict=True))


def _group_fit(
    given: Input,
    catalogue: Catalogue,
    scenario: Scenario,
    options: FitOptions,
    chosen: selection.Selection,
    index: int,
    label: str | None,
) -> GroupFit:
    """Return the fit of the `chosen` rows, with the warnings that arise in choosing them.

    Under `fit.sources` they are fitted twice, since the cut goes by the fitted brightness.
    """
    section, names = scenario.fit, np.empty(0, int)
    if section.zero_points:
        columns = {label_key(n): catalogue.names[n] for n in fitting.names(section.zero_points)}
        grouping, names = Grouping.of(catalogue, columns, chosen.group)
        fitting.check_size(options.dense_layout.dense, len(names))
        if len(names) == 1 and not section.by:
            raise InputError(
                f"fit.zero_points: '{section.zero_points}' has only one value; "
                "name the column that tells the exposures apart"
            )
        chosen = replace(chosen, zero_points=grouping)
    exposures, exposure_names = exposure_grouping(catalogue, chosen.group)
    chosen = replace(chosen, exposures=exposures, night_edges=night_edges(catalogue))
    if section.checks or options.jackknife:
        chosen = replace(chosen, units=unit_groupings(section, catalogue, chosen.group))
        options = replace(options, units=tuple(chosen.units))
    lone, unlinked = [np.empty(0, int)], [np.empty(0, int)]

    def solved(parts: Partitioned[Observations]) -> Fit:
        """Return the fit of these rows, without the zero points, gains or references that they
        lack.
        """
        if options.free_zero_points:
            parts, groups, rows = selection.linked(parts, len(names))
            lone.append(groups)
            unlinked.append(rows)
        seen = np.sum(list(parts.map(selection.rows_by_detector, options.detectors)), axis=0)
        reference = options.reference if seen[options.reference] else int(seen.argmax())
        frame, empty = replace(options.frame, reference=reference), np.flatnonzero(seen == 0)
        settled = replace(options, frame=frame, empty=tuple(empty.tolist()) if seen.any() else ())
        if settled.references and sum(parts.map(fitted_references)) <= settled.references.size:
            parts, settled = parts.derive(without_references), replace(settled, references=None)
        if settled.by_mean:
            settled = replace(settled, outline=selection.outline(parts))
        about = "" if label is None else f" for {label}"
        return fit(
            parts,
            settled,
            lambda number: given.stage(f"fitting the response{about}, round {number}"),
        )

    given.stage("fitting the response")
    result = solved(catalogue.parts.derive(selection.selected, chosen))
    cut = (section.sources.faintest, section.sources.brightest)
    if result.minimum and cut != (None, None):
        role = str(measurement(catalogue.mapping))
        parts = cut_by_brightness(result, *cut, role)
        if not any(rows.any() for rows in parts.map(selection.rows_by_detector, options.detectors)):
            raise InputError(
                f"fit.sources: leaves no source; give its bounds in the unit of the {role} "
                f"({catalogue.mapping[role]})"
            )
        result = solved(parts)
    remarks = []
    if options.references and not result.options.references:
        remarks.append("too few of the fitted sources have a reference magnitude, so none is used")
    if len(groups := np.concatenate(lone)):
        remarks.append(
            f"no zero point is fitted for {listing(labels.texts(names[groups]))}: no source there "
            "is both detected and seen twice"
        )
    rows = np.concatenate(unlinked)
    exposure_names = exposure_names if exposures else names
    return GroupFit(
        catalogue, scenario, index, label, result, chosen, names, exposure_names, rows, remarks
    )


def _refuse_impossible(catalogue: Catalogue, scenario: Scenario, options: FitOptions) -> None:
    """Raise InputError if the scenario asks for a fit that this table or machine cannot give."""
    section = scenario.fit
    require_memory(options.dense_layout.dense, checks=section.checks)
    has_errors = any(role in catalogue.mapping for role in UNCERTAINTIES)
    if section.weights == "model" and not (
        has_errors and measurement(catalogue.mapping) == "counts"
    ):
        raise InputError("fit.weights: model needs counts and their variance; use observed")
    if section.solver == "alternating" and options.references:
        raise InputError("fit.solver: alternating takes no reference magnitudes; use newton")
    needed = ALTERNATING_BYTES * options.basis.size * int(catalogue.reasons[0])
    if section.solver == "alternating" and needed > limits.SURVEY_BYTES:
        raise InputError(
            "fit.solver: alternating would need too much memory for this table; use newton"
        )
