import numpy as np
import pytest
from helpers import cell, polynomial
from numpy.testing import assert_allclose, assert_array_equal

from selfcal_cli.analysis.metrics import Scorer
from selfcal_cli.model.basis import Basis
from selfcal_cli.model.focal_plane import FocalPlane
from selfcal_cli.model.response import Expansion, TrueResponse
from selfcal_cli.model.terms import Places, Surface

X, Y = np.random.default_rng(0).uniform(-1, 1, (2, 50))


def test_terms_follow_the_papers_order():
    assert_allclose(Basis("power", 2).terms(X, Y), [X**0, X, Y, X**2, X * Y, Y**2])
    sin, cos = np.sin(np.pi * np.array([X, Y])), np.cos(np.pi * np.array([X, Y]))
    fourier = [X**0 / 4, sin[0] / 2, sin[1] / 2, cos[0] / 2, sin[0] * sin[1], cos[1] / 2]
    assert_allclose(Basis("fourier", 2).terms(X, Y), fourier)


@pytest.mark.parametrize("degree", [0, 1, 8, 20])
def test_legendre_terms_are_numpys(degree):
    basis = Basis("legendre", degree)
    q = np.random.default_rng(1).normal(size=basis.size)
    assert_allclose(q @ basis.terms(X, Y), polynomial(q, X, Y), atol=1e-8)
    assert_allclose(Expansion(basis, q)(X, Y), polynomial(q, X, Y), atol=1e-8)


def test_mock_response_has_the_papers_corners():
    x, y = np.array([[-1.0, 1, 1, -1, 0], [1, 1, -1, -1, 0]])
    response = cell().design.truth(x, y, np.zeros(5, int))
    assert_allclose(response, [0.922, 0.910, 0.924, 0.931, 1], atol=5e-4)


def test_detectors_are_in_reading_order_with_gaps_between():
    plane = FocalPlane.square((2, 2), 0.05)
    x, y = np.array(
        [[-0.5, 0.5, -0.5, 0.5, 0.049, 0.051, 1.01], [0.5, 0.5, -0.5, -0.5, 0.5, 0.5, 0.5]]
    )
    assert_array_equal(plane.locate(x, y), [0, 1, 2, 3, -1, 1, -1])


@pytest.mark.parametrize(("layout", "reference"), [((2, 2), 3), ((3, 3), 4), ((4, 1), 2)])
def test_reference_is_the_last_of_the_nearest_to_the_origin(layout, reference):
    assert FocalPlane.square(layout, 0.05).reference == reference


def test_metrics_are_the_integrals_over_the_detectors():
    # The difference is 0.01 x, and the detectors cover 0.2 < |x| < 1.
    scorer = Scorer(FocalPlane.square((2, 1), 0.2), TrueResponse((), np.ones(2)))
    mad, cad, unusable = scorer.score(
        Basis("power", 1), np.array([1, 0.01, 0]), np.ones(2), (0.0071,)
    )
    assert (mad, cad) == pytest.approx((0.01, 0.006))
    assert unusable == pytest.approx(0.29 / 0.8, abs=0.013)  # half a step of the grid


@pytest.mark.parametrize("name", ["power", "legendre", "fourier"])
@pytest.mark.parametrize("degree", [0, 5])
def test_separable_columns_are_the_surfaces_own(name, degree):
    surface, rng = Surface(Basis(name, degree)), np.random.default_rng(0)
    x, y, weights = rng.uniform(-1, 1, (3, 50))
    places, parameters = Places(x, y, np.zeros(50, int)), rng.normal(size=surface.size)
    whole, separable = surface.columns(places), surface.columns_for_sums(places)
    np.testing.assert_allclose(separable.times(parameters), whole.times(parameters), atol=1e-12)
    sums = [each.sums(weights, surface.size) for each in (separable, whole)]
    np.testing.assert_allclose(*sums, atol=1e-12)
