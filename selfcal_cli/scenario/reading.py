"""How a scenario says that tables are to be read."""

from selfcal_cli.columns.options import ReadOptions
from selfcal_cli.scenario.table_keys import Table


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
