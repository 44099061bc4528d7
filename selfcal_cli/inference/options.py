"""What a fit is asked to do, and the list of terms that follows from it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from selfcal_cli.inference.layout import Layout
from selfcal_cli.inference.normalisation import Normalisation
from selfcal_cli.model.arrays import Floats, Ints
from selfcal_cli.model.basis import Basis
from selfcal_cli.model.composed import Composed
from selfcal_cli.model.frame import Frame
from selfcal_cli.model.level import Level, Normalise
from selfcal_cli.model.positions import MorePositionColumns
from selfcal_cli.model.terms import Gains, ReferenceScale, Surface, Term, ZeroPoints


@dataclass(frozen=True, kw_only=True, eq=False)
class FitOptions:
    """The scenario's `fit` section, on a coordinate frame and with its terms settled."""

    basis: Basis
    frame: Frame
    empty: tuple[int, ...] = ()  # detectors without observations, which get no gain
    gains: bool = True
    terms: tuple[Composed, ...] = ()
    references: ReferenceScale | None = None
    normalise: Normalise | None = None
    outline: Floats | None = None  # of the sources, where it is known
    more_columns: MorePositionColumns | None = None  # for the response's mean
    solver: Literal["newton", "alternating"] = "newton"
    tolerance: float = 1e-3
    max_iterations: int | None = None
    weights: Literal["observed", "model"] = "observed"
    zero_points: bool = False
    zero_point_prior: float | None = None
    error_floor: float | Literal["auto"] = 0.0
    clip: float | None = None
    learns_scatter: bool = False  # in place of the floor and the clipping
    jackknife: bool = False  # whether the jackknife's errors are the ones to report
    units: tuple[str, ...] = ()  # the kinds of jackknife unit, such as sources; checks use them too
    jackknife_groups: int = 20

    @property
    def detectors(self) -> int:
        """Return the number of detectors, including any without rows."""
        return len(self.frame.names)

    @property
    def reference(self) -> int:
        """Return the index of the reference detector, whose gain is 1."""
        return self.frame.reference

    @property
    def fits_gains(self) -> bool:
        """Return whether gains are fitted: they are asked for, and there are several detectors."""
        return self.gains and self.detectors > 1

    @property
    def free_zero_points(self) -> bool:
        """Return whether zero points are fitted without a prior."""
        return self.zero_points and not self.zero_point_prior

    @property
    def by_mean(self) -> bool:
        """Return whether the response has a mean of 1, rather than being 1 at the origin."""
        return self.normalise == "mean" if self.normalise else bool(self.terms)

    @cached_property
    def level(self) -> Level | None:
        """Return the places and weights over which the response is normalised to a mean of 1.

        The result is None if the surface's own f(0, 0) = 1 already normalises the response.
        """
        if not (self.terms or self.by_mean):
            return None
        empty = self.empty if self.fits_gains else ()
        normalise: Normalise = "mean" if self.by_mean else "origin"
        return Level.of(normalise, self.frame, self.terms, empty, self.outline, self.more_columns)

    @cached_property
    def normalisation(self) -> Normalisation:
        """Return the `Normalisation`, which computes the mean that the response is divided by."""
        assert self.level
        return Normalisation(self.level, self.dense_layout)

    @property
    def kept_variance(self) -> float:
        """Return the chi2 to expect for each degree of freedom after clipping; 1 without it.

        That is the variance of a standard Gaussian which is cut at `clip` sigma.
        """
        if self.clip is None:
            return 1.0
        density = math.exp(-(min(self.clip, 40) ** 2) / 2) / math.sqrt(2 * math.pi)
        return 1 - 2 * self.clip * density / math.erf(self.clip / math.sqrt(2))

    @property
    def reweighted(self) -> bool:
        """Return whether the rows' weights depend on the solution."""
        is_robust = self.learns_scatter or self.error_floor != 0 or self.clip is not None
        return is_robust or self.weights == "model"

    @property
    def tunes_chi2(self) -> bool:
        """Return whether the errors are sized from the residuals, so that chi2 tests nothing."""
        return self.learns_scatter or self.error_floor == "auto"

    @cached_property
    def surface(self) -> Surface:
        """Return the model's term for the smooth surface over the whole field."""
        return Surface(self.basis)

    @cached_property
    def gain_term(self) -> Gains | None:
        """Return the model's term for the detectors' gains, or None if gains are not fitted.

        The reference detector and those without rows are held at a gain of 1.
        """
        held = tuple(sorted({self.reference, *self.empty}))
        return Gains(self.detectors, held) if self.fits_gains else None

    @cached_property
    def dense_layout(self) -> Layout:
        """Return the `Layout` of all the parameters but the zero points."""
        terms: list[Term | None] = [self.surface, self.gain_term, self.references, *self.terms]
        return Layout([term for term in terms if term])

    def layout(self, rows_by_group: Ints) -> Layout:
        """Return the `Layout` of all the parameters, with a zero point for each zero-point group.

        `rows_by_group` has the number of rows in each, and one without rows is held. Free zero
        points could all change by one factor, so the one with the most rows is held while solving
        too.
        """
        held = np.flatnonzero(rows_by_group == 0).tolist()
        if self.free_zero_points and rows_by_group.any():
            held.append(int(rows_by_group.argmax()))
        zero_points = ZeroPoints(len(rows_by_group), tuple(held), self.zero_point_prior)
        return Layout(self.dense_layout.terms, zero_points)
