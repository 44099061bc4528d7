"""Error floors, clipping, and the diagnosis of data that do not determine the response."""

import numpy as np
import pytest
from astropy.table import Table, vstack
from helpers import run, save, scenario, stars, summary
from mosaic import ensemble

import selfcal_cli


def test_auto_floor_finds_the_scatter_that_was_added():
    table = stars(sky__sources_per_field=200)
    table["counts"] *= np.random.default_rng(0).normal(1, 0.03, len(table))
    (row,) = summary("fit", save(table), settings=["fit.error_floor=auto"])
    assert row["error_floor"] == pytest.approx(0.03, rel=4 / np.sqrt(2 * row["ndof"]))
    assert row["chi2_ndof"] == pytest.approx(1, abs=0.01)


def test_a_floor_alone_stands_in_for_errors():
    table = stars(truth__response="flat", sky__magnitudes__faint=12)
    table["counts"] = 1e6 * np.random.default_rng(0).normal(1, 0.01, len(table))
    del table["variance"]
    result = selfcal_cli.fit(table, scenario(fit__error_floor=0.01))
    assert result.chi2 == pytest.approx(result.ndof, abs=4 * np.sqrt(2 * result.ndof))


def test_clipping_takes_the_outlier_and_the_variable_source():
    table = stars(sky__sources_per_field=60)
    visits = np.bincount(table["source"])
    steady, variable = np.argsort(visits)[-2:]
    outlier, varying = np.flatnonzero(table["source"] == steady)[0], table["source"] == variable
    table["counts"][outlier] *= 1.5
    table["counts"][varying] *= np.linspace(0.7, 1.3, varying.sum())
    (row,) = summary("fit", save(table), "-o", "fit.h5", settings=["fit.clip=5"])
    rows, rates = (Table.read("fit.h5", path=name) for name in ("observations", "rates"))
    assert set(np.flatnonzero(~rows["used"])) == {outlier, *np.flatnonzero(varying)}
    assert rows["reason"][outlier] == "clipped"
    assert list(rates["source"][rates["variable"]]) == [variable]
    assert row["ndof"] == rows["used"].sum() - (len(rates) - 1) - 27
    assert row["p_value"] > 1e-3


@pytest.mark.parametrize("floor", [0, "auto"])
@pytest.mark.parametrize("factor", [1e-4, 100, 1e6])
def test_one_wild_row_is_clipped_and_spoils_nothing(factor, floor):
    table, options = stars(sky__sources_per_field=60), scenario(fit__clip=4, fit__error_floor=floor)
    row = np.where(np.bincount(table["source"])[table["source"]] > 4, table["counts"], 0).argmax()
    without = selfcal_cli.fit(table[np.arange(len(table)) != row], options)
    table["counts"][row] *= factor
    assert selfcal_cli.fit(table, options).coefficients == pytest.approx(
        without.coefficients, abs=1e-5
    )


def test_a_wild_row_without_clipping_is_named_as_the_cause():
    table = stars()
    table["counts"][np.bincount(table["source"])[table["source"]].argmax()] *= 1000
    assert "set fit.clip" in cause(table, "fit.error_floor=auto", "fit.degree=2")


def test_auto_floor_allows_for_the_priors_part_of_chi2():
    table = stars(sky__sources_per_field=8, exposures__count=200, noise__zero_point_scatter=0.02)
    table["counts"] *= np.random.default_rng(0).normal(1, 0.01, len(table))
    fit = {"zero_points": "exposure", "zero_point_prior": 0.02, "error_floor": "auto"}
    result = selfcal_cli.fit(table, scenario(fit=fit))
    assert result.chi2 / result.ndof == pytest.approx(1, abs=0.02)


def test_clipping_does_not_run_away_when_errors_are_understated():
    table = stars(sky__sources_per_field=60)
    table["variance"] /= 100
    (row,) = summary("fit", save(table), settings=["fit.clip=3"])
    assert row["clipped"] < 0.03 * len(table)


def test_an_outlier_does_not_take_a_small_exposure_with_it():
    table = stars(sky__sources_per_field=60, sky__magnitudes__faint=12)
    common = (table["exposure"] == 0) & (np.bincount(table["source"])[table["source"]] > 4)
    few = np.flatnonzero(common)[:4]
    table["counts"][few[0]] *= 1.3
    table = table[(table["exposure"] != 0) | np.isin(np.arange(len(table)), few)]
    result = selfcal_cli.fit(table, scenario(fit__zero_points="exposure", fit__clip=4))
    assert result.zero_points["zero_point"] == pytest.approx(np.ones(12), abs=0.005)


def test_zero_points_and_clipping_recover_a_dirty_survey():
    dirty = ["noise.zero_point_scatter=0.02", "noise.outliers={fraction: 0.01, size: 0.3}"]
    clean, naive, robust = (
        summary("scan", "level1", "--force", settings=["realizations=100", *settings])[0][
            "cad_median"
        ]
        for settings in ([], dirty, [*dirty, "fit.zero_points=exposure", "fit.clip=4"])
    )
    assert robust < 1.5 * clean
    assert naive > 5 * clean


def test_one_fit_for_each_filter():
    tables = [
        stars(truth__response={"basis": "power", "coefficients": [slope]}) for slope in (0.1, -0.1)
    ]
    for table, band in zip(tables, "JH", strict=True):
        table["band"] = band
    rows = summary(
        "fit", save(vstack(tables)), "-o", "fit.h5", settings=["fit.by=band", "fit.degree=1"]
    )
    assert [row["by"] for row in rows] == ["H", "J"]
    result = selfcal_cli.read_result("fit.h5")
    assert result["coefficients"][:, 1] == pytest.approx([-0.1, 0.1], abs=0.002)


def cause(table, *settings):
    result = run("fit", save(table), code=1, settings=settings)
    assert "unconstrained" in result.stdout
    return result.stderr


@pytest.mark.parametrize("solver", ["newton", "alternating"])
def test_undithered_survey(solver):
    table = stars(exposures__half_width=0, exposures__roll=0)
    assert "not dithered" in cause(table, f"fit.solver={solver}")


def test_undithered_survey_with_centroid_noise():
    table = stars(exposures__half_width=0, exposures__roll=0, sky__sources_per_field=100)
    for axis, seed in zip("xy", (0, 1), strict=True):
        table[axis] += np.random.default_rng(seed).normal(0, 1e-4, len(table))
    assert "not dithered" in cause(table)


def test_unlinked_detector_is_named():
    table = stars("level3", sky__sources_per_field=60)
    table["source"][table["detector"] == "1"] += 10**6
    assert "gain is free for detector 1:" in cause(table, "fit.degree=2")


@pytest.mark.parametrize("solver", ["newton", "alternating"])
@pytest.mark.parametrize("dead", ["0", "3"], ids=["any", "the reference"])
def test_a_detector_without_rows_gets_no_gain(dead, solver):
    table = stars("level3", sky__sources_per_field=60)
    table = table[table["detector"] != dead]
    options = {"fit__degree": 2, "fit__solver": solver, "fit__tolerance": 1e-7}
    placed, by_label = (
        selfcal_cli.fit(table, scenario(name, **options)) for name in ("level3", None)
    )
    assert (placed.chi2, placed.ndof) == (pytest.approx(by_label.chi2), by_label.ndof)
    assert [name for name, gain in placed.gains.items() if np.isnan(gain)] == [dead]
    assert np.isfinite(placed.response(0.5, 0.5)).all()
    assert any(f"detector {dead} has no usable rows" in text for text in placed.messages)


def test_a_surface_for_each_detector():
    table = stars("level3", sky__sources_per_field=200)
    rows = summary("fit", save(table), settings=["fit.by=detector", "fit.degree=1"])
    assert [row["status"] for row in rows] == ["ok"] * 4


def test_sources_far_from_the_origin_call_for_an_extent():
    table = stars(sky__sources_per_field=600, exposures__count=40)
    table = table[(table["x"] > 0.5) & (table["y"] > 0.5)]
    assert "table.extent" in cause(table)
    run("fit", "stars.csv", "--force", settings=["table.extent={x: [0.5, 1], y: [0.5, 1]}"])


def test_free_gradient_is_named_and_a_prior_mends_it():
    table = stars(exposures__roll=0, truth__response="flat")
    settings = ["fit.zero_points=exposure", "fit.degree=2"]
    assert "linear gradient" in cause(table, *settings)
    (row,) = summary(
        "fit", "stars.csv", "--force", settings=[*settings, "fit.zero_point_prior=0.01"]
    )
    assert row["status"] == "ok"


def test_conflict_of_gains_and_zero_points_is_named():
    table = stars("level3", sky__sources_per_field=60)
    assert "gains and zero points conflict" in cause(table, "fit.zero_points=detector")


def test_a_frame_that_nothing_links_is_left_out():
    table = stars()
    table.add_row(dict(table[0]) | {"source": 10**6, "exposure": 99})
    result = run("fit", save(table), settings=["fit.zero_points=exposure", "fit.degree=4"])
    assert "no zero point is fitted for 99" in result.stderr


def test_a_blank_frame_is_left_out():
    table = stars()
    blank = table["exposure"] == 3
    table["counts"][blank], table["variance"][blank] = (
        np.random.default_rng(0).normal(0, 30, blank.sum()),
        900,
    )
    result = run("fit", save(table), settings=["fit.zero_points=exposure", "fit.degree=4"])
    assert "no zero point is fitted for 3" in result.stderr


def test_small_dithers_get_a_warning():
    table = stars(exposures__half_width=0.05, exposures__roll=0, sky__sources_per_field=100)
    assert "weakly determined" in run("fit", save(table), settings=["fit.degree=2"]).stderr


def test_a_response_below_zero_gets_a_warning():
    table = stars(truth__response="flat", sky__sources_per_field=60)
    table["counts"] *= 1 + 1.2 * table["x"]
    assert "not positive" in run("fit", save(table), settings=["fit.degree=1"]).stderr


@pytest.mark.parametrize("keys", [{}, {"clip": 4}, {"zero_point_prior": 1.5}], ids=str)
def test_zero_points_may_differ_by_large_factors(keys):
    keys = {"degree": 0, "zero_points": "exposure", "checks": False} | keys
    for seed in range(6):
        table, true, _ = ensemble(seed, stars=100, exposures=24, zero_points=1.5)
        result = selfcal_cli.fit(table, scenario(fit=keys))
        assert np.std(np.log(result.zero_points["zero_point"]) - true) < 0.002
