"""Other people's measurements, which the project does not hold. docs/development.md lists them."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from helpers import refusal, run, save, scenario, summary
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

import selfcal_cli

DATA = Path(os.environ.get("SELFCAL_TEST_DATA", "no-such-folder")).absolute()
pytestmark = pytest.mark.skipif(
    not DATA.is_dir(), reason="SELFCAL_TEST_DATA names no folder of real data"
)
GALEX_COLUMNS = [
    "table.columns={source: {value: LDS749B}, x: detxs, y: detys, variance: poisson}",
    "table.extent={x: [0, 800], y: [0, 800]}",
]


def test_galex_plain():
    result = run("fit", DATA / "galex" / "observations.csv")
    assert "chi2 = 25343.10 for Ndof = 1408, which is a poor chi2" in result.stdout


def test_galex_raw_recovers_the_missions_flat():
    raw = DATA / "galex" / "LDS749B_dm_FUV_35as.csv"
    settings = [
        *GALEX_COLUMNS,
        "fit={degree: 6, error_floor: auto, clip: 4, checks: false}",
    ]
    run("fit", raw, "-o", "fit.h5", settings=settings)
    run("apply", "fit.h5", raw, "-o", "out.fits")
    table = Table.read("out.fits")
    mission, ours = (table[name] / table[name].mean() for name in ("responses", "response"))
    assert np.corrcoef(mission, ours)[0, 1] >= 0.96
    assert np.polyfit(mission, ours, 1)[0] == pytest.approx(1, abs=0.05)


def test_feder_does_not_determine_the_response():
    path = DATA / "feder" / "2014-12-29-ey-uma-9.fits"
    settings = [
        "table.columns={source: star_id, exposure: file, time: exposure, magnitude: mag_inst_R}",
        "table.extent={x: [0, 3072], y: [0, 2048]}",
    ]
    assert "weakly determined" in run("fit", path, settings=settings).stderr
    free = run("fit", path, "--force", code=1, settings=[*settings, "fit.zero_points=exposure"])
    assert "gradient" in free.stderr


def test_hsc_allows_gains_or_zero_points():
    command = ["fit", DATA / "hsc" / "matchedCatalog_0_68_i.fits.gz", "--force"]
    settings = [
        "table.columns={source: object, x: base_SdssCentroid_x, y: base_SdssCentroid_y}",
        "table.columns.counts=base_PsfFlux_instFlux",
        "table.extent={x: [0, 2048], y: [0, 4176]}",
        "fit={degree: 0, checks: false}",
    ]
    for either in ([], ["fit.zero_points=visit", "fit.gains=false"]):
        assert summary(*command, settings=settings + either)[0]["status"] == "ok"
    both = run(*command, code=1, settings=[*settings, "fit.zero_points=visit"])
    assert "gains and zero points conflict" in both.stderr


def without(path, answer):
    """A copy without its column of answers, and that column."""
    table = Table.read(path)
    values = table[answer]
    del table[answer]
    return save(table), values


def checked(*arguments, **options):
    document = json.loads(
        run("fit", *arguments, "--force", "-o", "fit.h5", "--json", **options).stdout
    )
    return document, {check["name"]: check for check in document["checks"] if not check["passed"]}


def correlation(path, answer, rows=slice(None)):
    run("apply", "fit.h5", path, "-o", "out.fits", "--force")
    return np.ma.corrcoef(Table.read("out.fits")["response"][rows], answer[rows])[0, 1]


def test_hst_has_pixel_phase_and_a_weak_radial_mode():
    command = [
        without(DATA / "hst" / "acs-47tuc.csv", "inverse_area")[0],
        "-c",
        DATA / "hst" / "acs-47tuc.yaml",
    ]
    plain, failed = checked(*command)
    assert "pixel phase" in failed
    assert "radial" in failed["amplification"]["advice"]
    phases = [f"fit.terms.{axis}={{times: {{column: {axis}, period: 1}}}}" for axis in "xy"]
    better, _ = checked(*command, settings=phases)
    assert [term["rms"] for term in better["terms"]] == pytest.approx([0.005, 0.005], rel=0.2)
    assert better["summary"][0]["error_floor"] < 0.9 * plain["summary"][0]["error_floor"]


def test_hst_source_lists_are_refused_for_their_ids():
    settings = ["table={columns: {variance: poisson}, extent: {x: [0, 4096], y: [0, 2048]}}"]
    assert "only count the rows" in refusal(
        "fit", *(DATA / "hst" / "raw").iterdir(), settings=settings
    )


def test_lowell_needs_its_references():
    path, answer = without(DATA / "lowell" / "allsky.csv", "catalogue_response")
    command = [path, "-c", DATA / "lowell" / "allsky.yaml"]
    checked(*command, "--strict", code=1, settings=["fit.degree=1", "fit.zero_points=null"])
    keys = {"reference": "V", "reference_error": "{value: 0.05}", "reference_colour": "BV"}
    checked(*command, settings=[f"table.columns.{key}={value}" for key, value in keys.items()])
    assert correlation(path, answer) > 0.98


def test_refine_on_galex():
    """In one patch the counts lie far below the mission's flat, and a finer model follows them."""
    path, answer = without(DATA / "galex" / "observations.csv", "mission_response")
    rows = Table.read(path)
    elsewhere = np.hypot(rows["x"] - 0.48, rows["y"] - 0.4) > 0.22
    for degree, compared in ((4, slice(None)), (6, elsewhere)):
        settings = [f"fit={{degree: {degree}, error_floor: auto, clip: 4}}"]
        checked(path, settings=settings)
        before = correlation(path, answer, compared)
        checked(path, settings=[*settings, "fit.refine=true"])
        assert correlation(path, answer, compared) > before


def real_table(name):
    """The rows without their answers, a scenario, and what to split them by."""
    if name == "galex":
        table = Table.read(DATA / "galex" / "observations.csv")
        table["number"], keys = (
            np.arange(len(table)),
            {"degree": 6, "error_floor": "auto", "clip": 4},
        )
        return table["source", "x", "y", "time", "counts", "variance", "number"], scenario(fit=keys)
    if name == "lowell":
        table = Table.read(DATA / "lowell" / "allsky.csv")
        del table["catalogue_response"]
        keys = {"reference": "V", "reference_error": {"value": 0.05}, "reference_colour": "BV"}
        columns = {f"table__columns__{key}": value for key, value in keys.items()}
        return table[table["flag"] == 0], scenario(DATA / "lowell" / "allsky.yaml", **columns)
    table = Table.read(DATA / "hst" / "acs-47tuc.csv")
    tree = KDTree(3600 * np.transpose([table["ra"] * np.cos(np.radians(72.06)), table["dec"]]))
    table["source"] = connected_components(tree.sparse_distance_matrix(tree, 0.1) != 0)[1]
    return table, scenario(DATA / "hst" / "acs-47tuc.yaml", table__match_radius=None)


def halves(column, rng):
    values = np.unique(column)
    chosen = np.isin(column, rng.permutation(values)[: len(values) // 2])
    return chosen, ~chosen


# By chance, so many splits move the ratio by 0.04, 0.03, 0.12 and 0.03.
@pytest.mark.parametrize(
    ("name", "unit", "splits"),
    [
        ("lowell", "star", 20),
        ("lowell", "image", 12),
        ("hst", "source", 30),
        ("galex", "number", 15),
    ],
)
def test_halves_differ_as_the_jackknife_says(name, unit, splits):
    table, setup = real_table(name)
    setup = scenario(setup, fit__errors="jackknife", fit__checks=False, fit__normalise="mean")
    places, rng = (table["x"], table["y"], table.columns.get("chip")), np.random.default_rng(0)
    differences, variances = [], []
    for _ in range(splits):
        fits = [selfcal_cli.fit(table[rows], setup) for rows in halves(table[unit], rng)]
        (one, error), (other, other_error) = (each.response(*places) for each in fits)
        differences.append(one - other)
        variances.append(error**2 + other_error**2)
    assert 0.7 < np.sqrt(np.nanmean(np.square(differences)) / np.nanmean(variances)) < 1.4


def test_refine_adds_no_cells_that_calibrate_unseen_stars_worse():
    table, setup = real_table("lowell")
    result = selfcal_cli.fit(table, scenario(setup, fit__refine=True))
    assert sum(result.terms["parameters"]) < 100


def test_a_plan_on_the_real_sky():
    path = DATA / "gaia" / "north-ecliptic-pole.csv"
    sky = f"sky.catalogue={{file: {path}, magnitude: G, centre: [270, 66]}}"
    settings = [sky, "sky.sources_per_deg2=null", "exposures.half_width=0.2 deg", "realizations=20"]
    assert summary("plan", "euclid-photometry", settings=settings)[0]["status"] == "ok"
