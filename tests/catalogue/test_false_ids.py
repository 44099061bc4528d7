"""Ids and measurements that are not what they seem."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from astropy.table import vstack
from helpers import refusal, save, stars, summary
from table_samples import ROLES, SETTINGS, arrow, assert_fits_the_survey, fit, frames, survey

import selfcal_cli

LONG_ID = 1234567890123456789


def renumbered(exposures):
    table, rng = survey()[ROLES], np.random.default_rng(0)
    for exposure in exposures:
        table["source"][table["exposure"] == exposure] = rng.permutation(40) + 1
    return table


@pytest.mark.parametrize("exposures", [range(1, 7), range(1, 4)])
def test_ids_that_are_unrelated_between_frames_are_refused(exposures):
    table = renumbered(exposures)
    files = [save(rows, f"f{n}.csv") for n, rows in enumerate(frames(table))]
    for paths in (files, [save(table, "all.fits")]):
        assert "ids in 'source' do not name sources" in refusal("fit", *paths, settings=SETTINGS)


def brightest_of_each_frame():
    """The 60 brightest of the stars that fall on each frame. Their true ids go by brightness."""
    table = stars(sky__sources_per_field=150)
    rates = (table["counts"] / table["time"]).value
    mean = np.bincount(table["source"], rates) / np.bincount(table["source"]).clip(1)
    table["source"] = np.argsort(np.argsort(-mean))[table["source"]]
    table.sort(["exposure", "counts"], reverse=True)
    return vstack([rows[:60] for rows in table.group_by("exposure").groups])


@pytest.mark.parametrize("order", [1, -1])
def test_ranks_in_lists_of_one_length_are_refused(order):
    table = brightest_of_each_frame()
    table["source"] = np.tile(np.arange(1, 61)[::order], len(table) // 60)
    assert "only rank the rows of each list" in refusal("fit", save(table))


def test_true_ids_may_go_by_brightness():
    table = brightest_of_each_frame()
    (row,) = summary("fit", save(table), settings=["fit.degree=6"])
    assert row["sources"] == len(set(table["source"]))
    assert row["chi2"] == pytest.approx(row["ndof"], rel=0.2)


def test_ranks_are_true_ids_where_the_stars_never_change_places():
    table = survey()[ROLES]
    mean = np.bincount(table["source"], table["counts"] / table["time"]) / 6
    factor = 1.3 ** table["source"] * mean[1:].min() / mean[table["source"]]
    table["counts"], table["error"] = table["counts"] * factor, table["error"] * factor
    assert_fits_the_survey(save(table))


def test_an_error_floor_allows_for_patchy_clouds_but_not_for_unrelated_ids():
    table, floor = survey()[ROLES], [*SETTINGS, "fit.error_floor=auto"]
    table["counts"] *= np.exp(np.random.default_rng(0).normal(0, 0.28, len(table)))
    assert "fit.error_floor for clouds" in refusal("fit", save(table), settings=SETTINGS)
    fit("stars.csv", settings=floor)
    (row,) = selfcal_cli.read_result("fit.h5")["fits"]
    assert row["error_floor"] == pytest.approx(0.28, rel=0.2)
    said = refusal("fit", save(renumbered(range(1, 7))), settings=floor)
    assert "do not name sources" in said


def test_one_frame_with_its_own_ids_is_named():
    assert "many rows of the exposure 3 differ" in fit(save(renumbered([3])))[1]


def test_true_ids_pass_under_strong_vignetting_and_clouds():
    table = survey()[ROLES]
    radius = np.hypot(table["x"] / 1024 - 1, table["y"] / 1024 - 1)
    table["counts"] = 1e5 * table["time"] * (1 - 0.45 * radius**2) * 0.6 ** table["exposure"]
    table["counts"] += np.random.default_rng(0).normal(0, 1, len(table)) * table["error"]
    coefficients, said = fit(save(table), settings=["fit.zero_points=exposure"])
    assert coefficients[[3, 5]] == pytest.approx([-0.3, -0.3], abs=1e-3)
    assert "brightness" not in said


@pytest.mark.parametrize("has_exposures", [True, False])
@pytest.mark.parametrize(
    "rounded", [lambda n: f"{n:.5E}", lambda n: str(round(n, -13)), lambda n: str(round(n, -4))]
)
def test_ids_that_a_spreadsheet_rounded_late_in_the_file_are_refused(rounded, has_exposures):
    table = survey(frames=30)[ROLES]
    ids = (LONG_ID + 7 * table["source"]).tolist()
    table["source"] = [*map(str, ids[:1100]), *map(rounded, ids[1100:])]
    if not has_exposures:
        del table["exposure"]
    assert "rounded" in refusal("fit", save(table), settings=SETTINGS)


def test_long_ids_as_floats_are_refused_and_true_ones_may_end_in_zeros():
    table = survey()[ROLES]
    table["source"] = 10**18 + 10**6 * table["source"]
    assert_fits_the_survey(save(table))
    table["source"] = table["source"].astype(float)
    assert "rounded" in refusal("fit", save(table, "t.fits"), settings=SETTINGS)


@pytest.mark.parametrize("form", ["parquet", "fixed parquet", "hdf5", "fits bytes", "fits text"])
def test_binary_ids_are_whole(form):
    table, path = survey()[ROLES], "t.h5" if form == "hdf5" else "t.fits"
    ids = [bytes([7, 0, source, *[0] * 13]) for source in table["source"]]
    if "parquet" in form:
        source = pa.array(ids, pa.binary(16 if "fixed" in form else -1))
        path = arrow("t.parquet", dict(table.columns) | {"source": source})
    else:
        table["source"] = ids if form == "hdf5" else np.array(list(map(list, ids)), np.uint8)
        save(table, path)
    if form == "fits text":
        Path(path).write_bytes(Path(path).read_bytes().replace(b"'16B", b"'16A"))
    assert_fits_the_survey(path)
    found = selfcal_cli.read_result("fit.h5")["rates"]["source"][0]
    assert found == "070001" + "00" * 13


@pytest.mark.parametrize("name", ["mag", "flux"])
def test_a_catalogues_value_is_no_measurement(name):
    table = survey()["source", "exposure", "x", "y", "time"]
    table[name], table[f"{name}_err"] = 12 + table["source"] / 10, 0.01
    said = refusal("fit", save(table), settings=SETTINGS)
    assert f"'{name}' is the same in every row of a source" in said


@pytest.mark.parametrize("name", ["mag", "flux"])
def test_nor_is_it_if_some_frames_have_it_rounded(name):
    table = survey()["source", "exposure", "x", "y", "time"]
    value = 12 + np.sqrt(table["source"])
    table[name] = np.where(table["exposure"] > 3, value.round(3), value.astype("f4"))
    table[f"{name}_err"] = 0.01
    said = refusal("fit", save(table), settings=SETTINGS)
    assert f"'{name}' is the same in every row of a source" in said


def test_precise_magnitudes_are_measurements_even_if_some_are_rounded():
    table = survey()["source", "exposure", "x", "y", "time"]
    value = np.random.default_rng(0).normal(12 + np.sqrt(table["source"]), 3e-4)
    table["mag"], table["mag_err"] = np.where(table["exposure"] > 3, value.round(3), value), 4e-4
    fit(save(table))
