"""A fit's outcome: the solver's parameters as a response, zero points and rates."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.special import chdtrc

from selfcal_cli.inference.jackknife import UnitErrors, jackknife
from selfcal_cli.inference.options import FitOptions
from selfcal_cli.inference.priors import FIRST_SIZE
from selfcal_cli.inference.problem import Point, Prediction, Problem
from selfcal_cli.inference.rates import Rates, rate_gradients, rates_with_errors
from selfcal_cli.inference.reported import ReportedErrors, ZeroPointErrors
from selfcal_cli.inference.solvers import Curvature
from selfcal_cli.inference.weighting import Weights
from selfcal_cli.model.arrays import Bools, Floats, Ints, Row
from selfcal_cli.model.composed import Composed
from selfcal_cli.model.fitted import FittedResponse, FittedTerm
from selfcal_cli.model.observations import Observations
from selfcal_cli.model.terms import Places
from selfcal_cli.storage.partitions import Partitioned

Status = Literal["ok", "unconstrained", "not_converged"]
# Beyond either, a jackknife that only serves a check is taken to first order.
MANY_ROWS, MANY_PARAMETERS = 150_000, 2_000


def understatement(chi2: float, ndof: float) -> float:
    """Return the factor by which the errors understate the scatter: sqrt(chi2 / ndof), at least 1.

    It is 1 without a degree of freedom.
    """
    return math.sqrt(max(chi2 / ndof, 1)) if ndof >= 0.5 else 1.0


@dataclass(frozen=True, eq=False)
class Minimum:
    """Where the solver converged, and the curvature close by."""

    point: Point
    curvature: Curvature


@dataclass(frozen=True, eq=False)
class Fit:
    """The outcome of one fit. Unless `status` is ok, everything that it estimates is NaN.

    Whatever costs another pass over the data is computed when it is first asked for.
    """

    status: Status
    ndof: int
    iterations: int
    problem: Problem
    weights: Weights
    minimum: Minimum | None

    @property
    def options(self) -> FitOptions:
        return self.problem.options

    @property
    def chi2(self) -> float:
        """Return the chi2 of the rows plus that of any prior on the zero points; NaN if unsolved.

        The zero points' prior counts as measurements, and the terms' priors do not.
        """
        if not self.minimum:
            return np.nan
        of_rows = self.minimum.point.misfit * self.weights.influence
        if not self.options.zero_point_prior:
            return of_rows
        pulls = self.parameters[self.problem.layout.dense :] / self.options.zero_point_prior
        return of_rows + float(pulls @ pulls)

    @property
    def p_value(self) -> float:
        """Return the chance of a chi2 this large, allowing for clipping.

        It is NaN if Ndof <= 0, or if the scatter is learned, since chi2 is then Ndof by design.
        """
        if self.ndof <= 0 or self.options.learns_scatter:
            return np.nan
        return float(chdtrc(self.ndof, self.chi2 / self.options.kept_variance))

    @cached_property
    def response_error(self) -> float:
        """Return the response's fractional rms error where the sources fall; NaN if unsolved.

        It is the formal error, scaled up if the real scatter exceeds the rows' errors. If the
        jackknife's errors are reported and are larger, it is the jackknife's.
        """
        if not self.minimum:
            return np.nan
        scaled = self.formal_response_error * understatement(self.chi2, self.ndof)
        if not self.options.jackknife:
            return scaled
        return max(scaled, self._rms_error(self.errors.covariance))

    @cached_property
    def formal_response_error(self) -> float:
        """Return the response's formal fractional rms error over the rows; NaN if unsolved."""
        return self._rms_error(self.minimum.curvature.covariance) if self.minimum else np.nan

    def _rms_error(self, covariance: Floats) -> float:
        """Return the normalised response's fractional rms error over the rows, for a covariance.

        `covariance` is of the dense parameters.
        """
        assert self.minimum
        centre = self._level[1] if self.options.level else None
        return self.minimum.curvature.system.response_error(covariance, centre)

    @cached_property
    def parameters(self) -> Floats:
        """Return the solver's parameters at the minimum, shape [parameters]; NaN if unsolved."""
        size = self.problem.layout.size
        return self.minimum.point.parameters if self.minimum else np.full(size, np.nan)

    @cached_property
    def _level(self) -> tuple[float, Floats]:
        """Return the mean that the response is divided by, and the gradient of its log: [dense]."""
        return self.options.normalisation.at(self.parameters)

    @cached_property
    def coefficients(self) -> Floats:
        """Return the surface's coefficients q_0, q_1, ..., scaled to normalise the response."""
        options = self.options
        q = options.basis.normalised(self.parameters[: options.surface.size])
        return q / self._level[0] if options.level else q

    @cached_property
    def gains(self) -> Floats:
        """Return each detector's gain, shape [detectors]; all 1 if gains are not fitted.

        A fitted gain is NaN for a detector without rows, and all are NaN if the fit is unsolved.
        """
        options = self.options
        if not options.fits_gains:
            return np.full(options.detectors, 1.0 if self.minimum else np.nan)
        gains = np.exp(self.parameters[self.problem.layout.place(options.gain_term)])
        gains.put(options.empty, np.nan)
        return gains

    @property
    def term_coefficients(self) -> list[tuple[Composed, Floats]]:
        """Return a pair for each of the user's terms: the term, and its fitted coefficients."""
        return [(t, self.parameters[self.problem.layout.place(t)]) for t in self.options.terms]

    @cached_property
    def _reported(self) -> Floats:
        """Return the Jacobian of the reported coefficients and gains by the dense parameters.

        Its shape is [the surface's coefficients q_0, q_1, ... and then the detectors, dense].
        """
        options, layout = self.options, self.problem.layout
        origin = options.basis.at_origin
        count = len(origin)
        jacobian = np.zeros((count + options.detectors, layout.dense))
        jacobian[0, : count - 1] = -origin[1:] / origin[0]
        jacobian[1:count, : count - 1] = np.eye(count - 1)
        if options.level:
            level, gradient = self._level
            jacobian[:count] = jacobian[:count] / level - np.outer(self.coefficients, gradient)
        if options.fits_gains:
            jacobian[count:, layout.place(options.gain_term)] = np.diag(self.gains)
        return jacobian

    @cached_property
    def _term_parameters(self) -> Ints:
        """Return the indices of all the user's terms' coefficients in the parameter vector."""
        return self.problem.layout.indices(self.options.terms)

    @cached_property
    def response(self) -> FittedResponse:
        """Return the fitted response: its surface, gains and terms, and their joint covariance."""
        layout, jacobian = self.problem.layout, self._reported
        if self.minimum:
            covariance = self.errors.covariance
        else:
            covariance = np.broadcast_to(np.nan, (layout.dense,) * 2)
        across = jacobian @ covariance
        joint = across @ jacobian.T if self.minimum else np.full((len(jacobian),) * 2, np.nan)
        terms: tuple[FittedTerm, ...] = ()
        if self.options.terms:
            of_terms = self._term_parameters
            plain, index = len(joint), np.r_[np.zeros(len(joint), int), of_terms]
            whole = covariance[np.ix_(index, index)]  # one copy, whose first rows are replaced
            whole[:plain, :plain], whole[:plain, plain:] = joint, across[:, of_terms]
            whole[plain:, :plain], joint = across[:, of_terms].T, whole
            terms = tuple(self._fitted(*pair) for pair in self.term_coefficients)
        return FittedResponse(self.options.basis, self.coefficients, self.gains, joint, terms)

    def _fitted(self, term: Composed, coefficients: Floats) -> FittedTerm:
        """Return a `FittedTerm`: the term's coefficients, which have rows, and its prior's rms.

        A term without a prior is given FIRST_SIZE.
        """
        supported = np.zeros(term.size, bool)
        if self.minimum:
            gram = self.minimum.curvature.system.normal.gram
            supported = gram.diagonal()[self.problem.layout.place(term)] > 0
        prior = self.problem.priors.sizes.get(term, FIRST_SIZE)
        return FittedTerm(term, coefficients, supported, prior)

    def patterns(self, places: Places, directions: Floats) -> Floats:
        """Return the response's fractional change at `places` for each step: [steps, places].

        Each column of `directions` is a step of the parameters, and the change is to first order
        about a flat response. A term is at its pivot unless the places have its column, and is left
        out if they do not say which of its copies applies.
        """
        layout, total = self.problem.layout, np.zeros((directions.shape[1], len(places)))
        for term in layout.dense_terms:
            copy_unknown = not term.is_grouped_by(places.columns)
            if term.role == "factor" and not (term.on_references or copy_unknown):
                columns = term.columns(places)
                total += [columns.times(step) for step in directions[layout.place(term)].T]
        return total

    def shared_error(self, places: Places) -> Floats:
        """Return the fractional error that the jackknife adds to the response, shape [places].

        It adds in quadrature to the formal error. It is NaN if the jackknife has no result.
        """
        draws = [unit.draws for unit in self.unit_errors if unit.draws is not None]
        if not draws:
            return np.full(len(places), np.nan)
        dense = np.hstack(draws)[: self.problem.layout.dense]
        patterns = self.patterns(places, dense)
        if self.options.level:
            patterns -= (self._level[1] @ dense)[:, None]
        return np.asarray(np.linalg.norm(patterns, axis=0))

    def priors_share(self) -> Floats:
        """Return the share, from 0 to 1, of each reported parameter's variance that priors set.

        The order is the surface's coefficients, the gains, and the terms' coefficients. A parameter
        that is held has a share of 1.
        """
        assert self.minimum
        covariance, variances = self.errors.formal, self.response.joint.diagonal()
        rows = np.vstack([self._reported @ covariance, covariance[self._term_parameters]])
        from_priors = (self.problem.priors.root_times(rows.T) ** 2).sum(axis=0)
        units = [np.full(t.size, self.problem.priors.units.get(t, 1)) for t in self.options.terms]
        relative = variances / np.concatenate([np.ones(len(self._reported)), *units]) ** 2
        held = relative <= 1e-9 * np.median(relative)  # a term's level that the rates absorb
        return np.where(held, 1.0, from_priors / np.where(held, 1.0, variances))

    def unknown_coefficients(self) -> Bools:
        """Return a mask of the terms' coefficients that are 0 only because they cannot be measured.

        It runs over the coefficients of all the user's terms, in order.
        """
        priors, masks = self.problem.priors, []
        for term in self.options.terms:
            is_held = term in priors.unmeasured and term in priors.held
            held = priors.held[term] if is_held else np.zeros((1, term.size))
            masks.append((held**2).sum(axis=0) > 0.999)
        return np.concatenate(masks)

    def term_sizes(self) -> list[Row]:
        """Return a summary row for each of the user's terms.

        A row has the term's `name`, its number of `parameters` and of effective ones (`edf`), the
        `rms` of its coefficients, its `effect` (the rms fractional change of the model over the
        rows, about the mean), and the rms of its `prior`, which is NaN if it has none.
        """
        priors, rows = self.problem.priors, []
        for term, values in self.term_coefficients:
            edf = effect = np.nan
            if self.minimum:
                curvature, place = self.minimum.curvature, self.problem.layout.place(term)
                normal = curvature.system.normal
                edf = priors.edf(term, curvature.inverse)
                mean = normal.level[place] @ values / normal.weight
                effect = math.sqrt(
                    abs(values @ normal.gram[place, place] @ values / normal.weight - mean**2)
                )
            has_own_level = term.follows_a_column or term.role == "offset"
            left_out = priors.absorbed.get(term, 0) if has_own_level else 0
            row: Row = {"name": term.name, "parameters": term.size - left_out, "edf": edf}
            # What all the copies share is one effective parameter, and is in each of them.
            count = term.size if term in priors.exempt else np.maximum(edf - 1, 1)
            row |= {"rms": math.sqrt(values @ values / count), "effect": effect}
            rows.append(row | {"prior": priors.sizes.get(term, np.nan)})
        return rows

    @cached_property
    def _centring(self) -> Floats:
        """Return the weights that give the mean of the ln(zero points), shape [zero points].

        Free zero points are reported with that mean taken out. With a prior, all the weights are 0.
        """
        layout, groups = self.problem.layout, self.problem.groups
        weights = np.zeros(layout.size - layout.dense)
        if self.options.free_zero_points:
            weights[groups] = 1 / max(len(groups), 1)
        return weights

    @cached_property
    def scale(self) -> float:
        """Return the factor that turns the solver's rates into the reported ones.

        It is what the response is divided by, times the geometric mean of any free zero points.
        """
        level = self._level[0] if self.options.level else 1.0
        return level * math.exp(self._centring @ self.parameters[self.problem.layout.dense :])

    @cached_property
    def unit_errors(self) -> list[UnitErrors]:
        """Return the jackknife's `UnitErrors` for each kind of unit, such as exposures."""
        assert self.minimum
        used, size = self.weights.used_rows, self.problem.layout.dense
        is_large = used.rows > MANY_ROWS or size > MANY_PARAMETERS
        return jackknife(
            self.problem,
            self.minimum.point,
            self.minimum.curvature,
            repeats=used.rows - used.sources,
            influence=self.weights.influence,
            first_order=is_large and not self.options.jackknife,
        )

    @cached_property
    def errors(self) -> ReportedErrors:
        """Return the `ReportedErrors` of a solved fit: formal, plus the jackknife's if chosen."""
        assert self.minimum
        curvature, size = self.minimum.curvature, self.problem.layout.dense
        zero_points = gradient = None
        if elimination := curvature.system.elimination:
            variances = elimination.variances(self._centring)
            zero_points = ZeroPointErrors(elimination.following, elimination.root, variances)
        if elimination or self.options.level:
            of_level = self._level[1] if self.options.level else np.zeros(size)
            gradient = np.r_[of_level, self._centring]
        units = self.unit_errors if self.options.jackknife else []
        draws = [unit.draws for unit in units if unit.draws is not None]
        scatter = max((unit.rate_scatter for unit in units), default=0.0)
        return ReportedErrors(
            curvature.covariance,
            zero_points,
            gradient,
            np.hstack(draws) if draws else None,
            scatter,
        )

    @cached_property
    def zero_points(self) -> tuple[Floats, Floats]:
        """Return the zero points, as factors on the counts, and their 1-sigma errors.

        Both have an entry for each zero-point group in `problem.groups`, and so are empty if the
        fit has no zero points. Free zero points have a geometric mean of 1.
        """
        logarithms, groups = self.parameters[self.problem.layout.dense :], self.problem.groups
        values = np.exp(logarithms - self._centring @ logarithms)[groups]
        if not (self.minimum and self.options.zero_points):
            return values, values
        return values, values * np.sqrt(np.maximum(self.errors.zero_point_variances()[groups], 0))

    @property
    def reference_scale(self) -> tuple[Floats, Floats]:
        """Return the parameters that tie references to the reported rates, and their covariance.

        The first is ln(a reference's counts / its source's rate) at colour 0. If the references
        have colours, the second is the slope of that logarithm with colour.
        """
        layout = self.problem.layout
        place = layout.place(self.options.references)
        values = self.parameters[place].copy()
        if not self.minimum:
            return values, np.outer(values, values)
        gradients = np.zeros((len(values), layout.size))
        gradients[:, place] = np.eye(len(values))
        if self.errors.scale_gradient is not None:
            gradients[0] -= self.errors.scale_gradient
        values[0] -= math.log(self.scale)
        return values, self.errors.of(gradients)

    @property
    def reference_errors_by_group(self) -> Floats:
        """Return the 1-sigma error of ln(references' scale) - ln(zero point), for each zero point.

        The shape is [zero-point groups], as in `problem.groups`. The zero points' common level
        cancels in the difference. It is NaN if the fit is unsolved or has no references.
        """
        layout, groups = self.problem.layout, self.problem.groups
        if not (self.minimum and self.options.references):
            return np.full(len(groups), np.nan)
        assert self.errors.scale_gradient is not None
        gradient = -self.errors.scale_gradient[: layout.dense]
        gradient[layout.place(self.options.references).start] += 1
        return np.sqrt(np.maximum(self.errors.variances_less_zero_points(gradient)[groups], 0))

    @cached_property
    def partitioned_rates(self) -> Partitioned[Rates]:
        """Return each partition's `Rates`: the reported rates and errors; NaN if unsolved."""
        parts = self.problem.parts
        if not self.minimum:
            return parts.derive(_unknown_rates)
        return self._rates_on_scale(self.errors, self.scale)

    def rates_against_references(self) -> Partitioned[Rates]:
        """Return each partition's `Rates`, whose relative errors are those of the magnitudes on the
        references' scale, at their median colour. The fit must be solved, and have references.
        """
        gradient = np.zeros(self.problem.layout.size)
        gradient[self.problem.layout.place(self.options.references).start] = 1
        return self._rates_on_scale(replace(self.errors, scale_gradient=gradient), 1.0)

    def _rates_on_scale(self, errors: ReportedErrors, scale: float) -> Partitioned[Rates]:
        """Return each partition's `Rates` times a scale, whose gradient is among the `errors`."""
        assert self.minimum
        predictions = (self.minimum.point.predictions, self.minimum.curvature.point.predictions)
        arguments = (self.weights.parts, *predictions, self.problem.layout, errors, scale)
        only_block = self.minimum.curvature.system.normal.only_block
        return self.problem.parts.derive(rates_with_errors, *arguments, only_block)

    @cached_property
    def rates(self) -> tuple[Floats, Floats]:
        """Return the rates and their marginal 1-sigma errors, each in the order of `sources`."""
        parts = self.partitioned_rates.gather()
        values, errors = [part.values for part in parts], [part.errors for part in parts]
        return np.hstack(values), np.hstack(errors)

    @cached_property
    def sources(self) -> Ints:
        """Return the integer id of each source, in the order of the rates, shape [sources]."""
        return np.concatenate(list(self.problem.parts.map(_sources)))

    def full_covariance(self) -> Floats:
        """Return the covariance of everything that is reported, as one dense square matrix.

        The order is the rates, the surface's coefficients, the gains, the zero points and the
        terms' coefficients. It is NaN if the fit is unsolved.
        """
        problem, layout = self.problem, self.problem.layout
        count, groups, of_terms = len(self.sources), problem.groups, self._term_parameters
        reported = np.pad(self._reported, ((0, 0), (0, layout.size - layout.dense)))
        zero_points = np.zeros((len(groups), layout.size))
        zero_points[np.arange(len(groups)), layout.dense + groups] = 1
        zero_points[:, layout.dense :] -= self._centring
        terms = np.zeros((len(of_terms), layout.size))
        terms[np.arange(len(of_terms)), of_terms] = 1
        others = np.vstack([reported, zero_points * self.zero_points[0][:, None], terms])
        if not self.minimum:
            return np.full((count + len(others),) * 2, np.nan)
        arguments = (self.weights.parts, self.minimum.curvature.point.predictions, layout)
        rates = np.vstack(list(problem.parts.map(rate_gradients, *arguments)))
        if self.errors.scale_gradient is not None:
            values = np.concatenate(list(self.minimum.point.predictions.map(_rates)))
            rates += np.outer(values, self.errors.scale_gradient)
        matrix = self.errors.of(np.vstack([rates * self.scale, others]))
        matrix[np.diag_indices(count)] = self.rates[1] ** 2  # with what is each rate's own
        return matrix


def _unknown_rates(data: Observations) -> Rates:
    """Return `Rates` whose value and error are NaN for each of one partition's sources."""
    unknown = np.full(len(data.visits), np.nan)
    return Rates(unknown, unknown)


def _sources(data: Observations) -> Ints:
    """Return the integer id of each of one partition's sources, shape [sources]."""
    return data.source[data.bounds[:-1]]


def _rates(prediction: Prediction) -> Floats:
    """Return one partition's rates on the solver's scale, shape [sources]."""
    return prediction.rates
