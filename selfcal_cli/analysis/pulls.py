"""Pulls, (truth - fit) / error: unit Gaussians if the fit is unbiased and its errors are right."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from selfcal_cli.inference.fitting import fit
from selfcal_cli.inference.options import FitOptions
from selfcal_cli.inference.outcome import Fit
from selfcal_cli.model.arrays import Bools, Floats, Ints
from selfcal_cli.model.composed import Composed, exponent
from selfcal_cli.model.level import Level
from selfcal_cli.model.observations import Observations
from selfcal_cli.model.recipe import Recipe
from selfcal_cli.model.response import TrueResponse
from selfcal_cli.model.terms import Places
from selfcal_cli.survey.observing import Design, Noise, Survey, noise_terms
from selfcal_cli.survey.terms import OF_SOURCES

PROBE = (0.3, 0.6)  # the paper's point
FIELD_POINTS = np.linspace(-0.9, 0.9, 6)
RESPONSE = "response at (0.3, 0.6)"
FIELD = "response across the field"
OUTVOTING_VISITS = 5  # with fewer, outliers are too often all or most of a source's observations
PRIORS_SHARE = 0.05  # of a coefficient's variance, beyond which only a prior separates it


@dataclass(frozen=True, eq=False)
class Pulls:
    """The quantities that a validation follows. `geometry` is the noise-free survey."""

    design: Design
    options: FitOptions
    geometry: Observations

    @cached_property
    def true_coefficients(self) -> Floats | None:
        """None if the truth and the fit differ in form."""
        fitted = [_form(term) for term in self.options.terms]
        if any(_form(term) not in fitted for term, _ in self.design.truth.terms):
            return None
        return self.design.truth.coefficients_in(self.options.basis)

    @cached_property
    def sources(self) -> Bools:
        """Which sources' rates can be tested."""
        noise = self.design.noise
        if noise.variables.fraction:  # one that varies has no one true rate
            return np.zeros(len(self.geometry.visits), bool)
        has_outliers = noise.outlier_fraction or noise.tails
        return self.geometry.visits >= (OUTVOTING_VISITS if has_outliers else 1)

    @cached_property
    def points(self) -> tuple[Floats, Floats, Ints]:
        """The paper's point (with the nearest gain, if it is in a gap), then a grid."""
        plane = self.design.plane
        x, y = (values.ravel() for values in np.meshgrid(FIELD_POINTS, FIELD_POINTS))
        detector = plane.locate(x, y)
        on = detector >= 0
        nearest = plane.distances(*PROBE).argmin()
        return np.r_[PROBE[0], x[on]], np.r_[PROBE[1], y[on]], np.r_[nearest, detector[on]]

    @cached_property
    def _candidates(self) -> list[tuple[str, str]]:
        """The family and name of each of the response's parameters; no family if it is fixed."""
        options, plane, same = self.options, self.design.plane, self.true_coefficients is not None
        found = [("", "q_0")]
        found += [("coefficients" if same else "", f"q_{n}") for n in range(1, options.basis.size)]
        for n, name in enumerate(plane.names):
            is_fitted = options.fits_gains and n != plane.reference
            found.append(("gains" if is_fitted else "", f"g_{name}"))
        for term in options.terms:
            found += [(f"term {term.name}" if same else "", f"p_{n}") for n in range(term.size)]
        return found

    @cached_property
    def noise_free_fit(self) -> Fit | None:
        """It tells what the rows can determine of the terms, if there are any."""
        options = without_noise(self.options, self.design.noise)
        return fit(self.geometry, options) if options.terms else None

    @cached_property
    def unmeasured(self) -> dict[Recipe, Floats]:
        """For each form of curve or offset, the combinations that the fit has to hold at 0."""
        if not self.noise_free_fit:
            return {}
        priors = self.noise_free_fit.problem.priors
        return {
            _form(term): priors.held[term]
            for term in self.options.terms
            if term in priors.unmeasured and term in priors.held
        }

    def measurable(self, design: Design) -> Design:
        """Without those in its truth, since the rates would absorb them."""
        terms = []
        for term, values in design.truth.terms:
            held = self.unmeasured.get(_form(term), np.empty((0, term.size)))
            terms.append((term, values - held @ values @ held))
        return replace(design, truth=replace(design.truth, terms=tuple(terms)))

    @cached_property
    def separated(self) -> Bools:
        """Which of those the rows determine, and not a prior."""
        options, result = self.options, self.noise_free_fit
        if not (result and result.minimum):
            return np.ones(len(self._candidates), bool)
        found = result.priors_share() < PRIORS_SHARE
        if any(len(term.polynomials(options.surface.spans_degree)) for term in options.terms):
            found[: options.basis.size] = False  # the surface takes those over from the terms
        return found

    @cached_property
    def _followed(self) -> Bools:
        return np.logical_and(self.separated, [bool(family) for family, _ in self._candidates])

    @property
    def skips_some(self) -> bool:
        return any(
            f and not kept for (f, _), kept in zip(self._candidates, self.separated, strict=True)
        )

    @cached_property
    def names(self) -> dict[str, list[str]]:
        """Each family's quantities, in the order of the pulls' columns."""
        names = {"rates": [f"r_{k}" for k in np.unique(self.geometry.source)[self.sources]]}
        for family, name in compress(self._candidates, self._followed):
            names.setdefault(family, []).append(name)
        if self.options.zero_points:
            names["zero points"] = [f"z_{n}" for n in np.unique(self.geometry.group)]
        if self._has_shape:
            at = [f"f({x:.2g}, {y:.2g})" for x, y, _ in zip(*self.points, strict=True)]
            names |= {RESPONSE: at[:1], FIELD: at[1:]}
        return {family: members for family, members in names.items() if members}

    @property
    def _has_shape(self) -> bool:
        """A constant surface has no error to divide by."""
        return self.options.basis.degree > 0

    def of(self, survey: Survey, result: Fit, truth: TrueResponse, realization: int) -> Floats:
        """One realization's pulls; NaN if its fit failed.

        The truth is put on the fit's scale: a response that is 1 where the fit's is, and free zero
        points whose geometric mean is 1.
        """
        options, response, data = self.options, result.response, survey.observations
        gain, scale = truth.gains[options.reference], _scale(truth, options)
        rates = survey.rates[result.sources] * scale
        rates *= self._absorbed(truth, data, data.bounds[:-1], of_sources=True)
        zero_points = survey.zero_points[result.problem.groups]
        if len(zero_points) and self.design.noise.terms:
            zero_points = zero_points * self._shared_by_exposure(result, data, realization)
        if len(zero_points) and options.free_zero_points:
            first = np.unique(data.group, return_index=True)[1]
            zero_points = zero_points * self._absorbed(truth, data, first, of_sources=False)
            level = np.exp(np.log(zero_points).mean())
            rates, zero_points = rates * level, zero_points / level
        triples = [tuple(values[self.sources] for values in (rates, *result.rates))]

        surface = (
            response.coefficients if self.true_coefficients is None else self.true_coefficients
        )
        true = [surface * gain / scale, truth.gains / gain, *self._true_terms(truth, result)]
        fitted = [response.coefficients, response.gains, *(f.coefficients for f in response.terms)]
        errors = np.sqrt(np.abs(response.joint.diagonal()))
        each = (np.concatenate(true), np.concatenate(fitted), errors)
        triples.append(tuple(values[self._followed] for values in each))
        if options.zero_points:
            triples.append((zero_points, *result.zero_points))
        if self._has_shape:
            values = _at_pivots(truth, self.options, Places(*self.points)) / scale
            triples.append((values, *response.with_error(*self.points)))
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.concatenate([(true - value) / error for true, value, error in triples])

    def _shared_by_exposure(self, result: Fit, data: Observations, realization: int) -> Floats:
        """What the noise does to a whole exposure is part of its zero point."""
        (weighting,) = result.weights.parts.gather()
        weights = weighting.weights * data.counts**2 * data.repeated(weighting.used) + 1e-300
        places = Places(data.x, data.y, data.detector, data.columns)
        shared = exponent(noise_terms(self.design, realization), places)
        sums = np.bincount(data.group, weights * shared)
        groups = result.problem.groups
        return np.asarray(np.exp(sums[groups] / np.bincount(data.group, weights)[groups]))

    def _absorbed(
        self, truth: TrueResponse, data: Observations, rows: Ints, *, of_sources: bool
    ) -> Floats | float:
        """In these rows, the factor of the true terms' levels that rates or zero points take."""
        levels = []
        for term, coefficients in truth.terms:
            needs = term.recipe.varies_with
            if (
                term.role == "factor"
                and needs
                and all((name in OF_SOURCES) == of_sources for name in needs)
            ):
                means = (m.T @ (m @ coefficients / m.sum(axis=1)) for m in term.levels())
                levels.append((term, np.asarray(sum(means))))
        if not levels:
            return 1.0
        some = data[rows]
        here, there = (
            exponent(levels, Places(some.x, some.y, some.detector, columns))
            for columns in (some.columns, _pivots(self.options, len(some)))
        )
        return np.asarray(np.exp(here - there))

    def _true_terms(self, truth: TrueResponse, result: Fit) -> list[Floats]:
        """For each fitted term, without what the fit holds at 0."""
        true = {_form(term): values for term, values in truth.terms}
        found: list[Floats] = []
        for term in self.options.terms:
            values = true.pop(_form(term), np.zeros(term.size))
            held = result.problem.priors.held.get(term, np.empty((0, term.size)))
            found.append(values - held @ values @ held)
        return found


def without_noise(options: FitOptions, noise: Noise) -> FitOptions:
    """The options for a noise-free survey, which has no outliers to clip or scatter to measure."""
    floor = noise.floor if options.tunes_chi2 else options.error_floor
    plain = replace(options, clip=None, learns_scatter=False, max_iterations=None, jackknife=False)
    return replace(plain, error_floor=floor)


def _form(term: Composed) -> Recipe:
    return replace(term.recipe, name="", prior=None)


def _pivots(options: FitOptions, count: int) -> dict[str, Floats]:
    """The fit's, which the truth need not share."""
    times = [term.recipe.times for term in options.terms]
    return {t.column: np.full(count, t.pivot) for t in times if t and not t.period}


def _at_pivots(truth: TrueResponse, options: FitOptions, places: Places) -> Floats:
    return truth(places.x, places.y, places.detector, _pivots(options, len(places)))


def _scale(truth: TrueResponse, options: FitOptions) -> float:
    """What the truth is divided by, to be 1 where the fit is."""
    if not (options.level or truth.terms):
        return float(truth.gains[options.reference])
    level = options.level or Level.of("origin", options.frame)
    return float(level.weights @ _at_pivots(truth, options, level.places))


def true_image(design: Design, options: FitOptions, size: int) -> Floats:
    """The truth at the plane's pixels, at the fit's pivots and on its scale; NaN in the gaps."""
    x, y, detector = design.plane.pixels(size)
    values = _at_pivots(design.truth, options, Places(x.ravel(), y.ravel(), detector.ravel()))
    return np.where(detector < 0, np.nan, values.reshape(x.shape) / _scale(design.truth, options))
