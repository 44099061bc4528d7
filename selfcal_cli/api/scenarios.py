"""Scenarios, and the surveys that they describe."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from os.path import abspath
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from selfcal_cli import limits
from selfcal_cli.api.astropy_tables import own_rows
from selfcal_cli.campaign.records import catalogs_of
from selfcal_cli.errors import InputError
from selfcal_cli.scenario import build, cells
from selfcal_cli.scenario.document import with_files
from selfcal_cli.scenario.loader import Source, load
from selfcal_cli.scenario.parsing import plain
from selfcal_cli.survey import observing


@dataclass(frozen=True)
class Scenario:
    """A checked scenario, from `load_scenario`."""

    _source: Source = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Every key, with the defaults filled in."""
        return self._source.checked().model_dump()


def load_scenario(
    scenario: str | PathLike[str] | Mapping[str, Any] | Scenario | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> Scenario:
    """A YAML file, a bundled name, a nested mapping or a scenario; then dotted `overrides`."""
    if isinstance(scenario, Mapping):
        source = Source(with_files(plain(scenario), abspath), "the scenario")
    elif isinstance(scenario, Scenario):
        source = scenario._source
    else:
        source = load(None if scenario is None else Path(scenario))
    source = source.overridden(plain(overrides or {}).items())
    source.checked()
    return Scenario(source)


def simulate(scenario: Scenario | None = None, realization: int = 0) -> Table:
    """One realization's observations: those of `selfcal simulate`, placed as `fit` expects."""
    if not (isinstance(realization, int | np.integer) and 0 <= realization < limits.REALIZATIONS):
        raise InputError(
            f"realization: {realization} should be an integer from 0 to {limits.REALIZATIONS - 1:,}"
        )
    cell = cells.single(source_of(scenario), "simulate")
    design, frame = cell.design, build.frame(cell.scenario)
    survey = observing.simulate(design, realization)
    table = own_rows(catalogs_of(survey, design, realization)["observations"])
    table["x"], table["y"] = frame.positions(*(table[n].data for n in ("x", "y", "detector")))
    table["detector"] = np.array(frame.names)[table["detector"]]
    return table


def source_of(scenario: Scenario | None) -> Source:
    if not isinstance(scenario, Scenario | None):
        raise InputError(
            f"the scenario is a {type(scenario).__name__}; pass it through load_scenario()"
        )
    return scenario._source if scenario else load(None)
