"""Curves in the counts and offsets, against scipy's optimiser and a simulator of the tests' own."""

import numpy as np
import pytest
from astropy.table import Table
from helpers import refusal, run, save, summary
from mosaic import DETECTOR_FAULTS, SKY, Mosaic, compression, count_rate, failed, with_times
from scipy.optimize import least_squares

import selfcal_cli

CURVE = DETECTOR_FAULTS["compression"][1]
POWER_LAW = {"times": {"column": "model_rate", "log": True}}
THREE_KINDS = {
    "curve": {"times": {"column": "model_counts", "pivot": 1e4, "scale": 1e5}, "prior": None},
    "rate": {
        "times": {"column": "model_rate", "log": True, "pivot": 1e4, "scale": 1},
        "within": "detector",
        "prior": 0.01,
    },
    "sky": {"adds": "counts", "per": "exposure", "prior": 200.0},
}


def small_model(rows, parameters):
    """The rates of 40 sources, a plane, a gain, and the three kinds of term."""
    rates, plane, gain, curve, slopes, sky = np.split(parameters, [40, 42, 43, 44, 46])
    right = rows["x"] > 0
    rate = rates[rows["source"]] * (1 + plane[0] * rows["x"] + plane[1] * rows["y"])
    rate = rate * np.where(right, 1, gain)
    linear = rate * rows["time"]
    exponent = curve * (linear - 1e4) / 1e5 + slopes[1 * right] * np.log10(rate / 1e4)
    return linear * np.exp(exponent) + sky[rows["exposure"]]


def test_values_and_covariance_are_those_of_scipys_optimiser():
    rng = np.random.default_rng(0)
    source, exposure = np.divmod(np.arange(40 * 9), 9)
    x, y = rng.uniform(-1, 1, (2, len(source)))
    rows = {"source": source, "exposure": exposure, "x": x, "y": y, "time": 0.5 ** (exposure % 3)}
    instrument = [0.03, -0.02, 1.04, -0.02, 0.01, -0.005]
    truth = np.r_[10 ** rng.uniform(3.5, 5.3, 40), instrument, rng.normal(50, 150, 9)]
    variance = small_model(rows, truth) + 1000
    counts = rng.normal(small_model(rows, truth), np.sqrt(variance))

    def residuals(parameters):
        misfit = (counts - small_model(rows, parameters)) / np.sqrt(variance)
        return np.r_[misfit, parameters[44:46] / 0.01, parameters[46:] / 200]

    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-14)
    best = least_squares(residuals, truth, "3-point", x_scale="jac", **tight)
    covariance = np.linalg.inv(best.jac.T @ best.jac)
    errors = np.sqrt(covariance.diagonal())

    keys = {"degree": 1, "terms": THREE_KINDS, "normalise": "origin", "tolerance": 1e-9}
    settings = [
        "focal_plane={layout: [2, 1], gap: 0, reference: '1'}",
        f"fit={keys}".replace("None", "null"),
    ]
    table = save(rows | {"counts": counts, "variance": variance})
    run("fit", table, "-o", "fit.h5", "--full-covariance", settings=settings)
    file = selfcal_cli.read_result("fit.h5")
    ours = file.calibration()
    gains = list(ours.gains.values())
    found = np.r_[ours.rates["rate"], ours.coefficients, gains, file["term_coefficients"][0]]
    free = np.delete(np.arange(len(found)), [40, 44])  # without q_0 and the reference's gain
    np.testing.assert_allclose((found[free] - best.x) / errors, 0, atol=1e-3)
    difference = ours.full_covariance()[np.ix_(free, free)] - covariance
    np.testing.assert_allclose(difference / np.outer(errors, errors), 0, atol=1e-4)


@pytest.mark.parametrize("fault", DETECTOR_FAULTS)
def test_a_term_mends_the_flat_its_errors_and_the_rates(fault):
    spoil, term = DETECTOR_FAULTS[fault]
    mosaics = [Mosaic(seed, stars=700, spoil=spoil) for seed in range(6)]
    fits = [mosaic.fit(terms={"t": term}, checks=False) for mosaic in mosaics]
    real, claimed = np.transpose([m.errors(fit) for m, fit in zip(mosaics, fits, strict=True)])
    assert 0.8 < np.linalg.norm(real) / np.linalg.norm(claimed) < 1.25
    plain = mosaics[0].fit(checks=False)
    assert mosaics[0].errors(plain)[0] > 2 * mosaics[0].errors(plain)[1]
    rates = fits[0].rates
    ratio, error = rates["rate"] / mosaics[0].rates[rates["source"]], rates["error"] / rates["rate"]
    assert 0.85 < np.std((ratio / np.average(ratio, weights=error**-2) - 1) / error) < 1.15


@pytest.mark.slow
def test_terms_compose_with_zero_points_clipping_the_jackknife_and_a_table_on_disk(monkeypatch):
    mosaic = Mosaic(0, stars=500, spoil=compression)
    mosaic.table["counts"][::97] *= 1.3
    keys = {"degree": 4, "zero_points": "exposure", "clip": 4, "errors": "jackknife"}
    keys["terms"] = {"curve": CURVE, "sky": SKY}
    settings = ["focal_plane.layout=[4, 4]", f"fit={keys}"]
    (whole,) = summary("fit", save(mosaic.table), "-o", "whole.h5", settings=settings)
    assert whole["clipped"] > 0.8 * len(mosaic.table) / 97
    real, claimed = mosaic.errors(selfcal_cli.read_result("whole.h5").calibration())
    assert real < 2 * claimed < 0.003
    monkeypatch.setattr("selfcal_cli.calibration.fitting.table_fit.IN_MEMORY_BYTES", 0)
    (on_disk,) = summary("fit", "stars.csv", "-o", "disk.h5", settings=settings)
    for name in ("chi2", "ndof", "clipped", "response_error"):
        assert on_disk[name] == pytest.approx(whole[name], rel=1e-5)


def test_rows_with_negative_counts_stay_valid():
    mosaic = Mosaic(0, stars=400, spoil=count_rate)
    faint = mosaic.table["source"] % 10 == 0
    mosaic.table["counts"][faint] = mosaic.rng.normal(10, 30, faint.sum())
    mosaic.table["variance"][faint] = 900
    result = mosaic.fit(terms={"t": DETECTOR_FAULTS["count rate"][1], "sky": SKY}, checks=False)
    assert result.ndof > len(mosaic.table) - len(result.rates) - 100
    assert result.chi2 / result.ndof == pytest.approx(1, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("term", "times", "mode", "remedy"),
    [
        (POWER_LAW, [1, 0.1], "count rate that all rows share", "reference magnitudes"),
        (CURVE, [1], "a curve in the counts", "different exposure times"),
        ({"adds": "counts"}, [1], "a mean offset", "different exposure times"),
        ({"adds": "rate"}, [1, 0.1], "a mean offset", "reference magnitudes"),
    ],
)
def test_what_cannot_be_measured_is_named_and_gets_no_value(term, times, mode, remedy):
    table = save(Mosaic(0, stars=300, spoil=lambda rows, _: with_times(rows, times)).table)
    settings = ["focal_plane.layout=[4, 4]", f"fit.terms.t={term}"]
    said = run("fit", table, "-o", "fit.h5", settings=settings).stderr
    assert mode in said
    assert remedy in said
    file = selfcal_cli.read_result("fit.h5")
    np.testing.assert_allclose(file["term_coefficients"], 0, atol=1e-12)
    assert np.isnan(file["term_errors"]).all()
    assert mode in run("apply", "fit.h5", table).stderr


def test_references_measure_a_power_law_that_all_rows_share():
    def spoil(rows, _):
        rows["counts"] *= np.exp(0.01 * np.log10(rows["counts"] / 3e4))

    mosaic = Mosaic(0, stars=500, spoil=spoil)
    magnitudes = mosaic.rng.normal(-2.5 * np.log10(mosaic.rates), 0.01)
    mosaic.table["V"] = magnitudes[mosaic.table["source"]]
    settings = [
        "focal_plane.layout=[4, 4]",
        "table.columns={reference: V, reference_error: {value: 0.01}}",
        "fit.terms.t={times: {column: model_rate, log: true, scale: 1}}",
    ]
    said = run("fit", save(mosaic.table), "-o", "fit.h5", settings=settings).stderr
    file = selfcal_cli.read_result("fit.h5")
    assert "measured:" not in said
    assert file["term_errors"].item() < 0.0015
    assert file["term_coefficients"].item() == pytest.approx(0.01, abs=0.003)


def test_a_term_in_the_measurement_is_warned_of_and_one_in_a_catalogues_magnitude_is_not():
    mosaic = Mosaic(0, stars=300)
    mosaic.table["inst"] = -2.5 * np.log10(mosaic.table["counts"])
    mosaic.table["G"] = -2.5 * np.log10(mosaic.rates)[mosaic.table["source"]]
    for column, is_biased in (("inst", True), ("G", False)):
        result = mosaic.fit(terms={"t": {"degree": 1, "times": column}}, checks=False)
        assert any("model_counts" in text for text in result.messages) == is_biased


def test_log_follows_any_column_a_decade_at_a_time():
    def spoil(rows, rng):
        rows["sky"] = 10 ** rng.uniform(1, 3, 40)[rows["exposure"]]
        rows["counts"] *= np.exp(0.02 * np.log10(rows["sky"] / 100))

    mosaic = Mosaic(0, stars=300, spoil=spoil)
    result = mosaic.fit(terms={"t": {"times": {"column": "sky", "log": True, "pivot": 100}}})
    low, high = (result.response(0.1, 0.1, at={"sky": sky})[0] for sky in (100, 1000))
    assert np.log(high / low) == pytest.approx(0.02, abs=3e-4)
    assert not failed(result)
    mosaic.table["sky"][0] = 0
    with pytest.raises(selfcal_cli.InputError, match="has no logarithm"):
        mosaic.fit(terms={"t": {"times": {"column": "sky", "log": True}}})


@pytest.mark.slow
@pytest.mark.parametrize("form", ["counts", "rate", "magnitude"])
def test_apply_inverts_the_model_with_honest_errors(form):
    def spoil(rows, rng):
        compression(rows, rng)
        rows["counts"] += rng.normal(100, 150, 40)[rows["exposure"]]

    mosaic = Mosaic(0, stars=600, spoil=spoil)
    rows = mosaic.table
    table = Table(rows["source", "exposure", "x", "y", "time"])
    counts, error, time = rows["counts"], np.sqrt(rows["variance"]), rows["time"]
    table[form], table["error"] = {
        "counts": (counts, error),
        "rate": (counts / time, error / time),
        "magnitude": (-2.5 * np.log10(counts / time), 2.5 / np.log(10) * error / counts),
    }[form]
    keys = {"degree": 4, "terms": {"curve": CURVE, "sky": SKY}}
    run("fit", save(table), "-o", "f.h5", settings=["focal_plane.layout=[4, 4]", f"fit={keys}"])
    run("apply", "f.h5", "stars.csv", "-o", "out.csv")
    out, truth = Table.read("out.csv"), mosaic.rates[rows["source"]]
    if form == "magnitude":
        logs = 0.4 * np.log(10) * np.array([-out["calibrated"], out["calibrated_error"]])
        ratio, spread = np.exp(logs[0]) / truth, logs[1]
    else:
        ratio = out["calibrated"] / truth / (time if form == "counts" else 1)
        spread = out["calibrated_error"] / out["calibrated"]
        undone = out["calibrated"] * out["response"] * out["linearity"] + out["offset"]
        np.testing.assert_allclose(undone, out[form], rtol=1e-9)
    pulls = (ratio / np.average(ratio, weights=spread**-2) - 1) / spread
    assert 0.9 < pulls.std() < 1.1
    assert out["linearity"].min() == pytest.approx(1 - 0.03 * mosaic.linear.max() / 1e6, abs=0.003)


def test_apply_counts_rows_beyond_the_curve_and_draws_the_flat_at_a_level():
    from astropy.io import fits

    table = Mosaic(0, stars=400, spoil=compression).table
    settings = ["focal_plane.layout=[4, 4]", "fit.terms.t={times: model_counts}"]
    run("fit", save(table), "-o", "fit.h5", settings=settings)
    table["counts"][:3] = [2e6, 3e7, -50]  # m exp(-0.03 m / 1e6) peaks at 1.2e7
    said = run("apply", "fit.h5", save(table[:10], "more.csv"), "-o", "out.csv").stderr
    assert "3 row(s) lie beyond the range of counts" in said
    assert "1 row(s) have more counts than the fitted curve ever gives" in said
    out = Table.read("out.csv")
    assert list(np.isfinite(np.ma.filled(out["calibrated"], np.nan))[:3]) == [True, False, True]
    run("apply", "fit.h5", "--flat", "flat.fits", "--flat-size", 16, "--at", "model_counts=0,1e6")
    empty, full = fits.getdata("flat.fits")
    np.testing.assert_allclose(full / empty, 0.97, atol=0.002)


@pytest.mark.slow
def test_validate_covers_all_three_kinds():
    shapes = {
        "curve": {"times": {"column": "model_counts", "degree": 2}},
        "rate": POWER_LAW | {"within": "detector"},
        "sky": {"adds": "counts", "within": "detector"},
    }
    sizes = {"curve": 0.01, "rate": 0.005, "sky": 500}
    truth = {name: keys | {"rms": sizes[name]} for name, keys in shapes.items()}
    settings = [
        *(f"truth.terms={truth}", f"fit.terms={shapes}"),
        *("exposures.time=[565, 100]", "realizations=100", "sky={sources: 300, half_width: 2}"),
    ]
    run("validate", "validate-gains", "-o", "v.h5", settings=settings)
    families = set(selfcal_cli.read_result("v.h5")["pull_tests"]["family"])
    assert {"term curve", "term sky"} <= families
    without = [*settings, "fit.terms.sky=null", "realizations=20"]
    run("validate", "validate-gains", "--force", settings=without, code=1)


@pytest.mark.slow
def test_a_forecast_follows_the_monte_carlo_and_one_exposure_time_fails():
    small = ["sky.sources_per_deg2=1000", "scan={exposures.time: [[100], [100, 30]]}"]
    foreseen = summary("scan", "roman-linearity", "-o", "f.h5", settings=[*small, "realizations=8"])
    settings = [*small, "realizations=8", "method=montecarlo"]
    drawn = summary("scan", "roman-linearity", "-o", "m.h5", settings=settings)
    assert foreseen[0]["cad_median"] > 0.005 > 0.001 > foreseen[1]["cad_median"]
    for one, other in zip(foreseen, drawn, strict=True):
        assert one["cad_median"] == pytest.approx(other["cad_median"], rel=0.3)


def fitted_sky(settings=()):
    mosaic = Mosaic(0, stars=400, spoil=DETECTOR_FAULTS["high sky"][0])
    keys = ["focal_plane.layout=[4, 4]", f"fit.terms.sky={SKY}", *settings]
    run("fit", save(mosaic.table), "-o", "fit.h5", settings=keys)
    return mosaic, mosaic.table


def test_apply_refuses_a_measurement_that_it_cannot_put_on_the_fits_scale():
    _, table = fitted_sky()
    table["rate"], table["mag"] = table["counts"] / table["time"], -2.5 * np.log10(table["counts"])
    path = save(table["exposure", "x", "y", "rate"], "rates.csv")
    assert "no column is recognised as time" in refusal("apply", "fit.h5", path)
    path = save(table["exposure", "x", "y", "time", "mag"], "mags.csv")
    assert "cannot be put on" in refusal("apply", "fit.h5", path)
    run("apply", "fit.h5", save(table["exposure", "x", "y", "counts"], "counts.csv"))
    table["time"][:2] = [0, -1]
    said = run("apply", "fit.h5", save(table["exposure", "x", "y", "time", "rate"], "t.csv"))
    assert "2 row(s) have no time above 0" in said.stderr
    assert f"Calibrated {len(table) - 2:,} of" in said.stdout


@pytest.mark.parametrize("prior", ["auto", "null"])
def test_the_error_of_an_unknown_exposure_has_the_offsets_scatter(prior):
    mosaic, table = fitted_sky([f"fit.terms.sky.prior={prior}"])
    table["exposure"] += 100
    for name, rows in (("new", table), ("none", table["x", "y", "time", "counts", "variance"])):
        run("apply", "fit.h5", save(rows, f"{name}.csv"), "-o", f"{name}-out.csv")
        out = Table.read(f"{name}-out.csv")
        truth = mosaic.rates[table["source"]] * table["time"]
        truth *= np.median((out["calibrated"] / truth)[truth > 1e5])
        assert 0.7 < np.std((out["calibrated"] - truth) / out["calibrated_error"]) < 1.2


def test_a_level_far_from_the_curves_range_is_named():
    fitted_sky([f"fit.terms.a={CURVE}", f"fit.terms.b={POWER_LAW}"])
    flat = ("apply", "fit.h5", "--flat", "flat.fits", "--flat-size", 8)
    assert "give values above 0" in refusal(*flat, "--at", "model_rate=-5")
    assert "the curves were fitted from" in run(*flat, "--at", "model_counts=1e9").stderr
    far = "fit.terms.a={times: {column: model_counts, pivot: 1e10}}"
    assert "give a pivot within its range" in refusal("fit", "stars.csv", settings=[far])


@pytest.mark.parametrize("kind", ["rate", "magnitude"])
def test_a_linear_fit_calibrates_a_rate_whatever_its_time(kind):
    run("fit", save(Mosaic(0, stars=100).table), "-o", "fit.h5", settings=["fit.checks=false"])
    row = {"x": 0.3, "y": 0.2, kind: 12.0, "error": 0.1}
    table = Table([row | {"time": time} for time in (30.0, 0.0, np.nan)])
    run("apply", "fit.h5", save(table, "rates.csv"), "-o", "out.csv")
    out = Table.read("out.csv")
    for name in ("calibrated", "calibrated_error"):
        assert list(np.ma.filled(out[name], np.nan)) == pytest.approx([out[name][0]] * 3)
