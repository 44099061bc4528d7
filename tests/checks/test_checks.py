"""Checks, `refine`, reserved sources and references, on tables whose faults are known."""

import json
import shlex
from functools import cache

import numpy as np
import pytest
import yaml
from astropy.table import Table
from helpers import refusal, run, save, scenario, stars, summary, write
from mosaic import GRID, ROBUST, Mosaic, ensemble, failed
from numpy.testing import assert_allclose

import selfcal_cli


@pytest.mark.parametrize(
    ("fault", "name", "size", "remedy"),
    [
        (
            {"quadratic": 0.001},
            "structure within detectors",
            0.0009,
            "fit.terms.local={degree: 2, within: detector}",
        ),
        ({"colour": 0.005}, "column colour", 0.002, "fit.terms.colour={degree: 1, times: colour}"),
        ({"drift": 0.002}, "column mjd", 0.002, "fit.terms.mjd={times: mjd}"),
    ],
)
def test_structure_is_named_under_a_floor_and_its_remedy_mends_it(fault, name, size, remedy):
    mosaic = Mosaic(0, floor=0.003, **fault)
    check = failed(mosaic.fit(**ROBUST))[name]
    assert (check["size"], check["remedy"]) == (pytest.approx(size, rel=0.25), [remedy])
    key, _, value = remedy.removeprefix("fit.").partition("=")
    assert not failed(mosaic.fit(**ROBUST, **{key: yaml.safe_load(value)}))


def test_sound_tables_pass():
    # At 1% each, more than two of 30 would happen once in 300.
    tables = (Mosaic(seed, floor=0.003, stars=400) for seed in range(30))
    assert sum(bool(failed(mosaic.fit(**ROBUST))) for mosaic in tables) <= 2


def test_refine_finds_ripples_and_colour_and_its_scenario_repeats_the_fit():
    mosaic = Mosaic(0, ripples=0.004, colour=0.005)
    settings = ["focal_plane.layout=[4, 4]", "fit={degree: 4, refine: true}"]
    printed = run(
        "fit", save(mosaic.table), "-o", "refined.h5", "--strict", settings=settings
    ).stdout
    result = selfcal_cli.read_result("refined.h5").calibration()
    real, claimed = mosaic.errors(result)
    assert real < min(0.0015, 1.5 * claimed)
    assert {"local", "colour"} <= set(result.terms["name"])
    arrived = printed.partition("Refined scenario\n")[2].partition("\nThe fit")[0]
    assert "refine" not in arrived
    run("fit", "stars.csv", "-c", write("arrived.yaml", arrived), "-o", "again.h5")
    again = selfcal_cli.read_result("again.h5").calibration()
    assert_allclose(again.response(*GRID), result.response(*GRID), rtol=0)


def test_refine_in_a_scan_gains_what_the_right_model_does():
    truth = "truth={response: {degree: 2}, terms: {c: {degree: 1, times: colour, rms: 0.01}}}"
    models = "scan.model={plain: {}, refined: {fit.refine: true}, "
    models += "right: {fit.terms.c: {degree: 1, times: colour}}}"
    plain, refined, right = summary(
        "scan", "level1", settings=["realizations=6", "fit.degree=2", truth, models]
    )
    assert refined["refined"] == 6
    assert refined["cad_median"] == pytest.approx(right["cad_median"], rel=0.2)
    assert plain["cad_median"] > 5 * right["cad_median"]


def test_failures_are_warnings_with_a_line_to_paste_and_strict_makes_them_fatal():
    command = ["fit", save(stars(noise__zero_point_scatter=0.02)), "--set=fit.degree=6", "--force"]
    result = run(*command, "--json")
    document = json.loads(result.stdout)
    first, *rest = [check for check in document["checks"] if not check["passed"]]
    assert first["name"] == "exposures"
    assert "Mending 'exposures' will probably" in {c["name"]: c["advice"] for c in rest}["chi2"]
    assert "in doubt" in document["verdict"]
    run(*command, "--strict", code=1)
    line = result.stderr.partition("check failed: exposures")[2].splitlines()[1]
    assert "checks pass" in run(*command, "--strict", *shlex.split(line)).stdout
    assert not json.loads(run(*command, "--json", "--set=fit.checks=false").stdout)["checks"]


def test_columns_that_restate_the_measurement_are_not_offered():
    table = stars(sky__sources_per_field=200, truth__response="flat")
    rng = np.random.default_rng(0)
    mean = (
        np.bincount(table["source"], table["counts"]) / np.maximum(np.bincount(table["source"]), 1)
    )[table["source"]]
    table["a"] = table["counts"] / np.sqrt(table["variance"])
    table["b"] = 0.8 * table["counts"] + rng.normal(0, 50, len(table))
    table["c"] = table["counts"] / mean
    table["d"] = np.hypot(table["x"], table["y"])
    table["seeing"] = rng.normal(1, 0.1, len(table))
    names = {check["name"] for check in selfcal_cli.fit(table).checks}
    assert names & {f"column {name}" for name in ("a", "b", "c", "d", "seeing")} == {
        "column seeing"
    }


def test_pixel_phase_is_told_in_the_tables_pixels():
    table = stars(sky__sources_per_field=100)
    table["x"], table["y"] = 1000 * (table["x"] + 1), 1000 * (table["y"] + 1)
    table["counts"] *= 1 + 0.005 * np.cos(2 * np.pi * table["y"])
    setup = scenario(table__extent={"x": [0, 2000], "y": [0, 2000]}, fit={"refine": True})
    terms = selfcal_cli.fit(table, setup).terms
    assert dict(terms.iterrows("name", "rms")) == pytest.approx(
        {"phase_x": 0, "phase_y": 0.005}, abs=5e-4
    )


@pytest.mark.parametrize("form", ["magnitudes of counts", "a rate as counts", "counts as a rate"])
def test_a_measurement_in_the_wrong_terms_is_told_by_the_exposure_time(form):
    table = stars(sky__sources_per_field=60)["source", "exposure", "x", "y", "counts", "variance"]
    expected = selfcal_cli.fit(table, scenario(fit__checks=False)).response(0.8, 0.8)[0]
    time = table["exptime"] = np.where(table["exposure"] % 2, 30.0, 90.0)
    rate, error = table["counts"].data, np.sqrt(table["variance"].data)
    del table["counts", "variance"]
    table.update(
        {
            "magnitudes of counts": {
                "mag": -2.5 * np.log10(rate * time),
                "mag_err": 1.0857 * error / rate,
            },
            "a rate as counts": {"flux": rate, "flux_err": error},
            "counts as a rate": {"rate": rate * time, "error": error * time},
        }[form]
    )
    remedy = failed(selfcal_cli.fit(table, scenario(fit=ROBUST)))["exposure time"]["remedy"]
    run("fit", save(table), "-o", "fit.h5", "--strict", settings=remedy)
    assert selfcal_cli.read_result("fit.h5").calibration().response(0.8, 0.8)[0] == pytest.approx(
        expected, abs=1e-5
    )


VIGNETTED = {"basis": "power", "coefficients": [0, 0, -0.2, 0, -0.2]}


def amplitude(table, **keys):
    result = selfcal_cli.fit(table, scenario(fit={"degree": 2, "basis": "power"} | keys))
    return result.coefficients[[3, 5]].mean() / -0.2, result


@pytest.mark.parametrize("fault", ["faintest", "brightest"])
def test_a_detection_limit_or_saturation_is_told_and_mended(fault):
    sky = {"sources_per_field": 4000, "bright_rate": 10, "magnitudes": {"faint": 17, "slope": 0.6}}
    table = selfcal_cli.simulate(scenario(sky=sky, truth__response=VIGNETTED))
    if fault == "faintest":
        table = table[table["counts"] > 4 * np.sqrt(table["variance"])]
    else:
        table["counts"] = np.minimum(table["counts"], 1000 + 0.3 * (table["counts"] - 1000))
    robust = {"error_floor": 0.05}
    shallow, result = amplitude(table, **robust)
    (remedy,) = failed(result)["brightness"]["remedy"]
    key, _, level = remedy.partition("=")
    assert key == f"fit.sources.{fault}"
    assert shallow < 0.95
    mended, result = amplitude(table, **robust, sources={fault: float(level)}, checks=False)
    assert mended == pytest.approx(1, abs=0.05)
    assert not result.rates["fitted"].all()
    assert np.isfinite(result.rates["rate"]).all()


def test_amplification_is_small_for_random_dithers_and_names_rolls_about_one_point():
    assert 1.7 <= summary("fit", save(stars(sky__sources_per_field=60)))[0]["amplification"] <= 3.4
    table = stars(exposures__half_width=0.03, sky__sources_per_field=200, truth__response=VIGNETTED)
    result = selfcal_cli.fit(table, scenario(fit={"degree": 2}))
    assert "radial" in failed(result)["amplification"]["advice"]


def test_refine_adds_no_term_that_the_dithers_cannot_hold():
    table = stars(exposures__half_width=0.03, sky__sources_per_field=400, truth__response=VIGNETTED)
    table["counts"] *= 1 + 0.3 * (table["x"] ** 2 + table["y"] ** 2) ** 2
    result = selfcal_cli.fit(table, scenario(fit={"degree": 1, "refine": True}))
    assert result.scenario.to_dict()["fit"]["degree"] == 1
    assert not failed(result)["a higher degree"]["remedy"]


def test_a_floor_that_hides_a_fault_is_a_failure():
    table = stars(sky__sources_per_field=60)
    table["counts"] *= np.random.default_rng(0).lognormal(0, 0.2, len(table))
    assert {"error floor", "scatter"} <= set(failed(selfcal_cli.fit(table, scenario(fit=ROBUST))))


def test_auto_floor_is_zero_on_clean_data_and_validates():
    rows = summary("validate", "validate-gains", settings=["fit.error_floor=auto"])
    assert all(row["passed"] for row in rows)


@pytest.mark.parametrize("clip", [None, 4])
def test_one_bad_source_does_not_inflate_the_floor(clip):
    table = stars(sky__sources_per_field=200, noise__floor=0.01)
    varying = table["source"] == np.bincount(table["source"]).argmax()
    table["counts"][varying] *= np.linspace(0.7, 1.3, varying.sum())
    (row,) = summary(
        "fit", save(table), settings=["fit.error_floor=auto", f"fit.clip={clip or 'null'}"]
    )
    assert row["error_floor"] == pytest.approx(0.01, rel=0.1)


def test_reserved_sources_show_overfitting_and_depend_on_the_seed_and_id_alone():
    table = stars(sky__sources_per_field=60)
    table["source"] = [f"star {n}" for n in table["source"]]

    def reserved(rows, **keys):
        result = selfcal_cli.fit(
            rows, scenario(fit={"reserve": 0.3, "degree": 12, "checks": False}, **keys)
        )
        return set(result.rates["source"][~result.rates["fitted"]]), result

    chosen, result = reserved(table)
    assert len(chosen) / len(result.rates) == pytest.approx(0.3, abs=0.1)
    assert reserved(table[:0:-1])[0] == chosen & set(table["source"][1:])
    assert reserved(table, seed=2)[0] != chosen
    rest = table[~np.isin(table["source"], list(chosen))]
    assert_allclose(
        selfcal_cli.fit(rest, scenario(fit={"degree": 12, "checks": False})).coefficients,
        result.coefficients,
        atol=1e-7,
    )
    (row,) = summary("fit", save(table), settings=["fit={reserve: 0.3, degree: 12}"])
    assert row["scatter_reserved"] > 1.1 * row["scatter_after"]


REFERENCES = {"reference": "V", "reference_error": {"value": 0.01}, "reference_colour": "colour"}


def with_references(seed, **keys):
    table, true = _with_references(seed, **keys)
    return table.copy(), true.copy()


@cache
def _with_references(seed, **keys):
    """V = 20 - 2.5 log10(rate) + 0.1 colour, on a camera whose sources never move."""
    setup = {"seed": seed, "truth__response": VIGNETTED, "sky__sources_per_field": 150} | keys
    run(
        "simulate",
        "level1",
        "--force",
        "-o",
        "s.h5",
        settings=["realizations=1", *(f"{k.replace('__', '.')}={v}" for k, v in setup.items())],
    )
    result = selfcal_cli.read_result("s.h5")
    sources, table = result["sources"], result["observations"]
    true = 20 - 2.5 * np.log10(sources["rate"]) + 0.1 * sources["colour"]
    table["V"] = np.random.default_rng(seed).normal(true, 0.01)[table["source"]]
    return table, np.asarray(true)[table["source"]]


@pytest.mark.parametrize("zero_points", [None, "exposure"])
def test_references_fix_what_the_dithers_leave_free_with_honest_errors(zero_points):
    pulls = []
    for seed in range(25):
        table, _ = with_references(seed, exposures="{count: 3, half_width: 0, roll: 0}")
        keys = {"degree": 2, "zero_points": zero_points, "checks": False}
        result = selfcal_cli.fit(table, scenario(fit=keys, table__columns=REFERENCES))
        (row,), (corner, error) = result.references, result.response(0.9, 0.9)
        level, slope = (
            (row["level"] - 20) / row["level_error"],
            (row["colour_slope"] - 0.1) / row["colour_slope_error"],
        )
        pulls.append([level, slope, (corner - (1 - 0.4 * 0.81)) / error])
    assert_allclose(np.mean(pulls, axis=0), 0, atol=3.5 / np.sqrt(25))
    assert_allclose(np.std(pulls, axis=0), 1, atol=3.5 / np.sqrt(50))


def test_a_wrong_reference_is_clipped_and_apply_gives_magnitudes():
    table, true = with_references(1)
    table["V"][table["source"] % 3 == 0] = np.nan
    table["V"][
        table["source"] == np.bincount(table["source"], np.isfinite(table["V"])).argmax()
    ] += 0.3
    settings = [f"table.columns={REFERENCES}", "fit={degree: 2, clip: 5}"]
    document = json.loads(
        run("fit", save(table), "-o", "fit.h5", "--json", settings=settings).stdout
    )
    assert (document["references"][0]["clipped"], document["summary"][0]["clipped"]) == (1, 0)
    run("apply", "fit.h5", "stars.csv", "-o", "out.csv")
    out = Table.read("out.csv")
    pulls = (out["calibrated_magnitude"] - true) / out["calibrated_magnitude_error"]
    assert (abs(pulls.mean()), pulls.std()) == pytest.approx((0, 1), abs=0.2)
    assert "reference_error" in refusal("fit", "stars.csv", settings=["table.columns.reference=V"])


def test_references_that_scatter_too_much_are_named_and_raise_no_floor():
    table, _ = with_references(1)
    table["V"] += np.random.default_rng(0).normal(0, 0.05, table["source"].max() + 1)[
        table["source"]
    ]
    settings = [f"table.columns={REFERENCES}", "fit={degree: 2, error_floor: auto, refine: true}"]
    document = json.loads(run("fit", save(table), "--json", settings=settings).stdout)
    assert document["summary"][0]["error_floor"] == 0
    failures = {check["name"]: check for check in document["checks"] if not check["passed"]}
    assert set(failures) == {"references", "chi2"}
    assert yaml.safe_load(failures["references"]["remedy"][0].partition("=")[2])[
        "value"
    ] == pytest.approx(0.05, rel=0.15)


def test_a_group_without_references_is_fitted_without_them():
    table, _ = with_references(1)
    table["band"] = np.where(table["exposure"] % 2, "J", "H")
    table["V"][table["band"] == "J"] = np.nan
    settings = [f"table.columns={REFERENCES}", "fit={degree: 2, by: band}"]
    assert "J: too few" in run("fit", save(table), "-o", "fit.h5", settings=settings).stderr
    run("apply", "fit.h5", "stars.csv", "-o", "out.fits")
    assert (Table.read("out.fits")["calibrated_magnitude"].mask == (table["band"] == "J")).all()


@pytest.mark.parametrize("name", ["row", "time", "focus_error", "magnetic_lat"])
def test_a_column_is_tried_and_mended_whatever_its_name(name):
    table = stars(sky__sources_per_field=60, truth__response=VIGNETTED)
    table.rename_column("time", "exptime")
    table[name] = np.random.default_rng(0).uniform(-1, 1, len(table))
    table["counts"] *= np.exp(0.02 * table[name])
    keys = {"fit": {"degree": 2, "refine": True}, "table__columns__time": "exptime"}
    result = selfcal_cli.fit(table, scenario(**keys))
    reach = np.abs(table[name] - np.median(table[name])).max()  # the column's default scale
    assert list(result.terms["rms"]) == pytest.approx([0.02 * reach], rel=0.03)
    assert not failed(result)


def test_gains_are_offered_for_detectors_that_only_labels_tell():
    result = selfcal_cli.fit(stars("level3", sky__sources_per_field=60), scenario(fit__gains=False))
    assert failed(result)["structure within detectors"]["remedy"] == ["fit.gains=true"]


def with_magnitudes(table, true, error):
    """Give each source a reference magnitude, and return the columns that say so."""
    table["V"] = true + np.random.default_rng(0).normal(0, error, 1000)[table["source"]]
    return {"reference": "V", "reference_error": {"value": error}}


@pytest.mark.parametrize("prior", ["null", 0.3])
def test_a_magnitudes_error_is_free_of_the_zero_points_common_level(prior):
    table, _, true = ensemble(0, stars=300, exposures=24, zero_points=0.3)
    columns = with_magnitudes(table, true, 0.02)
    keys = f"fit={{degree: 0, zero_points: exposure, zero_point_prior: {prior}}}"
    run("fit", save(table), "-o", "fit.h5", settings=[keys, f"table.columns={columns}"])
    run("apply", "fit.h5", "stars.csv", "-o", "out.csv")
    own = 1.0857 * table["variance"] ** 0.5 / table["counts"]
    expected = np.hypot(own, 0.02 / np.sqrt(300))
    assert_allclose(Table.read("out.csv")["calibrated_magnitude_error"], expected, rtol=0.04)


def test_refine_keeps_a_power_law_that_only_the_references_show():
    table, _, true = ensemble(0, stars=300, exposures=24, zero_points=0.02)
    table["counts"] *= np.exp(0.03 * np.log10(table["counts"] / table["time"] / 1e5))
    columns = with_magnitudes(table, true, 0.02)
    keys = {"degree": 0, "refine": True}
    result = selfcal_cli.fit(table, scenario(fit=keys, table__columns=columns))
    first_rows = np.unique(table["source"], return_index=True)[1]
    assert np.std(true[first_rows] + 2.5 * np.log10(result.rates["rate"])) < 0.005
    assert not failed(result)


@pytest.mark.parametrize("realization", range(3))
def test_refine_learns_the_scatter_of_rows_with_outliers(realization):
    noise = {"zero_point_scatter": 0.02, "outliers": {"fraction": 0.01}}
    setup = selfcal_cli.load_scenario("level3", {"noise": noise, "fit.refine": True})
    result = selfcal_cli.fit(selfcal_cli.simulate(setup, realization), setup)
    assert result.scenario.to_dict()["fit"]["scatter"] == "auto"
    assert result.chi2 / result.ndof == pytest.approx(1, abs=0.15)
    # Learning the scatter brings chi2 near Ndof whatever the flat, so that is judged as well.
    plain = selfcal_cli.load_scenario("level3")
    clean = selfcal_cli.fit(selfcal_cli.simulate(plain, realization), plain)
    places = np.meshgrid(*[np.linspace(-0.9, 0.9, 10)] * 2)
    (response, _), (expected, error) = result.response(*places), clean.response(*places)
    assert np.sqrt(np.nanmean((response - expected) ** 2)) < 3 * np.sqrt(np.nanmean(error**2))


def test_exposures_in_two_fields_that_share_no_source_are_given_a_prior():
    table = ensemble(0, stars=100, exposures=24)[0]
    table = table[table["source"] % 2 == table["exposure"] // 12]
    result = selfcal_cli.fit(table, scenario(fit={"degree": 0, "refine": True}))
    assert result.scenario.to_dict()["fit"]["zero_point_prior"] == pytest.approx(0.05, rel=0.5)
    assert not failed(result)


def test_two_fields_that_only_references_tie_have_sound_error_bars():
    keys = {"degree": 0, "zero_points": "exposure"}
    for seed in range(6):
        table, _, true = ensemble(seed, stars=200, exposures=24)
        columns = with_magnitudes(table, true, 0.02)
        table = table[table["source"] % 2 == table["exposure"] // 12]
        result = selfcal_cli.fit(table, scenario(fit=keys, table__columns=columns))
        assert "error bars" not in failed(result)


@pytest.mark.parametrize(("exposures", "offers_a_cubic"), [(4, False), (20, True)])
def test_a_cubic_in_time_needs_more_exposures_than_it_has_coefficients(exposures, offers_a_cubic):
    table = Mosaic(0, exposures=exposures).table
    date = np.interp(table["exposure"], [0, exposures - 1], [-1, 1])
    table["counts"] *= 1 + 0.02 * table["x"] * (4 * date**3 - 3 * date)
    result = selfcal_cli.fit(table, scenario(fit={"degree": 4}, focal_plane={"layout": [4, 4]}))
    remedies = [text for check in result.checks for text in check["remedy"]]
    assert any("column: mjd, degree: 3" in text for text in remedies) == offers_a_cubic
