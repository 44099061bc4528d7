"""Images as columns, the pixel area, and flats that follow them."""

import os
from pathlib import Path

import camera
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from camera import PIXELS, SIDE, WITH_MAPS, Camera, write_maps, write_old_flat
from helpers import assert_same_numbers, refusal, run, save, write
from numpy.testing import assert_allclose
from yaml import safe_dump

import selfcal_cli as sc
from selfcal_cli.calibration.fitting import table_fit
from selfcal_cli.model import drawing


def fitted(table, output="fit.h5", **keys):
    write("s.yaml", safe_dump(camera.scenario(**keys).to_dict()))
    return run("fit", save(table, "t.fits"), "-c", "s.yaml", "-o", output, "--force").stderr


@pytest.fixture
def mapped():
    write_maps()
    survey = Camera(1, maps=True)
    assert "warning" not in fitted(survey.table, **WITH_MAPS)
    return survey


def test_the_new_flat_over_the_old_is_the_true_response(mapped):
    old = write_old_flat("old.fits")
    run("export", "fit.h5", "flat", "--multiply", "old.fits", "-o", "new.fits")
    with fits.open("new.fits") as hdus, np.errstate(invalid="ignore"):
        ratio = np.array([hdus["SCI", n].data for n in range(1, 5)]) / old / mapped.images()
    assert np.nanstd(ratio) < 4e-4
    assert np.nanmax(np.abs(ratio / np.nanmean(ratio) - 1)) < 2e-3


def test_apply_takes_the_area_out_and_agrees_with_the_flat(mapped):
    run("apply", "fit.h5", "t.fits", "-o", "out.fits")
    out = Table.read("out.fits")
    ratio = out["calibrated"] / mapped.rates[out["source"]]
    assert np.std((ratio / np.median(ratio) - 1) * out["counts"] / out["error"]) == pytest.approx(
        1, abs=0.03
    )
    calibration = sc.Solution.read("fit.h5")[None]
    assert_allclose(calibration.response(out["x"], out["y"], out["detector"])[0], out["response"])
    assert np.nanmean(sc.Solution.read("fit.h5").flat()["RESPONSE"].data) == pytest.approx(
        1, abs=2e-4
    )


def test_apply_finds_a_map_that_is_named_in_another_case():
    write_maps()
    survey = Camera(1, maps=True, stars=300)
    keys = WITH_MAPS | {"table.maps": {n.upper(): m for n, m in WITH_MAPS["table.maps"].items()}}
    solution = sc.calibrate(survey.table, camera.scenario(**keys, fit__checks=False))
    assert_allclose(
        solution.apply(survey.table)["calibrated"], solution.observations()["calibrated"]
    )


def test_a_map_that_has_moved_or_changed_is_named(mapped):
    os.rename("ground.fits", "elsewhere.fits")
    for command in (["apply", "fit.h5", "t.fits", "-o", "out.csv"], ["export", "fit.h5", "flat"]):
        assert "ground.fits: no such file (table.maps.ground); if it has moved" in refusal(*command)
        run(*command, "--set", "table.maps.ground=elsewhere.fits")
    run("export", "fit.h5", "observations")  # which needs the result alone
    os.rename("elsewhere.fits", "ground.fits")
    fits.writeto("area_C.fits", np.ones((SIDE, SIDE)), overwrite=True)
    assert "area_C.fits: has changed since the fit" in refusal("apply", "fit.h5", "t.fits")
    assert "belongs to another run" in refusal("fit", "t.fits", "-c", "s.yaml", "-o", "fit.h5")


def test_maps_joins_and_groups_give_the_same_on_disk(monkeypatch):
    write_maps()
    survey = Camera(2, maps=True, stars=400, clouds=0.02)
    Table({"ra": survey.ra, "dec": survey.dec, "V": 25 - 2.5 * np.log10(survey.rates)}).write(
        "v.csv"
    )
    survey.table["epoch"] = survey.table["exposure"] % 2
    keys = WITH_MAPS | {
        "table.join": [{"file": "v.csv", "match_radius": 0.5}],
        "table.columns.reference": "V",
        "table.columns.reference_error": {"value": 0.01},
        "fit.by": ["epoch"],
        "fit.zero_points": "exposure",
        "fit.errors": "jackknife",
    }
    fitted(survey.table, "memory.h5", **keys)
    monkeypatch.setattr(table_fit, "IN_MEMORY_BYTES", 0)
    fitted(survey.table, "disk.h5", **keys)
    assert_same_numbers("memory.h5", "disk.h5")


def column_from(image, header=(), **table):
    """What a map gives at the centres of some pixels of a detector of 200 x 100."""
    fits.writeto("m.fits", image, fits.Header(dict(header)), overwrite=True)
    x, y = np.tile([[0, 10, 101, 199], [0, 7, 50, 99]], 3)
    rows = {
        "source": np.arange(12) % 3,
        "x": x,
        "y": y,
        "counts": 1e6 + np.arange(12),
        "error": np.full(12, 9),
    }
    keys = {"extent": {"x": [-0.5, 199.5], "y": [-0.5, 99.5]}, "maps": {"m": "m.fits"}}
    keys |= {"columns": {"date": "m"}} | table
    solution = sc.calibrate(rows, {"table": keys, "fit": {"degree": 0, "checks": False}})
    return list(solution.residuals()["date"][:4])


def test_where_an_image_lies_on_its_detector():
    def numbered(rows, columns):
        return np.add.outer(1000.0 * np.arange(rows), np.arange(columns))

    assert column_from(numbered(100, 200)) == [0, 7010, 50101, 99199]
    assert column_from(numbered(25, 100)) == [0, 1005, 12050, 24099]
    centres = {"x": [0, 199], "y": [-0.0, 99.0]}
    assert column_from(numbered(100, 200), extent=centres)[:3] == [0, 7010, 50101]
    assert column_from(numbered(104, 208), {"LTV1": 4, "LTV2": 2}) == [2004, 9014, 52105, 101203]
    window = column_from(numbered(60, 100), {"SUBSTRT1": 11, "SUBSTRT2": 1})
    assert_allclose(window, [np.nan, 7000, 50091, np.nan])
    binned = column_from(
        numbered(30, 60), {"XBINNING": 2, "YBINNING": 2, "XORGSUBF": 5, "YORGSUBF": 0}
    )
    assert_allclose(binned, [np.nan, 3000, 25045, np.nan])
    with pytest.raises(sc.InputError, match="its 208 x 104 pixels do not fit the 200 x 100"):
        column_from(numbered(104, 208))


def test_a_map_of_bits_selects_rows():
    table = Camera(3, stars=300).table
    fits.writeto("dq.fits", np.where(PIXELS[0] < 64, 5, 1).astype("u4"))
    fitted(table, table__maps={"dq": "dq.fits"}, table__select="dq & 4 == 0")
    rows = sc.Solution.read("fit.h5").residuals()
    assert ((rows["reason"] == "unselected") == (table["x"] < 63.5)).all()


def with_bump(table):
    bump = np.exp(-((table["x"] - 100) ** 2 + (table["y"] - 150) ** 2) / 2000)
    table["counts"] *= np.exp(0.02 * bump)
    return bump


def test_a_defined_column_of_position_is_part_of_the_flat():
    survey = Camera(4)
    with_bump(survey.table)
    define = {"a2": "(x - 100)**2 + (y - 150)**2", "bump": "exp(-a2 / 2000)"}
    assert "warning" not in fitted(
        survey.table, table__define=define, fit__terms={"t": {"times": "bump"}}
    )
    truth = {"x": PIXELS[0], "y": PIXELS[1], "counts": survey.response("C", *PIXELS)}
    with_bump(truth)
    response, error = sc.Solution.read("fit.h5")[None].response(*PIXELS, "C")
    assert np.std(response / truth["counts"]) < 2 * np.mean(error) < 6e-4


@pytest.mark.parametrize("term", [{"times": "bump"}, {"per": "amplifier"}])
def test_another_column_that_follows_the_position_gets_a_warning(term):
    survey = Camera(4, stars=500)
    table = survey.table
    table["bump"], table["amplifier"] = with_bump(table), (table["x"] > 127.5).astype(int)
    table["colour"], table["night"] = survey.colours[table["source"]], table["exposure"] // 8
    others = {"tint": {"times": "colour", "degree": 1}, "n": {"per": ["night", "detector"]}}
    said = fitted(table, fit__terms={"t": term} | others, fit__checks=False)
    assert said.count("follows the position") == 1
    warning = f"the column '{next(iter(term.values()))}' follows the position closely"
    assert warning in said
    assert warning in run("export", "fit.h5", "flat").stderr


@pytest.mark.parametrize(
    "terms",
    [
        {
            "local": {"degree": 3, "within": "detector"},
            "fine": {"cells": [5, 3], "within": "detector"},
        },
        {"a": {"times": {"column": "ground", "log": True}, "degree": 1}, "b": {"times": "x"}},
    ],
)
def test_an_interpolated_image_is_the_one_of_every_pixel(terms, monkeypatch):
    write_maps()
    keys = WITH_MAPS | {"fit.terms": terms, "fit.degree": 6, "fit.checks": False}
    flat = sc.calibrate(Camera(5, stars=500, maps=True).table, camera.scenario(**keys))[None]._flat
    monkeypatch.setattr(drawing, "SEGMENTS", 8)
    grid = drawing.Grid.over(flat.frame, (400, 512), 2)
    images = np.empty((2, *grid.shape), "f4")
    assert drawing._interpolate(flat, grid, {}, images)
    u, v = (axis.ravel() for axis in np.meshgrid(grid.u, grid.v))
    places = flat.with_columns(u, v, np.full(len(u), 2), {})
    response, error = flat.response.with_error(u, v, places.detector, places.columns)
    assert_allclose(images[0].ravel(), response, rtol=1e-6)
    assert_allclose(images[1].ravel(), error, rtol=2e-3)
    bits = 2 * flat.extrapolated(u, v) + 4 * flat.response.unsupported(places)
    assert (drawing.mask(flat, grid, {}).ravel() == bits).all()
    assert bits.any()


@pytest.mark.parametrize(
    ("maps", "words"),
    [
        ({"m": "none_{detector}.fits"}, "none_A.fits: no such file (table.maps.m); check the path"),
        ({"m": "t.fits"}, "has no two-dimensional image"),
        ({"m": "s.yaml"}, "is not a whole FITS or ASDF file"),
        (
            {"m": {"file": "ground.fits", "extension": "ERR"}},
            "has no single image for the detector A",
        ),
        ({"x": "ground.fits"}, "already has the column(s) x"),
        ({"m": "cut.fits"}, "is not a whole FITS or ASDF file"),
    ],
)
def test_bad_maps_are_refused(maps, words):
    write_maps()
    Path("cut.fits").write_bytes(Path("area_A.fits").read_bytes()[:9000])
    write("s.yaml", safe_dump(camera.scenario(table__maps=maps).to_dict()))
    assert words in refusal("fit", save(Camera(1, stars=50).table, "t.fits"), "-c", "s.yaml")


@pytest.mark.parametrize("names", ["ABCD", "A"])
def test_a_maps_wild_pixels_spoil_only_themselves(names):
    write_maps()
    with fits.open("ground.fits", mode="update") as hdus:
        hdus[1].data[1, :4] = [np.nan, 100, -100, 1e6]
    survey = Camera(1, stars=400, maps=True)
    fitted(survey.table, **WITH_MAPS)
    old = write_old_flat("old.fits", names)[0]
    said = run("export", "fit.h5", "flat", "--multiply", "old.fits", "-o", "new.fits").stderr
    assert "in 3 pixel(s), which keep their old values" in said
    new, truth = fits.getdata("new.fits"), survey.images() / survey.images().mean()
    assert (new[1, 1:4] == old[1, 1:4]).all()
    assert new[1, 0] / old[1, 0] == pytest.approx(truth[0, 1, 0], rel=2e-3)
    assert_allclose(new[10:] / old[10:], truth[0, 10:], rtol=2e-3)
