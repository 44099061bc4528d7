import csv
from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table, vstack
from astropy.wcs import WCS
from helpers import polynomial, refusal, run, save, stars, write
from numpy.testing import assert_allclose
from pyarrow import parquet

import selfcal_cli
from selfcal_cli.formats import writers

SCENARIO = """
focal_plane: {layout: [2, 2], gap: 0.05}
table: {columns: {x: u, y: v}, extent: {x: [0, 800], y: [0, 400]}}
fit: {degree: 4}
"""


@pytest.fixture
def table():
    """A survey in pixels, with no source in the field's corners, and its fit in fit.h5."""
    table = stars("level3", sky__sources_per_field=60)
    table = table[np.hypot(table["x"], table["y"]) < 1]
    table["u"], table["v"] = 400 * (table["x"] + 1), 200 * (table["y"] + 1)
    del table["x", "y", "detector"]
    run(
        "fit",
        save(table),
        "-c",
        write("s.yaml", SCENARIO),
        "-o",
        "fit.h5",
        settings=["fit.checks=false"],
    )
    return table


def expected_response(u, v):
    result, x, y = selfcal_cli.read_result("fit.h5"), u / 400 - 1, v / 200 - 1
    return polynomial(result["coefficients"][0], x, y) * result["gains"][0][(x > 0) + 2 * (y < 0)]


@pytest.mark.parametrize("suffix", [".csv", *writers.FORMAT_BY_SUFFIX])
def test_every_row_and_column_comes_back_calibrated(table, suffix):
    table["u"][0] = 900
    run("apply", "fit.h5", save(table), "-o", f"out{suffix}")
    # astropy would need pandas to read Parquet.
    out = (
        Table(parquet.read_table("out.parquet").to_pydict())
        if suffix == ".parquet"
        else Table.read(f"out{suffix}")
    )
    assert out.colnames == [
        *table.colnames,
        "response",
        "response_error",
        "calibrated",
        "calibrated_error",
    ]
    assert all((out[name] == table[name]).all() for name in table.colnames)
    assert np.isnan(np.ma.filled(out["response"], np.nan)[0])
    out = out[1:]
    assert_allclose(out["response"], expected_response(out["u"], out["v"]))
    assert_allclose(out["calibrated"], out["counts"] / out["response"])
    errors = np.hypot(np.sqrt(out["variance"]), out["calibrated"] * out["response_error"])
    assert_allclose(out["calibrated_error"], errors / out["response"])


def test_positions_are_enough_and_magnitudes_stay_magnitudes(table):
    run("apply", "fit.h5", write("places.csv", "u,v\n100,100\n"), "-o", "a.csv")
    (response,) = Table.read("a.csv")["response"]
    assert response == pytest.approx(expected_response(np.array(100), np.array(100)))
    run("apply", "fit.h5", write("mags.csv", "u,v,mag\n100,100,15\n"), "-o", "b.csv")
    assert Table.read("b.csv")["calibrated"][0] == pytest.approx(15 + 2.5 * np.log10(response))


def test_text_stays_text_in_a_spreadsheet(table):
    write("t.csv", "name,u,v,offset\n=1+1,100,100,-3\n007,100,100,+2\n@sum,100,100,-A1\n")
    run("apply", "fit.h5", "t.csv", "-o", "out.csv")
    with open("out.csv", newline="") as stream:
        rows = [(row["name"], row["offset"]) for row in csv.DictReader(stream)]
    assert rows == [("'=1+1", "-3"), ("007", "+2"), ("'@sum", "'-A1")]


def test_text_that_looks_like_numbers_survives_a_typed_format(table):
    cells = {"night": "2024_01", "code": "12E3", "tile": "007", "id": "-4295806720123456789"}
    write(
        "t.csv", f"u,v,{','.join(cells)}\n100,100,{','.join(cells.values())}\n100,100,1,1,1,NaN\n"
    )
    run("apply", "fit.h5", "t.csv", "-o", "out.fits")
    assert {name: Table.read("out.fits")[name][0] for name in cells} == cells


def test_coordinates_units_and_metadata_come_through(table):
    table["sky"], table["counts"].unit = SkyCoord(table["u"] / 10, 5, unit="deg"), "adu"
    table.meta["night"] = 3
    for output in ("out.csv", "out.ecsv"):
        run("apply", "fit.h5", save(table, "t.ecsv"), "-o", output)
    assert_allclose(Table.read("out.csv")["sky.ra"], table["u"] / 10)
    out = Table.read("out.ecsv")
    assert (out["calibrated"].unit, out.meta["night"], out["sky"][0].dec.deg) == ("adu", 3, 5)


def test_an_ambiguous_measurement_still_gives_the_response(table):
    said = run(
        "apply", "fit.h5", write("t.csv", "u,v,mag_auto,mag_aper\n100,100,1,2\n"), "-o", "o.csv"
    ).stderr
    assert "only the response" in said
    assert Table.read("o.csv").colnames[-1] == "response_error"


def test_a_table_that_misses_the_field_is_refused(table):
    assert "no row gets a response" in refusal("apply", "fit.h5", write("t.csv", "u,v\n-5,-5\n"))


def test_a_fitted_file_finds_its_zero_point_and_numeric_group():
    table = stars(noise__zero_point_scatter=0.05)
    table["wave"] = 1.0
    table = vstack([table, Table(table, copy=True)])
    table["wave"][len(table) // 2 :] = 1.5
    files = []
    for group in table.group_by("exposure").groups:
        files.append(Path(f"{group['exposure'][0]:02}", "cat.fits"))
        files[-1].parent.mkdir()
        save(group["source", "x", "y", "counts", "variance", "wave"], files[-1])
    run(
        "fit", *files, "-o", "fit.h5", settings=["fit={degree: 2, zero_points: exposure, by: wave}"]
    )
    own = Table.read(files[3])
    run("apply", "fit.h5", Path(save(own[own["wave"] == 1], files[3])).absolute(), "-o", "out.csv")
    fitted = selfcal_cli.read_result("fit.h5")["zero_points"][3]
    assert set(Table.read("out.csv")["zero_point"]) == {fitted["zero_point"]}


def test_flat_has_a_wcs_in_the_tables_coordinates_and_a_mask(table):
    run("apply", "fit.h5", "--flat", "flat.fits", "--flat-size", 80)
    with fits.open("flat.fits") as hdus:
        response, error, mask = (hdus[name].data for name in ("RESPONSE", "ERROR", "MASK"))
        u, v = WCS(hdus[0].header).pixel_to_world_values(*np.indices((80, 80))[::-1])
    assert (u[0, 0], v[-1, -1]) == pytest.approx((5, 397.5))
    gap = (np.abs(u - 400) < 20) | (np.abs(v - 200) < 10)
    assert ((mask == 1) == gap).all()
    assert (np.isnan(response) == gap).all()
    assert_allclose(response[~gap], expected_response(u, v)[~gap], rtol=1e-6)
    assert (mask[0, 0], mask[30, 30]) == (2, 0)
    assert error[0, 0] > 3 * error[30, 30] > 0


def test_each_row_gets_its_filters_response_and_zero_point():
    tables = [stars(seed=seed, noise__zero_point_scatter=0.05) for seed in (1, 2)]
    for table, band in zip(tables, "JH", strict=True):
        table["band"] = band
    settings = ["fit.by=band", "fit.zero_points=exposure", "fit.degree=4"]
    run("fit", save(vstack(tables)), "-o", "fit.h5", settings=settings)
    run("apply", "fit.h5", "stars.csv", "-o", "out.csv", "--flat", "flat.fits")
    result, out = selfcal_cli.read_result("fit.h5"), Table.read("out.csv")
    rates = {(row["realization"], row["source"]): row["rate"] for row in result["rates"]}
    rows = result["observations"]
    level = np.array([565 * rates[row["realization"], row["source"]] for row in rows])
    assert_allclose(out["calibrated"] / level, rows["counts"] / rows["model"])
    assert fits.getheader("flat.fits", "RESPONSE", 2)["BY"] == "J"


def test_gains_by_label_need_the_detector():
    run("fit", save(stars("level3", sky__sources_per_field=60)), "-o", "fit.h5")
    assert "detector" in refusal("apply", "fit.h5", write("t.csv", "x,y\n0.5,0.5\n"), "-o", "o.csv")


def test_nothing_is_overwritten_unasked(table):
    assert "also an input" in refusal("apply", "fit.h5", "stars.csv", "-o", "stars.csv", "--force")
    assert "--force" in refusal("apply", "fit.h5", "stars.csv", "-o", write("mine.csv", "precious"))


def test_a_failed_fit_cannot_be_applied():
    run("fit", save(stars(exposures__half_width=0, exposures__roll=0)), "-o", "fit.h5", code=1)
    assert "unconstrained" in refusal("apply", "fit.h5", "stars.csv")
