"""selfcal fit."""

from typing import Any

import click

from selfcal_cli.cli import options
from selfcal_cli.errors import InputError


@click.command(epilog=options.example("selfcal fit stars.csv --set fit.degree=4 -o fit.h5"))
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=options.FILE)
@click.option(
    "--config", "-c", "scenario", metavar="SCENARIO", help="How to read and fit the input."
)
@click.option(
    "--full-covariance", is_flag=True, help="For tables: keep the covariance with the rates too."
)
@click.option("--strict", is_flag=True, help="For tables: exit 1 if a check fails.")
@options.scratch
@options.running
@options.shard
def fit(**given: Any) -> None:
    """Fit your tables, or every survey in a `simulate` file.

    A table has a row an observation: source, x, y, counts and variance, and optionally time,
    exposure and detector. It may be CSV, TSV, ECSV, FITS, HDF5, VOTable or Parquet, and a folder
    stands for the tables in it. Exits 1 if the data do not determine the response.
    """
    from selfcal_cli.cli.running import RunOptions

    request = RunOptions(kind="fit", **given)
    if not request.has_tables:
        request.execute()
        return
    if request.shard:
        raise InputError("--shard is for simulated ensembles; for a table use --jobs or --dask")
    from selfcal_cli.calibration.fitting.table_fit import fit_tables

    fit_tables(
        request.files,
        request.source,
        request.target,
        request.workers,
        scratch=request.scratch,
        full_covariance=request.full_covariance,
    )
    request.show()
