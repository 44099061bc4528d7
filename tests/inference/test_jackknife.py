"""Errors under shared noise: against refits, and against a mosaic whose truth is known."""

import json
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table, vstack
from helpers import cell, refusal, run, save, scenario, stars, summary
from mosaic import SHARED_NOISE, Mosaic, clouds, ensemble, failed, pixel_flat, wrong_sky
from numpy.testing import assert_allclose

import selfcal_cli
from selfcal_cli.inference import outcome
from selfcal_cli.inference.fitting import fit
from selfcal_cli.model import observations
from selfcal_cli.model.jackknife_groups import jackknife_group_of_rows
from selfcal_cli.survey.observing import simulate

MOSAIC = ["focal_plane.layout=[4, 4]", "fit={degree: 4, zero_points: exposure, error_floor: auto}"]
CELLS = "fit.terms.fine={cells: [4, 4], within: detector, prior: 0.002}"
ZERO_POINTS = ["fit.zero_points=exposure", "noise.zero_point_scatter=0.01"]


@pytest.mark.parametrize(
    "more", [[], [CELLS], ZERO_POINTS, [*ZERO_POINTS, "fit.zero_point_prior=0.01"]], ids=str
)
def test_each_step_is_that_of_a_fit_without_the_group(more, monkeypatch):
    monkeypatch.setattr(observations, "BLOCK", 300)
    setup = cell("level3", "fit.degree=2", "fit.errors={groups: 6}", "truth.response=flat", *more)
    data, options = simulate(setup.design, 0).observations, replace(setup.options, tolerance=1e-8)
    whole = fit(data, options)
    errors = np.sqrt(whole.errors.formal.diagonal()) + 1e-30
    assert [unit.by for unit in whole.unit_errors] == ["source", "exposure"]
    for unit in whole.unit_errors:
        for group in range(6):
            without = fit(data[jackknife_group_of_rows(data, unit.by, 6) != group], options)
            moved = without.parameters[: len(errors)] - whole.parameters[: len(errors)]
            assert np.abs(moved / errors).max() > 0.3
            assert_allclose((unit.steps[: len(errors), group] - moved) / errors, 0, atol=0.04)


@pytest.mark.parametrize("noise", SHARED_NOISE)
def test_errors_are_as_claimed_over_30_surveys(noise):
    simulated, keys = SHARED_NOISE[noise]
    rows = []
    for seed in range(30):
        mosaic = Mosaic(seed, stars=1000, **simulated)
        result = mosaic.fit(error_floor="auto", errors="jackknife", checks=False, **keys)
        rates = result.rates["rate"] / mosaic.rates[result.rates["source"]]
        pulls = (rates / np.median(rates) - 1) * result.rates["rate"] / result.rates["error"]
        rows.append([*mosaic.errors(result), max(result.errors["ratio"]), pulls.std()])
    real, claimed, ratio, width = np.sqrt(np.mean(np.square(rows), axis=0))
    assert 0.8 < real / claimed < 1.25
    expected = {"independent": 1.0, "clouds": 4.0, "flicker": 1.85, "pixel flat": 1.75}[noise]
    assert ratio == pytest.approx(expected, rel=0.15)
    if noise != "pixel flat":  # which takes the pointing as a unit
        assert width == pytest.approx(1, abs=0.1)


def test_the_rates_allow_for_repeats_of_a_pointing_if_that_is_a_unit():
    mosaic = Mosaic(0, stars=1000, spoil=pixel_flat, repeats=4, exposures=48)
    mosaic.table["pointing"] = mosaic.table["exposure"] % 12
    widths = []
    for errors in ("formal", {"by": "pointing"}):
        rates = mosaic.fit(error_floor="auto", errors=errors, checks=False).rates
        ratios = rates["rate"] / mosaic.rates[rates["source"]]
        widths.append(np.std((ratios / np.median(ratios) - 1) * rates["rate"] / rates["error"]))
    assert widths[0] > 1.3
    assert widths[1] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("noise", "unit"), [("clouds", "exposure"), ("flicker", "exposure"), ("pixel flat", "source")]
)
def test_the_check_names_the_unit_and_its_remedy_mends_it(noise, unit):
    simulated, keys = SHARED_NOISE[noise]
    mosaic = Mosaic(0, stars=1000, **simulated)
    check = failed(mosaic.fit(error_floor="auto", **keys))["error bars"]
    assert check["advice"].startswith(f"by {unit}, the jackknife's error is")
    assert check["remedy"] == ["fit.errors=jackknife"]
    assert ("zero point for each detector and exposure" in check["advice"]) == (noise == "flicker")
    assert "error bars" not in failed(mosaic.fit(error_floor="auto", errors="jackknife", **keys))


def test_it_reaches_every_error_and_moves_no_value():
    table = Mosaic(0, stars=600, spoil=clouds, colour=0.005).table
    table["V"] = 20 - 2.5 * np.log10(table["counts"])
    references = "table.columns={reference: V, reference_error: {value: 0.05}}"
    settings = [*MOSAIC, "fit.terms.c={degree: 1, times: colour}", "fit.clip=4", references]
    found = []
    for errors in ("formal", "jackknife"):
        own = [*settings, f"fit.errors={errors}", "fit.checks=false"]
        run("fit", save(table), "-o", f"{errors}.h5", "--full-covariance", settings=own)
        run("apply", f"{errors}.h5", "stars.csv", "-o", f"{errors}.fits")
        run("apply", f"{errors}.h5", "--flat", f"flat-{errors}.fits", "--flat-size", 16)
        result, applied = selfcal_cli.read_result(f"{errors}.h5"), Table.read(f"{errors}.fits")
        found.append(
            {
                "values": result["coefficients"],
                "coefficients and gains": result["covariance"][0].diagonal(),
                "terms": result["term_errors"],
                "full": result["full_covariance"].diagonal(),
                "level": result["references"]["level_error"],
                "summary": result.summary["response_error"],
                "flat": fits.getdata(f"flat-{errors}.fits", "ERROR"),
                "api": result.calibration().response(0.3, 0.6)[1],
            }
            | {name: result[name]["error"] for name in ("rates", "zero_points")}
            | {name: applied[name] for name in ("response_error", "calibrated_error")}
        )
    formal, jackknife = found
    assert_allclose(formal.pop("values"), jackknife.pop("values"), rtol=0)
    for name in formal:
        assert np.all(jackknife[name] >= formal[name] * (1 - 1e-6)), name
        assert np.sum(jackknife[name]) > 1.001 * np.sum(formal[name]), name


def test_each_fit_of_by_has_its_own_and_row_order_does_not_matter():
    tables = [Mosaic(1, stars=400).table, Mosaic(2, stars=400, spoil=clouds).table]
    for table, band in zip(tables, "HJ", strict=True):
        table["band"] = band
    table, settings = vstack(tables, "inner"), [*MOSAIC, "fit.by=band", "fit.errors=jackknife"]
    ratios = []
    for rows in (table, table[::-1]):
        printed = run("fit", save(rows), "--json", "--force", settings=settings).stdout
        ratios.append([r["ratio"] for r in json.loads(printed)["errors"] if r["by"] == "exposure"])
    assert ratios[0][0] < 1.25 < 2 < ratios[0][1]
    assert_allclose(*ratios, rtol=1e-4)


def test_too_few_units_are_told_and_the_others_used():
    table = stars(exposures__count=3, sky__sources_per_field=300, exposures__half_width=0.4)
    result = selfcal_cli.fit(table, scenario(fit={"degree": 2, "errors": "jackknife"}))
    assert "cannot go by exposure: it needs 4" in "".join(result.messages)
    assert np.isfinite(result.errors["ratio"]).tolist() == [True, False]


def test_one_source_is_judged_by_its_rows():
    rng = np.random.default_rng(0)
    x, y = rng.uniform(-1, 1, (2, 1000))
    table = {"source": [1] * 1000, "x": x, "y": y, "variance": [1e4] * 1000}
    table["counts"] = rng.normal(1e4, 200, 1000)
    result = selfcal_cli.fit(table, scenario(fit={"degree": 4, "errors": "jackknife"}))
    assert list(result.errors["by"]) == ["source", "row"]
    assert result.errors["ratio"][1] == pytest.approx(2, rel=0.15)


def test_an_exposure_that_alone_holds_a_mode_is_told():
    """Shifts leave a gradient free against the zero points, until one exposure is rolled."""
    rolls = {"x": np.linspace(-0.8, 0.8, 12), "y": 0.8 * np.sin(np.arange(12) * 2.4)}
    save(rolls | {"roll": [90] + [0] * 11}, "pointings.csv")
    table = selfcal_cli.simulate(
        scenario(exposures__pointings={"file": "pointings.csv"}, truth__response="flat")
    )
    keys = {"degree": 1, "zero_points": "exposure", "checks": False}
    formal, result = (
        selfcal_cli.fit(table, scenario(fit=keys | {"errors": errors}))
        for errors in ("formal", "jackknife")
    )
    assert "leaving out 1 of the groups by exposure would free a mode" in "".join(result.messages)
    assert result.response(1, 1)[1] == pytest.approx(formal.response(1, 1)[1], rel=0.5)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("fit.errors=bootstrap", "'formal' or 'jackknife'"),
        ("fit.errors={by: nihgt}", "fit.errors.by"),
        ("fit.errors={groups: 1}", "fit.errors.groups"),
    ],
)
def test_bad_keys_are_refused(setting, message):
    assert message in refusal("fit", save(stars()), settings=[setting])


def test_validate_passes_with_the_jackknife_and_fails_without():
    assert all(row["passed"] for row in summary("validate", "clouds", settings=["realizations=60"]))
    settings = ["realizations=20", "fit.errors=formal"]
    formal = run("validate", "clouds", "--force", code=1, settings=settings)
    assert "try fit.errors: jackknife" in formal.stderr


def test_a_forecast_follows_the_noise():
    keys = ["realizations=60", "fit.errors=formal", "scan.noise.terms.clouds.rms=[0, 0.005]"]
    drawn, forecast = (
        [row["cad_median"] for row in summary("scan", "clouds", "--force", settings=[*keys, how])]
        for how in ("method=montecarlo", "method=forecast")
    )
    assert drawn[1] > 2 * drawn[0]
    assert forecast == pytest.approx(drawn, rel=0.15)


def test_a_large_tables_check_postpones_the_zero_points_steps_and_loses_nothing(monkeypatch):
    setup = cell("clouds", "sky.sources_per_field=200", "fit.error_floor=0.005")
    data = simulate(setup.design, 0).observations
    exact = fit(data, setup.options).unit_errors[0].steps[-40:]
    monkeypatch.setattr(outcome, "MANY_ROWS", 0)
    result = fit(data, replace(setup.options, jackknife=False))
    unit = result.unit_errors[0]
    steps = unit.whole_steps(result.minimum.curvature.system)[-40:]
    assert np.linalg.norm(steps - exact) < 0.2 * np.linalg.norm(exact)
    assert np.linalg.norm(unit.steps[-40:] - exact) > 0.4 * np.linalg.norm(exact)


@pytest.mark.parametrize("prior", [None, 0.05])
def test_the_zero_points_common_level_is_no_shared_noise(prior):
    keys = {"degree": 0, "zero_points": "exposure", "zero_point_prior": prior}
    for seed in range(8):
        table = ensemble(seed)[0]
        formal = selfcal_cli.fit(table, scenario(fit=keys))
        result = selfcal_cli.fit(
            table, scenario(fit=keys | {"errors": "jackknife", "checks": False})
        )
        assert "error bars" not in failed(formal)
        assert_allclose(result.zero_points["error"], formal.zero_points["error"], rtol=0.3)
        assert_allclose(result.rates["error"], formal.rates["error"], rtol=0.5)


def test_an_offset_has_its_own_excess_and_the_check_names_it():
    sky = {"sky": {"adds": "counts", "prior": None}}
    keys = {"degree": 0, "zero_points": "exposure", "error_floor": "auto", "terms": sky}
    found = []
    for seed in range(30):
        table = ensemble(seed, stars=150, exposures=40, sky=200)[0]
        settings = [f"fit={keys}", "fit.terms.sky.prior=null", "fit.errors=jackknife"]
        path = save(table, "stars.fits")
        run("fit", path, "-o", "fit.h5", "--force", settings=[*settings, "fit.checks=false"])
        result = selfcal_cli.read_result("fit.h5")
        found.append([result["term_coefficients"].item(), result["term_errors"].item()])
    real, claimed = np.sqrt(np.mean(np.square(found), axis=0))
    assert 0.7 < real / claimed < 1.3
    advice = failed(selfcal_cli.fit(table, scenario(fit=keys)))["error bars"]["advice"]
    assert advice.startswith("by source, the jackknife's error of the term sky is")


def test_a_prior_on_each_exposures_offset_is_no_shared_noise():
    sky = {"sky": {"adds": "counts", "per": "exposure"}}

    def spoil(rows, rng):
        rows["counts"] *= np.exp(rng.normal(0, 0.1, 40))[rows["exposure"]]
        wrong_sky(rows, rng)

    for seed in range(5):
        mosaic = Mosaic(seed, stars=400, spoil=spoil)
        keys = {"zero_points": "exposure", "terms": sky}
        formal, result = mosaic.fit(**keys), mosaic.fit(**keys, errors="jackknife", checks=False)
        assert "error bars" not in failed(formal)
        assert np.median(result.zero_points["error"] / formal.zero_points["error"]) < 1.5


@pytest.mark.parametrize("links", [1, 2])
def test_an_exposure_that_alone_links_two_fields_is_told(links):
    table = ensemble(0, stars=100, exposures=20)[0]
    table = table[(table["source"] % 2 == table["exposure"] // 10) | (table["exposure"] < links)]
    keys = {"degree": 0, "zero_points": "exposure", "errors": "jackknife"}
    said = "".join(selfcal_cli.fit(table, scenario(fit=keys)).messages)
    assert ("by exposure is all that links two sets" in said) == (links == 1)
