"""How a scenario says that tables are to be read."""

from typing import Any

from selfcal_cli.columns.options import Join, MapFile, ReadOptions
from selfcal_cli.scenario import build
from selfcal_cli.scenario.fitting import names
from selfcal_cli.scenario.loader import Source
from selfcal_cli.scenario.schema import Scenario
from selfcal_cli.solution.contents import Solution


def scenario_of(solution: Solution) -> Scenario:
    """Return the scenario that was fitted. Keys that are newer than its release are at defaults."""
    return Source(solution.header.scenario_as_written, solution.name).checked()


def read_options(scenario: Scenario) -> ReadOptions:
    """Return the options that the `table` section decides. A fit adds its own needs."""
    section, joins = scenario.table, []
    for join in section.join:
        columns = join.columns or []
        pairs = columns.items() if isinstance(columns, dict) else [(name, name) for name in columns]
        keys: dict[str, Any] = {
            "key": names(join.key),
            "their_key": names(join.their_key),
            "columns": tuple(pairs),
        }
        joins.append(Join(**join.model_dump(exclude=set(keys)), **keys))
    return ReadOptions(
        columns=section.columns.model_dump(),
        define=dict(section.define),
        select=section.select,
        magnitudes=section.magnitudes,
        path=section.path,
        match_radius=section.match_radius,
        per_detector=section.frame != "field",
        maps={name: MapFile(each.file, each.extension) for name, each in section.maps.items()},
        joins=tuple(joins),
        frame=build.frame(scenario) if section.maps else None,
    )
