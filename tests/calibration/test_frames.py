"""Which exposure a file is: in a fit, and again in `apply`."""

import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pyarrow as pa
import pytest
from astropy.io import fits
from astropy.table import Table
from helpers import refusal, run, save, write
from numpy.testing import assert_allclose
from pyarrow import parquet
from table_samples import ROLES, assert_fits_the_survey, fit, frames, survey

import selfcal_cli

ZERO_POINTS = ["fit.zero_points=exposure", "fit.checks=false"]
CLOUDS = np.array([1, 0.9, 0.8, 1.1, 0.95, 0.7])


def cloudy(seed=0):
    """The survey's frames, each with its own transparency, and without a column that names it."""
    found = [rows["source", "x", "y", "time", "counts", "error"] for rows in frames(survey(seed))]
    for rows, cloud in zip(found, CLOUDS, strict=True):
        rows["counts"] *= cloud
    return found


def night(pattern, seed=0):
    paths = [Path(pattern.format(number)) for number in range(6)]
    for rows, path in zip(cloudy(seed), paths, strict=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        save(rows, path)
    return paths


def zero_points():
    return np.array(selfcal_cli.read_result("fit.h5")["zero_points"]["zero_point"])


def applied(path, column="zero_point", **options):
    said = run("apply", "fit.h5", path, "-o", "out.ecsv", "--force", **options).stderr
    return np.array(Table.read("out.ecsv")[column]), said


@pytest.mark.parametrize("suffix", [".fits", ".csv"])
def test_a_frame_is_known_by_its_rows_and_not_by_its_name(suffix):
    own, other = night("night1/f{}" + suffix), night("night2/f{}" + suffix, seed=1)
    fit(*own, settings=ZERO_POINTS)
    assert_allclose(zero_points() / zero_points()[0], CLOUDS, rtol=2e-3)
    found, said = applied(other[2])
    assert np.isnan(found).all()
    assert "no fitted zero point" in said
    copy = save(Table.read(own[2])[::-1][5:], "f0.ecsv")
    for path in (own[2], copy):
        found, said = applied(path)
        assert set(found) == {zero_points()[2]}
        assert "warning" not in said
    named = ["table.columns.exposure={value: f1" + suffix + "}"]
    assert set(applied(other[2], settings=named)[0]) == {zero_points()[1]}


def test_a_term_per_exposure_finds_its_frame_likewise():
    own, other = night("night1/f{}.fits"), night("night2/f{}.fits", seed=1)
    fit(*own, settings=["fit.terms.clouds={per: exposure, prior: 1}", "fit.checks=false"])
    rates = [applied(path, "calibrated")[0] / Table.read(path)["time"] for path in own[::5]]
    assert_allclose(*rates, rtol=0.03)  # though one frame has 30% less light
    response, said = applied(other[5], "response")
    assert "taken at the mean of their groups" in said
    assert_allclose(response, applied(shutil.copy(other[5], "new.fits"), "response")[0])


def test_a_result_without_frames_goes_by_the_name_and_warns():
    own, other = night("night1/f{}.fits"), night("night2/f{}.fits", seed=1)
    fit(*own, settings=ZERO_POINTS)
    with h5py.File("fit.h5", "r+") as file:
        del file["frames"]  # as in 2.0.0
    found, said = applied(other[2])
    assert set(found) == {zero_points()[2]}
    assert "warning: the table is taken to be the fit's exposure f2.fits by its name alone" in said


def chips(keywords_of, seed=0):
    """A file for each of the two chips of each frame."""
    paths = []
    for number, rows in enumerate(cloudy(seed)):
        for chip in (0, 1):
            part = rows[chip::2]
            part["ccd"], part.meta = chip, keywords_of(number)
            paths.append(save(part, f"{seed}-{number}-{chip}.fits"))
    return paths


@pytest.mark.parametrize(
    "keywords_of",
    [
        lambda n: {"EXPNUM": n},
        lambda n: {"EXPNUM": n % 3, "OBS_ID": 2710 + n // 3},
        lambda n: {"EXPNUM": 1, "DATE-OBS": f"2026-03-01T04:0{n}:00"},
    ],
)
def test_a_headers_id_is_used_only_as_far_as_it_tells_the_exposures_apart(keywords_of):
    paths = chips(keywords_of)
    said = fit(*paths, settings=[*ZERO_POINTS, "fit.gains=false"])[1]
    assert ("EXPNUM repeats" in said) == (keywords_of(5)["EXPNUM"] != 5)
    assert_allclose(zero_points() / zero_points()[0], CLOUDS, rtol=2e-3)
    assert set(applied(paths[9])[0]) == {zero_points()[4]}


def test_a_headers_id_serves_another_chip_but_not_another_observation():
    paths = chips(lambda n: {"EXPNUM": n, "OBS_ID": 2710})
    fit(*paths[:-1], settings=[*ZERO_POINTS, "fit.gains=false"])
    found, said = applied(paths[-1])
    assert set(found) == {zero_points()[5]}
    assert "by its header alone" in said
    fits.setval(paths[-1], "OBS_ID", value=2711, ext=1)
    assert np.isnan(applied(paths[-1])[0]).all()


@pytest.mark.parametrize("keyword", ["EXPNUM", "MJD-OBS"])
def test_a_result_without_frames_warns_of_a_headers_id_but_not_of_its_start(keyword):
    paths = chips(lambda n: {keyword: n if keyword == "EXPNUM" else 61000.5 + n})
    fit(*paths, settings=[*ZERO_POINTS, "fit.gains=false"])
    with h5py.File("fit.h5", "r+") as file:
        del file["frames"]  # as in 2.0.0
    found, said = applied(paths[4])
    assert set(found) == {zero_points()[2]}
    assert ("another observation may share" in said) == (keyword == "EXPNUM")


def test_a_headers_id_that_the_user_mapped_needs_no_warning():
    paths = chips(lambda n: {"EXPNUM": n})
    mapped = "table.columns.exposure={header: EXPNUM}"
    fit(*paths, settings=[*ZERO_POINTS, "fit.gains=false", mapped])
    found, said = applied(paths[4])
    assert set(found) == {zero_points()[2]}
    assert "may share" not in said


@pytest.mark.parametrize("as_folder", [True, False])
def test_frames_of_one_name_keep_their_folders(as_folder):
    paths = night("frames/00{}/cat.fits")
    write("frames/README", "Six frames")
    given = ["frames"] if as_folder else paths
    fit(*given, settings=ZERO_POINTS)
    run("apply", "fit.h5", *given, "-o", "out")
    found = [set(Table.read(f"out/00{n}/cat.fits")["zero_point"]) for n in range(6)]
    assert found == [{value} for value in zero_points()]


def test_a_folder_needs_tables_of_one_kind():
    Path("frames").mkdir()
    assert "without tables" in refusal("fit", "frames")
    for name in ("frames/a.csv", "frames/a.fits"):
        save(survey(), name)
    assert "several kinds" in refusal("fit", "frames")


def test_a_parquet_dataset_has_its_partition_columns_and_comes_back_as_one():
    columns = {name: np.asarray(survey()[name]) for name in ROLES}
    columns["visit"] = columns.pop("exposure")
    parquet.write_to_dataset(pa.table(columns), "set", partition_cols=["visit", "time"])
    write("set/_SUCCESS", "")
    assert "exposure: visit" in assert_fits_the_survey("set")
    run("apply", "fit.h5", "set", "-o", "out")
    before, after = parquet.read_table("set"), parquet.read_table("out")
    assert after.select(before.column_names).equals(before)
    assert_allclose(np.multiply(after["calibrated"], after["response"]), before["counts"])


WIDE = 'x: "x_*", y: "y_*", counts: "counts_*"'
BY_LABEL = f'table.columns={{source: source, exposure: "*", {WIDE}}}'
BY_ROW = f'table.columns={{source: "*", exposure: ROW_NUMBER, {WIDE}}}'
MEASURED = ("x", "y", "time", "counts", "error")


def matched(some):
    """A row for each star, and columns for each frame."""
    columns = {f"{name}_{n}": rows[name] for n, rows in enumerate(some, 1) for name in MEASURED}
    return Table({"source": some[0]["source"]} | columns)


def series(some):
    """A row for each frame, and columns for each star."""
    return Table(
        {f"{name}_{n}": [rows[name][n] for rows in some] for n in range(40) for name in MEASURED}
    )


def applied_wide(path, **options):
    """Each frame's zero point, and what the run said."""
    said = run("apply", "fit.h5", path, "-o", "out.parquet", "--force", **options).stderr
    out = parquet.read_table("out.parquet").to_pydict()
    if "source" not in out:
        return np.array(out["zero_point_1"], float), said
    return np.array([out[name][0] for name in out if name.startswith("zero_point")], float), said


SHAPES = pytest.mark.parametrize(("shape", "columns"), [(matched, BY_LABEL), (series, BY_ROW)])


@pytest.mark.slow
@SHAPES
def test_two_nights_wide_tables_keep_their_own_zero_points(shape, columns):
    paths = [save(shape(cloudy()[:3]), "n0.csv"), save(shape(cloudy()[3:]), "n1.csv")]
    assert "warning" not in fit(*paths, settings=[*ZERO_POINTS, columns])[1]
    assert_allclose(zero_points() / zero_points()[0], CLOUDS, rtol=2e-3)
    for path, expected in zip(paths, np.split(zero_points(), 2), strict=True):
        found, said = applied_wide(path)
        assert_allclose(found, expected)
        assert "warning" not in said
    reordered = save(shape(cloudy()[:1:-1]), "n0.fits")
    assert_allclose(applied_wide(reordered)[0], zero_points()[:1:-1])
    with h5py.File("fit.h5", "r+") as file:
        del file["frames"]
    found, said = applied_wide("n1.csv")
    assert_allclose(found, zero_points()[3:])
    assert "by their labels" in said


@pytest.mark.slow
@SHAPES
def test_another_nights_wide_table_gets_zero_points_only_on_request(shape, columns):
    fit(save(shape(cloudy()), "n.csv"), settings=[*ZERO_POINTS, columns])
    assert_allclose(applied_wide("n.csv")[0], zero_points())
    found, said = applied_wide(save(shape(cloudy(seed=1)), "n.csv"))
    assert np.isnan(found).all()
    assert "no fitted zero point" in said
    (remedy,) = re.findall(r"--set '(.*)'", said)
    found, said = applied_wide("n.csv", settings=[remedy])
    assert_allclose(found, zero_points())
    assert "warning: exposures are taken to be the fit's by their labels" in said


def test_wide_tables_that_split_the_stars_share_their_frames():
    paths = [save(matched(cloudy())[n::2], f"part{n}.csv") for n in (0, 1)]
    assert "of the same exposures" in fit(*paths, settings=[*ZERO_POINTS, BY_LABEL])[1]
    assert_allclose(zero_points() / zero_points()[0], CLOUDS, rtol=2e-3)
    for path in [*paths, save(matched(cloudy()), "whole.csv")]:
        assert_allclose(applied_wide(path)[0], zero_points())


def test_wide_tables_without_shared_ids_are_told_apart_by_the_sky_or_on_request():
    paths = []
    for n in (0, 1):
        table = matched(cloudy()[3 * n : 3 * n + 3])
        table["ra"], table["dec"] = 150 + table["source"] / 100, 2.0
        paths.append(save(table, f"n{n}.csv"))
    on_sky = [f'table.columns={{exposure: "*", {WIDE}}}', "table.match_radius=1"]
    fit(*paths, settings=[*ZERO_POINTS, *on_sky])
    assert_allclose(zero_points() / zero_points()[0], CLOUDS, rtol=2e-3)
    by_file = ["fit.zero_points=[FILE_NAME, exposure]", "fit.zero_point_prior=1"]
    fit(*paths, settings=[*ZERO_POINTS, BY_LABEL, "table.columns.source=ROW_NUMBER", *by_file])
    found = applied_wide("n1.csv")[0]
    assert_allclose(found / found[0], CLOUDS[3:] / CLOUDS[3], rtol=2e-3)


def test_without_positions_other_stars_with_the_same_values_are_another_frame():
    table = matched(cloudy())
    columns = 'table.columns={exposure: "*", counts: "counts_*", x: null, y: null}'
    fit(save(table, "n.csv"), settings=[*ZERO_POINTS, columns, "fit.degree=0"])
    assert_allclose(applied_wide(save(table[::-1], "reversed.csv"))[0], zero_points())
    table["source"] = np.roll(table["source"], 1)
    assert np.isnan(applied_wide(save(table, "other.csv"))[0]).all()


@pytest.mark.slow
@SHAPES
def test_a_wide_tables_frames_are_known_in_every_piece(shape, columns, monkeypatch):
    monkeypatch.setattr("selfcal_cli.formats.table.PIECE_ROWS", 4)
    fit(save(shape(cloudy()), "n.fits"), settings=[*ZERO_POINTS, columns])
    found, said = applied_wide("n.fits")
    assert_allclose(found / found[0], CLOUDS, rtol=2e-3)
    assert "no fitted zero point" not in said
