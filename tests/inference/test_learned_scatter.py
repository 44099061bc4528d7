"""fit.scatter: auto, against simulations that share no code with the package."""

import json

import numpy as np
import pytest
from astropy.table import Table
from helpers import assert_same_numbers, refusal, run, save, scenario
from mosaic import DETECTOR_FAULTS, ROBUST, SCENARIO, Mosaic, ensemble, failed
from noises import flat_errors, survey
from scipy import optimize, stats

import selfcal_cli
from selfcal_cli.calibration.fitting import table_fit
from selfcal_cli.catalogue import build

LEARNED = {"scatter": "auto"}
NO_FLAT = {"degree": 0, "zero_points": "exposure", "checks": False}
# The flat's rms error that an independent fit of the same kind has, as a fraction.
EXPECTED = {
    "as stated": 0.00026,
    "understated errors": 0.00026,
    "noisy exposures": 0.00034,
    "tails": 0.00062,
    "variables": 0.00037,
    "everything": 0.00071,
}


@pytest.mark.parametrize("noise", EXPECTED)
def test_the_flat_is_as_good_as_it_can_be_and_knows_its_error(noise):
    errors = "jackknife" if noise in ("tails", "noisy exposures") else "formal"
    real, claimed = flat_errors(noise, range(30), errors=errors, **LEARNED)
    assert real < 1.1 * EXPECTED[noise]
    assert 0.85 < real / claimed < 1.2
    if noise == "as stated":
        assert real < 1.03 * flat_errors(noise, range(30), error_floor=0.001)[0]


@pytest.mark.usefixtures("_rough_figures")
def test_the_factor_the_floors_and_the_tails_are_found():
    table, _, _ = ensemble(0, stars=1500, exposures=12)
    rng, floors = np.random.default_rng(1), np.array([0.002] * 10 + [0.01, 0.03])
    model = table["variance"].data.copy()
    scale = np.sqrt(1.4**2 * model + (floors[table["exposure"]] * model) ** 2)
    table["counts"] = model + scale * rng.standard_t(5, len(table))
    done = run("fit", save(table), "-o", "fit.h5", settings=[f"fit={NO_FLAT | LEARNED}"])
    assert "by their floors: 11 (" in done.stderr
    assert "Noisiest exposures" in done.stdout
    stored = selfcal_cli.read_result("fit.h5")
    assert stored.summary["error_factor"][0] == pytest.approx(1.4, rel=0.05)
    assert stored.summary["tails"][0] == pytest.approx(5, rel=0.25)
    run("export", "fit.h5", "exposures", "-o", "exposures.csv")
    found = Table.read("exposures.csv")["floor"].data  # the photons hide much of a small floor
    assert [np.median(found[:10]), *found[10:]] == pytest.approx(floors[9:], rel=0.2)
    run("export", "fit.h5", "observations", "-o", "rows.csv")
    rows = Table.read("rows.csv")
    assert np.mean(rows["weight"]) == pytest.approx(1, abs=0.03)
    assert rows["weight"][np.abs(rows["pull"]) > 5].max() < 0.3
    run("report", "fit.h5", "-o", "report")
    assert (
        "learned floor of each exposure" in (stored.path.parent / "report/index.html").read_text()
    )


def test_it_finds_the_maximum_of_students_likelihood():
    """One source seen often, so that the leverages are negligible."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 4000)
    counts = 1e4 * (1 + 0.05 * x) * (1 + 0.01 * rng.standard_t(3, len(x)))
    table = {"source": np.zeros(len(x), int), "x": x, "y": rng.uniform(-1, 1, len(x))}
    keys = {"degree": 1, "basis": "power", "checks": False} | LEARNED
    solution = selfcal_cli.calibrate(table | {"counts": counts}, {"fit": keys})

    def badness(p):
        model = 1e4 * p[0] * (1 + p[1] * x + p[2] * table["y"])
        return -stats.t.logpdf(counts, p[4], model, p[3] * model).sum()

    best = optimize.minimize(badness, [1, 0.05, 0, 0.01, 3], method="Nelder-Mead", tol=1e-7).x
    fit, row = solution[None], solution.summary[0]
    error = np.sqrt(fit.covariance[1, 1])
    assert fit.coefficients[1:] == pytest.approx(best[1:3], abs=0.1 * error)
    assert (row["error_floor"], row["tails"]) == pytest.approx(best[3:], rel=0.03)
    assert error == pytest.approx(0.01 * np.sqrt(1.5 * 3 / len(x)), rel=0.05)
    assert np.isnan(row["error_factor"])


def test_rows_at_or_below_zero_belong_in_the_fit():
    rng = np.random.default_rng(0)
    source, exposure = np.divmod(np.arange(300 * 20), 20)
    rates, zero_points = np.where(np.arange(300) < 30, 1e4, 5.0), rng.lognormal(0, 1, 20)
    counts = rng.normal(rates[source] * zero_points[exposure], 30)
    table = {"source": source, "exposure": exposure, "counts": counts, "error": 0 * counts + 30}
    solution = selfcal_cli.calibrate(table, {"fit": NO_FLAT | LEARNED})
    assert solution.residuals()["used"].all()
    fitted = solution[None].rates[30:]
    pulls = (fitted["rate"] - 5 * stats.gmean(zero_points)) / fitted["error"]
    assert (np.mean(pulls), np.std(pulls)) == pytest.approx((0, 1), abs=0.2)


def test_a_variable_source_gets_the_error_of_its_mean():
    table, _, magnitudes = ensemble(0, stars=60, exposures=30, zero_points=0)
    varies = table["source"] < 10
    table["counts"][varies] *= np.random.default_rng(0).normal(1, 0.1, varies.sum())
    rates = selfcal_cli.fit(table, scenario(fit=NO_FLAT | LEARNED)).rates
    true = 10 ** (0.4 * (25 - magnitudes))[np.unique(table["source"], return_index=True)[1]]
    assert list(np.flatnonzero(rates["variable"])) == list(range(10))
    assert np.abs((rates["rate"] - true) / rates["error"]).max() < 4


@pytest.mark.parametrize("excess", [0.1, 0.3])
def test_a_third_of_an_exposures_rows_cannot_move_its_zero_point(excess):
    for seed in range(5):
        table, true, _ = ensemble(seed, stars=60, exposures=20)
        table["counts"][(table["exposure"] == 3) & (table["source"] < 20)] *= 1 + excess
        result = selfcal_cli.fit(table, scenario(fit=NO_FLAT | LEARNED))
        assert np.ptp(np.log(result.zero_points["zero_point"]) - true) < 0.005
        assert "in the exposure 3 " in result.messages[0]


def test_a_weak_terms_prior_does_not_collapse_under_heavy_tails():
    local = {"local": {"degree": 2, "within": "detector"}}
    surveys = (survey("tails", seed, quadratic=0.0007) for seed in range(15))
    errors = [each.errors(each.fit(terms=local, checks=False, **LEARNED)) for each in surveys]
    real, claimed = np.sqrt(np.mean(np.square(errors), axis=0))
    assert 0.85 < real / claimed < 1.2


def test_without_errors_the_photon_noise_is_learned_too():
    table, true, magnitudes = ensemble(0, stars=400, exposures=20)
    del table["variance"]
    rates = selfcal_cli.fit(table, scenario(fit=NO_FLAT | LEARNED)).rates
    real = 10 ** (0.4 * (25 - magnitudes))[np.unique(table["source"], return_index=True)[1]]
    pulls = (rates["rate"] - real * np.exp(true.mean())) / rates["error"]
    for chosen in (real < 3e4, real > 1.5e5):
        assert np.std(pulls[chosen]) == pytest.approx(1, abs=0.25)


def test_references_with_understated_errors_are_named_and_raise_no_floor():
    mosaic = survey("as stated", 0, exposures=6)
    magnitudes = 25 - 2.5 * np.log10(mosaic.rates) + mosaic.rng.normal(0, 0.04, 1000)
    mosaic.table["V"] = magnitudes[mosaic.table["source"]]
    columns = {"reference": "V", "reference_error": {"value": 0.01}}
    setup = scenario(SCENARIO, table__columns=columns, fit__scatter="auto")
    solution = selfcal_cli.calibrate(mosaic.table, setup)
    assert solution.summary["error_floor"][0] < 0.002
    assert list(failed(solution[None])) == ["references"]


def test_with_a_floor_or_clipping_it_says_that_it_takes_their_place():
    mosaic = survey("tails", 0)
    alone, both = (mosaic.fit(checks=False, **LEARNED | keys) for keys in ({}, ROBUST))
    assert list(both.coefficients) == list(alone.coefficients)
    assert "takes the place of fit.error_floor and fit.clip" in both.messages[0]
    assert not alone.messages


@pytest.mark.parametrize(
    ("keys", "name"),
    [
        ({"quadratic": 0.004}, "structure within detectors"),
        ({"colour": 0.003}, "column colour"),
        ({"drift": 0.003}, "column mjd"),
        ({"spoil": DETECTOR_FAULTS["compression"][0]}, "non-linearity"),
        ({"spoil": DETECTOR_FAULTS["wrong sky"][0]}, "background"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_checks_still_find_a_missing_term(keys, name):
    assert next(iter(failed(Mosaic(0, stars=1000, floor=0.001, **keys).fit(**LEARNED)))) == name


def test_the_checks_pass_under_any_noise_and_offer_it_otherwise():
    mosaic = survey("everything", 0)
    assert not failed(mosaic.fit(**LEARNED))
    assert failed(mosaic.fit())["chi2"]["remedy"] == ["fit.scatter=auto"]
    assert mosaic.fit(refine=True).scenario.to_dict()["fit"]["scatter"] == "auto"


def test_a_table_on_disk_gives_the_same_numbers_with_any_jobs(monkeypatch):
    save(survey("everything", 1).table, "stars.fits")
    keys = SCENARIO["fit"] | LEARNED | {"zero_points": "exposure", "errors": "jackknife"}
    settings = [f"fit={json.dumps(keys)}", "focal_plane.layout=[4, 4]"]
    run("fit", "stars.fits", "-o", "memory.h5", settings=settings)
    monkeypatch.setattr(table_fit, "IN_MEMORY_BYTES", 0)
    monkeypatch.setattr(build, "PARTITION_ROWS", 3000)
    for jobs in (1, 2):
        run("fit", "stars.fits", "-j", jobs, "-o", f"{jobs}.h5", settings=settings)
    assert_same_numbers("1.h5", "2.h5")
    whole, parted = (selfcal_cli.read_result(name) for name in ("memory.h5", "1.h5"))
    assert parted["coefficients"] == pytest.approx(whole["coefficients"], abs=1e-8)
    assert list(parted["floors"]["floor"]) == pytest.approx(list(whole["floors"]["floor"]))


UNEVEN = (
    "noise={floor: 0.002, tails: 4, error_factor: 1.3, exposures: {fraction: 0.3}, "
    "variables: {fraction: 0.1, size: [0.003, 0.1]}}"
)


def test_the_simulator_draws_the_noise_that_is_asked_for():
    keys = {"truth__response": "flat", "sky__sources_per_field": 300, "sky__magnitudes__faint": 12}

    def scatter(by, **noise):
        table = selfcal_cli.simulate(scenario(noise=noise, **keys))
        offsets = table["counts"] / 1e6 - 1
        if by is None:
            return offsets, offsets * 1e6 / np.sqrt(table["variance"])
        rows = np.bincount(table[by])
        return np.sqrt(np.bincount(table[by], offsets**2)[rows > 5] / rows[rows > 5])

    for key, by in (("exposures", "exposure"), ("variables", "source")):
        sizes = scatter(by, **{key: {"fraction": 0.5, "size": [0.05, 0.05]}})
        assert stats.binomtest(int((sizes > 0.01).sum()), len(sizes)).pvalue > 0.001
        assert np.sqrt(np.mean(sizes[sizes > 0.01] ** 2)) == pytest.approx(0.05, rel=0.1)
    assert stats.kstest(scatter(None, floor=0.02, tails=4)[0] / 0.02, "t", (4,)).pvalue > 0.001
    assert np.std(scatter(None, error_factor=2)[1]) == pytest.approx(2, rel=0.05)


def test_validate_tests_these_errors_and_a_forecast_refuses():
    settings = [UNEVEN, "realizations=60"]
    failing = run("validate", "validate-gains", code=1, settings=settings)
    assert "try fit.scatter: auto" in failing.stderr
    run("validate", "validate-gains", "--force", settings=[*settings, "fit.scatter=auto"])
    said = refusal("scan", "level1", settings=[UNEVEN, "method=forecast", "fit.scatter=auto"])
    assert "cannot follow noise.tails or noise.error_factor" in said
