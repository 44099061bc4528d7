"""Zero points and rates alone: ubercal, or ensemble photometry."""

from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from helpers import refusal, run, save, scenario
from numpy.testing import assert_allclose

import selfcal_cli

KEYS = ["fit.degree=0", "fit.zero_points=exposure"]


def series(exposures=60, stars=12, gains=None):
    rng = np.random.default_rng(0)
    exposure, source = np.divmod(np.arange(exposures * stars), stars)
    zero_points = rng.normal(0, 0.05, exposures)
    zero_points = np.exp(zero_points - zero_points.mean())
    table = Table({"source": source, "exposure": exposure})
    expected = 2e4 * (1 + source) * zero_points[exposure]
    if gains:
        table["detector"] = rng.integers(len(gains), size=len(table))
        expected *= np.take(gains, table["detector"])
    table["counts"] = table["variance"] = rng.poisson(expected)
    return table, zero_points


@pytest.mark.slow
@pytest.mark.usefixtures("_rough_figures")
def test_they_are_fitted_checked_applied_and_reported():
    table, truth = series(exposures=400, stars=4)
    said = run("fit", save(table), "-o", "fit.h5", "--strict", settings=[*KEYS, "fit.refine=true"])
    assert "warning" not in said.stderr
    assert "The zero points and rates can be trusted" in said.stdout
    fitted = selfcal_cli.read_result("fit.h5").calibration()
    pulls = (fitted.zero_points["zero_point"] - truth) / fitted.zero_points["error"]
    assert np.std(pulls) == pytest.approx(1, abs=0.1)
    assert np.abs((fitted.rates["rate"] - 2e4 * np.arange(1, 5)) / fitted.rates["error"]).max() < 4
    run("apply", "fit.h5", "stars.csv", "-o", "out.csv")
    out = Table.read("out.csv")
    assert_allclose(out["calibrated"], 2e4 * (1 + out["source"]), rtol=0.03)
    run("report", "fit.h5", "-o", "report")
    assert {path.stem for path in Path("report").glob("*.png")} == {
        "gains-and-zero-points",
        "residuals",
        "variability",
    }
    assert "has no positions" in refusal("apply", "fit.h5", "--flat", "flat.fits")


def test_the_refusal_names_the_key():
    path = save(series()[0])
    assert "without positions, set fit.degree: 0" in refusal("fit", path)
    shaped = [*KEYS, "fit.terms.tilt={degree: 1}"]
    assert "without positions, remove fit.terms.tilt" in refusal("fit", path, settings=shaped)
    mosaic = [*KEYS, "focal_plane.layout=[2, 2]"]
    assert "map table.columns.detector" in refusal("fit", path, settings=mosaic)


@pytest.mark.parametrize("more", [{}, {"table__extent": {"x": [0, 2048], "y": [0, 2048]}}])
def test_labels_tell_the_detectors(more):
    table, _ = series(gains=[1, 1.05, 0.9])
    result = selfcal_cli.fit(table, scenario(fit={"degree": 0, "zero_points": "exposure"}, **more))
    gains = np.array(list(result.gains.values()))
    assert_allclose(gains / gains[0], [1, 1.05, 0.9], atol=0.002)
    assert all(check["passed"] for check in result.checks)


@pytest.mark.slow
@pytest.mark.usefixtures("_rough_figures")
def test_terms_without_a_shape_work_and_the_checks_offer_them():
    table, _ = series(stars=40, gains=[1, 1.02, 1, 1])
    table["counts"] = table["counts"] * (1 - 3e-8 * table["counts"] * (table["detector"] == 1))
    table["airmass"] = np.random.default_rng(1).uniform(1, 2, len(table))
    table["counts"] *= np.exp(-0.02 * table["airmass"])
    run("fit", save(table), "-o", "fit.h5", "--strict", settings=[*KEYS, "fit.refine=true"])
    names = selfcal_cli.read_result("fit.h5")["terms"]["name"]
    assert sorted(names) == ["airmass", "linearity"]
    curve = "fit.terms.c={times: model_counts, within: detector}"
    run("fit", "stars.csv", "-o", "2.h5", settings=[*KEYS, curve, "focal_plane.layout=[2, 2]"])
    for name in ("fit.h5", "2.h5"):
        run("apply", name, "stars.csv", "-o", f"{name}.csv")
        assert np.isfinite(Table.read(f"{name}.csv")["calibrated"]).all()
        run("report", name, "-o", "report")
        assert list(Path("report").glob("curve-*.png"))


def test_a_file_for_each_frame_gets_its_own_zero_point():
    table, truth = series(exposures=5)
    paths = [
        save(table[table["exposure"] == n]["source", "counts", "variance"], f"f{n}.csv")
        for n in range(5)
    ]
    run("fit", *paths, "-o", "fit.h5", settings=KEYS)
    Path("f3.csv").rename("renamed.csv")
    run("apply", "fit.h5", "renamed.csv", "-o", "out.csv")
    assert_allclose(Table.read("out.csv")["zero_point"], truth[3], atol=0.003)


def test_a_catalogues_constant_value_is_refused():
    table, _ = series()
    table["counts"] = 2e4 * (1 + table["source"])
    assert "counts" in refusal("fit", save(table), settings=KEYS)
