"""The change of the response between two fits, and whether noise explains it.

Each response is known up to a scale. So the change is the difference of their logarithms, at points
that both fits cover, less its mean. The fits share no rows, so its covariance is the sum of theirs.
That has far fewer modes than there are points, and the change is tested in those modes.

A prior's part of a covariance is no noise: it pulls both fits towards 0, and alike. With C a fit's
covariance and L its priors' precision, the fit is off by noise of covariance C - C L C, and by
-C L p for true coefficients p. For a term that both fits have, the two pulls mostly cancel.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array, hstack
from scipy.special import chdtrc

from selfcal_cli.model.arrays import Floats, Ints
from selfcal_cli.model.fitted import FittedResponse
from selfcal_cli.model.flat import Flat
from selfcal_cli.model.terms import Places, TermColumns

POINTS = 2_400  # over all the detectors
LEAST_POINTS = 20
ROUNDING = 1e-10  # of the largest mode's variance
BY_THE_ROWS = 0.2  # the least share of a measured mode's variance that is noise, and not a prior's
# A polynomial and the exponential of one differ in the second order. Where a model has both, that
# makes modes with under this share of a typical one's variance, in which a covariance does not
# hold.
SECOND_ORDER = 0.01


@dataclass(frozen=True, eq=False)
class Epoch:
    """One of the two fits."""

    flat: Flat
    at: Mapping[str, Any]  # values for its terms' columns
    priors: Mapping[str, float]  # the rms of each term's prior, if it has one
    understatement: float  # the factor by which its rows scatter more than its errors allow for

    def about_its_mean(self, places: Places, weights: Floats) -> Flat:
        """Return the flat, with the covariance of its ratio to its weighted mean over the places.

        A fit's own errors are for its own level, which may be set at a single point.
        """
        response = self.flat.response.given(places.columns, with_offsets=False)
        surface = response.coefficients @ response.basis.terms(places.x, places.y)
        mean = weights @ _gradient(response, places, surface)
        # A change of the level is a change of all the surface's coefficients in proportion.
        level = np.pad(response.coefficients, (0, len(mean) - response.basis.size))
        across = np.nan_to_num(response.joint) @ mean
        shift = np.outer(level, across - level * (mean @ across) / 2)
        return replace(
            self.flat, response=replace(response, joint=response.joint - shift - shift.T)
        )


@dataclass(frozen=True, eq=False)
class Change:
    """ln(later / earlier) at some points, and its noise. All are fractions."""

    values: Floats
    level: float  # the mean that was taken out
    places: list[Places]  # the points, as each fit has them
    weights: Floats  # by area, with a sum of 1
    modes: Floats  # [points, modes]: the covariance is modes modes'
    chi2: float
    ndof: int

    @property
    def detector(self) -> Ints:
        """The detector of each point, in the earlier fit's frame."""
        return self.places[0].detector

    @property
    def p_value(self) -> float:
        return float(chdtrc(self.ndof, self.chi2)) if self.ndof else 1.0

    @property
    def rms(self) -> float:
        return float(np.sqrt(self.weights @ self.values**2))

    @property
    def noise(self) -> float:
        """The rms that noise alone would give."""
        return float(np.sqrt(self.weights @ (self.modes**2).sum(axis=1)))

    def of_detector(self, index: int) -> dict[str, float]:
        """Return a detector's `mean` change with its `error`, its `rms`, and its `share`
        of rms^2.
        """
        weights = self.weights * (self.detector == index)
        squares, area = float(weights @ self.values**2), weights.sum()
        return {
            "mean": float(weights @ self.values / area),
            "error": float(np.linalg.norm(weights @ self.modes) / area),
            "rms": float(np.sqrt(squares / area)),
            "share": squares / self.rms**2 if self.rms else 0.0,
        }


def change_between(earlier: Epoch, later: Epoch) -> Change | None:
    """Return the change between two fits on one focal plane, or None if they cover too
    little alike.
    """
    epochs = (earlier, later)
    places, weights = _common_places(earlier, later)
    if len(weights) < LEAST_POINTS:
        return None
    responses = [
        e.flat.response.given(p.columns, with_offsets=False)
        for e, p in zip(epochs, places, strict=True)
    ]
    values = np.log(responses[1].values(places[1]) / responses[0].values(places[0]))
    level = float(weights @ values)
    # Both gradients are taken at one surface, or their slight difference would count as modes.
    surfaces = [r.coefficients @ r.basis.terms(places[0].x, places[0].y) for r in responses]
    shape = np.sqrt(np.abs(surfaces[0] * surfaces[1]))
    gradients = [
        _gradient(response, own, shape * np.mean(surface / shape))
        for response, own, surface in zip(responses, places, surfaces, strict=True)
    ]
    # Everything is worked out in an orthonormal basis of the gradients, if those are fewer.
    both = hstack(gradients)
    basis = (
        np.linalg.qr(np.c_[both.toarray(), np.ones(len(values))])[0]
        if both.shape[1] < len(values)
        else np.eye(len(values))
    )
    centring = basis.T - np.outer(basis.sum(axis=0), weights)
    posterior, noise = _covariances(epochs, responses, [centring @ g for g in gradients])
    chi2, ndof = _test((values - level) @ basis, posterior, noise)
    variances, directions = np.linalg.eigh(noise)
    modes = basis @ directions[:, variances > 0] * np.sqrt(variances[variances > 0])
    return Change(values - level, level, places, weights, modes, chi2, ndof)


def _test(change: Floats, posterior: Floats, noise: Floats) -> tuple[float, int]:
    """Return the chi2 of a change in the modes that the rows measure, and how many those are.

    `posterior` is the sum of the two fits' covariances, and `noise` that of their difference.
    """
    variances, directions = np.linalg.eigh(posterior)
    is_free = variances > ROUNDING * variances[-1]
    whitening = directions[:, is_free] / np.sqrt(variances[is_free])
    shares, combinations = np.linalg.eigh(whitening.T @ noise @ whitening)
    measured = np.linalg.qr(whitening @ combinations[:, shares > BY_THE_ROWS])[0]
    variances, directions = np.linalg.eigh(measured.T @ noise @ measured)
    if not len(variances):
        return 0.0, 0
    is_kept = variances > SECOND_ORDER * np.median(variances)
    pulls = change @ measured @ directions[:, is_kept] / np.sqrt(variances[is_kept])
    return float(pulls @ pulls), len(pulls)


def _common_places(earlier: Epoch, later: Epoch) -> tuple[list[Places], Floats]:
    """Return a grid over the detectors, as each fit's places, and the points' shares of the area.

    It has only the points at which both fits have sources, and a positive response.
    """
    frame, flats = earlier.flat.frame, (earlier.flat, later.flat)
    count = len(frame.names)
    boxes = frame.plane.boxes[np.arange(count) if frame.placed else np.zeros(count, int)]
    side = max(int(np.sqrt(POINTS / count)), 3)
    steps = np.reshape(np.meshgrid(*[(np.arange(side) + 0.5) / side] * 2), (2, -1))
    x, y = (boxes[:, axis, :1] + np.diff(boxes[:, axis]) * steps[axis] for axis in (0, 1))
    areas = np.diff(boxes)[..., 0].prod(axis=1).repeat(side**2)
    places, is_common = [], np.ones(x.size, bool)
    for flat, at in zip(flats, (earlier.at, later.at), strict=True):
        own = np.arange(count) if frame.placed else flat.frame.index(np.array(frame.names))
        detector = own.repeat(side**2)
        places.append(
            flat.with_columns(x.ravel(), y.ravel(), detector, flat.columns(at, (x.size,)))
        )
        is_common &= flat.response.values(places[-1]) > 0
        is_common &= ~flat.extrapolated(x.ravel(), y.ravel()) & ~flat.response.unsupported(
            places[-1]
        )
    return [each[is_common] for each in places], areas[is_common] / areas[is_common].sum()


def _gradient(response: FittedResponse, places: Places, surface: Floats) -> csr_array:
    """Return the gradient of ln(response) by all its parameters, shape [places, parameters]."""
    parts = [
        (TermColumns(response.basis.terms(places.x, places.y) / surface), response.basis.size),
        (
            TermColumns(1 / response.gains[places.detector][None], places.detector),
            len(response.gains),
        ),
        *((fitted.term.columns(places), fitted.term.size) for fitted in response.terms),
    ]
    blocks = []
    for columns, size in parts:
        values = columns.scaled(np.ones(len(places)))
        index = np.indices(values.shape)
        parameter = index[0] if columns.first is None else columns.indices()
        blocks.append(
            csr_array((values.ravel(), (index[1].ravel(), parameter.ravel())), (len(places), size))
        )
    return csr_array(hstack(blocks))


def _covariances(
    epochs: tuple[Epoch, Epoch], responses: list[FittedResponse], gradients: list[Floats]
) -> tuple[Floats, Floats]:
    """Return the sum of two fits' covariances, and the covariance of their difference, in the space
    that the gradients are in.
    """
    total, pulls = np.zeros((len(gradients[0]),) * 2), []
    for epoch, response, gradient in zip(epochs, responses, gradients, strict=True):
        across, start, of_terms = (
            gradient @ np.nan_to_num(response.joint),
            len(response.covariance),
            {},
        )
        total += epoch.understatement**2 * across @ gradient.T
        for fitted in response.terms:
            term, prior = fitted.term, epoch.priors.get(fitted.term.name)
            if prior and term.role == "factor" and not term.recipe.per:
                recipe = replace(term.recipe, prior=None, times=None)
                of_terms[recipe, term.size] = (
                    across[:, start : start + term.size] / prior**2,
                    prior**2,
                )
            start += term.size
        pulls.append(of_terms)
    posterior = total.copy()
    for key in pulls[0].keys() & pulls[1].keys():
        (first, first_variance), (second, second_variance) = pulls[0][key], pulls[1][key]
        total -= first_variance * first @ first.T + second_variance * second @ second.T
        total += max(first_variance, second_variance) * (first - second) @ (first - second).T
    return posterior, total
