"""How a scenario says that tables are to be read."""

from selfcal_cli.catalogue.load import Reading
from selfcal_cli.scenario.table_keys import Table


def reading(section: Table) -> Reading:
    """What the `table` section decides. A fit adds its own needs."""
    return Reading(
        columns=section.columns.model_dump(),
        define=dict(section.define),
        select=section.select,
        magnitudes=section.magnitudes,
        path=section.path,
        match_radius=section.match_radius,
        per_detector=section.frame != "field",
    )
