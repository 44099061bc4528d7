"""The fit against independent answers: stored dense solutions, and scipy's optimiser."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from astropy.table import Table
from helpers import ROOT, cell, polynomial, scenario, stars
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_less
from scipy.optimize import least_squares

import selfcal_cli
from selfcal_cli.inference.fitting import fit
from selfcal_cli.model import observations
from selfcal_cli.survey.observing import simulate

REFERENCES = sorted((ROOT / "tests" / "reference").glob("*.json"))


def fit_reference(path, **overrides):
    table = Table.read(path.with_suffix(".csv"))
    return selfcal_cli.fit(
        table, scenario(path.with_suffix(".yaml"), fit__checks=False, **overrides)
    )


@pytest.mark.parametrize("path", REFERENCES, ids=lambda path: path.stem)
@pytest.mark.parametrize(
    "options",
    [{}, {"fit__solver": "alternating", "fit__tolerance": 1e-9}],
    ids=["newton", "alternating"],
)
def test_reference_surveys(path, options):
    expected, result = json.loads(path.read_text()), fit_reference(path, **options)
    assert result.chi2 == pytest.approx(expected["chi2"], abs=1e-3)
    assert result.ndof == expected["ndof"]
    response, response_error = result.response(0.3, 0.6)
    values = np.r_[result.coefficients, list(result.gains.values()), result.rates["rate"], response]
    errors = np.r_[np.sqrt(result.covariance.diagonal()), result.rates["error"], response_error]
    true_values, true_errors = (
        np.hstack([expected[key] for key in keys])
        for keys in (
            ("coefficients", "gains", "rates", "response_at_0.3_0.6"),
            ("coefficient_errors", "gain_errors", "rate_errors", "response_error_at_0.3_0.6"),
        )
    )
    assert_array_less(np.abs(values - true_values), 0.01 * true_errors + 1e-12)
    assert_allclose(errors, true_errors, rtol=0.005, atol=1e-12)


@pytest.mark.parametrize("path", REFERENCES, ids=lambda path: path.stem)
def test_alternating_takes_the_reference_number_of_iterations(path):
    count = json.loads(path.read_text())["alternating_iterations"]
    statuses = [
        fit_reference(path, fit__solver="alternating", fit__max_iterations=n).status
        for n in (count - 2, count + 1)
    ]
    assert statuses == ["not_converged", "ok"]


def dense_fit(data, zero_points, prior):
    """Degree 2 and four gains, every parameter at once: chi2, Ndof, values and covariance."""
    _, source = np.unique(data.source, return_inverse=True)
    sources, groups = source.max() + 1, data.group.max() + 1
    free = zero_points * (groups - (not prior))

    def unpack(p):
        rates, q, gains, logs = np.split(p, np.cumsum([sources, 5, 3]))
        logs = np.r_[logs, -logs.sum()] if zero_points and not prior else logs
        q0 = 1 - polynomial(np.r_[0, q], 0, 0)
        return 100 * rates, np.r_[q0, q], np.r_[gains, 1], np.exp(logs)

    def residuals(p):
        rates, q, gains, zeros = unpack(p)
        model = rates[source] * data.time * gains[data.detector] * polynomial(q, data.x, data.y)
        model = model * zeros[data.group] if zero_points else model
        pulls = (data.counts - model) / np.sqrt(data.variance)
        return np.r_[pulls, np.log(zeros) / prior] if prior else pulls

    start = np.r_[np.ones(sources), np.zeros(5), np.ones(3), np.zeros(free)]
    best = least_squares(residuals, start, "3-point", x_scale="jac", ftol=1e-14, xtol=1e-14)
    values = np.concatenate(unpack(best.x))
    steps = best.x + 1e-7 * np.eye(len(start))
    jacobian = np.array([np.concatenate(unpack(p)) - values for p in steps]).T / 1e-7
    covariance = jacobian @ np.linalg.inv(best.jac.T @ best.jac) @ jacobian.T
    return 2 * best.cost, len(best.fun) - len(start), values, covariance


@pytest.mark.parametrize(("block", "kept"), [(5000, True), (40, True), (40, False)])
@pytest.mark.parametrize(("zero_points", "prior"), [(False, None), (True, None), (True, 0.003)])
def test_solution_and_full_covariance_are_those_of_a_dense_fit(
    zero_points, prior, block, kept, monkeypatch
):
    monkeypatch.setattr(observations, "BLOCK", block)
    if not kept:
        monkeypatch.setattr(observations, "SMALL_TABLE", 0)
    small = ("sky.sources_per_field=15", "exposures.count=12", "fit.degree=2")
    setup = cell("level3", *small, "noise.zero_point_scatter=0.003")
    data = simulate(setup.design, 0).observations
    options = replace(
        setup.options, zero_points=zero_points, zero_point_prior=prior, tolerance=1e-8
    )
    result = fit(data, options)
    chi2, ndof, values, covariance = dense_fit(data, zero_points, prior)
    errors = np.sqrt(covariance.diagonal())
    scale = np.where(errors, errors, 1)
    assert (result.chi2, result.ndof) == (pytest.approx(chi2, abs=1e-5), ndof)
    ours = np.r_[result.rates[0], result.coefficients, result.gains, result.zero_points[0]]
    assert_allclose((ours - values) / scale, 0, atol=1e-3)
    assert_allclose((result.full_covariance() - covariance) / np.outer(scale, scale), 0, atol=1e-4)
    our_errors = np.r_[
        result.rates[1], np.sqrt(result.response.covariance.diagonal()), result.zero_points[1]
    ]
    assert_allclose(our_errors, errors, rtol=1e-4, atol=1e-12)


def test_a_source_seen_once_gets_a_rate_and_changes_nothing_else():
    table = stars()
    before = selfcal_cli.fit(table)
    table.add_row(
        dict(table[0]) | {"source": 10**6, "x": 0, "y": 0, "counts": 5650, "variance": 100}
    )
    after = selfcal_cli.fit(table)
    assert (after.chi2, after.ndof) == (pytest.approx(before.chi2), before.ndof)
    assert list(after.rates[-1]["rate", "error"]) == pytest.approx([10, 10 / 565])


@pytest.mark.parametrize(("variance", "tolerance"), [(1, 1e-30), (1e-16, 1e-3)])
def test_a_tolerance_lost_in_rounding_still_converges(variance, tolerance):
    table = stars()
    expected = selfcal_cli.fit(table).chi2
    table["variance"] *= variance
    result = selfcal_cli.fit(table, scenario(fit__tolerance=tolerance))
    assert result.chi2 * variance == pytest.approx(expected, abs=1e-3)


def test_model_weights_remove_the_bias_at_low_counts():
    faint = ("sky.bright_rate=17.7", "noise.constant=10", "truth.response=flat", "fit.degree=0")
    setup = cell(None, *faint, "sky.sources_per_field=2000")
    survey = simulate(setup.design, 0)

    def bias(weights):
        """In counts an observation, and its error."""
        result = fit(survey.observations, replace(setup.options, weights=weights))
        rates, errors = result.rates
        mean, total = np.average(
            rates - survey.sky.rate[result.sources], weights=errors**-2, returned=True
        )
        return 565 * mean, 565 / np.sqrt(total)

    observed, error = bias("observed")
    assert observed == pytest.approx(-1, abs=0.4)
    assert abs(bias("model")[0]) < 3.5 * error < 0.5


TABLE = stars("level3", sky__sources_per_field=30)
PLACES = np.array([[-0.7, 0.3, 0.9], [0.2, 0.6, -0.8]])


def unchecked_fit(table, degree, **overrides):
    setup = scenario("level3", fit__degree=degree, fit__checks=False, **overrides)
    return selfcal_cli.fit(table, setup)


@cache
def baseline(degree):
    return unchecked_fit(TABLE, degree)


def assert_same_response(table, degree, **overrides):
    one, other = baseline(degree), unchecked_fit(table, degree, **overrides)
    assert other.chi2 == pytest.approx(one.chi2, abs=1e-4)
    assert_allclose(other.response(*PLACES), one.response(*PLACES), rtol=1e-6)
    return one, other


@pytest.mark.slow
@given(st.integers(0, 2**32), st.integers(0, 5))
def test_row_order_does_not_matter(seed, degree):
    one, other = assert_same_response(
        TABLE[np.random.default_rng(seed).permutation(len(TABLE))], degree
    )
    assert_allclose(other.rates["rate"], one.rates["rate"], rtol=1e-8)


@pytest.mark.slow
@given(st.text(st.characters(categories=["L", "N", "P"]), max_size=8), st.integers(1, 2**50))
def test_ids_do_not_matter(prefix, factor):
    table = TABLE.copy()
    table["source"] = [
        f"{prefix}{int(source) * factor % 2_147_483_647}" for source in table["source"]
    ]
    assert_same_response(table, 3)


@pytest.mark.slow
@given(st.floats(-20, 20))
def test_a_common_scale_goes_into_the_rates(exponent):
    table, scale = TABLE.copy(), 10**exponent
    table["counts"] *= scale
    table["variance"] *= scale**2
    one, other = assert_same_response(table, 3)
    assert_allclose(other.rates["rate"], scale * one.rates["rate"], rtol=1e-8)


@pytest.mark.slow
@given(st.integers(0, 8))
def test_power_and_legendre_span_the_same_surfaces(degree):
    assert_same_response(TABLE, degree, fit__basis="power")
