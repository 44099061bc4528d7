"""`apply` on a disk that fills up, in each format."""

import resource

import pytest
from helpers import refusal, save
from table_samples import (
    ROLES,
    fit,
    survey,
)

from selfcal_cli.formats import writers

pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")

TABLE = survey()[ROLES]


@pytest.mark.slow
@pytest.mark.parametrize("source", ["t.fits", "t.h5"])
@pytest.mark.parametrize(
    "output", [*(f"out{s}" for s in writers.SUFFIXES), "new/folder", "flat.fits"]
)
def test_a_full_disk_gives_one_error_and_leaves_nothing(source, output):
    fit(save(TABLE, source), settings=["fit.checks=false"])
    options = ["--flat", output] if output == "flat.fits" else [source, "-o", output]
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (8000, limits[1]))
    try:
        said = refusal("apply", "fit.h5", *options)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    (line,) = said.splitlines()
    assert line.startswith(f"error: {output}")
    assert "File too large" in line
