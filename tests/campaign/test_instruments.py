"""Campaigns with terms and spectra, and forecasts of them."""

from pathlib import Path

import numpy as np
import pytest
from helpers import assert_same_numbers, datasets, refusal, run, save, summary, write

import selfcal_cli
from selfcal_cli.campaign import checkpoints, planning

INSTRUMENT = """
realizations: 150
focal_plane: {layout: [2, 2], gap: 0.05}
sky: {sources_per_field: 60}
truth:
  response: {degree: 2}
  gain_scatter: 0.02
  terms:
    local: {degree: 2, within: detector, rms: 0.004}
    colour: {degree: 1, times: colour, rms: 0.005}
    drift: {times: date, rms: 0.003}
fit:
  degree: 2
  terms:
    local: {degree: 2, within: detector}
    colour: {degree: 1, times: colour}
    drift: {times: date}
"""
SPECTRA = """
realizations: 10
focal_plane: {layout: [2, 2], gap: 0.05}
sky: {sources_per_field: 40, bright_rate: 17000}
spectra: {range: [1250, 1850], bins: 10, length: 0.15, angles: [0, 184, -4, 180]}
truth:
  response: {degree: 4}
  terms: {chroma: {degree: 2, times: {column: wavelength, degree: 2}, rms: 0.005}}
fit: {degree: 4}
"""
CHROMA = "{degree: 2, times: {column: wavelength, degree: 2}}"


@pytest.mark.parametrize(
    "more", [[], ["noise.zero_point_scatter=0.02", "fit.zero_points=exposure"]]
)
def test_terms_validate(more):
    result = run("validate", write("s.yaml", INSTRUMENT), settings=more)
    assert "term colour" in result.stdout
    assert "only a prior separates are skipped" in result.stderr


@pytest.mark.parametrize("name", ["local", "colour", "drift"])
def test_validation_fails_without_a_term(name):
    settings = [f"fit.terms.{name}=null", "realizations=20"]
    assert (
        "FAILED" in run("validate", write("s.yaml", INSTRUMENT), code=1, settings=settings).stdout
    )


def test_metrics_cover_the_range_of_colour_and_date():
    # A fit without terms is right on average, and off by 1% x u for u from -1 to 1.
    common = ["realizations=3", "sky.sources_per_field=3000", "exposures.count=40", "fit.degree=0"]
    terms = [
        "{times: date, coefficients: [0.01]}",
        "{degree: 1, times: colour, coefficients: [0, 0.01]}",
    ]
    drift, colour = (
        summary(
            "scan",
            "level1",
            "--force",
            settings=[*common, f"truth={{response: flat, terms: {{a: {term}}}}}"],
        )[0]
        for term in terms
    )
    assert (drift["mad_median"], drift["cad_median"]) == pytest.approx((0.01, 0.006), rel=0.05)
    assert (colour["mad_median"], colour["cad_median"]) == pytest.approx((0.01, 0.0025), rel=0.05)


def test_stored_surveys_are_fitted_with_their_terms():
    write("s.yaml", INSTRUMENT)
    run("simulate", "s.yaml", "-o", "surveys.h5", settings=["realizations=3"])
    assert summary("fit", "surveys.h5", "-o", "fit.h5") == summary(
        "scan", "s.yaml", settings=["realizations=3"]
    )
    result, at = selfcal_cli.read_result("fit.h5"), {"colour": 0.2, "date": 0.1}
    stored = result.calibration(2).response(0.5, 0.5, at=at)
    fresh = selfcal_cli.fit(selfcal_cli.simulate(result.scenario, 2), result.scenario)
    ratios = [
        c.response(0.5, 0.5, at=at)[0] / c.response(-0.5, 0.5, at=at)[0]
        for c in (result.calibration(2), fresh)
    ]
    assert ratios[0] == pytest.approx(ratios[1], abs=0.05 * stored[1])


def test_one_fit_over_wavelength_beats_a_fit_for_each_and_validates():
    models = f"scan.model={{joint: {{fit.rates_per: wavelength, fit.terms.c: {CHROMA}}}, "
    models += "apart: {fit.by: wavelength}}"
    joint, apart = summary("scan", write("s.yaml", SPECTRA), settings=[models])
    assert joint["cad_median"] < 0.5 * apart["cad_median"]
    assert apart["chi2_ndof_median"] == pytest.approx(1, abs=0.03)
    settings = ["fit.rates_per=wavelength", f"fit.terms.c={CHROMA}"]
    run("validate", "s.yaml", settings=[*settings, "realizations=100"])
    assert "fit.rates_per: wavelength" in refusal("scan", "s.yaml", "-o", "other.h5")


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("level3", ["realizations=400", "scan.fit.degree=[3, 6, 8]"]),
        ("level1", ["realizations=400", "noise={floor: 0.005, zero_point_scatter: 0.002}"]),
        (
            "level1",
            ["realizations=200", "noise.zero_point_scatter=0.02", "fit.zero_points=exposure"],
        ),
        ("s.yaml", ["realizations=100", "noise.floor=0.003", "fit.error_floor=0.003"]),
        ("level1", ["realizations=100", "noise.zero_point_scatter=0.02", "fit.error_floor=auto"]),
        ("s.yaml", ["realizations=40", "fit.terms.local=null"]),
    ],
)
def test_a_forecast_agrees_with_the_monte_carlo(name, settings):
    write("s.yaml", INSTRUMENT)
    drawn, forecast = (
        summary(
            "scan", name, "-o", f"{method}.h5", settings=[*settings, f"method={method}", "store=[]"]
        )
        for method in ("montecarlo", "forecast")
    )
    for one, other in zip(drawn, forecast, strict=True):
        for key, tolerance in (("mad", 0.15), ("cad", 0.15), ("chi2_ndof", 0.05), ("ndof", 0.005)):
            assert other[f"{key}_median"] == pytest.approx(one[f"{key}_median"], rel=tolerance), key
    assert (
        "forecast"
        in run(
            "scan", name, "-o", "forecast.h5", settings=[*settings, "method=forecast", "store=[]"]
        ).stdout
    )


def test_a_forecast_of_a_fixed_sky_has_the_monte_carlos_scatter():
    rng = np.random.default_rng(0)
    sky = save(
        {
            "ra": rng.uniform(9, 11, 500),
            "dec": rng.uniform(-1, 1, 500),
            "G": rng.uniform(12, 17, 500),
        },
        "sky.csv",
    )
    pointings = save(
        dict(zip(("x", "y", "roll"), rng.uniform(-1, 1, (3, 15)) * [[1], [1], [90]], strict=True)),
        "p.csv",
    )
    settings = [
        "focal_plane.scale=1200",
        f"sky={{catalogue: {{file: {sky}, magnitude: G, centre: [10, 0]}}}}",
        f"exposures={{pointings: {{file: {pointings}}}}}",
        "realizations=300",
        "scan.fit.degree=[4]",
    ]
    drawn, forecast = (
        summary("scan", "level1", "--force", settings=[*settings, f"method={m}"])[0]
        for m in ("montecarlo", "forecast")
    )
    for key in ("cad_q10", "cad_q90", "mad_median"):
        assert forecast[key] == pytest.approx(drawn[key], rel=0.1)


def test_a_forecast_plans_alike_and_knows_what_is_unconstrained():
    drawn, forecast = (
        summary("plan", "level3", "--force", settings=["realizations=200", f"method={m}"])[0]
        for m in ("montecarlo", "forecast")
    )
    assert forecast["exposures"] == pytest.approx(drawn["exposures"], abs=1)
    still = ["method=forecast", "realizations=3", "exposures={half_width: 0, roll: 0}"]
    assert summary("scan", "level1", settings=still)[0]["failed"] == 3


@pytest.mark.parametrize("key", ["fit.clip=4", "noise.outliers.fraction=0.01", "fit.refine=true"])
def test_a_forecast_refuses_what_it_cannot_follow(key):
    assert "use method: montecarlo" in refusal("scan", "level1", settings=["method=forecast", key])


def test_a_plan_resumes_and_counts_the_overheads(monkeypatch):
    command = ["plan", "level3", "--set=realizations=30", "--set=exposures.overhead=35", "-j", 1]
    (row,) = summary(*command, "-o", "whole.h5")
    assert row["elapsed_hours"] * 3600 == pytest.approx(600 * row["exposures"], abs=35)
    with monkeypatch.context() as patch:
        patch.setattr(planning, "_findings", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        run(*command, "-o", "out.h5", code=130)
    monkeypatch.setattr(checkpoints, "compute", None)
    assert "resuming" in run(*command, "-o", "out.h5").stderr
    assert_same_numbers("whole.h5", "out.h5")
    assert not Path("out.h5.parts").exists()
    assert len(datasets("out.h5")["cells/0/trials"]) > 2


def test_the_cells_of_a_scan_share_one_normalisation():
    models = "scan.model={plain: {}, term: {fit.terms.a: {degree: 1}}}"
    plain, term = summary("scan", "level3", settings=["realizations=5", models])
    assert term["cad_median"] == pytest.approx(plain["cad_median"], rel=1e-3)
