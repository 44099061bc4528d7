"""Pulls, (truth - fit) / error: unit Gaussians if the fit is unbiased and its errors are right."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from selfcal_cli.inference.fitting import Fit
from selfcal_cli.inference.options import FitOptions
from selfcal_cli.model.arrays import Bools, Floats, Ints
from selfcal_cli.model.observations import Observations
from selfcal_cli.survey.observing import Design, Survey

PROBE = (0.3, 0.6)  # the paper's point
FIELD_POINTS = np.linspace(-0.9, 0.9, 6)
RESPONSE = "response at (0.3, 0.6)"
FIELD = "response across the field"
OUTVOTING_VISITS = 5  # with fewer, outliers are too often all or most of a source's observations


@dataclass(frozen=True, eq=False)
class Pulls:
    """The quantities that a validation follows, for one geometry."""

    design: Design
    options: FitOptions
    geometry: Observations

    @cached_property
    def true_coefficients(self) -> Floats | None:
        """None if the truth and the fit differ in form."""
        return self.design.truth.coefficients_in(self.options.basis)

    @cached_property
    def sources(self) -> Bools:
        """Which sources' rates can be tested."""
        return self.geometry.visits >= (
            OUTVOTING_VISITS if self.design.noise.outlier_fraction else 1
        )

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
    def names(self) -> dict[str, list[str]]:
        """Each family's quantities, in the order of the pulls' columns."""
        options, plane = self.options, self.design.plane
        names = {"rates": [f"r_{k}" for k in np.unique(self.geometry.source)[self.sources]]}
        if self.true_coefficients is not None:
            names["coefficients"] = [f"q_{n}" for n in range(1, options.basis.size)]
        if options.fits_gains:
            names["gains"] = [f"g_{n}" for n in np.delete(plane.names, plane.reference)]
        if options.zero_points:
            names["zero points"] = [f"z_{n}" for n in np.unique(self.geometry.group)]
        if options.basis.degree:  # a constant surface has no error to divide by
            at = [f"f({x:.2g}, {y:.2g})" for x, y, _ in zip(*self.points, strict=True)]
            names |= {RESPONSE: at[:1], FIELD: at[1:]}
        return {family: members for family, members in names.items() if members}

    def of(self, survey: Survey, result: Fit) -> Floats:
        """One realization's pulls; NaN if its fit failed."""
        truth, options, response = self.design.truth, self.options, result.response
        errors, terms = np.sqrt(np.abs(response.covariance.diagonal())), options.basis.size
        # The truth must be put on the fit's scale: a reference gain of 1, and free zero points
        # whose geometric mean is 1.
        gain, level = truth.gains[options.reference], 1.0
        zero_points = survey.zero_points[result.problem.groups]
        if len(zero_points) and not options.zero_point_prior:
            level = np.exp(np.log(zero_points).mean())
        rates = (survey.sky.rate[result.sources] * gain * level, *result.rates)
        triples = [tuple(values[self.sources] for values in rates)]
        if self.true_coefficients is not None:
            triples.append((self.true_coefficients[1:], result.coefficients[1:], errors[1:terms]))
        if options.fits_gains:
            free = np.arange(options.detectors) != options.reference
            triples.append((truth.gains[free] / gain, result.gains[free], errors[terms:][free]))
        if options.zero_points:
            triples.append((zero_points / level, *result.zero_points))
        if options.basis.degree:
            triples.append((truth(*self.points) / gain, *response.with_error(*self.points)))
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.concatenate([(true - value) / error for true, value, error in triples])
