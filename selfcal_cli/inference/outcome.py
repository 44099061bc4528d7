"""A fit's outcome: the solver's parameters as a response, zero points and rates."""

import math
from dataclasses import dataclass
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
from selfcal_cli.inference.robust import Weights
from selfcal_cli.inference.solvers import Curvature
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
    """The real scatter over the stated errors, or 1 if that is more."""
    return math.sqrt(max(chi2 / ndof, 1)) if ndof >= 0.5 else 1.0


@dataclass(frozen=True, eq=False)
class Minimum:
    """Where the solver converged, and the curvature close by."""

    point: Point
    curvature: Curvature


@dataclass(frozen=True, eq=False)
class Fit:
    """Unless `status` is ok, everything that it estimates is NaN.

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
        """Of the rows, and of any prior on the zero points, which counts as measurements."""
        if not self.minimum:
            return np.nan
        if not self.options.zero_point_prior:
            return self.minimum.point.misfit
        own = self.parameters[self.problem.layout.dense :] / self.options.zero_point_prior
        return self.minimum.point.misfit + float(own @ own)

    @property
    def p_value(self) -> float:
        """The chance of a chi2 this large; NaN without a degree of freedom."""
        chi2 = self.chi2 / self.options.kept_variance
        return float(chdtrc(self.ndof, chi2)) if self.ndof > 0 else np.nan

    @cached_property
    def response_error(self) -> float:
        """Relative and rms, where the sources fall.

        It is no less than the formal one would be, were the errors scaled to the real scatter.
        """
        if not self.minimum:
            return np.nan
        scaled = self.formal_response_error * understatement(self.chi2, self.ndof)
        return (
            max(scaled, self._rms_error(self.errors.covariance))
            if self.options.jackknife
            else scaled
        )

    @cached_property
    def formal_response_error(self) -> float:
        return self._rms_error(self.minimum.curvature.covariance) if self.minimum else np.nan

    def _rms_error(self, covariance: Floats) -> float:
        assert self.minimum
        centre = self._level[1] if self.options.level else None
        return self.minimum.curvature.system.response_error(covariance, centre)

    @cached_property
    def parameters(self) -> Floats:
        size = self.problem.layout.size
        return self.minimum.point.parameters if self.minimum else np.full(size, np.nan)

    @cached_property
    def _level(self) -> tuple[float, Floats]:
        return self.options.normalisation.at(self.parameters)

    @cached_property
    def coefficients(self) -> Floats:
        """q_0, q_1, ..., which carry the normalisation."""
        options = self.options
        found = options.basis.normalised(self.parameters[: options.surface.size])
        return found / self._level[0] if options.level else found

    @cached_property
    def gains(self) -> Floats:
        options = self.options
        if not options.fits_gains:
            return np.full(options.detectors, 1.0 if self.minimum else np.nan)
        gains = np.exp(self.parameters[self.problem.layout.place(options.gain_term)])
        gains.put(options.empty, np.nan)
        return gains

    @property
    def term_coefficients(self) -> list[tuple[Composed, Floats]]:
        return [(t, self.parameters[self.problem.layout.place(t)]) for t in self.options.terms]

    @cached_property
    def _reported(self) -> Floats:
        """The derivative of (q_0.., g) by the dense parameters."""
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
        return self.problem.layout.indices(self.options.terms)

    @cached_property
    def response(self) -> FittedResponse:
        layout, jacobian = self.problem.layout, self._reported
        if self.minimum:
            covariance = self.errors.covariance
        else:
            covariance = np.broadcast_to(np.nan, (layout.dense,) * 2)
        across = jacobian @ covariance
        joint = across @ jacobian.T if self.minimum else np.full((len(jacobian),) * 2, np.nan)
        terms: tuple[FittedTerm, ...] = ()
        if self.options.terms:
            own = self._term_parameters
            plain, index = len(joint), np.r_[np.zeros(len(joint), int), own]
            whole = covariance[np.ix_(index, index)]  # one copy, whose first rows are replaced
            whole[:plain, :plain], whole[:plain, plain:] = joint, across[:, own]
            whole[plain:, :plain], joint = across[:, own].T, whole
            terms = tuple(self._fitted(*pair) for pair in self.term_coefficients)
        return FittedResponse(self.options.basis, self.coefficients, self.gains, joint, terms)

    def _fitted(self, term: Composed, coefficients: Floats) -> FittedTerm:
        supported = np.zeros(term.size, bool)
        if self.minimum:
            gram = self.minimum.curvature.system.normal.gram
            supported = gram.diagonal()[self.problem.layout.place(term)] > 0
        prior = self.problem.priors.sizes.get(term, FIRST_SIZE)
        return FittedTerm(term, coefficients, supported, prior)

    def patterns(self, places: Places, directions: Floats) -> Floats:
        """How the response changes along each column of `directions`, shape [columns, places].

        Terms are at their pivots, and those with groups are left out.
        """
        layout, total = self.problem.layout, np.zeros((directions.shape[1], len(places)))
        for term in layout.dense_terms:
            ungrouped = not term.is_grouped_by(places.columns)
            if term.role == "factor" and not (term.on_references or ungrouped):
                columns = term.columns(places)
                total += [columns.times(own) for own in directions[layout.place(term)].T]
        return total

    def shared_error(self, places: Places) -> Floats:
        """The relative error that the jackknife adds in quadrature to the formal one."""
        draws = [unit.draws for unit in self.unit_errors if unit.draws is not None]
        if not draws:
            return np.full(len(places), np.nan)
        dense = np.hstack(draws)[: self.problem.layout.dense]
        patterns = self.patterns(places, dense)
        if self.options.level:
            patterns -= (self._level[1] @ dense)[:, None]
        return np.asarray(np.linalg.norm(patterns, axis=0))

    def priors_share(self) -> Floats:
        """Of the variance of each of the response's parameters, the part that the priors set."""
        assert self.minimum
        covariance, variances = self.errors.formal, self.response.joint.diagonal()
        rows = np.vstack([self._reported @ covariance, covariance[self._term_parameters]])
        from_priors = (self.problem.priors.root_times(rows.T) ** 2).sum(axis=0)
        units = [np.full(t.size, self.problem.priors.units.get(t, 1)) for t in self.options.terms]
        relative = variances / np.concatenate([np.ones(len(self._reported)), *units]) ** 2
        held = relative <= 1e-9 * np.median(relative)  # an absorbed level
        return np.where(held, 1.0, from_priors / np.where(held, 1.0, variances))

    def unknown_coefficients(self) -> Bools:
        """Those of the terms' that are 0 only because they cannot be measured."""
        priors, found = self.problem.priors, []
        for term in self.options.terms:
            is_held = term in priors.unmeasured and term in priors.held
            held = priors.held[term] if is_held else np.zeros((1, term.size))
            found.append((held**2).sum(axis=0) > 0.999)
        return np.concatenate(found)

    def term_sizes(self) -> list[Row]:
        """A row a term. `rms` is of its coefficients, and `effect` of its factor over the rows."""
        priors, rows = self.problem.priors, []
        for term, own in self.term_coefficients:
            edf = effect = np.nan
            if self.minimum:
                curvature, place = self.minimum.curvature, self.problem.layout.place(term)
                normal = curvature.system.normal
                edf = priors.edf(term, curvature.inverse)
                mean = normal.level[place] @ own / normal.weight
                effect = math.sqrt(
                    abs(own @ normal.gram[place, place] @ own / normal.weight - mean**2)
                )
            has_own_level = term.follows_a_column or term.role == "offset"
            left_out = priors.absorbed.get(term, 0) if has_own_level else 0
            row: Row = {"name": term.name, "parameters": term.size - left_out, "edf": edf}
            # What all the copies share is one effective parameter, and is in each of them.
            count = term.size if term in priors.exempt else np.maximum(edf - 1, 1)
            row |= {"rms": math.sqrt(own @ own / count), "effect": effect}
            rows.append(row | {"prior": priors.sizes.get(term, np.nan)})
        return rows

    @cached_property
    def _centring(self) -> Floats:
        """The weights of the zero points' mean logarithm, which is 0 if they are free."""
        layout, groups = self.problem.layout, self.problem.groups
        weights = np.zeros(layout.size - layout.dense)
        if self.options.free_zero_points:
            weights[groups] = 1 / max(len(groups), 1)
        return weights

    @cached_property
    def scale(self) -> float:
        """What the solver's rates are multiplied by, to be reported."""
        level = self._level[0] if self.options.level else 1.0
        return level * math.exp(self._centring @ self.parameters[self.problem.layout.dense :])

    @cached_property
    def unit_errors(self) -> list[UnitErrors]:
        """What the jackknife finds for each kind of unit."""
        assert self.minimum
        used, size = self.weights.used_rows, self.problem.layout.dense
        is_large = used.rows > MANY_ROWS or size > MANY_PARAMETERS
        return jackknife(
            self.problem,
            self.minimum.point,
            self.minimum.curvature,
            repeats=used.rows - used.sources,
            first_order=is_large and not self.options.jackknife,
        )

    @cached_property
    def errors(self) -> ReportedErrors:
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
        """The factor on the counts of each of `problem.groups`, and its error."""
        logarithms, groups = self.parameters[self.problem.layout.dense :], self.problem.groups
        values = np.exp(logarithms - self._centring @ logarithms)[groups]
        if not (self.minimum and self.options.zero_points):
            return values, values
        return values, values * np.sqrt(np.maximum(self.errors.zero_point_variances()[groups], 0))

    @property
    def reference_scale(self) -> tuple[Floats, Floats]:
        """ln(a reference's counts / the rate) at colour 0, and its slope; their covariance."""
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
        """Of that logarithm less each group's zero point's, whose common level cancels in it."""
        layout, groups = self.problem.layout, self.problem.groups
        if not (self.minimum and self.options.references):
            return np.full(len(groups), np.nan)
        assert self.errors.scale_gradient is not None
        gradient = -self.errors.scale_gradient[: layout.dense]
        gradient[layout.place(self.options.references).start] += 1
        return np.sqrt(np.maximum(self.errors.variances_less_zero_points(gradient)[groups], 0))

    @cached_property
    def partitioned_rates(self) -> Partitioned[Rates]:
        parts = self.problem.parts
        if not self.minimum:
            return parts.derive(_unknown_rates)
        predictions = (self.minimum.point.predictions, self.minimum.curvature.point.predictions)
        arguments = (self.weights.parts, *predictions, self.problem.layout, self.errors, self.scale)
        only_block = self.minimum.curvature.system.normal.only_block
        return parts.derive(rates_with_errors, *arguments, only_block)

    @cached_property
    def rates(self) -> tuple[Floats, Floats]:
        """Each of `sources`' rate and marginal error."""
        found = self.partitioned_rates.gather()
        return np.hstack([each.values for each in found]), np.hstack(
            [each.errors for each in found]
        )

    @cached_property
    def sources(self) -> Ints:
        return np.concatenate(list(self.problem.parts.map(_sources)))

    def full_covariance(self) -> Floats:
        """Over rates, coefficients, gains, zero points and terms, in that order. Dense."""
        problem, layout = self.problem, self.problem.layout
        count, groups, own = len(self.sources), problem.groups, self._term_parameters
        reported = np.pad(self._reported, ((0, 0), (0, layout.size - layout.dense)))
        zero_points = np.zeros((len(groups), layout.size))
        zero_points[np.arange(len(groups)), layout.dense + groups] = 1
        zero_points[:, layout.dense :] -= self._centring
        terms = np.zeros((len(own), layout.size))
        terms[np.arange(len(own)), own] = 1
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
    unknown = np.full(len(data.visits), np.nan)
    return Rates(unknown, unknown)


def _sources(data: Observations) -> Ints:
    return data.source[data.bounds[:-1]]


def _rates(prediction: Prediction) -> Floats:
    return prediction.rates
