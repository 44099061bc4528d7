import numpy as np
import pytest
from helpers import datasets, run, summary
from scipy import stats

from selfcal_cli.analysis import validation
from selfcal_cli.inference import solvers
from selfcal_cli.model.arrays import records


@pytest.mark.parametrize("name", ["power", "legendre", "fourier", "gains"])
def test_bundled_validations_pass(name):
    assert "PASSED" in run("validate", f"validate-{name}", "-o", "out.h5").stdout
    stored = datasets("out.h5")
    assert stored["pulls"].shape == (990, len(stored["pull_tests"]))


@pytest.mark.parametrize(
    "settings",
    [
        *(
            [f"focal_plane.preset={name}", "truth.gain_scatter=0.02"]
            for name in ("euclid-nisp", "euclid-vis", "roman-wfi")
        ),
        ["noise.zero_point_scatter=0.02", "fit.zero_points=exposure"],
        ["noise.zero_point_scatter=0.02", "fit.zero_points=exposure", "fit.zero_point_prior=0.02"],
    ],
    ids=["euclid-nisp", "euclid-vis", "roman-wfi", "free zero points", "zero points with a prior"],
)
def test_gains_and_zero_points_validate(settings):
    rows = summary("validate", "validate-legendre", settings=settings)
    assert {"gains", "zero points"} & {row["quantity"] for row in rows}


def test_zero_points_and_clipping_validate_with_outliers():
    noise = "noise={zero_point_scatter: 0.02, outliers: {fraction: 0.01, size: 0.3}}"
    fit = "fit={zero_points: exposure, clip: 4}"
    result = run(
        "validate",
        "level1",
        settings=[noise, fit, "truth.response={degree: 6}", "realizations=200"],
    )
    assert "seen fewer than 5 times are skipped" in result.stderr


def test_chi2_is_tested_against_what_clipping_leaves():
    rows = summary("validate", "validate-legendre", settings=["fit.clip=3", "realizations=400"])
    assert rows[1]["expected"] == pytest.approx(stats.truncnorm(-3, 3).var(), abs=1e-4)


def test_too_low_a_degree_fails_and_skips_the_coefficients():
    result = run(
        "validate", "validate-legendre", code=1, settings=["fit.degree=2", "realizations=100"]
    )
    assert "FAILED" in result.stdout
    assert "coefficients are skipped" in result.stderr


def test_errors_30_percent_too_small_are_caught(monkeypatch):
    newton = solvers.newton

    def overconfident(search, limit):
        converged = newton(search, limit)
        search.curvature.covariance[:] *= 0.7**2
        return converged

    monkeypatch.setattr(solvers, "newton", overconfident)
    rows = summary("validate", "validate-gains", code=1, settings=["realizations=200"])
    failed = {(row["quantity"], row["test"]) for row in rows if not row["passed"]}
    assert {("coefficients", "pull width"), ("gains", "pull width")} <= failed
    assert not any(quantity == "chi2" for quantity, _ in failed)


def test_false_alarms_are_about_one_percent():
    rng, names = np.random.default_rng(0), {"rates": [f"r_{n}" for n in range(30)]}
    fits = records({"status": ["ok"] * 50, "ndof": 10})

    def alarm():
        tests = validation.pull_tests(names, [rng.normal(size=(50, 30))])
        return not all(row["passed"] for row in validation.verdicts(fits, tests, chi2_ndof=None))

    assert 15 <= sum(alarm() for _ in range(3000)) <= 48  # the 99.8% interval about 30
