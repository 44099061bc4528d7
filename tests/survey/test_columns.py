"""Colours, the clock and spectra: what the response's terms depend on."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import cell, refusal, write
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from selfcal_cli.scenario import build
from selfcal_cli.survey.observing import COLUMNS, columns_of, noise_free, simulate

VISITS = "exposures.visits={count: 3, every: 30, turn: 40}"
SPECTRA = "spectra={range: [1200, 1800], bins: 3, length: 0.6, angles: [0, 90]}"


def design_of(*settings):
    return cell(None, *settings).design


def test_columns_are_made_only_when_wanted_and_change_nothing_else():
    design = design_of(VISITS, "sky.colours=[-1, 3]")
    plain = simulate(design, 2)
    full = simulate(replace(design, columns=frozenset(design.available)), 2).observations
    assert not plain.observations.columns
    assert set(full.columns) == set(COLUMNS) - {"wavelength"}
    assert_array_equal(full.counts, plain.observations.counts)
    for name, values in columns_of(plain, design, design.available).items():
        assert_array_equal(values, full.columns[name])
    assert_array_equal(full.columns["visit"], full.group % 3)
    assert_array_equal(full.columns["time"], full.time)
    colours = full.columns["colour"][full.bounds[:-1]]
    assert_array_equal(full.per_row(colours), full.columns["colour"])
    assert stats.kstest(colours, stats.uniform(-1, 4).cdf).pvalue > 1e-3
    assert_allclose(design.values("colour"), np.linspace(-1, 3, 101))


def test_the_truth_is_given_the_columns():
    design = replace(design_of(), columns=frozenset({"colour"}))

    def truth(x, y, detector, columns):
        return 1 + columns["colour"]

    truth.terms = ()
    survey = noise_free(replace(design, truth=truth), 0)
    data = survey.observations
    assert_allclose(data.counts, survey.rates[data.source] * 565 * (1 + data.columns["colour"]))


def test_the_floor_adds_scatter_that_the_variance_leaves_out():
    design = design_of("sky.sources=5000", "noise.floor=0.02")
    expected, seen = noise_free(design, 0).observations, simulate(design, 0).observations
    assert_allclose(seen.variance, seen.counts + 1000)
    variance = expected.variance + (0.02 * expected.counts) ** 2
    pulls = (seen.counts - expected.counts) / np.sqrt(variance)
    assert stats.kstest(pulls, "norm").pvalue > 1e-3


def test_without_visits_the_exposures_follow_each_other():
    design = design_of("exposures={count: 3, time: 800, overhead: 64}")
    assert_allclose(design.values("date"), [0, 0.01, 0.02])
    assert not design.values("visit").any()
    assert design.clock.elapsed(design.pattern, design.pointings(0)) == 3 * 864


def test_visits_take_the_exposures_in_turn_and_each_turns_the_pattern():
    write("p.csv", "x,y,time\n1,0,864\n0,2,432\n")
    design = design_of("exposures.pointings.file=p.csv", VISITS)
    assert_array_equal(design.values("visit"), [0, 1, 2, 0, 1, 2])
    assert_allclose(design.values("date"), [0, 30, 60, 0.01, 30.01, 60.01])
    pointings, turns = design.pointings(0), np.radians([0, 40, 80] * 2)
    assert_allclose(pointings.xi + 1j * pointings.eta, np.repeat([1, 2j], 3) * np.exp(1j * turns))
    assert_allclose(pointings.roll, turns)


def test_a_dither_stays_within_one_visit():
    design = design_of("focal_plane.preset=roman-wfi", "exposures.pattern=BOXGAP4_1", VISITS)
    assert_array_equal(design.values("visit"), np.repeat([0, 1, 2], 4))
    pointings = design.pointings(0)
    places = (pointings.xi + 1j * pointings.eta) * design.plane.arcsec / np.exp(1j * pointings.roll)
    assert_allclose(places[5:8] - places[4], [-205.2 + 0.88j, -204.32 + 206.08j, 0.88 + 205.2j])


@pytest.mark.parametrize("pattern", ["random", "S", "grid, grid: [2, 2], jitter: 0.1"])
def test_more_exposures_leave_the_earlier_ones_in_place(pattern):
    exposures = f"exposures={{pattern: {pattern}, overhead: roman, count: 14}}"
    short = design_of("focal_plane.scale=900", exposures, VISITS)
    long = replace(short, exposures=41)
    for name in ("date", "visit"):
        assert_allclose(long.values(name)[:14], short.values(name))
    for name, values in vars(short.pointings(4)).items():
        assert_array_equal(getattr(long.pointings(4), name)[:14], values)


def test_romans_overhead_follows_the_length_of_each_slew():
    write("p.csv", "x [deg],y [deg]\n0,0\n0.4,0\n0.4,0.6\n")
    exposures = "exposures={pointings: {file: p.csv}, time: 100, overhead: roman}"
    design = design_of("focal_plane.preset=roman-wfi", exposures)
    assert design.clock.elapsed(design.pattern, design.pointings(0)) == pytest.approx(
        300 + 39.3 + 45.9 + 18.9
    )


def test_visits_that_outlast_their_interval_are_mentioned():
    assert not build.warnings(design_of(VISITS))
    assert "overlap" in build.warnings(design_of(VISITS, "exposures.visits.every=0.1"))[0]


def test_each_bin_falls_at_its_own_place_along_the_trace():
    design = design_of("focal_plane={layout: [2, 1], gap: 0.1}", "truth.response=flat", SPECTRA)
    survey = noise_free(design, 1)
    sky, pointings, data = survey.sky, survey.pointings, survey.observations
    images = (sky.xi + 1j * sky.eta)[:, None] - (pointings.xi + 1j * pointings.eta)
    images *= np.exp(-1j * pointings.roll)
    places = images[:, None] + np.outer([-0.2, 0, 0.2], np.resize([1, 1j], 20))
    places = places.reshape(-1, 20)
    seen = (np.abs(places.real) > 0.1) & (np.abs(places.real) < 1) & (np.abs(places.imag) < 1)
    assert_array_equal([data.source, data.group], np.nonzero(seen))
    assert_allclose(data.x + 1j * data.y, places[seen], atol=1e-12)
    assert_allclose(data.columns["wavelength"], 1300 + 200 * (data.source % 3))
    assert_allclose(data.counts, 565 * survey.rates[data.source])
    assert len(data) / 0.9 == pytest.approx(design.expected_observations, rel=0.15)


def test_each_source_has_its_own_spectrum_and_red_ones_rise():
    design = design_of(SPECTRA, "sky.sources=3000")
    survey = noise_free(design, 0)
    spectra = survey.rates.reshape(-1, 3)
    assert_allclose(spectra.sum(axis=1), survey.sky.rate)
    features = np.log(spectra[:, 2] / spectra[:, 0]) - design.colours(0) * np.log(1700 / 1300)
    assert stats.kstest(features, stats.norm(0, 0.1 * 2**0.5).cdf).pvalue > 1e-3


def test_every_visit_has_every_grism_angle():
    settings = ("exposures={count: 4, half_width: 0, roll: 0, visits: {count: 2}}", SPECTRA)
    data = noise_free(design_of(*settings), 0).observations
    reddest = data.source[data.bounds[:-1]][data.visits == 4]
    rows = data.source == reddest[reddest % 3 == 2][0]
    places = data.x[rows] + 1j * data.y[rows]
    assert_allclose(places - places[0], [0, 0, 0.2j - 0.2, 0.2j - 0.2], atol=1e-12)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sky: {colours: [2, 0]}", "[low, high]"),
        ("spectra: {bins: 3}", "spectra.length: is required"),
        ("spectra: {length: 1, range: [-1, 5]}", "above 0"),
        ("spectra: {length: 2 arcsec}", "focal_plane.scale"),
        ("spectra: {length: 1, bins: 1000}\nsky: {sources: 100000}", "limit of 4 GiB"),
        ("exposures: {overhead: hubble}", "seconds, zero or more, or roman"),
        ("exposures: {pattern: BOXGAP4_1}", "focal_plane.scale"),
    ],
)
def test_faults_are_named(text, message):
    assert message in refusal("scan", write("bad.yaml", text))
