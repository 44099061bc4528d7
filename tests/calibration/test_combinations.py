"""What must hold for any combination of features. SELFCAL_TEST_SEEDS=100:1100 tries more."""

import os
import warnings

import numpy as np
import pytest
from combinations import GRID, Combination
from numpy.testing import assert_allclose

import selfcal_cli

SEEDS = range(*map(int, os.environ.get("SELFCAL_TEST_SEEDS", "0:24").split(":")))
# The solver stops within a hundredth of a sigma, and settles weights and priors to 1%.
SAME_VALUE, SAME_ERROR = 0.03, 0.02


def estimates(solution, unit=1.0):
    """Each group's responses, zero points and rates, as pairs of values and errors."""
    for fit in solution.values():
        assert fit.status == "ok", fit.messages
        yield fit.response(*GRID)
        zero_points = fit.zero_points[np.argsort(fit.zero_points["group"].astype(int))]
        yield zero_points["zero_point"].data, zero_points["error"].data
        yield fit.rates["rate"].data / unit, fit.rates["error"].data / unit


def assert_same(first, second):
    for (values, errors), (other, other_errors) in zip(first, second, strict=True):
        assert np.all(np.abs(values - other) <= SAME_VALUE * errors)
        assert_allclose(other_errors, errors, rtol=SAME_ERROR)


def in_another_shape(case):
    """In another unit and order, and in several files of two formats. Returns the unit too."""
    table, unit = case.table[case.rng.permutation(len(case.table))], 10 ** case.rng.uniform(-14, 9)
    if case.fit.get("weights") == "model":  # which needs real counts
        unit = 1.0
    table["counts"] *= unit
    table["variance"] *= unit**2
    paths = ["a.fits", "b.csv", "c.fits"]
    for number, path in enumerate(paths):
        table[table["exposure"] % 3 == number].write(path)
    return paths, unit


@pytest.mark.parametrize("seed", [*SEEDS, 477])  # the last has a free offset per exposure, by band
def test_any_combination_of_features(seed):
    case = Combination(seed)
    solution = selfcal_cli.calibrate(case.table, case.scenario)
    found = list(estimates(solution))
    assert not [text for text in solution.messages if "the exposure" in text]

    paths, unit = in_another_shape(case)
    assert_same(found, estimates(selfcal_cli.calibrate(paths, case.scenario), unit))

    # Applied to the model's own counts, the fit gives each source's rate back.
    rows, noiseless = solution.residuals(), case.table.copy()
    noiseless["counts"] = rows["model"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the brightest row, beyond a curve's range
        calibrated = solution.apply(noiseless)["calibrated"] / noiseless["time"]
    for label, fit in solution.items():
        own = rows["used"] & (label is None or case.table["band"] == label)
        index = np.searchsorted(fit.rates["source"], case.table["source"][own])
        is_constant = ~fit.rates["variable"][index]
        assert_allclose(calibrated[own][is_constant], fit.rates["rate"][index][is_constant], 1e-5)


@pytest.mark.slow
def test_the_errors_are_of_the_right_size_over_all_combinations():
    """A flat's errors have few modes, so one fit's mean squared pull says little."""
    flats, zero_points = [], []
    for seed in range(SEEDS.start, max(SEEDS.stop, SEEDS.start + 60)):
        case = Combination(seed)
        fine = np.meshgrid(*[(np.arange(100) + 0.5) / 50 - 1] * 2)
        truth = case.response(*GRID) / case.response(*fine).mean()
        for fit in selfcal_cli.calibrate(case.table, case.scenario).values():
            values, errors = fit.response(*GRID)
            flats.append(np.mean(((values - truth) / errors) ** 2))
            if len(table := fit.zero_points):
                true = np.log(case.zero_points[table["group"]])
                offsets = np.log(table["zero_point"]) - true
                offsets -= offsets.mean() * ("zero_point_prior" not in case.fit)
                zero_points.append(np.mean((offsets * table["zero_point"] / table["error"]) ** 2))
    for squares in (flats, zero_points):
        assert 0.8 < np.sqrt(np.mean(squares)) < 1.2
        assert np.sqrt(np.max(squares)) < 4.5
