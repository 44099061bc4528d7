"""Joins, and the tables of sources, exposures and observations."""

from pathlib import Path

import camera
import numpy as np
import pytest
from astropy.table import Table
from camera import Camera
from helpers import ROOT, refusal, run, save, summary, write
from mosaic import DETECTOR_FAULTS, SCENARIO, Mosaic
from numpy.testing import assert_allclose, assert_array_equal
from pyarrow import parquet
from yaml import safe_dump

import selfcal_cli as sc
from selfcal_cli.results import store

ROBUST = {"fit__zero_points": "exposure", "fit__error_floor": "auto", "fit__clip": 4}
FIRST_ID = 1_636_148_068_921_376_769  # which a float would round


def fitted(*paths, **keys):
    write("s.yaml", safe_dump(camera.scenario(**keys).to_dict()))
    return run("fit", *paths, "-c", "s.yaml", "-o", "fit.h5", "--force").stderr


def exported(what, name="out.ecsv", fit="fit.h5"):
    run("export", fit, what, "-o", name, "--force")
    return Table.read(name)


@pytest.fixture
def survey():
    """Without ids, and with a Gaia that lacks the last 50 stars and has the first 10 twice."""
    survey = Camera(1, stars=400, clouds=0.02)
    survey.star = survey.table["source"].data.copy()
    del survey.table["source"]
    gaia = Table({"source_id": FIRST_ID + np.arange(400), "ra": survey.ra, "dec": survey.dec})
    gaia["G"] = 25 - 2.5 * np.log10(survey.rates) + survey.rng.normal(0, 0.01, 400)
    gaia["bp_rp"], gaia["name"] = survey.colours, [f"=star {n}" for n in range(400)]
    gaia = gaia[np.r_[:350, :10]]
    gaia["dec"][350:] += 0.2 / 3600
    gaia.write("gaia.csv")
    return survey


GAIA = {
    "table__match_radius": 0.3,
    "table__join": [{"file": "gaia.csv", "match_radius": 0.5}],
    "table__columns": {"reference": "G", "reference_error": {"value": 0.01}},
    "fit__zero_points": "exposure",
    "fit__zero_point_prior": 0.02,
    "fit__checks": False,
}


@pytest.mark.parametrize("suffix", [".ecsv", ".csv", ".fits", ".parquet", ".vot", ".h5"])
def test_sources_have_their_places_magnitudes_and_what_was_joined(survey, suffix):
    said = fitted(save(survey.table), **GAIA)
    matched, ambiguous = np.sum((survey.star >= 10) & (survey.star < 350)), np.sum(survey.star < 10)
    assert (
        f"gaia.csv matched {matched:,} of {len(survey.star):,} rows; {ambiguous} more had" in said
    )
    Path("gaia.csv").unlink()
    sources = exported("sources", f"out{suffix}")
    star = survey.star[np.sort(np.unique(survey.star, return_index=True)[1])][sources["source"]]
    assert np.abs(sources["dec"] - survey.dec[star]).max() < 0.15 / 3600
    assert np.abs((sources["ra"] - survey.ra[star] + 180) % 360 - 180).max() < 0.15 / 3600
    known = (star >= 10) & (star < 350)
    ids = sources["source_id"].tolist()
    if suffix == ".parquet":  # astropy makes floats of integers with blanks
        ids = parquet.read_table("out.parquet")["source_id"].to_pylist()
    assert ids == [FIRST_ID + int(n) if 10 <= n < 350 else None for n in star]
    assert sources["name"][known][0].startswith("'=" if suffix == ".csv" else "=")
    pulls = (sources["magnitude"] - 25 + 2.5 * np.log10(survey.rates[star])) / sources[
        "magnitude_error"
    ]
    assert np.sqrt(np.mean(pulls**2)) == pytest.approx(1, abs=0.2)


def test_apply_names_the_matched_source_and_takes_the_joined_colour(survey):
    fitted(save(survey.table), **GAIA, fit__terms={"tint": {"times": "bp_rp", "degree": 1}})
    rows = exported("observations")
    survey.table["dec"][0] += 0.001
    said = run("apply", "fit.h5", save(survey.table), "-o", "applied.ecsv").stderr
    applied, usable = Table.read("applied.ecsv"), rows["source"] >= 0
    assert "gaia.csv matched" in said
    assert applied["source"][0] == -1
    assert_array_equal(applied["source"][usable][1:], rows["source"][usable][1:])
    assert_allclose(applied["calibrated"][1:], rows["calibrated"][1:])


@pytest.mark.parametrize(
    ("theirs", "ours"), [("AIRMASS", "airmass"), ("airmasses", "Airmasses[1]")]
)
def test_apply_joins_a_column_however_it_is_spelled(theirs, ours):
    survey, airmass = Camera(2, stars=300), np.linspace(1, 2, 24)
    survey.table["counts"] *= 1 - 0.02 * airmass[survey.table["exposure"]]
    values = np.c_[np.ones(24), airmass] if "[" in ours else airmass
    Table({"exposure": np.arange(24), theirs: values}).write("log.fits")
    keys = {"table__join": [{"file": "log.fits", "key": "exposure"}], "fit__checks": False}
    solution = sc.calibrate(
        survey.table, camera.scenario(**keys, fit__terms={"air": {"times": ours}})
    )
    assert_allclose(
        solution.apply(survey.table)["calibrated"], solution.observations()["calibrated"]
    )


def test_a_bad_value_is_traced_to_the_joined_table():
    write("log.csv", "exposure,airmass\n0,about 1\n1,1.2\n")
    write("s.yaml", safe_dump(camera.SCENARIO))
    keys = ["table.join=[{file: log.csv, key: exposure}]", "fit.terms.air={times: airmass}"]
    said = refusal("fit", save(Camera(2, stars=100).table), "-c", "s.yaml", settings=keys)
    assert "log.csv as joined to" in said
    assert "'about 1'" in said


def test_a_log_is_joined_by_the_files_name():
    survey = Camera(2, stars=300)
    log = Table({"filename": [f"f{n:02}.ecsv" for n in range(24)], "exptime": 10.0 + np.arange(24)})
    log["DATE-OBS"] = [f"2026-03-{n + 1:02}T12:00:00" for n in range(24)]
    log[np.r_[:24, 0]].write("log.csv")  # a row that is there twice is no ambiguity
    for n, rows in enumerate(survey.table.group_by("exposure").groups):
        rows["counts"] *= 10 + n
        rows["error"] *= 10 + n
        rows["source", "detector", "x", "y", "counts", "error"].write(f"f{n:02}.ecsv")
    join = [{"file": "log.csv", "key": "exposure"}]
    assert "warning" not in fitted(*sorted(Path().glob("f*.ecsv")), table__join=join)
    exposures = exported("exposures")
    assert_array_equal(exposures["date"], 61100.5 + np.arange(24))
    run("apply", "fit.h5", "f03.ecsv", "-o", "applied.ecsv")
    log["exptime"][5] = 99
    log[np.r_[:24, 5]].write("log.csv", overwrite=True)
    log["exptime"][5] = 15
    Table(rows=[*Table.read("log.csv"), log[5]], names=log.colnames).write(
        "log.csv", overwrite=True
    )
    assert "more had several matches" in fitted(*sorted(Path().glob("f*.ecsv")), table__join=join)


@pytest.mark.parametrize(
    ("join", "words"),
    [
        ({"key": "exposure"}, "has no single column for 'exposure'"),
        (
            {"match_radius": 1, "columns": ["GG"]},
            "has no column 'GG' (table.join); did you mean 'G'",
        ),
        ({"match_radius": 1, "columns": {"x": "G"}}, "already has the column(s) x"),
        ({"match_radius": 1, "key": "x"}, "match_radius and key exclude each other"),
        ({"match_radius": 1e-9, "columns": {"time": "G"}}, "gaia.csv matched 0 of"),
    ],
)
def test_bad_joins_are_refused(survey, join, words):
    write("s.yaml", safe_dump(camera.SCENARIO))
    keys = [f"table.join={safe_dump([{'file': 'gaia.csv'} | join], default_flow_style=True)}"]
    assert words in refusal(
        "fit", save(survey.table), "-c", "s.yaml", settings=[*keys, "table.match_radius=0.3"]
    )


@pytest.mark.parametrize("prior", [None, 0.02])
def test_light_curves_have_true_errors_and_variables_are_found(prior):
    survey = Camera(3, floor=0.003, clouds=0.02, variable=0.1)
    solution = sc.calibrate(survey.table, camera.scenario(**ROBUST, fit__zero_point_prior=prior))
    rows, sources = solution.observations(), solution.sources()
    rows = rows[~survey.is_variable[rows["source"]]]
    weights, star = rows["total_error"] ** -2, np.unique(rows["source"], return_inverse=True)[1]
    means = np.bincount(star, weights * rows["calibrated"]) / np.bincount(star, weights)
    chi2 = np.sum(weights * (rows["calibrated"] - means[star]) ** 2)
    assert 0.9 < np.sqrt(chi2 / (len(rows) - len(means))) < 1.1
    sources = sources[sources["observations"] >= 6]
    varies = survey.is_variable[sources["source"]]
    assert np.mean(sources["p_constant"][varies] < 1e-3) > 0.9
    assert np.mean(sources["p_constant"][~varies] < 1e-3) < 0.01
    assert np.sqrt(np.mean(sources["scatter"][varies] ** 2)) == pytest.approx(0.02, rel=0.1)


@pytest.mark.parametrize("kind", ["counts", "rate", "magnitude"])
def test_every_row_is_calibrated_as_apply_does_it(kind, monkeypatch):
    spoil, curve = DETECTOR_FAULTS["compression"]
    table = Mosaic(1, stars=300, spoil=spoil).table
    table["error"], table["filter"] = (
        table["variance"] ** 0.5,
        np.where(table["exposure"] < 20, "g", "r"),
    )
    if kind == "rate":
        table["rate"], table["error"] = (
            table["counts"] / table["time"],
            table["error"] / table["time"],
        )
    if kind == "magnitude":
        table["mag"], table["error"] = (
            -2.5 * np.log10(table["counts"] / table["time"]),
            1.0857 * table["error"] / table["counts"],
        )
    table.remove_columns(["variance"] + ["counts"] * (kind != "counts"))
    table["x"][7] = 5
    keys = {"fit.by": "filter", "fit.zero_points": "exposure", "table.select": "source != 3"}
    keys |= {
        "fit.terms": {"c": curve, "tint": {"times": "colour", "degree": 1}},
        "fit.checks": False,
    }
    sc.calibrate(table, sc.load_scenario(SCENARIO, keys)).write("fit.h5")
    monkeypatch.setattr(store, "SLAB_BYTES", 50_000)
    solution = sc.Solution.read("fit.h5")
    with pytest.warns(UserWarning, match="no response|extrapolated"):
        applied = solution.apply(table)
    rows = exported("observations", "rows.fits")
    assert_allclose(rows["calibrated"].filled(np.nan), applied["calibrated"], rtol=1e-9)
    assert np.isfinite(rows["calibrated"][table["source"] == 3]).all()
    assert np.nanmedian(
        rows["total_error"].filled(np.nan) / applied["calibrated_error"]
    ) == pytest.approx(1, abs=0.1)
    assert list(rows["date"]) == list(table["mjd"])
    assert list(rows["filter"]) == list(table["filter"])
    assert len(exported("observations", fit="fit.h5:r")) == np.sum(table["filter"] == "r")

    exposures, points = solution.exposures(), solution["r"].zero_points
    assert_array_equal(exposures["used"], np.bincount(table["exposure"], rows["used"]))
    assert_array_equal(exposures["used"] + exposures["left_out"], np.bincount(table["exposure"]))
    assert_allclose(exposures["zero_point"][20:], points["zero_point"])
    assert_allclose(exposures["zero_point_error"][20:], points["error"])
    assert_allclose(exposures["date"], 60000 + np.arange(40) / 4)


def test_an_exposures_scatter_is_its_own():
    survey = Camera(5, stars=800)
    noisy = survey.table["exposure"] == 7
    survey.table["counts"][noisy] *= survey.rng.normal(1, 0.02, noisy.sum())
    survey.table["error"] = np.hypot(survey.table["error"], 0.02 * survey.table["counts"] * noisy)
    scatter = sc.calibrate(survey.table, camera.scenario()).exposures()["scatter"]
    assert scatter[7] == pytest.approx(0.02, rel=0.15)
    assert np.delete(scatter, 7).max() < 0.003


def test_an_earlier_releases_fit_gives_what_it_has():
    old = ROOT / "tests" / "formats" / "v3" / "fit-table.h5"
    assert "kept no positions or variability" in run("export", old, "sources", "-o", "s.csv").stderr
    assert "fit again with --force" in refusal("export", old, "observations")


def test_apply_on_many_files_prints_one_screen():
    survey = Camera(6, stars=300)
    Path("in").mkdir()
    for rows in survey.table.group_by(["exposure", "detector"]).groups:
        rows["x"][0] = -50
        rows.write(f"in/{rows['exposure'][0]}{rows['detector'][0]}.csv")
    rows["x"] = 900
    rows.write("in/off.csv")
    fitted("in", fit__checks=False)
    done = run("apply", "fit.h5", "in", "-o", "out")
    assert len(done.output.splitlines()) <= 6
    assert "in/0A.csv, in/0B.csv, in/0C.csv and 93 more: 96 of" in done.stderr
    assert "in/off.csv: no row gets a response" in done.stderr
    assert (
        len(summary("apply", "fit.h5", "in", "-o", "out", "--force"))
        == len(list(Path("out").iterdir()))
        == 97
    )


@pytest.mark.usefixtures("_rough_figures")
def test_the_report_shows_the_variables():
    survey = Camera(7, stars=300, variable=0.05)
    fitted(save(survey.table), **ROBUST)
    run("report", "fit.h5", "-o", "report")
    assert {"variability.png", "light-curves.png"} < {
        path.name for path in Path("report").iterdir()
    }


def test_a_joined_table_may_repeat_rows_and_spell_its_ids_with_a_point():
    survey = Camera(8, stars=200)
    lines = [
        f"{FIRST_ID + n}.0,{survey.ra[n]},{survey.dec[n]},star {n},{n or ''}" for n in range(150)
    ]
    lines += [*lines[10:50], lines[0] + "0"]  # a blank is not the same as a zero
    write("gaia.csv", "\n".join(["source_id,ra,dec,name,flags_of_star", *lines]))
    fitted(save(survey.table), table__join=[{"file": "gaia.csv", "match_radius": 0.5}])
    sources = exported("sources")
    known = [n if 0 < n < 150 else None for n in sources["source"].tolist()]
    assert 0 in sources["source"]
    assert sources["source_id"].tolist() == [n and FIRST_ID + n for n in known]
    assert sources["name"].tolist() == [n and f"star {n}" for n in known]


def test_a_joined_query_that_was_cut_off_gets_its_warning(survey):
    Table.read("gaia.csv").write("gaia.vot", format="votable")
    overflow = '</TABLE><INFO name="QUERY_STATUS" value="OVERFLOW"/>'
    write("gaia.vot", Path("gaia.vot").read_text().replace("</TABLE>", overflow))
    join = [{"file": "gaia.vot", "match_radius": 0.5}]
    said = fitted(save(survey.table), **GAIA | {"table__join": join})
    assert said.count("may lack rows, since its query was cut off") == 1
