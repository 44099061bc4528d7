"""Forecasts: draws of a fit from a noise-free survey's normal matrix, without counts or iterations.

In the logarithm the model is linear in its parameters, but for a surface that is taken close to
the truth. One solve then turns the truth's misfit and a draw of Gaussian noise into a fit. With the
surface's terms last, the factor for a lower degree is a corner of the factor for a higher one. With
a fixed sky and fixed pointings, one factor serves every realization.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from selfcal_cli.analysis.scoring import Estimate
from selfcal_cli.inference import overlap
from selfcal_cli.inference.covariance import MAX_RESPONSE_ERROR, Inverse, System
from selfcal_cli.inference.elimination import formed_visits
from selfcal_cli.inference.factors import SINGULAR_INFLATION, UnconstrainedError
from selfcal_cli.inference.floor import NEEDED
from selfcal_cli.inference.measurable import Levers, lever_sums, settle_common_levels
from selfcal_cli.inference.memory import require_memory
from selfcal_cli.inference.normal import Linearisation, NonLinear, normal, term_derivative
from selfcal_cli.inference.options import FitOptions
from selfcal_cli.inference.priors import Priors
from selfcal_cli.inference.problem import repeated_sources
from selfcal_cli.model.arrays import Floats
from selfcal_cli.model.composed import exponent
from selfcal_cli.model.forward import ForwardModel
from selfcal_cli.model.terms import Places
from selfcal_cli.survey.observing import Design, Stream, Survey, generator, noise_terms

FLOOR_ROUNDS = 6
FLOOR_SETTLED = 0.01  # of Ndof: how close a raised floor must bring chi2


@dataclass(frozen=True, eq=False)
class Draw:
    """One forecast fit. chi2 is NaN if the survey does not determine it."""

    estimate: Estimate
    chi2: float
    ndof: int


def nearest_surface(design: Design, options: FitOptions) -> Floats:
    """q_1, q_2, ... of the fit's surface that is closest to the true one."""
    along = np.cos(np.linspace(0, np.pi, 2 * options.basis.degree + 8))
    x, y = (axis.ravel() for axis in np.meshgrid(along, along))
    functions = options.basis.terms(x, y)[1:] - options.basis.at_origin[1:, None]
    return np.asarray(np.linalg.lstsq(functions.T, design.truth.surface(x, y) - 1, rcond=None)[0])


class Forecaster:
    """For one noise-free survey, and fits that differ only in their degree: the highest first."""

    def __init__(
        self, design: Design, survey: Survey, fits: Sequence[FitOptions], surface: Floats
    ) -> None:
        data = survey.observations
        self._design, self._data, self._fits, self._linear = design, data, fits, survey.linear
        options = fits[0]
        self._layout = options.dense_layout
        if options.zero_points:
            self._layout = options.layout(np.bincount(data.group, minlength=design.exposures))
        self._start = np.zeros(self._layout.size)
        self._start[: len(surface)] = surface
        self._columns = [self._layout.columns(block) for block in data.blocks]
        self._surface = np.concatenate(
            [[], *(1 + own[options.surface].times(surface) for own in self._columns)]
        )
        self._places = Places(data.x, data.y, data.detector, data.columns)
        truth = ForwardModel.at(design.truth.terms, self._places, data.time)
        self._signal, self._offset = data.counts - truth.offset, truth.offset
        self._log_misfit = np.log(self._signal / (data.time * self._surface))

    def factorise(self, realization: int) -> None:
        """An automatic floor and priors get the sizes that this realization calls for."""
        wanted = self._fits[0].error_floor
        floor = self._design.noise.floor if wanted == "auto" else wanted
        for rounds in range(FLOOR_ROUNDS):
            self._weigh(floor)
            self._factorise(realization)
            if wanted != "auto":
                return
            draw = self.draw(realization)[0]
            if draw.ndof <= 0 or np.isnan(draw.chi2):
                return
            excess = draw.chi2 - draw.ndof
            if not rounds and excess <= NEEDED * np.sqrt(2 * draw.ndof):  # the noise's own will do
                return
            if rounds and abs(excess) <= FLOOR_SETTLED * draw.ndof:
                return
            weight = self._model**2 @ (1 - self._direction**2)
            floor = float(np.sqrt(max(floor**2 + excess / weight, floor**2 / 10)))

    def _weigh(self, floor: float) -> None:
        data = self._data
        variance = data.variance + (floor * self._signal) ** 2
        real = data.variance + (self._design.noise.floor * self._signal) ** 2
        self._inverse_errors, self._scatter = 1 / np.sqrt(variance), np.sqrt(real / variance)
        self._model = self._signal * self._inverse_errors
        self._direction = self._model / data.per_row(np.sqrt(data.source_sums(self._model**2)))
        nonlinear = NonLinear(self._linear, self._signal, data.time, self._inverse_errors)
        self._about = Linearisation(self._start, self._model, self._direction, nonlinear)

    def _factorise(self, realization: int) -> None:
        self._system: System | None = None
        self._solvable = 0  # how many parameters, in `_order`, the survey determines
        layout, priors = self._layout, Priors(self._layout)
        require_memory(layout.dense)
        try:
            visits = formed_visits(layout.size - layout.dense, repeated_sources(self._data))
            system = System.of(normal(self._data, layout, self._about, visits), layout, priors)
            overlap.resolve(system)
            if layout.nonlinear:
                sums = lever_sums(self._data, self._linear, self._model)
                settle_common_levels(system, Levers.from_sums(sums))
            if priors.automatic:
                descent = self._misfit_at_start(realization)[1] - priors.pull(self._start)
                system.size_priors(Inverse(system), self._start, descent)
        except UnconstrainedError:
            return
        terms = self._fits[0].surface.size
        self._system, self._order = system, np.roll(np.arange(layout.dense), -terms)
        matrix = priors.constrained(system.normal.matrix, system.normal.gram)[0]
        matrix, gram = (m[self._order][:, self._order] for m in (matrix, system.normal.gram))
        lower, failed = lapack.dpotrf(matrix, lower=True) if layout.dense else (matrix, 0)
        size = failed - 1 if failed else layout.dense
        self._root = lapack.dtrtri(lower[:size, :size], lower=True)[0] if size else lower[:0, :0]
        free = np.ones(layout.dense)
        free[layout.held] = 0
        self._root *= free[self._order[:size]]
        # Each row of the root adds its part to what the leading parameters' covariance gives.
        gram, precision = gram[:size, :size], priors.precision[self._order[:size]]
        counted = self._root * layout.in_response[self._order[:size]]
        errors = np.einsum("ij,ij->i", counted @ gram, counted).cumsum() / system.normal.weight
        inflation = (self._root**2 * (gram.diagonal() * (precision == 0))).max(axis=1, initial=0)
        sound = (errors <= MAX_RESPONSE_ERROR**2) & (inflation < SINGULAR_INFLATION)
        self._solvable = size if sound.all() else int(sound.argmin())
        columns = np.zeros((layout.dense, size))
        columns[self._order[:size]] = self._root.T
        self._held_by_priors = np.r_[0, (priors.root_times(columns) ** 2).sum(axis=0).cumsum()]
        self._at_start = system.normal.matrix @ self._start[: layout.dense]

    def _misfit_at_start(self, realization: int) -> tuple[float, Floats]:
        """chi2 at the start, and minus half its gradient, for a draw of the noise."""
        design, data, layout = self._design, self._data, self._layout
        noise = generator(design.seed, Stream.COUNTS, realization).standard_normal(len(data))
        residuals = self._model * self._log_misfit + noise * self._scatter
        if design.noise.zero_point_scatter:
            rng = generator(design.seed, Stream.ZERO_POINTS, realization)
            offsets = rng.normal(0, design.noise.zero_point_scatter, design.exposures)
            residuals += self._model * offsets[data.group]
        residuals += self._offset * self._inverse_errors
        if shared := noise_terms(design, realization):
            detector = ForwardModel.at(shared, self._places, data.time)
            logarithm = exponent(shared, self._places) + np.log(detector.linearity(self._linear)[0])
            residuals += self._model * logarithm + detector.offset * self._inverse_errors
        residuals -= self._direction * data.per_row(data.source_sums(self._direction * residuals))
        descent = np.zeros(layout.size)
        for block, columns in zip(data.blocks, self._columns, strict=True):
            for term, own in columns.items():
                own, slope = term_derivative(term, own, layout, self._about, block.rows)
                descent[layout.place(term)] += own.sums(slope * residuals[block.rows], term.size)
        return float(residuals @ residuals), descent

    def draw(self, realization: int) -> list[Draw]:
        """One for each of the fits."""
        layout, system, data = self._layout, self._system, self._data
        if not system:
            return [self._failed(options, 0) for options in self._fits]
        chi2, descent = self._misfit_at_start(realization)
        if system.elimination:
            own = descent[layout.dense :]
            chi2 -= float(own @ system.elimination.solve(own))
        # In terms of the parameters themselves, not of steps, since a lower degree zeroes some.
        start, descent = self._start[: layout.dense], system.reduced(descent)
        chi2 += float(start @ (2 * descent + self._at_start))
        target = system.priors.without_held(descent + self._at_start)
        whitened = self._root @ target[self._order[: len(self._root)]]
        counted = [t for t in layout.terms if t is not layout.zero_points or not t.prior]
        ndof = len(data) - len(data.visits) - sum(map(system.priors.free, counted))
        draws = []
        for options in self._fits:
            dropped = self._fits[0].surface.size - options.surface.size
            size = layout.dense - dropped
            if size > self._solvable or ndof + dropped < 0:
                draws.append(self._failed(options, ndof + dropped))
                continue
            parameters = np.zeros(layout.dense)
            parameters[self._order[:size]] = whitened[:size] @ self._root[:size, :size]
            prior = system.priors.pull(parameters) @ parameters
            left = float(chi2 - whitened[:size] @ whitened[:size] - prior)
            freedom = round(ndof + dropped + self._held_by_priors[size])
            draws.append(Draw(self._estimate(options, parameters), left, freedom))
        return draws

    def _estimate(self, options: FitOptions, parameters: Floats) -> Estimate:
        first, place = self._fits[0], self._layout.place
        gains = np.exp(parameters[place(first.gain_term)]) if first.fits_gains else None
        return Estimate(
            options,
            options.basis.normalised(parameters[: options.surface.size]),
            np.ones(options.detectors) if gains is None else gains,
            [(term, parameters[place(term)]) for term in first.terms],
        )

    def _failed(self, options: FitOptions, ndof: int) -> Draw:
        return Draw(self._estimate(options, np.full(self._layout.dense, np.nan)), np.nan, ndof)
