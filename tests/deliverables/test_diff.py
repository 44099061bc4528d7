"""The change between two fits."""

import json
from pathlib import Path

import camera
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import vstack
from camera import Camera
from helpers import refusal, run, stars, summary
from mosaic import Mosaic
from scipy.stats import kstest

import selfcal_cli as sc

LOCAL = {"local": {"degree": 2, "within": "detector"}}


def fitted(seed, tilt=0, size=300, **keys):
    survey = Camera(
        seed, stars=size, exposures=12, tilt=tilt, clouds=0.02 * ("fit__zero_points" in keys)
    )
    table = survey.table
    table["colour"] = survey.colours[table["source"]]
    if "fit__terms" in keys:  # which do not change
        table["counts"] *= (
            1
            + 0.002 * np.sin(table["x"] / 90)
            + 0.01 * table["colour"] * table["y"] / 256 * (table["detector"] == "A")
        )
    return sc.calibrate(table, camera.scenario(fit__checks=False, **keys))


@pytest.mark.parametrize(
    ("pairs", "keys"),
    [
        (200, {}),
        (
            40,
            {
                "fit__zero_points": "exposure",
                "fit__terms": LOCAL
                | {"tint": {"times": "colour", "degree": 1, "within": "detector"}},
            },
        ),
    ],
)
def test_without_a_change_the_p_values_are_uniform(pairs, keys):
    rows = vstack(
        [fitted(2 * n, **keys).diff(fitted(2 * n + 1, **keys)).summary for n in range(pairs)]
    )
    assert kstest(rows["p_value"], "uniform").pvalue > 0.01
    assert np.mean(rows["rms"] ** 2) == pytest.approx(np.mean(rows["noise"] ** 2), rel=0.25)


@pytest.mark.usefixtures("_rough_figures")
def test_a_tilt_is_found_at_its_size():
    fitted(1, size=1500).write("march.h5")
    fitted(2, 0.005, 1500).write("june.h5")
    command = ("diff", "march.h5", "june.h5")
    printed = json.loads(run(*command, "--json", "--image", "d.fits", "--figure", "d.png").stdout)
    (row,) = printed["summary"]
    assert row["rms"] == pytest.approx(0.005 / 3**0.5, rel=0.08)
    assert (row["ndof"], row["p_value"] < 1e-20) == (5 + 3, True)
    means = {each["detector"]: each["mean"] for each in printed["detectors"]}
    assert means == pytest.approx({"A": -0.0026, "B": 0.0026, "C": -0.0026, "D": 0.0026}, abs=3e-4)
    assert sum(each["share"] for each in printed["detectors"]) == pytest.approx(1)
    change = fits.getdata("d.fits", "CHANGE")
    assert np.nanmean(change[:, 448] - change[:, 64]) == pytest.approx(1.5 * 0.005, rel=0.1)
    assert Path("d.png").stat().st_size
    assert "The response has changed by 0.2" in run(*command, "--strict", code=1).stdout
    assert "selfcal diff march.h5 june.h5" in refusal("compare", "march.h5", "june.h5")


def test_groups_are_compared_by_name_or_label_by_label():
    tables = [Camera(n, stars=300, tilt=0.005 * (n == 3)).table for n in range(4)]
    for n, table in enumerate(tables):
        table["filter"], table["epoch"] = "gr"[n % 2], n // 2
    sc.calibrate(vstack(tables), camera.scenario(fit__by=["filter", "epoch"])).write("fit.h5")
    assert "No significant change" in run("diff", "fit.h5:g/0", "fit.h5:g/1", "--strict").stdout
    run("diff", "fit.h5:r/0", "fit.h5:r/1", "--strict", code=1)
    for epoch in (0, 1):
        sc.calibrate(vstack(tables[2 * epoch :][:2]), camera.scenario(fit__by="filter")).write(
            f"{epoch}.h5"
        )
    assert [row["significant"] for row in summary("diff", "0.h5", "1.h5")] == [False, True]
    assert "no group in common" in refusal("diff", "fit.h5", "0.h5")
    assert "may share their rows" in run("diff", "0.h5", "0.h5").stderr
    sc.calibrate(stars()).write("other.h5")
    assert "differ in their focal plane" in refusal("diff", "0.h5:g", "other.h5")


def test_the_manuals_drift_recovers_a_change_of_the_whole_field():
    def tilting(rows, rng):
        rows["counts"] *= 1 + 0.002 * rows["x"] * (rows["exposure"] / 19.5 - 1)

    drift = {"degree": 2, "times": "mjd", "prior": None}
    terms = {"drift": drift, "local_drift": {"degree": 1, "within": "detector", "times": "mjd"}}
    result = Mosaic(1, spoil=tilting).fit(terms=terms, zero_points="exposure")
    first, last = (
        result.response([-0.9, 0.9], [0.1, 0.1], at={"mjd": 60000 + n / 4})[0] for n in (0, 39)
    )
    assert np.diff(np.log(last / first))[0] == pytest.approx(0.002 * 2 * 1.8, rel=0.2)


@pytest.mark.parametrize("normalise", ["origin", "mean"])
def test_the_images_error_is_that_of_the_change_less_its_mean(normalise):
    first, second = (fitted(seed, fit__normalise=normalise) for seed in (1, 2))
    change = first.diff(second)
    error = change.image()["ERROR"].data
    assert np.sqrt(np.nanmean(error**2)) == pytest.approx(change.summary["noise"][0], rel=0.02)
    assert np.nanmin(error) > 0.3 * change.summary["noise"][0]  # even where the response is 1
