"""Reading users' tables for a fit: what the scenario needs of them, and where they come from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from selfcal_cli.catalogue import chunks as slabs
from selfcal_cli.catalogue import load as pieces
from selfcal_cli.catalogue.build import Catalogue, Sorting, catalogue_of, counted
from selfcal_cli.errors import InputError
from selfcal_cli.scenario import build, fitting
from selfcal_cli.scenario.reading import reading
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
        how, sorting = needs_of(scenario)
        frame, backend = build.frame(scenario), self.backend
        if self.paths:
            how, batches = pieces.settled(self.paths, how), slabs.batches(self.paths)
            if not self.shares_folder:
                batches = [[(path.absolute(), name) for path, name in own] for own in batches]
            answers = backend.run(slabs.read_batch, batches, how, backend.store)
            read = list(counted(answers, self.stage, "reading", len(batches)))
        else:
            read = [slabs.shelved(pieces.pieces_of(self.table, how), backend.store)]
        catalogue = catalogue_of(backend, read, how, frame, sorting, self.stage)
        if self.most_sources and catalogue.screened.sources > self.most_sources:
            raise InputError(
                f"--full-covariance: {catalogue.screened.sources:,} sources are past its limit of "
                f"{self.most_sources:,}; leave it out, or fit fewer sources"
            )
        return catalogue


def needs_of(scenario: Scenario) -> tuple[pieces.Reading, Sorting]:
    section = scenario.fit
    fitting.check_fit(section)
    groups = dict.fromkeys(fitting.names(section.zero_points), "fit.zero_points")
    groups |= {name: f"fit.{key}" for key in ("by", "rates_per") if (name := getattr(section, key))}
    numbers: dict[str, str] = {}
    recipes = fitting.recipes(section.terms)
    for recipe in recipes:
        key = f"fit.terms.{recipe.name}"
        groups |= {name: f"{key}.per" for name in recipe.per if name != "detector"}
        numbers |= {recipe.times.column: f"{key}.times"} if recipe.times else {}
    how = replace(
        reading(scenario.table),
        has_floor=section.error_floor != 0,
        numbers=numbers,
        labels=groups,
        others=section.checks,
    )
    sorting = Sorting(
        reference=scenario.focal_plane.reference,
        detectors=section.gains or any("detector" in recipe.per for recipe in recipes),
        by=section.by,
        rates_per=section.rates_per,
    )
    return how, sorting
