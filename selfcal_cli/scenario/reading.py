"""How a scenario says that tables are to be read."""

from typing import TYPE_CHECKING

from selfcal_cli.columns.options import ReadOptions
from selfcal_cli.scenario.loader import Source
from selfcal_cli.scenario.schema import Scenario
from selfcal_cli.scenario.table_keys import Table

if TYPE_CHECKING:
    from selfcal_cli.solution.contents import Solution


def scenario_of(solution: "Solution") -> Scenario:
    """Return the scenario that was fitted. Keys that are newer than its release are at defaults."""
    return Source(solution.header.scenario_as_written, solution.name).checked()


def read_options(section: Table) -> ReadOptions:
    """Return the options that the `table` section decides. A fit adds its own needs."""
    return ReadOptions(
        columns=section.columns.model_dump(),
        define=dict(section.define),
        select=section.select,
        magnitudes=section.magnitudes,
        path=section.path,
        match_radius=section.match_radius,
        per_detector=section.frame != "field",
    )
