"""A non-linear detector and a wrong sky get their terms; saturation and a detection limit a cut."""

import numpy as np
import pytest
from mosaic import DETECTOR_FAULTS, GRID, Mosaic, failed, with_times


@pytest.mark.parametrize(
    ("fault", "check", "name"),
    [
        ("compression", "non-linearity", "linearity"),
        ("count rate", "non-linearity", "count_rate"),
        ("wrong sky", "background", "sky"),
        ("high sky", "background", "sky"),
    ],
)
def test_the_fault_is_named_first_and_refine_adds_its_term_and_cuts_no_star(fault, check, name):
    mosaic = Mosaic(0, stars=1000, spoil=DETECTOR_FAULTS[fault][0])
    assert next(iter(failed(mosaic.fit()))) == check
    result = mosaic.fit(refine=True)
    assert list(result.terms["name"]) == [name]
    assert not any(result.scenario.to_dict()["fit"]["sources"].values())
    assert not failed(result)
    real, claimed = mosaic.errors(result)
    assert real < 1.5 * claimed


def test_sound_tables_with_several_exposure_times_pass():
    def spoil(rows, _):
        with_times(rows, [1, 0.3, 0.1])

    assert sum(bool(failed(Mosaic(n, stars=500, spoil=spoil).fit())) for n in range(12)) <= 1


@pytest.mark.parametrize("times", [[1], [1, 0.3]])
def test_hard_saturation_still_gets_a_cut(times):
    def spoil(rows, _):
        with_times(rows, times)
        rows["counts"] = np.minimum(rows["counts"], 4e5)

    mosaic = Mosaic(0, stars=1000, spoil=spoil)
    assert next(iter(failed(mosaic.fit()))) == "brightness"
    result = mosaic.fit(refine=True)
    assert result.scenario.to_dict()["fit"]["sources"]["brightest"]
    assert not len(result.terms)
    real, claimed = mosaic.errors(result)
    assert real < 2 * claimed


def flux_limited(seed, stars=4000):
    """Sources crowd towards the limit, and only rows above five sigma are kept."""

    def spoil(rows, rng):
        rates = 120 * rng.random(stars) ** (-1 / 2.5)
        rows["counts"] = rates[rows["source"]] * np.exp(-0.25 * (rows["x"] ** 2 + rows["y"] ** 2))

    mosaic = Mosaic(seed, stars=stars, spoil=spoil)
    mosaic.table = mosaic.table[mosaic.table["counts"] > 5 * np.sqrt(mosaic.table["variance"])]
    return mosaic


def amplitude(result):
    """Of the fitted flat, over the true one's."""
    squares = GRID[0] ** 2 + GRID[1] ** 2
    return np.polyfit(squares, np.log(result.response(*GRID)[0]), 1)[0] / -0.25


def test_the_advised_cut_restores_the_amplitude_under_a_detection_limit():
    mosaic = flux_limited(0)
    plain = mosaic.fit(gains=False)
    assert amplitude(plain) < 0.93
    (setting,) = failed(plain)["brightness"]["remedy"]
    cut = mosaic.fit(gains=False, sources={"faintest": float(setting.split("=")[1])}, checks=False)
    assert amplitude(cut) == pytest.approx(1, abs=0.05)
    assert amplitude(mosaic.fit(gains=False, refine=True)) == pytest.approx(1, abs=0.05)


def test_a_wrong_sky_is_found_among_many_exposures():
    mosaic = Mosaic(0, stars=300, exposures=250, spoil=DETECTOR_FAULTS["wrong sky"][0])
    assert next(iter(failed(mosaic.fit()))) == "background"
