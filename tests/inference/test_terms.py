"""Composed terms, against a dense solver and against a mosaic whose truth is known."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table, vstack
from helpers import refusal, run, save, scenario, stars, summary
from mosaic import Mosaic
from numpy.polynomial.legendre import legval
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import selfcal_cli
from selfcal_cli.inference import elimination, layout
from selfcal_cli.model import level, observations

TERMS = {
    "fine": {"cells": [2, 2], "within": "detector", "prior": 0.004},
    "colour": {"degree": 1, "times": {"column": "colour", "pivot": 1, "scale": 1}, "prior": 0.01},
    "ice": {
        "times": {"column": "age", "degree": 2, "pivot": 5, "scale": 6},
        "per": "half",
        "prior": 0.02,
    },
    "phase": {"times": {"column": "pixel", "period": 1}, "prior": None},
}


def small_table():
    table = stars("level3", sky__sources_per_field=15, noise__zero_point_scatter=0.003)
    rng = np.random.default_rng(0)
    table["age"], table["pixel"] = rng.uniform(0, 11, len(table)), rng.uniform(0, 99, len(table))
    table["half"] = np.where(table["exposure"] < 6, "early", "late")
    table["counts"] *= (
        1 + 0.01 * table["x"] * table["colour"] + 0.005 * np.sin(2 * np.pi * table["pixel"])
    )
    return table


def functions(rows):
    """Every term's columns, written out from the manual, and each one's prior."""
    x, y = np.asarray(rows["x"]), np.asarray(rows["y"])
    cell = 4 * ((x > 0) + 2 * (y < 0)) + 2 * (y > np.sign(y) * 0.525) + (x > np.sign(x) * 0.525)
    u, turn = (np.asarray(rows["age"]) - 5) / 6, 2 * np.pi * np.asarray(rows["pixel"])
    ages = [u, legval(u, [0, 0, 1]) + 0.5]
    columns = [
        *np.eye(16)[cell].T,
        *((np.asarray(rows["colour"]) - 1) * shape for shape in (x, y)),
        *(age * (np.asarray(rows["half"]) == half) for half in ("early", "late") for age in ages),
        np.sin(turn),
        np.cos(turn),
    ]
    return np.transpose(columns), np.repeat([0.004, 0.01, 0.02, np.inf], [16, 2, 4, 2])


def dense_fit(table, zero_points, probes):
    """All parameters at once. The values and covariance of the rates and of some responses."""
    _, source = np.unique(table["source"], return_inverse=True)
    design, priors = functions(table)
    sizes = np.cumsum([source.max() + 1, 5, 3, len(priors)])
    centres = 0.05 + 0.95 * (np.arange(48) + 0.5) / 48
    x, y = (v.ravel() for v in np.meshgrid(*[np.r_[-centres, centres]] * 2))
    pivots = {"x": x, "y": y, "age": 5 + 0 * x, "pixel": 0 * x, "colour": 1 + 0 * x, "half": ""}
    at_pivots = functions(pivots)[0] * (np.arange(len(priors)) < 16)

    def response(p, rows, columns):
        _, q, gains, own, _ = np.split(p, sizes)
        x, y = np.asarray(rows["x"]), np.asarray(rows["y"])
        surface = 1 + q @ [x, y, x * x, x * y, y * y]
        return surface * np.r_[gains, 1][(x > 0) + 2 * (y < 0)] * np.exp(columns @ own)

    def residuals(p):
        rates, _, _, own, logs = np.split(p, sizes)
        zeros = np.exp(np.r_[logs, -logs.sum()])[table["exposure"]] if zero_points else 1
        model = 100 * rates[source] * table["time"] * zeros * response(p, table, design)
        return np.r_[(table["counts"] - model) / np.sqrt(table["variance"]), own / priors]

    def reported(p):
        mean = response(p, pivots, at_pivots).mean()
        return np.r_[100 * p[: sizes[0]] * mean, response(p, probes, functions(probes)[0]) / mean]

    start = np.r_[np.ones(sizes[0]), np.zeros(5), np.ones(3), np.zeros(24 + 11 * zero_points)]
    best = least_squares(residuals, start, "3-point", x_scale="jac", ftol=1e-14, xtol=1e-14)
    values, inverse = reported(best.x), np.linalg.inv(best.jac.T @ best.jac)
    jacobian = np.array([reported(p) - values for p in best.x + 1e-7 * np.eye(len(start))]).T / 1e-7
    edf = len(start) - (inverse.diagonal()[sizes[2] : sizes[3]] / priors**2).sum()
    chi2 = (best.fun[: len(table)] ** 2).sum()
    return chi2, len(table) - edf, values, jacobian @ inverse @ jacobian.T


@pytest.mark.parametrize("sparse", [False, True], ids=["written out", "sparse, in blocks"])
@pytest.mark.parametrize("zero_points", [False, True])
def test_values_and_covariance_are_those_of_a_dense_fit(zero_points, sparse, monkeypatch):
    if sparse:
        monkeypatch.setattr(layout, "SMALL_SIZE", 0)
        monkeypatch.setattr(observations, "BLOCK", 40)
    monkeypatch.setattr(level, "MUCH_UNSEEN", 1)  # the mean is over all, however few the rows
    table = small_table()
    probes = table[::13]
    keys = {"degree": 2, "terms": TERMS, "tolerance": 1e-8, "checks": False}
    keys["zero_points"] = "exposure" if zero_points else None
    result = selfcal_cli.fit(table, scenario("level3", fit=keys))
    chi2, ndof, values, covariance = dense_fit(table, zero_points, probes)
    assert (result.chi2, result.ndof) == (pytest.approx(chi2, abs=1e-4), round(ndof))
    at = {name: probes[name] for name in ("age", "pixel", "colour", "half")}
    response, response_errors = result.response(probes["x"], probes["y"], at=at)
    errors, rates = np.sqrt(covariance.diagonal()), slice(len(result.rates))
    assert_allclose((np.r_[result.rates["rate"], response] - values) / errors, 0, atol=2e-3)
    assert_allclose(np.r_[result.rates["error"], response_errors], errors, rtol=1e-3)
    difference = result.full_covariance()[rates, rates] - covariance[rates, rates]
    assert_allclose(difference / np.outer(errors[rates], errors[rates]), 0, atol=1e-3)


def local(degree):
    return {"local": {"degree": degree, "within": "detector"}}


# From an independent implementation: the real and claimed rms errors in percent, and chi2 / Ndof.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("quadratic", "terms", "expected"),
    [(0, {}, (0.017, 0.017)), (0, local(2), (0.018, 0.019)), (0.004, local(2), (0.029, 0.029))],
)
def test_errors_are_as_claimed_over_20_surveys(quadratic, terms, expected):
    rows = []
    for seed in range(20):
        mosaic = Mosaic(seed, quadratic=quadratic)
        result = mosaic.fit(terms=terms, checks=False)
        rows.append([*mosaic.errors(result), result.chi2 / result.ndof, sum(result.terms["rms"])])
    real, claimed, chi2, size = np.sqrt(np.mean(np.square(rows), axis=0))
    assert real == pytest.approx(claimed, rel=0.15)
    assert (100 * real, 100 * claimed) == pytest.approx(expected, rel=0.15)
    assert chi2 == pytest.approx(1, abs=0.01)
    assert size == pytest.approx(quadratic, abs=0.0003)


@pytest.mark.slow
def test_ripples_need_a_rich_term_and_a_poor_one_still_converges():
    mosaic = Mosaic(0, ripples=0.004)
    cells = {"fine": {"cells": [10, 10], "within": "detector"}}
    found = [
        mosaic.fit(terms=terms, checks=False) for terms in (local(2), local(4), local(6), cells)
    ]
    real, claimed = 100 * np.transpose([mosaic.errors(result) for result in found])
    assert claimed == pytest.approx([0.029, 0.045, 0.062, 0.13], rel=0.1)
    assert real[0] > 5 * claimed[0]
    assert real[2:] == pytest.approx([0.071, 0.14], rel=0.15)


@pytest.mark.parametrize("seed", [15, 16])
def test_a_fit_ends_where_no_step_lowers_chi2(seed):
    assert Mosaic(seed, ripples=0.004).fit(terms=local(2), checks=False).status == "ok"


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["auto", 0.01, None])
@pytest.mark.parametrize("term", [{}, {"degree": 2}, {"within": "detector"}, {"per": "detector"}])
def test_a_term_that_others_span_changes_nothing(term, prior):
    table, places = stars("level3"), ([0.3, -0.8], [0.6, -0.4])
    plain, more = (
        selfcal_cli.fit(
            table, scenario("level3", fit={"degree": 3, "normalise": "mean", "terms": terms})
        )
        for terms in ({}, {"a": term | {"prior": prior}, "b": term})
    )
    assert (more.chi2, more.ndof) == (pytest.approx(plain.chi2, abs=0.01), plain.ndof)
    assert_allclose(more.response(*places), plain.response(*places), rtol=1e-3)


def test_the_mean_is_one_and_the_rates_carry_the_scale():
    table = stars(sky__sources_per_field=60)
    origin, mean = (selfcal_cli.fit(table, scenario(fit__normalise=n)) for n in ("origin", "mean"))
    grid = np.meshgrid(*[np.linspace(-0.995, 0.995, 200)] * 2)
    assert mean.response(*grid)[0].mean() == pytest.approx(1, abs=2e-5)
    assert_allclose(mean.rates["rate"] * mean.response(0, 0)[0], origin.rates["rate"])
    assert mean.response(*grid)[1].mean() < 0.9 * origin.response(*grid)[1].mean()


def test_a_rate_for_each_wavelength_and_what_it_absorbs():
    tables = [stars(truth__response={"basis": "power", "coefficients": [s]}) for s in (0.02, -0.02)]
    for table, wavelength in zip(tables, (1200, 1800), strict=True):
        table["wavelength"] = wavelength
    tables[1]["counts"] *= 3
    tables[1]["variance"] *= 9
    chroma = "fit.terms.chroma={degree: 1, times: {column: wavelength, pivot: 1500}}"
    settings = ["fit.degree=1", "fit.rates_per=wavelength", chroma]
    said = run("fit", save(vstack(tables)), "-o", "fit.h5", settings=settings).stderr
    assert "chroma is measured against its mean over the field" in said
    result = selfcal_cli.read_result("fit.h5").calibration()
    assert result.terms["parameters"] == 2
    assert result.response(1, 0, at={"wavelength": [1200, 1800]})[0] == pytest.approx(
        [1.02, 0.98], abs=0.002
    )
    assert np.median(result.rates["rate"][1::2] / result.rates["rate"][::2]) == pytest.approx(
        3, rel=0.01
    )


@pytest.fixture
def fitted():
    """A fit with every kind of term in fit.h5, and its table, which leaves one cell empty."""
    table = small_table()
    table = table[(table["x"] < 0.525) | (table["y"] < 0.525)]
    table["age"][0] = np.nan
    setup = scenario("level3", fit={"degree": 2, "terms": TERMS}).to_dict()
    settings = [f"{key}={setup[key]}".replace("None", "null") for key in ("fit", "focal_plane")]
    said = run("fit", save(table), "-o", "fit.h5", settings=settings).stderr
    assert "1 masked, blank or not finite" in said
    return table


def test_apply_takes_the_columns_from_the_table_or_else_the_pivots(fitted):
    run("apply", "fit.h5", "stars.csv", "-o", "out.fits")
    result, out = selfcal_cli.read_result("fit.h5"), Table.read("out.fits", mask_invalid=False)
    rows, rates = result["observations"], dict(result["rates"].iterrows("source", "rate"))
    assert np.isnan(out["response"][0])
    assert_allclose(
        out["response"][1:], rows["model"][1:] / 565 / [rates[s] for s in rows["source"][1:]]
    )
    said = run("apply", "fit.h5", save(fitted["x", "y"], "bare.csv"), "-o", "bare-out.csv").stderr
    assert "no column 'age', so its terms are taken at the pivot, 5" in said
    expected = result.calibration().response(fitted["x"], fitted["y"])[0]
    assert_allclose(Table.read("bare-out.csv")["response"], expected)


def test_the_flat_is_a_cube_over_at_and_marks_empty_cells(fitted):
    run(
        "apply",
        "fit.h5",
        "--flat",
        "flat.fits",
        "--flat-size",
        20,
        "--at",
        "colour=0,2",
        "--at",
        "age=7",
    )
    with fits.open("flat.fits") as hdus:
        cube, mask, planes = (hdus[name].data for name in ("RESPONSE", "MASK", "PLANES"))
        expected = selfcal_cli.read_result("fit.h5").calibration().response
        assert_allclose(
            cube[:, 2, 17], expected(0.75, -0.75, at={"colour": [0, 2], "age": 7})[0], rtol=1e-6
        )
        assert planes["colour"].tolist() == [0, 2]
        assert np.argwhere(mask[0] & 4).tolist() == [
            [r, c] for r in range(15, 20) for c in range(15, 20)
        ]
    assert "no term depends on a column 'color'" in refusal(
        "apply", "fit.h5", "--flat", "f.fits", "--at", "color=1"
    )


def test_a_group_that_the_fit_never_saw_keeps_its_prior(fitted):
    response = selfcal_cli.read_result("fit.h5").calibration().response
    (at_pivot, least), (unseen, error) = (
        response(0.3, 0.3),
        response(0.3, 0.3, at={"age": 11, "half": "later"}),
    )
    assert unseen == pytest.approx(at_pivot)
    assert error == pytest.approx(np.hypot(least, at_pivot * 0.02 * np.hypot(1, 1.5)))


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("fit.terms.a={times: color}", "did you mean 'colour'"),
        ("fit.terms.a={times: time}", "same value in every row"),
        ("fit.terms.a={per: time}", "same value in every row"),
        ("fit.terms.a={times: half}", "fit.terms.a.times"),
        ("fit.terms.a={within: detector}", "needs the detectors' places"),
        ("fit.terms.a={cells: [200, 200]}", "past the limit of 20,000"),
        ("fit.terms.a={cells: [2, 2], degree: 1}", "exclude each other"),
        ("fit={terms: {a: {}}, solver: alternating}", "use newton"),
    ],
)
def test_bad_terms_are_refused(setting, message):
    assert message in refusal("fit", save(small_table()), settings=[setting])


def test_terms_go_with_by_zero_points_and_clipping():
    tables = [
        Mosaic(seed, colour=slope, stars=400).table for seed, slope in ((0, 0.01), (1, -0.02))
    ]
    for table, band in zip(tables, "JH", strict=True):
        table["band"], table["counts"][::200] = band, 1.5 * table["counts"][::200]
    fit = "{degree: 4, by: band, zero_points: exposure, clip: 4, error_floor: auto, checks: false}"
    term = "fit.terms.c={degree: 1, times: {column: colour, scale: 1}}"
    rows = summary(
        "fit",
        save(vstack(tables)),
        "-o",
        "fit.h5",
        settings=["focal_plane.layout=[4, 4]", f"fit={fit}", term],
    )
    assert [row["error_floor"] for row in rows] == [0, 0]
    slopes = selfcal_cli.read_result("fit.h5")["term_coefficients"][:, 1] / np.sqrt(3)
    assert slopes == pytest.approx([-0.02, 0.01], abs=0.0005)


@pytest.mark.parametrize("prior", [None, 0.02])
def test_sparse_zero_points_give_the_dense_answer_with_estimated_errors(prior, monkeypatch):
    table = stars(exposures__count=300, sky__sources_per_field=8, noise__zero_point_scatter=0.02)
    keys = {"degree": 3, "zero_points": "exposure", "zero_point_prior": prior, "checks": False}
    exact = selfcal_cli.fit(table, scenario(fit=keys))
    monkeypatch.setattr(elimination, "EXACT_SIZE", 0)
    sparse = selfcal_cli.fit(table, scenario(fit=keys))
    assert_allclose(sparse.covariance, exact.covariance, rtol=1e-6, atol=1e-18)
    assert_allclose(sparse.zero_points["zero_point"], exact.zero_points["zero_point"], rtol=1e-9)
    for name in ("zero_points", "rates"):
        assert_allclose(getattr(sparse, name)["error"], getattr(exact, name)["error"], rtol=0.1)


@pytest.mark.parametrize("column", ["y", "radius2"])
def test_a_term_on_a_column_that_restates_position_changes_nothing(column):
    table, places = stars("level3"), ([0.3, -0.8], [0.6, -0.4])
    table["radius2"] = np.round(table["x"] ** 2 + table["y"] ** 2, 5)
    plain, more = (
        selfcal_cli.fit(table, scenario("level3", fit={"normalise": "mean", "terms": terms}))
        for terms in ({}, {"a": {"times": column}})
    )
    assert_allclose(more.response(*places), plain.response(*places), rtol=1e-3)


def test_the_flat_has_a_polynomial_in_the_tables_own_position():
    table = stars("level3", sky__sources_per_field=60)
    table["counts"] *= np.exp(0.03 * table["y"] * np.sign(table["x"]))
    settings = ["focal_plane={layout: [2, 2], gap: 0.05}", "fit.terms.a={times: y, per: detector}"]
    run("fit", save(table), "-o", "fit.h5", settings=settings)
    run("apply", "fit.h5", "--flat", "flat.fits", "--flat-size", 10)
    expected = (
        selfcal_cli.read_result("fit.h5")
        .calibration()
        .response(*np.meshgrid(*[np.linspace(-0.9, 0.9, 10)] * 2))
    )
    assert_allclose(
        [fits.getdata("flat.fits", name) for name in ("RESPONSE", "ERROR")], expected, rtol=1e-5
    )
    assert expected[1].max() < 0.005
