"""Reading users' tables for a fit: what the scenario needs of them, and where they come from."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from selfcal_cli.catalogue import chunks, load
from selfcal_cli.catalogue.build import Catalogue, build_catalogue, with_progress
from selfcal_cli.catalogue.check_roles import MisreadError
from selfcal_cli.catalogue.chunks import Chunk
from selfcal_cli.columns.mapping import ColumnMapping
from selfcal_cli.columns.options import ReadOptions, Remarks
from selfcal_cli.columns.roles import Roles, describe
from selfcal_cli.errors import InputError
from selfcal_cli.formats.readers import TableSource
from selfcal_cli.model.jackknife_groups import SOURCE
from selfcal_cli.scenario import build, fitting
from selfcal_cli.scenario.loader import Source
from selfcal_cli.scenario.reading import read_options
from selfcal_cli.scenario.schema import Scenario
from selfcal_cli.storage.partitions import Backend


@dataclass(frozen=True, eq=False)
class Input:
    """A fit's tables, where to work on them, and how to show progress."""

    backend: Backend
    tables: Sequence[TableSource]
    stage: Callable[..., None]
    most_sources: int | None = None
    splits: bool = True  # whether `refine` may turn to `fit.by`
    shares_folder: bool = True  # whether the workers have our working folder

    def read_mended(self, source: Source) -> tuple[Source, Catalogue]:
        """Return the scenario without any role that its column's values contradict, and the
        catalogue of all the tables' rows as that scenario reads them.
        """
        try:
            return source, self.read(source.checked())
        except MisreadError as misread:
            try:
                source, catalogue = self.read_mended(source.overridden(misread.changes.items()))
            except InputError as error:
                raise InputError(f"{misread}.\n{error}") from None
            return source, replace(catalogue, misread=(str(misread), *catalogue.misread))

    def read(self, scenario: Scenario) -> Catalogue:
        """Return the catalogue of all the tables' rows, read as this scenario says."""
        options, frame, remarks = read_options_of(scenario), build.frame(scenario), Remarks()
        first, stored = self._chunks(options, remarks)
        with naming_columns(first.roles):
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

    def _chunks(self, options: ReadOptions, remarks: Remarks) -> tuple[ColumnMapping, list[Chunk]]:
        """Return the first table's column mapping, and all the rows in stored chunks.

        What was noticed on the way is added to `remarks`.
        """
        first = load.first_mapping(self.tables, options)
        batches = chunks.batches(self.tables)
        if not self.shares_folder:
            batches = [
                [(Path(str(path)).absolute(), name) for path, name in batch] for batch in batches
            ]
        answers = self.backend.run(chunks.read_batch, batches, options, first, self.backend.store)
        stored = []
        for batch, remarked in with_progress(
            answers, self.stage, "reading the tables", len(batches)
        ):
            stored += batch
            remarks.extend(remarked)
        return first, stored


@contextmanager
def naming_columns(roles: Roles) -> Iterator[None]:
    """Add to any refusal in the block which column was taken for each role, as one may be wrong."""
    try:
        yield
    except MisreadError:
        raise
    except InputError as error:
        raise InputError(f"{error}\nnote: {columns_taken(roles)}") from None


def columns_taken(roles: Roles) -> str:
    """Return a sentence that lists the roles' columns, and says how to map another."""
    return f"the columns taken are {describe(roles)}; --set table.columns.ROLE=COLUMN maps another"


def read_options_of(scenario: Scenario) -> ReadOptions:
    """Return the options for reading tables: the scenario's `table` section, and the columns that
    its fit needs.
    """
    section = scenario.fit
    fitting.check_fit(section)
    labels = dict.fromkeys(fitting.names(section.zero_points), "fit.zero_points")
    labels |= dict.fromkeys(fitting.names(section.by), "fit.by")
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
        read_options(scenario),
        positions_for=("fit.degree", *shaped) if section.degree else tuple(shaped),
        places_detectors=any(recipe.within == "detector" for recipe in recipes),
        numbers=numbers,
        labels=labels,
        keep_unused=section.checks,
        keeps_nights=bool(section.zero_points) and section.errors != "formal",
        has_floor=section.error_floor != 0 or section.scatter == "auto",
        fits_detectors=section.gains or any("detector" in recipe.per for recipe in recipes),
        reference_detector=scenario.focal_plane.reference,
        by=fitting.names(section.by),
        rates_per=section.rates_per,
    )
