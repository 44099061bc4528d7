"""Which column has which role, and in which unit."""

import numpy as np
import pytest
from astropy.table import Column
from clean_table import CLEAN, TABLE, assert_clean, fitted
from helpers import refusal, run, save, scenario

import selfcal_cli


def test_rates_and_magnitudes_give_the_fit_of_the_counts():
    common = {"STAR_ID": TABLE["source"], "X_IMAGE": TABLE["x"], "Y_IMAGE": TABLE["y"]}
    rate, error = TABLE["counts"] / 565, np.sqrt(TABLE["variance"]) / 565
    assert_clean(save(common | {"Rate": rate, "rate_err": error}))
    magnitudes = {
        "MAG_AUTO": 25 - 2.5 * np.log10(rate),
        "MAGERR_AUTO": 2.5 / np.log(10) * error / rate,
    }
    assert_clean(save(common | magnitudes))


def test_declared_units_are_used():
    table = TABLE["source", "x", "y"]
    rate, error = TABLE["counts"] / 565, np.sqrt(TABLE["variance"]) / 565
    forms = [
        {
            "Exposure": (TABLE["time"] / 60, "min"),
            "counts": (565 * rate, ""),
            "error": (565 * error, ""),
        },
        {"exptime": (TABLE["time"], "s"), "flux": (rate, "ct/s"), "flux_err": (error, "ct/s")},
        {
            "mag": (-2.5 * np.log10(rate), "mag"),
            "magerr": (2500 / np.log(10) * error / rate, "mmag"),
        },
    ]
    for form in forms:
        declared = {name: Column(values, unit=unit) for name, (values, unit) in form.items()}
        in_names = {f"{name} [{unit}]": values for name, (values, unit) in form.items()}
        for more in (declared, in_names):
            rates = selfcal_cli.fit(dict(table.columns) | more, scenario(fit__degree=2)).rates
            assert rates["rate"] == pytest.approx(CLEAN.rates["rate"].data)
            assert rates["error"] == pytest.approx(CLEAN.rates["error"].data)


def test_dates_in_place_of_exposure_times_get_a_warning():
    table = TABLE.copy()
    table["time"] = 60000.5 + table["exposure"] / 100
    assert "like dates" in run("fit", save(table)).stderr


def test_an_explicit_mapping_wins_and_is_printed():
    table = TABLE.copy()
    table["net"], table["counts"] = TABLE["counts"], 1.0
    assert_clean(save(table), settings=["table.columns.counts=NET"])
    assert "counts: net" in run("fit", "stars.csv", settings=["table.columns.counts=NET"]).stderr


def test_missing_and_ambiguous_columns_show_the_yaml_to_add():
    table = TABLE.copy()
    table.rename_column("x", "u")
    said = refusal("fit", save(table))
    assert "source, exposure, u, y" in said
    assert "      columns:\n        x: COLUMN" in said
    table["xpix"] = table["xcenter"] = table["u"]
    assert "xpix or xcenter" in refusal("fit", save(table))


def test_without_errors_the_user_must_choose():
    table = TABLE.copy()
    table["variance"] = table["counts"]
    poisson = fitted(save(table))["chi2"]
    del table["variance"]
    assert "variance: poisson" in refusal("fit", save(table))
    assert fitted("stars.csv", settings=["table.columns.variance=poisson"])["chi2"] == poisson
