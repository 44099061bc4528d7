"""Each way to solve for the zero points, against the dense answer; and the choice between them."""

import numpy as np
import pytest
from astropy.table import Table
from helpers import scenario
from numpy.testing import assert_allclose
from scipy.sparse import csr_array, diags_array

import selfcal_cli
from selfcal_cli.inference import elimination, factors
from selfcal_cli.inference.zero_point_matrix import Noise, ZeroPointMatrix


def matrix_of(source, frame, prior=2500.0, most_visits=None, held=()):
    """Z for these rows, with the sources of over `most_visits` kept apart."""
    rng, size = np.random.default_rng(0), frame.max() + 1
    weights = 10 ** rng.uniform(4, 6, source.max() + 1)[source]
    free = np.ones(size)
    free[list(held)] = 0
    b = csr_array((weights / np.sqrt(np.bincount(source, weights))[source], (source, frame)))
    b, visits = csr_array(b @ diags_array(free)), np.bincount(source)
    if most_visits is None:
        most_visits = elimination.formed_visits(size, (visits > 1).sum())
    few = visits <= most_visits
    diagonal = np.where(free, np.bincount(frame, weights) + prior, 1)
    return ZeroPointMatrix(csr_array(diags_array(diagonal) - b[few].T @ b[few]), b[~few], free)


def at_random(frames, sources, visits):
    rng = np.random.default_rng(1)
    source = np.arange(sources).repeat(visits)
    return source, rng.permutation(len(source)) % frames


def in_a_grid(side):
    """Each source is in a block of 2 x 2 neighbouring frames."""
    corners = (side * np.arange(side - 1)[:, None] + np.arange(side - 1)).ravel().repeat(3)
    return np.arange(len(corners)).repeat(4), (corners[:, None] + [0, 1, side, side + 1]).ravel()


WAYS = {
    "dense": (lambda matrix: factors.DenseFactor(matrix, np.zeros(len(matrix))), 12, 1e-5),
    "sources first": (factors.SourcesFactor, 1, 1e-5),
    "sparse": (factors.SparseFactor, 12, 0.07),
    "iterated": (factors.IteratedFactor, 12, 0.07),
}


@pytest.mark.parametrize("anchor", [{}, {"prior": 0.0, "held": [7]}], ids=["prior", "held"])
@pytest.mark.parametrize("way", WAYS)
def test_each_way_gives_the_dense_answer(way, anchor):
    make, most_visits, accuracy = WAYS[way]
    visits = np.random.default_rng(2).integers(5, 25, 150)
    matrix = matrix_of(*at_random(400, 150, visits), most_visits=most_visits, **anchor)
    inverse = np.linalg.inv(matrix.whole().toarray()) * np.outer(matrix.free, matrix.free)
    factor, values = make(matrix), np.random.default_rng(3).normal(size=(400, 25))
    values *= matrix.free[:, None]
    expected = inverse @ values
    assert_allclose(factor.solve(values), expected, atol=1e-5 * np.abs(expected).max())
    for weights in (np.zeros(400), np.full(400, 1 / 400)):
        centring = np.eye(400) - weights
        exact = (centring @ inverse @ centring.T).diagonal()
        ratios = np.sqrt(factor.variances(factor.root(), weights)[exact > 0] / exact[exact > 0])
        assert np.sqrt(np.mean((ratios - 1) ** 2)) < accuracy


@pytest.mark.parametrize("way", ["sparse", "iterated"])
def test_the_common_level_is_exact_among_the_draws(way):
    matrix = matrix_of(*at_random(400, 150, 20), most_visits=12)
    sums = WAYS[way][0](matrix).root().columns.sum(axis=0, dtype=float)
    assert sums @ sums == pytest.approx(np.linalg.inv(matrix.whole().toarray()).sum(), rel=1e-4)


def test_the_noise_has_the_matrix_as_its_covariance():
    matrix = matrix_of(*at_random(12, 8, [2, 3, 9, 9, 2, 9, 4, 9]), prior=1e5, most_visits=4)
    noise, whole = Noise(matrix).columns(100_000), matrix.whole().toarray()
    scale = np.sqrt(np.outer(whole.diagonal(), whole.diagonal()))
    assert_allclose(noise @ noise.T / 100_000 / scale, whole / scale, atol=0.015)


@pytest.mark.parametrize(
    ("rows", "way"),
    [
        (lambda: at_random(600, 2000, 5), factors.DenseFactor),
        (lambda: at_random(8600, 4, 8600), factors.SourcesFactor),
        (lambda: in_a_grid(80), factors.SparseFactor),
        (lambda: at_random(6000, 20_000, 5), factors.IteratedFactor),
        (lambda: at_random(8000, 4000, 100), factors.IteratedFactor),
    ],
    ids=["small", "time series", "wide", "random", "deep"],
)
def test_the_way_follows_from_the_survey(rows, way):
    matrix = matrix_of(*rows())
    assert type(elimination.chosen_factor(matrix, np.zeros(len(matrix)))) is way


@pytest.mark.parametrize("prior", [None, 0.02])
@pytest.mark.parametrize("way", ["sources first", "iterated"])
def test_a_fit_has_the_dense_values_and_errors(way, prior, monkeypatch):
    rng = np.random.default_rng(0)
    source, exposure = at_random(400, 100, rng.integers(20, 60, 100))
    x, y = rng.uniform(-1, 1, (2, len(source)))
    counts = 10 ** rng.uniform(4, 5, 100)[source] * rng.normal(1, 0.02, 400)[exposure]
    counts = rng.poisson(counts * (1 - 0.04 * x * x)) * 1.0
    table = Table({"source": source, "exposure": exposure, "x": x, "y": y, "counts": counts})
    table["variance"] = counts
    keys = scenario(fit={"degree": 2, "zero_points": "exposure", "zero_point_prior": prior})
    if way == "iterated":
        monkeypatch.setattr(elimination, "EXACT_SIZE", 0)
        monkeypatch.setattr(elimination, "MOST_WIDTH", 0)
    ours = selfcal_cli.fit(table, keys)
    monkeypatch.undo()
    monkeypatch.setattr(elimination, "FEW_ZERO_POINTS", 400)
    dense = selfcal_cli.fit(table, keys)
    assert_allclose(ours.covariance, dense.covariance, rtol=1e-6, atol=1e-18)
    assert_allclose(ours.zero_points["zero_point"], dense.zero_points["zero_point"], rtol=1e-8)
    assert_allclose(ours.rates["rate"], dense.rates["rate"], rtol=1e-8)
    for name in ("zero_points", "rates"):
        errors = [getattr(result, name)["error"] for result in (ours, dense)]
        assert_allclose(*errors, rtol=0.1 if way == "iterated" else 1e-5)
    if way == "sources first":
        errors = np.sqrt(dense.full_covariance().diagonal()) + 1e-30
        difference = ours.full_covariance() - dense.full_covariance()
        assert_allclose(difference / np.outer(errors, errors), 0, atol=1e-4)


@pytest.mark.slow
def test_a_prior_on_very_many_zero_points_fails_no_check():
    rng = np.random.default_rng(0)
    source, exposure = at_random(6000, 9000, 3)
    x, y = rng.uniform(-1, 1, (2, len(source)))
    factors = rng.normal(1, 0.003, 6000)[exposure]
    counts = rng.poisson(10 ** rng.uniform(4, 6, 9000)[source] * factors) * 1.0
    table = Table({"source": source, "exposure": exposure, "x": x, "y": y, "counts": counts})
    table["variance"] = counts
    keys = {"degree": 1, "zero_points": "exposure", "zero_point_prior": 0.003}
    result = selfcal_cli.fit(table, scenario(fit=keys))
    assert not [check["name"] for check in result.checks if not check["passed"]]
