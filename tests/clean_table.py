"""A clean table and its fit, which the same rows in any other form must give too."""

import pytest
from helpers import scenario, stars, summary

import selfcal_cli

TABLE = stars()["source", "exposure", "x", "y", "time", "counts", "variance"]
CLEAN = selfcal_cli.fit(TABLE, scenario(fit__degree=2))
HEADER, *ROWS = [
    ",".join(TABLE.colnames),
    *(",".join(map(str, row)) for row in TABLE.as_array().tolist()),
]
CSV = "\n".join([HEADER, *ROWS]) + "\n"


def fitted(*paths, settings=()):
    """The one row of the summary."""
    return summary("fit", *paths, "-o", "fit.h5", "--force", settings=["fit.degree=2", *settings])[
        0
    ]


def assert_clean(*paths, settings=()):
    row = fitted(*paths, settings=["fit.checks=false", *settings])
    assert (row["chi2"], row["ndof"]) == (pytest.approx(CLEAN.chi2, rel=1e-7), CLEAN.ndof)
