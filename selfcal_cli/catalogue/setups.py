"""How the instrument was set up for a table's rows, as its columns and its header say."""

from selfcal_cli.catalogue.exposures import exposures_in
from selfcal_cli.columns import header
from selfcal_cli.columns.roles import FILTER_NAMES, named_like
from selfcal_cli.formats.table import RawTable
from selfcal_cli.model import labels
from selfcal_cli.model.arrays import Ints

MOST_FILTERS = 50  # a column with as many values is not one of filters


def filters_in(table: RawTable, rows: Ints) -> set[str]:
    """Return the filters of these rows: the values of a column such as `band`, or the header's."""
    names = named_like(table.columns, (*FILTER_NAMES, "opticalelement"))
    if not len(rows):
        return set()
    if names and table.columns[names[0]].holds == "text":
        values = exposures_in(table.columns[names[0]].rows(rows, table.origin))[0]
        return set(labels.texts(values)) - {""} if len(values) < MOST_FILTERS else set()
    return set(filter(None, [header.filter_name(table)]))
