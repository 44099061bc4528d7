"""Reading users' tables for a fit: what the scenario needs of them, and where they come from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from selfcal_cli.catalogue import chunks, load
from selfcal_cli.catalogue.build import Catalogue, build_catalogue, with_progress
from selfcal_cli.catalogue.chunks import Chunk
from selfcal_cli.columns.for_fit import mapping_for_fit
from selfcal_cli.columns.mapping import ColumnMapping
from selfcal_cli.columns.options import ReadOptions, Remarks
from selfcal_cli.columns.reshaping import reshaped
from selfcal_cli.errors import InputError
from selfcal_cli.formats import readers
from selfcal_cli.model.jackknife_groups import SOURCE
from selfcal_cli.results.rows import detector_table
from selfcal_cli.results.store import Writer
from selfcal_cli.scenario import build, fitting
from selfcal_cli.scenario.reading import read_options
from selfcal_cli.scenario.schema import Scenario
from selfcal_cli.storage.partitions import Backend


def _silent(*_: object) -> None:
    """Shows no progress."""


@dataclass(frozen=True, eq=False)
class Input:
    """Files, or else a table in memory; where to work on it, and how to show progress."""

    backend: Backend
    paths: Sequence[Path] = ()
    table: Any = None
    stage: Callable[..., None] = _silent
    most_sources: int | None = None
    splits: bool = True  # whether `refine` may turn to `fit.by`
    shares_folder: bool = True  # whether the workers have our working folder

    def read(self, scenario: Scenario) -> Catalogue:
        options, frame, remarks = read_options_of(scenario), build.frame(scenario), Remarks()
        if self.paths:
            first, stored = self._read_files(options, remarks)
        else:
            first, stored = self._read_table(options, remarks)
        catalogue = build_catalogue(
            stored,
            remarks,
            options=options,
            first=first,
            frame=frame,
            backend=self.backend,
            stage=self.stage,
        )
        if self.most_sources and catalogue.checked_ids.sources > self.most_sources:
            sources = catalogue.checked_ids.sources
            raise InputError(
                f"--full-covariance: {sources:,} sources are past its limit of "
                f"{self.most_sources:,}; leave it out, or fit fewer sources"
            )
        return catalogue

    def _read_files(
        self, options: ReadOptions, remarks: Remarks
    ) -> tuple[ColumnMapping, list[Chunk]]:
        first = load.first_mapping(self.paths, options)
        batches = chunks.batches(self.paths)
        if not self.shares_folder:
            batches = [[(path.absolute(), name) for path, name in batch] for batch in batches]
        answers = self.backend.run(chunks.read_batch, batches, options, first, self.backend.store)
        stored = []
        for some, remarked in with_progress(
            answers, self.stage, "reading the tables", len(batches)
        ):
            stored += some
            remarks.notes += remarked.notes
            remarks.warnings += remarked.warnings
        return first, stored

    def _read_table(
        self, options: ReadOptions, remarks: Remarks
    ) -> tuple[ColumnMapping, list[Chunk]]:
        pieces = list(readers.from_memory(self.table, "the table").in_pieces())
        table = reshaped(pieces[0], options)
        first = mapping_for_fit(table, options, None, Remarks(), file_is_exposure=False)
        mapped = load.load_pieces(pieces, None, options, first, remarks)
        return first, chunks.store_chunks(mapped, self.backend.store)


def describe_input(writer: Writer, catalogue: Catalogue) -> None:
    """Record how the tables were read, so that `apply` can read others likewise."""
    writer.describe(columns=catalogue.mapping, frame=catalogue.frame.to_plain())
    writer.put("detectors", detector_table(catalogue.frame))
    if catalogue.frames is not None:
        writer.put("frames", catalogue.frames)


def read_options_of(scenario: Scenario) -> ReadOptions:
    """Collect all in the scenario that bears on how its tables are read."""
    section = scenario.fit
    fitting.check_fit(section)
    labels = dict.fromkeys(fitting.names(section.zero_points), "fit.zero_points")
    if section.by:
        labels[section.by] = "fit.by"
    if section.rates_per:
        labels[section.rates_per] = "fit.rates_per"
    for unit in fitting.chosen_units(section):
        if unit not in (SOURCE, "detector"):
            labels[unit] = "fit.errors.by"
    numbers = {}
    recipes = fitting.recipes(section.terms)
    for recipe in recipes:
        key = f"fit.terms.{recipe.name}"
        labels |= {name: f"{key}.per" for name in recipe.per if name != "detector"}
        if recipe.number_column:
            numbers[recipe.number_column] = f"{key}.times"
    shaped = [f"fit.terms.{recipe.name}" for recipe in recipes if recipe.needs_positions]
    return replace(
        read_options(scenario.table),
        positions_for=("fit.degree", *shaped) if section.degree else tuple(shaped),
        places_detectors=any(recipe.within == "detector" for recipe in recipes),
        numbers=numbers,
        labels=labels,
        keep_unused=section.checks,
        has_floor=section.error_floor != 0,
        fits_detectors=section.gains or any("detector" in recipe.per for recipe in recipes),
        reference_detector=scenario.focal_plane.reference,
        by=section.by,
        rates_per=section.rates_per,
    )
