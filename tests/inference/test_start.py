"""No row, and no span of zero points or gains, may mislead a fit."""

import numpy as np
import pytest
from helpers import scenario
from mosaic import ROBUST, Mosaic, ensemble, on_detectors

import selfcal_cli

KINDS = {"plain": {}, "floor": {"error_floor": "auto"}, "clip": ROBUST, "t": {"scatter": "auto"}}
each_kind = pytest.mark.parametrize("keys", KINDS.values(), ids=KINDS)


def zero_points(table, **keys):
    keys = {"degree": 0, "zero_points": "exposure", "checks": False} | keys
    return selfcal_cli.fit(table, scenario(fit=keys))


def few_stars(seed, stars):
    """Two of the stars are 30% high in exposure 7 of 20."""
    rng = np.random.default_rng(seed)
    source, exposure = np.divmod(np.arange(stars * 20), 20)
    true = rng.normal(0, 0.05, 20)
    counts = 10 ** rng.uniform(4, 6, stars)[source] * np.exp(true)[exposure]
    noisy = rng.normal(counts, np.sqrt(counts + (0.002 * counts) ** 2))
    noisy[(exposure == 7) & (source < 2)] *= 1.3
    return {"source": source, "exposure": exposure, "counts": noisy, "variance": counts}, true


def offsets(result, true):
    found = np.log(result.zero_points["zero_point"]) - true
    return found - np.median(found)


def test_three_good_stars_outvote_two_bad_ones():
    for seed in range(100):
        table, true = few_stars(seed, 5)
        result = zero_points(table, **ROBUST)
        assert abs(offsets(result, true)[7]) < 0.03, seed


@pytest.mark.parametrize("keys", [ROBUST, {"scatter": "auto"}], ids=["clip", "t"])
def test_a_tie_is_named_and_has_an_error_to_match(keys):
    for seed in range(10):
        table, true = few_stars(seed, 4)
        result = zero_points(table, **keys)
        assert abs(offsets(result, true)[7]) < 3 * result.zero_points["error"][7], seed
        assert any("the exposure 7 " in text for text in result.messages), seed


@pytest.mark.parametrize("keys", [ROBUST, {"scatter": "auto"}], ids=["clip", "t"])
def test_one_false_match_does_not_set_a_cloudy_exposures_zero_point(keys):
    table, true, _ = ensemble(0, stars=70, exposures=20)
    cloudy = table["exposure"] == 11
    false = np.where(cloudy, table["counts"], 0).argmax()
    cloudy[false] = False
    table["counts"][cloudy] /= 10
    table["variance"][false] /= 100
    true[11] -= np.log(10)
    assert np.abs(offsets(zero_points(table, **keys), true)).max() < 0.005


@each_kind
def test_zero_points_may_span_many_orders_of_magnitude(keys):
    for seed in range(4):
        mosaic = Mosaic(seed, stars=400, exposures=20)
        factors = 10 ** mosaic.rng.uniform(-2.5, 2.5, 20)[mosaic.table["exposure"]]
        mosaic.table["counts"] *= factors
        mosaic.table["variance"] *= factors**2
        real, claimed = mosaic.errors(mosaic.fit(zero_points="exposure", checks=False, **keys))
        assert real < 3 * claimed < 0.01


@each_kind
@pytest.mark.parametrize("gain", [0.03, 30])
def test_a_gain_may_be_far_from_the_rest(keys, gain):
    for detector in (0, 5, 10):
        mosaic = Mosaic(detector, stars=400, exposures=20)
        factors = np.where(
            on_detectors(mosaic.table["x"], mosaic.table["y"])[0] == detector, gain, 1
        )
        mosaic.table["counts"] *= factors
        mosaic.table["variance"] *= factors**2
        mosaic.gains[detector] *= gain
        found = np.log(list(mosaic.fit(checks=False, **keys).gains.values()) / mosaic.gains)
        assert np.std(found) < 0.005


def test_one_huge_error_costs_no_exposure():
    table, true, _ = ensemble(0, exposures=20)
    table["variance"][5] *= 1e10
    assert np.abs(offsets(zero_points(table, **ROBUST), true)).max() < 0.005


@pytest.mark.parametrize("keys", [{"clip": 4}, {"error_floor": "auto"}], ids=str)
def test_free_offsets_and_zero_points_go_with_any_weights(keys):
    mosaic = Mosaic(0, stars=600, exposures=12)
    sky = {"sky": {"adds": "counts", "per": "exposure", "prior": None}}
    mosaic.table["counts"] *= mosaic.rng.lognormal(0, 0.1, 12)[mosaic.table["exposure"]]
    real, claimed = mosaic.errors(
        mosaic.fit(zero_points="exposure", terms=sky, checks=False, **keys)
    )
    assert real < 3 * claimed < 0.01
