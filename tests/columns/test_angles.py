"""Sky positions, however they are written."""

from pathlib import Path

import pytest
from astropy.coordinates import Angle
from helpers import refusal, save, write
from numpy.testing import assert_allclose
from table_samples import assert_fits_the_survey, survey

from selfcal_cli.columns.sky_catalogue import read_sources


@pytest.mark.parametrize(
    "text",
    [
        "ra,dec\n10:00:03.6,-00:30:36",
        "ra,dec\n10 00 03.6,\u221200 30 36",
        "ra,dec\n10h00m03.6s,-0d30m36s",
        "ra,dec\n10:00.06,-0:30.6",
        "ra,dec\n150d00m54s,-0.51",
        "ra [h],dec\n10.001,-0.51",
        "ra,dec,G\nhours,deg,mag\n10.001,-0.51,12",
        "ra [hourangle],dec [arcmin]\n10.001,-30.6",
    ],
)
def test_a_sky_catalogue_is_read_in_degrees(text):
    found = read_sources(Path(write("sky.csv", text + "\n")), {})
    assert_allclose([found["ra"], found["dec"]], [[150.015], [-0.51]], rtol=1e-12)


@pytest.mark.parametrize("suffix", [".csv", ".fits"])
def test_sources_are_matched_by_sexagesimal_positions(suffix):
    table = survey()
    del table["source"]
    table["ra"] = Angle(table["ra"], "deg").to_string("hour", sep=":", precision=3)
    table["dec"] = Angle(table["dec"], "deg").to_string(sep=":", precision=2)
    assert_fits_the_survey(save(table, f"t{suffix}"), settings=["table.match_radius=0.5"])


def test_sexagesimal_degrees_are_not_taken_for_hours():
    text = "x,y,counts,error,ra,dec\n0,0,9,1,150:00:54,-00:30:36\n"
    assert "beyond 24 hours" in refusal(
        "fit", write("t.csv", text), settings=["table.match_radius=1"]
    )
