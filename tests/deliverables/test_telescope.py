"""From a plan to the sky, and from a fit to the next plan."""

import camera
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.wcs import WCS
from camera import PIXELS, WITH_MAPS, Camera, write_maps
from helpers import cell, refusal, run, save, summary, write
from numpy.testing import assert_allclose
from yaml import safe_dump

import selfcal_cli as sc

PLAN = """
realizations: 20
focal_plane: {layout: [2, 2], scale: 600}
sky: {sources_per_field: 60}
exposures: {pattern: LINEGAP3_1, roll: 40, overhead: 30}
fit: {degree: 3}
truth: {response: flat}
requirement: {metric: cad, at_most: 0.0008}
"""


def test_a_plan_gives_whole_patterns_and_their_pointings():
    said = run("plan", write("p.yaml", PLAN), "-o", "plan.h5")
    (row,) = summary("plan", "p.yaml", "-o", "plan.h5")
    assert row["patterns"] == -(-row["exposures"] // 3)
    assert row["patterns_hours"] == pytest.approx(3 * row["patterns"] * 595 / 3600)
    assert "In whole dither patterns" in said.stdout
    command = ("export", "plan.h5", "pointings", "--centre", 269.73, -66.02)
    assert summary(*command) == [{"rows": row["exposures"]}]
    run(*command, "--whole-patterns", "-o", "whole.ecsv")
    table = Table.read("whole.ecsv")
    assert len(table) == 3 * row["patterns"]
    places = SkyCoord(table["ra"], table["dec"])
    assert_allclose(places[::3].separation(places[1::3]).arcsec, 170.1 * 2**0.5, rtol=1e-4)
    assert "give --centre" in refusal("export", "plan.h5", "pointings", "-o", "no.csv")


def test_the_pointings_put_real_stars_where_the_simulation_had_them():
    rng = np.random.default_rng(0)
    sky = Table(
        {
            "ra": rng.uniform(-6, 6, 3000) % 360,
            "dec": rng.uniform(84.4, 85.6, 3000),
            "G": np.full(3000, 14),
        }
    )
    keys = {"focal_plane": {"scale": 600}, "realizations": 1, "exposures": {"count": 6}}
    keys["sky"] = {"catalogue": {"file": save(sky), "magnitude": "G", "centre": [0, 85]}}
    run("simulate", write("s.yaml", safe_dump(keys)), "-o", "s.h5")
    result = sc.read_result("s.h5")
    rows, stars = result["observations"], SkyCoord(sky["ra"], sky["dec"], unit="deg")
    for pointing in result.pointings():
        wcs, angle = WCS(naxis=2), np.radians(pointing["position_angle"])
        wcs.wcs.ctype, wcs.wcs.crpix = ["RA---TAN", "DEC--TAN"], [1, 1]
        wcs.wcs.crval = [pointing["ra"], pointing["dec"]]
        wcs.wcs.cd = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]) / 6
        x, y = wcs.world_to_pixel(stars)
        own = rows[rows["exposure"] == pointing["exposure"]]
        distance = np.hypot(own["x"][:, None] - x, own["y"][:, None] - y).min(axis=1)
        assert len(own) > 50
        assert distance.max() < 1e-4


def test_a_fit_with_terms_is_the_truth_of_a_scan():
    write_maps()
    solution = sc.calibrate(Camera(1, stars=400, maps=True).table, camera.scenario(**WITH_MAPS))
    solution.write("fit.h5")
    keys = {
        "focal_plane": camera.SCENARIO["focal_plane"],
        "truth": {"response": {"file": "fit.h5"}},
    }
    truth = cell(write("s.yaml", safe_dump(keys))).design.truth
    ratios = []
    for index, name in enumerate("ABCD"):
        u, v = (axis.ravel() for axis in camera.on_field(name, *PIXELS))
        ratios.append(
            truth(u, v, np.full(len(u), index)) / solution[None].response(*PIXELS, name)[0].ravel()
        )
    assert np.std(ratios) < 2e-4
    # A smooth model cannot follow the doughnuts, of 2% on 8% of the area.
    (row,) = summary("scan", "s.yaml", settings=["realizations=3", "fit.degree=2"])
    assert row["cad_median"] == pytest.approx(2 * 0.02 * 0.078 * 0.922, rel=0.25)
    assert "one focal_plane" in refusal(
        "scan", "s.yaml", "-o", "no.h5", settings=["focal_plane={layout: [2, 2]}"]
    )


def test_a_flat_in_a_missions_pixels_is_read_as_its_fit_is():
    mission = {"focal_plane": {"preset": "roman-wfi"}, "table": {"frame": "mission"}}
    keys = {"truth.gain_scatter": 0.02, "sky.sources_per_field": 300, "fit.degree": 3}
    setup = sc.load_scenario(mission, keys)
    solution = sc.calibrate(sc.simulate(setup), setup)
    solution.write("fit.h5")
    solution.flat(56, mission_pixels=True).writeto("flat.fits")
    x, y = np.random.default_rng(0).uniform(-1, 1, (2, 3000))
    values = []
    for file in ("fit.h5", "flat.fits"):
        design = cell(None, "focal_plane.preset=roman-wfi", f"truth.response.file={file}").design
        on = design.plane.locate(x, y)
        values.append(design.truth(x[on >= 0], y[on >= 0], on[on >= 0]))
    assert np.std(values[0] / values[1]) < 5e-5 < 0.01 < np.std(values[0])
    for plane in ("preset=euclid-nisp", "layout=[1, 1]"):
        said = refusal(
            "scan", "quickstart", settings=[f"focal_plane.{plane}", "truth.response.file=flat.fits"]
        )
        assert "has flats for the detectors WFI01, WFI02" in said
