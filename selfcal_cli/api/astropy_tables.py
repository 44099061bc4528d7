"""Our record arrays as astropy tables."""

from astropy.table import Table

from selfcal_cli.model.arrays import Array, decoded


def as_table(values: Array) -> Table:
    return Table({name: decoded(values[name]) for name in values.dtype.names or ()})


def own_rows(values: Array) -> Table:
    """One realization's rows, without the column that says so."""
    table = as_table(values)
    del table["realization"]
    return table
