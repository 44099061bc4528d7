"""Shared noise fools neither the checks nor `refine`, and the verdict leads to the cause."""

import re

import numpy as np
import pytest
from helpers import cell, run, save, scenario, stars
from mosaic import Mosaic, clouds, failed

import selfcal_cli
from selfcal_cli.checks.prediction import prediction_gain
from selfcal_cli.checks.sample import ROW
from selfcal_cli.inference.fitting import fit
from selfcal_cli.survey.observing import simulate

KEYS = {"error_floor": "auto", "zero_points": "exposure"}


def test_clouds_are_not_blamed_on_a_column():
    """Judged against the scatter between rows, the seeing is blamed in nine surveys of ten."""
    found = [failed(Mosaic(seed, stars=500, spoil=clouds).fit(**KEYS)) for seed in range(10)]
    assert all("error bars" in checks for checks in found)
    assert sum(len(checks) > 1 for checks in found) <= 1


@pytest.mark.parametrize(("loss", "cloudy"), [(0.004, False), (0.02, True)])
def test_a_real_loss_in_the_corners_is_found(loss, cloudy):
    def spoil(rows, rng):
        clear = rows["counts"].copy()
        clouds(rows, rng)
        corner = (rows["x"] ** 2 + rows["y"] ** 2) / 2
        factor = 1 - loss * corner * (rows["seeing"] - 1) / 0.2
        rows["counts"] = (rows["counts"] if cloudy else clear) * factor

    result = Mosaic(0, stars=1000, spoil=spoil).fit(refine=True, **KEYS)
    assert list(result.terms["name"]) == ["seeing"]
    assert (result.scenario.to_dict()["fit"]["errors"] == "jackknife") == cloudy


def test_refine_prints_each_gain_takes_the_errors_last_and_says_what_to_trust():
    mosaic = Mosaic(0, stars=1000, spoil=clouds, colour=0.01)
    keys = "fit={degree: 4, zero_points: exposure, error_floor: auto, refine: true}"
    said = run(
        "fit", save(mosaic.table), "-o", "f.h5", settings=["focal_plane.layout=[4, 4]", keys]
    )
    first, last = re.findall("refine: .*", said.stderr)
    after, before = map(float, re.findall(r"([\d.]+)%", first))
    assert first.startswith("refine: column colour")
    assert after < 0.9 * before
    assert last == "refine: error bars, so fit.errors=jackknife"
    trusted = float(re.search(r"can be trusted to ([\d.]+)%", said.stdout)[1])
    claimed = mosaic.errors(selfcal_cli.read_result("f.h5").calibration())[1]
    assert trusted == pytest.approx(100 * claimed, rel=0.15)


def test_overfitting_shows_in_unseen_sources():
    """Too high a degree lowers the scatter of the fitted rows, and raises that of others."""
    keys = ("sky.sources_per_field=30", "truth.response=flat", "fit.errors=jackknife")
    low, high = (cell("level1", *keys, f"fit.degree={degree}") for degree in (1, 12))
    data = simulate(low.design, 0).observations
    data.columns[ROW] = np.arange(len(data))
    plain, rich = fit(data, low.options), fit(data, high.options)
    gain = prediction_gain([plain], [rich])
    assert rich.chi2 < 0.9 * plain.chi2
    assert gain.after > 1.2 * gain.before


def test_a_wrong_role_comes_first_and_the_rest_are_marked():
    table = stars(sky__sources_per_field=60)["source", "exposure", "x", "y", "counts", "variance"]
    table["exptime"] = np.where(table["exposure"] % 2, 30.0, 90.0)
    table["mag"] = -2.5 * np.log10(table["counts"] * table["exptime"])
    table["mag_err"] = 1.0857 * np.sqrt(table["variance"]) / table["counts"]
    del table["counts", "variance"]
    failures = failed(selfcal_cli.fit(table))
    assert next(iter(failures)) == "exposure time"
    assert "Mending 'exposure time' will probably mend this too" in failures["exposures"]["advice"]


def test_a_response_that_is_not_positive_fails_a_check():
    table = stars(sky__sources_per_field=200, truth__response="flat")
    table["counts"] *= np.maximum(1 - 0.9 * table["x"] ** 2 - 0.9 * table["y"] ** 2, 0.01)
    result = selfcal_cli.fit(table, scenario(fit={"degree": 2, "error_floor": 0}))
    assert "not positive" in failed(result)["positive response"]["advice"]


def test_a_poor_chi2_is_never_said_to_be_1():
    rng = np.random.default_rng(0)
    x, y = rng.uniform(-1, 1, (2, 100_000))
    table = {"source": np.arange(len(x)) // 10, "x": x, "y": y, "variance": np.full(len(x), 1e4)}
    table["counts"] = rng.normal(1e4, 101.5, len(x))  # clipping leaves chi2/Ndof close to 1
    advice = failed(selfcal_cli.fit(table, scenario(fit={"degree": 0, "clip": 3})))["chi2"][
        "advice"
    ]
    assert re.search(r"chi2/Ndof is (0\.99|1\.00)\d+ where clipping should leave 0\.973", advice)


def test_without_a_surface_no_flat_is_said_to_be_shallower():
    table = stars(sky__sources_per_field=200, noise__zero_point_scatter=0.2, truth__response="flat")
    table["counts"] = np.minimum(table["counts"], 3e5)
    keys = {"degree": 0, "zero_points": "exposure", "error_floor": 0.02}
    advice = failed(selfcal_cli.fit(table, scenario(fit=keys)))["brightness"]["advice"]
    assert advice.startswith("bright sources follow the changes of throughput less")
