import numpy as np
import pytest
from helpers import run, save, scenario, stars
from numpy.testing import assert_allclose

import selfcal_cli


def test_the_public_names():
    names = [
        "Calibration",
        "InputError",
        "ResultFile",
        "Scenario",
        "Solution",
        "__version__",
        "calibrate",
        "fit",
        "load_scenario",
        "read_result",
        "simulate",
    ]
    assert {name for name in dir(selfcal_cli) if getattr(selfcal_cli, name)} == set(names)


def test_the_api_gives_the_command_lines_numbers():
    run("simulate", "level3", "-o", "surveys.h5", settings=["realizations=3"])
    run("fit", "surveys.h5", "-o", "fit.h5")
    result = selfcal_cli.read_result("fit.h5")
    stored = result.calibration(2)
    fresh = selfcal_cli.fit(selfcal_cli.simulate(result.scenario, 2), result.scenario)
    assert (fresh.chi2, fresh.gains) == (pytest.approx(stored.chi2), pytest.approx(stored.gains))
    assert_allclose(fresh.rates["error"], stored.rates["error"])
    assert_allclose(
        fresh.response([[0.3], [0]], [0.6, -0.6]), stored.response([[0.3], [0]], [0.6, -0.6])
    )


@pytest.mark.parametrize(
    "table", [{}, {"frame": "detector", "extent": {"x": [0, 99], "y": [0, 99]}}]
)
def test_simulated_positions_are_in_the_unit_that_fit_reads(table):
    detectors = [
        {"name": "a", "x": [-61, -1], "y": [0, 60]},
        {"name": "b", "x": [61, 1], "y": [0, 60]},
    ]
    setup = scenario(focal_plane__detectors=detectors, table=table)
    result = selfcal_cli.fit(selfcal_cli.simulate(setup), setup)
    assert result.response(55, 30, "b") == pytest.approx((1, 0), abs=0.05)
    assert result.chi2 == pytest.approx(result.ndof, rel=0.3)


def test_a_resolved_scenario_loads_as_itself():
    resolved = scenario("level3", table__columns__flag=None).to_dict()
    assert resolved["table"]["columns"] == {"flag": None}
    assert selfcal_cli.load_scenario(resolved).to_dict() == resolved


def test_arrays_and_tables_are_alike_and_left_unchanged():
    table = stars()
    table["error"] = np.sqrt(table["variance"])
    del table["variance"]
    arrays = {name: table[name].data.copy() for name in table.colnames}
    chi2 = {selfcal_cli.fit(form).chi2 for form in (table, table.as_array(), arrays)}
    assert len(chi2) == 1
    assert all((arrays[name] == table[name]).all() for name in arrays)


def test_full_covariance_is_stored_on_request():
    table = stars()
    run("fit", save(table), "-o", "fit.h5", "--full-covariance")
    stored = selfcal_cli.read_result("fit.h5").calibration().full_covariance()
    assert_allclose(stored, selfcal_cli.fit(table).full_covariance())


def test_a_failed_fit_cannot_be_overlooked():
    result = selfcal_cli.fit(stars(exposures__half_width=0, exposures__roll=0))
    assert result.status == "unconstrained"
    assert np.isnan(result.coefficients).all()
    with pytest.raises(selfcal_cli.InputError, match="not dithered"):
        result.response(0, 0)


def test_bad_input_raises_input_error():
    with pytest.raises(selfcal_cli.InputError, match="did you mean 'degree'"):
        scenario(fit__degre=3)
    with pytest.raises(selfcal_cli.InputError, match="pass columns"):
        selfcal_cli.fit("stars.csv")
    with pytest.raises(selfcal_cli.InputError, match="differ in length"):
        selfcal_cli.fit({"x": [1, 2], "y": [1]})
