"""A pipeline's own flat, times the response."""

import functools
import subprocess
import sys
import warnings
from pathlib import Path

import camera
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import vstack
from camera import PIXELS, SIDE, Camera, write_old_flat
from helpers import refusal, run, save, stars
from numpy.testing import assert_allclose, assert_array_equal

import selfcal_cli as sc

MULTIPLY = ("flat", "--multiply")


@functools.cache
def by_filter_and_epoch():
    tables = []
    for number, (band, epoch) in enumerate([("F158", 0), ("F158", 1), ("F184", 0)]):
        tables.append(Camera(number, stars=400, tilt=0.01 * number).table)
        tables[-1]["filter"], tables[-1]["epoch"] = band, epoch
    return sc.calibrate(vstack(tables), camera.scenario(fit__by=["filter", "epoch"]))


@pytest.fixture
def solution():
    by_filter_and_epoch().write("fit.h5")
    return by_filter_and_epoch()


def test_only_the_flat_its_error_and_the_history_differ(solution):
    old = write_old_flat("old.fits", "DBCA", primary={"FILTER": "F184", "NEXTEND": 12})
    run("export", "fit.h5", *MULTIPLY, "old.fits", "-o", "new.fits")
    with warnings.catch_warnings(action="error"), fits.open("new.fits", checksum=True) as new:
        flats = np.array([new["SCI", n].data for n in range(1, 5)])
        response, error = np.transpose(
            [solution["F184/0"].response(*PIXELS, n) for n in "DBCA"], (1, 0, 2, 3)
        )
        level = np.nansum(old * response) / np.nansum(old, dtype=float)
        assert_allclose(flats, old * response / level, rtol=1e-6)
        assert np.nanmean(flats, dtype=float) == pytest.approx(
            np.nanmean(old, dtype=float), rel=1e-7
        )
        expected = np.hypot(1e-3 * response[1], old[1] * error[1]) / level
        assert_allclose(new["ERR", 2].data[10:], expected[10:], rtol=1e-5)
        assert flats.dtype == new["ERR", 2].data.dtype.newbyteorder("=") == "f4"
        history = "".join(new[0].header["HISTORY"])
        assert all(text in history for text in ("fit.h5", sc.__version__, "old.fits", "F184/0"))
    fits.delval("new.fits", "HISTORY")
    ignored = {"ignore_keywords": ["CHECKSUM", "DATASUM"], "atol": 0.2}
    assert fits.FITSDiff("old.fits", "new.fits", **ignored).identical


def test_a_file_for_each_detector_keeps_the_gains_however_they_are_named(solution):
    for name in "ABCD":
        old = write_old_flat(f"old/{name}.fits", name, side=SIDE // 4)
    run("export", "fit.h5:F158/1", *MULTIPLY, *sorted(Path("old").iterdir()), "-o", "new")
    solution.group("F158/1").multiply("old/B.fits", "alone.fits")
    assert_array_equal(fits.getdata("alone.fits"), fits.getdata("new/B.fits"))
    means = [np.nansum(fits.getdata(f"new/{name}.fits")) / np.nansum(old) for name in "ABCD"]
    truth = Camera(1, stars=10, tilt=0.01).images().mean(axis=(1, 2))
    assert_allclose(means, truth / truth.mean(), atol=5e-4)
    run("export", "fit.h5:F158/1", *MULTIPLY, "old", "-o", "each", "--level", "image")
    assert np.nansum(fits.getdata("each/A.fits")) == pytest.approx(np.nansum(old), rel=1e-5)


@pytest.mark.parametrize(
    ("fit", "keys", "words"),
    [
        (
            "fit.h5",
            {"primary": {"FILTER": "F062"}},
            "is for the filter F062, and the fit has F158, F184",
        ),
        (
            "fit.h5:F158/0",
            {"primary": {"FILTER": "F184"}},
            "is for the filter F184, and the fit has F158",
        ),
        ("fit.h5", {"primary": {"FILTER": "F158"}}, "any of the groups F158/0, F158/1; name one"),
        ("fit.h5:F158/0", {"names": "AE"}, "is of the detector E, which the fit does not have"),
        ("fit.h5:F158/0", {"side": 264}, "its 264 x 264 pixels do not fit the 256 x 256"),
        ("fit.h5:F158", {}, "has no group 'F158'"),
    ],
)
def test_a_flat_that_the_fit_does_not_cover_is_refused(solution, fit, keys, words):
    write_old_flat("good.fits", primary={"FILTER": "F184" if fit == "fit.h5" else "F158"})
    write_old_flat("old.fits", **keys)
    assert words in refusal("export", fit, *MULTIPLY, "good.fits", "old.fits", "-o", "new")


def test_suffixes_that_cannot_be_written_are_refused(solution):
    write_old_flat("old.fits")
    assert "end its name in .fits" in refusal("apply", "fit.h5", "--flat", "x.asdf")
    assert "with --multiply" in refusal("export", "fit.h5", "flat", "-o", "x.asdf")
    assert "is a copy of old.fits" in refusal(
        "export", "fit.h5:F158/0", *MULTIPLY, "old.fits", "-o", "x.asdf"
    )
    assert "is also an input" in refusal(
        "export", "fit.h5", *MULTIPLY, "old.fits", "-o", "old.fits", "--force"
    )


def test_one_plain_image_of_integers():
    table = stars()
    table["x"], table["y"], table["band"] = 100 * table["x"] + 100, 60 * table["y"] + 60, "V"
    solution = sc.calibrate(
        table, {"table": {"extent": {"x": [0, 200], "y": [0, 120]}}, "fit": {"degree": 4}}
    )
    fits.writeto("old.fits", np.full((120, 200), 40_000, "u2"), fits.Header({"FILTER": "v"}))
    with warnings.catch_warnings(action="ignore"):
        solution.multiply("old.fits", "new.fits", level="fit")
    expected = solution[None].response(*np.meshgrid(np.arange(200) + 0.5, np.arange(120) + 0.5))[0]
    assert_allclose(fits.getdata("new.fits"), 40_000 * expected, rtol=1e-6)
    fits.setval("old.fits", "FILTER", value="Johnson V")
    with pytest.raises(sc.InputError, match="and the fit has V; if it is one of those"):
        solution.multiply("old.fits", "other.fits")


def test_the_fields_flat_has_its_unit_and_history(solution):
    header = solution.flat(100)["RESPONSE"].header
    assert (header["CUNIT1"], header["CDELT1"]) == ("arcsec", pytest.approx(5.24))
    assert any("Fit: " in line for line in header["HISTORY"])


def one_detector(name, side):
    table = stars()
    del table["detector"]
    table["x"], table["y"], table["detector"] = (
        side / 2 * (table["x"] + 1),
        side / 2 * (table["y"] + 1),
        name,
    )
    return sc.calibrate(
        table, {"table": {"extent": {"x": [0, side], "y": [0, side]}}, "fit": {"degree": 4}}
    )


@pytest.mark.parametrize("has_models", [True, False])
def test_roman_datamodels_validates_the_new_flat(has_models):
    models = pytest.importorskip("roman_datamodels.datamodels")
    one_detector("WFI03", 4088).write("fit.h5")
    old = models.FlatRefModel.create_fake_data(shape=(511, 511))
    old.meta.instrument.detector, old.data, old.err = "WFI03", old.data + 2, old.err + 0.01
    old.save("old.asdf")
    arguments = ["export", "fit.h5", *MULTIPLY, "old.asdf", "-o", "new.asdf"]
    # Users need only asdf itself, which then knows none of the file's tags.
    bare = (
        "import asdf; [asdf.get_config().remove_extension(package=p) for p in "
        "('roman_datamodels', 'asdf-astropy', 'asdf_astropy')]"
    )
    code = f"{'' if has_models else bare}\nfrom selfcal_cli.cli.main import main; main()"
    subprocess.run([sys.executable, "-c", code, *arguments], check=True, capture_output=True)
    with warnings.catch_warnings(action="error"), models.open("new.asdf") as new:
        new.validate()
        assert isinstance(new, models.FlatRefModel)
        assert (new.data.dtype, new.err.dtype, new.dq.dtype) == ("f4", "f4", "u4")
        assert np.mean(new.data) == pytest.approx(2)
        assert np.std(new.data) > 0.02
        assert (new.meta.useafter, new.meta.author) == (old.meta.useafter, old.meta.author)
    assert b"Old flat: old.asdf" in Path("new.asdf").read_bytes()


def test_stdatamodels_validates_a_jwst_flat_of_a_subarray():
    models = pytest.importorskip("stdatamodels.jwst.datamodels")
    solution = one_detector("NRCA1", 2048)
    old = models.FlatModel(
        data=np.ones((160, 160), "f4"),
        err=np.full((160, 160), 0.01, "f4"),
        dq=np.zeros((160, 160), "u4"),
    )
    old.meta.instrument.instance.update(
        name="NIRCAM", detector="NRCA1", filter="F200W", pupil="CLEAR"
    )
    old.meta.subarray.instance.update(name="SUB160", xstart=1001, ystart=501, xsize=160, ysize=160)
    old.meta.instance.update(
        description="d",
        author="a",
        pedigree="GROUND",
        reftype="flat",
        useafter="2020-01-01T00:00:00",
    )
    old.save("old.fits")
    solution.multiply("old.fits", "new.fits", level="fit")
    with (
        warnings.catch_warnings(action="error"),
        models.FlatModel("new.fits", strict_validation=True) as new,
    ):
        new.validate()
        assert new.data[2, 3] == pytest.approx(solution[None].response(1003.5, 502.5)[0])
    fits.setval("old.fits", "DETECTOR", value="NRCB1")
    with pytest.raises(
        sc.InputError, match="is of the detector NRCB1, which the fit does not have"
    ):
        solution.multiply("old.fits", "other.fits")


def test_one_detector_or_filter_is_not_forced_on_flats_of_several(solution):
    write_old_flat("old/a.fits", "A", primary={"FILTER": "F158"})
    write_old_flat("old/b.fits", "B", primary={"FILTER": "F184"})
    command = ("export", "fit.h5:F158/0", *MULTIPLY, "old", "-o", "new", "--filter", "F158")
    assert "all the flats, which are of F158, F184" in refusal(*command)
    assert "all the flats, which are of A, B" in refusal(*command, "--detector", "A")
    assert not Path("new").exists()


@pytest.mark.parametrize("suffix", [".fits", ".asdf"])
def test_a_flat_that_has_the_response_already_gets_a_warning(suffix):
    run("fit", save(stars()), "-o", "fit.h5")
    fits.writeto("old.fits", np.ones((20, 20)))
    if suffix == ".asdf":
        pytest.importorskip("asdf").AsdfFile({"data": np.ones((20, 20))}).write_to("old.asdf")
    once = run("export", "fit.h5", *MULTIPLY, f"old{suffix}", "-o", f"new{suffix}").stderr
    twice = run("export", "fit.h5", *MULTIPLY, f"new{suffix}", "-o", f"newer{suffix}").stderr
    assert "already multiplied" in twice
    assert "already multiplied" not in once


def test_a_flat_may_be_compressed(solution):
    run("apply", "fit.h5", "--flat", "flat.fits.gz", "--flat-size", 20)
    assert Path("flat.fits.gz").read_bytes()[:2] == b"\x1f\x8b"
    assert_array_equal(fits.getdata("flat.fits.gz", "ERROR", 3), solution.flat(20)["ERROR", 3].data)


def test_a_group_that_the_flat_lacks_is_named():
    table = Camera(1, stars=200).table
    table["band"] = ["r"] + ["g"] * (len(table) - 1)
    sc.calibrate(table, camera.scenario(fit__by="band")).write("fit.h5")
    assert "no solution for r, so the flat lacks" in run("export", "fit.h5", "flat").stderr
