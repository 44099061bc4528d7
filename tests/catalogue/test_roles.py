"""A column is tested against the role that it seems to have."""

import re
import shlex

import numpy as np
import pytest
from astropy.table import Table
from helpers import refusal, run, save, scenario, stars
from mosaic import Mosaic, ensemble

import selfcal_cli

ZERO_POINTS = {"degree": 0, "zero_points": "exposure"}


def series(seed=0, **keys):
    """Without positions, and with one exposure time."""
    table, true, _ = ensemble(seed, exposures=40, **keys)
    for name, power in (("counts", 1), ("variance", 2)):
        table[name] /= table["time"] ** power
    del table["time"]
    return table, true


@pytest.mark.parametrize(("first", "step"), [(0, 60), (21.3, 0.02), (1325.3, 0.0014), (-2, 0.1)])
@pytest.mark.parametrize("has_exposures", [True, False])
def test_a_time_that_grows_while_the_counts_do_not_is_a_date(first, step, has_exposures):
    table, _ = series(zero_points=0.02 * has_exposures)
    setup = scenario(fit=ZERO_POINTS if has_exposures else {"degree": 0})
    expected = selfcal_cli.fit(table, setup)
    table["time"] = first + step * table["exposure"]
    if not has_exposures:
        del table["exposure"]
    solution = selfcal_cli.calibrate(table, setup)
    assert list(solution[None].rates["rate"]) == pytest.approx(list(expected.rates["rate"]))
    assert "is taken for a date" in solution.messages[0]
    assert list(solution.observations()["date"]) == list(table["time"])
    assert np.isfinite(solution.apply(table)["calibrated"]).all()


@pytest.mark.parametrize("dates", [4, 10])
def test_a_date_that_several_exposures_share_is_one_too(dates):
    table, true = series(zero_points=0.02)
    table["time"] = 1.0 + table["exposure"] * dates // 40
    result = selfcal_cli.fit(table, scenario(fit=ZERO_POINTS))
    assert np.std(np.log(result.zero_points["zero_point"]) - true) < 0.002


def test_a_ladder_of_real_exposure_times_is_kept():
    table, true = series()
    table["time"] = 1.2 ** table["exposure"]
    table["counts"] *= table["time"]
    table["variance"] *= table["time"] ** 2
    result = selfcal_cli.fit(table, scenario(fit=ZERO_POINTS))
    assert not result.messages
    assert np.std(np.log(result.zero_points["zero_point"]) - true) < 0.002


def test_a_time_in_no_order_that_zero_points_would_hide_gets_a_warning():
    table, _ = series()
    table["time"] = np.random.default_rng(0).uniform(1, 24, 40)[table["exposure"]]
    said = selfcal_cli.fit(table, scenario(fit=ZERO_POINTS)).messages
    assert "the counts are not seen to follow it" in said[0]


@pytest.mark.parametrize("prior", ["0.01", "null"])
def test_dates_that_differ_between_stars_are_no_exposures(prior):
    table, _ = series(zero_points=0.005)
    in_transit = (table["source"] == 0) & (table["exposure"] >= 30)
    table["counts"][in_transit] *= 0.98
    table["hjd"] = 2460400.4 + table["exposure"] / 720 + table["source"] * 1e-6
    del table["exposure"]
    settings = ["table.columns.exposure=hjd", f"fit={ZERO_POINTS}", f"fit.zero_point_prior={prior}"]
    said = refusal("fit", save(table), settings=settings)
    assert "the groups of 'hjd' have one row each" in said
    assert "the columns taken are source: source, exposure: hjd" in said
    remedy = shlex.split(re.search("--set 'table.define.*", said)[0])[1::2]
    run("fit", "stars.csv", "-o", "fit.h5", settings=[*settings, *remedy, "fit.scatter=auto"])
    assert len(selfcal_cli.read_result("fit.h5")["zero_points"]) == 40
    run("apply", "fit.h5", "stars.csv", "-o", "out.csv")
    curve = Table.read("out.csv")["calibrated"]
    depth = curve[in_transit].mean() / curve[(table["source"] == 0) & ~in_transit].mean()
    assert depth == pytest.approx(0.98, abs=0.004)


def test_an_error_of_zero_throughout_is_no_error():
    table, _ = series()
    del table["variance"]
    setup = scenario(fit=ZERO_POINTS | {"scatter": "auto"})
    expected = selfcal_cli.fit(table, setup)
    table["err"] = 0.0
    result = selfcal_cli.fit(table, setup)
    assert "'err' is 0 throughout" in result.messages[0]
    assert list(result.rates["error"]) == list(expected.rates["error"])
    said = refusal("fit", save(table), settings=[f"fit={ZERO_POINTS}"])
    assert "'err' is 0 throughout" in said
    assert "fit.scatter: auto" in said


def test_ids_that_number_the_detections_get_the_way_on():
    table = stars()
    table["ra"], table["dec"] = np.random.default_rng(0).random((2, 1000))[:, table["source"]]
    table["sourceId"] = np.random.default_rng(0).permutation(len(table))
    del table["source"]
    said = run("fit", save(table), code=1, settings=["fit.degree=2"]).stderr
    assert "table.match_radius" in said
    assert "the columns taken are source: sourceId" in said
    run("fit", "stars.csv", "--force", settings=["fit.degree=2", "table.match_radius=1"])


@pytest.mark.parametrize("seed", range(8))
def test_true_ids_under_clouds_get_no_word(seed):
    mosaic = Mosaic(seed, stars=90, exposures=12)
    table, rng = mosaic.table, mosaic.rng
    factors = (1e4 ** rng.random(90))[table["source"]] * (3 ** rng.random(12))[table["exposure"]]
    table["counts"] *= factors
    table["variance"] *= factors**2
    result = mosaic.fit(degree=2, gains=False, zero_points="exposure", checks=False)
    assert not [text for text in result.messages if "ids" in text]
