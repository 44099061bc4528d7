"""The least-squares problem with the rates eliminated.

For any parameters, the forward model gives each source's best rate, which for a linear detector is
a weighted mean. So chi2 is a function of the terms' parameters alone. Chi2, its gradient and the
normal matrix are sums over partitions of whole sources, wherever the partitions are kept.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from selfcal_cli.inference.elimination import formed_visits
from selfcal_cli.inference.layout import Layout
from selfcal_cli.inference.memory import require_memory
from selfcal_cli.inference.normal import Linearisation, NonLinear, Normal, normal
from selfcal_cli.inference.options import FitOptions
from selfcal_cli.inference.priors import Priors
from selfcal_cli.inference.weighting import Weighting
from selfcal_cli.model import forward
from selfcal_cli.model.arrays import Floats, Ints
from selfcal_cli.model.forward import ForwardModel
from selfcal_cli.model.observations import Block, Observations
from selfcal_cli.storage.partitions import Partitioned


@dataclass(eq=False)
class Tangent:
    """A non-linear model's tangent at each source's rate: mu = rate x throughput + intercept.

    Each array is in counts, shape [rows].
    """

    intercept: Floats
    linear: Floats  # the counts that a linear detector would give
    signal: Floats  # mu without its offset


@dataclass(eq=False)
class Prediction:
    """What the model gives for one partition, at one set of parameters."""

    parameters: Floats
    rates: Floats
    information: Floats  # each rate's inverse variance, were the parameters known
    throughput: Floats  # d counts / d rate, for each observation
    tangent: Tangent | None = None

    def proportional(self, data: Observations) -> Observations:
        """Return the observations with counts that are proportional to their sources' rates.

        With curves or offsets, the tangent's intercept is subtracted, so that counts = rate x
        throughput for rates close to the fitted ones. A linear model's observations are returned
        unchanged.
        """
        return replace(data, counts=data.counts - self.tangent.intercept) if self.tangent else data

    def residuals(self, data: Observations, weighting: Weighting) -> Floats:
        """Return each row's (counts - model) / error, shape [rows]; 0 in an unfitted row."""
        residuals = self.proportional(data).counts - data.per_row(self.rates) * self.throughput
        return np.asarray(residuals * weighting.inverse_errors * data.fitted())

    def linearised(
        self, data: Observations, weighting: Weighting, *, with_held_out: bool = False
    ) -> Linearisation:
        """Return the `Linearisation` of one partition's model, with each row divided by its error.

        The model is 0 in the rows of held-out sources, which have no part in the fit.
        `with_held_out` keeps those rows, to find how their rates follow the parameters.
        """
        inverse_errors = weighting.inverse_errors
        direction = self.throughput * inverse_errors / data.per_row(np.sqrt(self.information))
        if data.held_out is not None and not with_held_out:
            inverse_errors = inverse_errors * ~data.held_out
        model = data.per_row(self.rates) * self.throughput * inverse_errors
        nonlinear = None
        if self.tangent:
            nonlinear = NonLinear(
                self.tangent.linear, self.tangent.signal, data.time, inverse_errors
            )
        return Linearisation(self.parameters, model, direction, nonlinear)


@dataclass(eq=False)
class Point:
    """The model at one set of parameters, with the rates that are best for them."""

    parameters: Floats
    misfit: float  # chi2 of the rows
    chi2: float  # with the priors: what is minimised
    descent: Floats  # minus half the gradient of chi2, shape [parameters]
    predictions: Partitioned[Prediction]
    weighting: Partitioned[Weighting]

    @cached_property
    def weight(self) -> float:
        """Return the sum of (rate x throughput / error)^2 over the used rows of all partitions."""
        return sum(self.predictions.map(_weight))


class Problem:
    """Observations, their weights, the layout of the parameters, and their priors."""

    weighting: Partitioned[Weighting]

    def __init__(self, parts: Partitioned[Observations], options: FitOptions) -> None:
        """Lay out the parameters, with zero points if they are fitted, and set up their priors.

        Raises InputError if the dense matrices would not fit in memory.
        """
        self.parts, self.options = parts, options
        self.layout = options.dense_layout
        require_memory(self.layout.dense)
        self.groups: Ints = np.empty(0, int)  # the zero-point groups that have rows to fit
        self._formed_visits = np.inf
        if options.zero_points:
            rows = np.zeros(1, int)
            for counts in parts.map(_rows_by_group):
                rows = np.pad(rows, (0, max(len(counts) - len(rows), 0)))
                rows[: len(counts)] += counts
            self.layout, self.groups = options.layout(rows), np.flatnonzero(rows)
            self._formed_visits = formed_visits(len(rows), sum(parts.map(repeated_sources)))
        self.priors = Priors(self.layout)

    def at(self, parameters: Floats) -> Point:
        """Return the `Point` at these parameters: the best rates, chi2 and its gradient."""
        predictions, sums = self.parts.keep(_evaluate, self.weighting, self.layout, parameters)
        misfit, pull = sum(chi2 for chi2, _ in sums), self.priors.pull(parameters)
        descent = sum((push for _, push in sums), -pull)
        chi2 = misfit + float(pull @ parameters)
        return Point(parameters, misfit, chi2, descent, predictions, self.weighting)

    def proportional(self, point: Point) -> Partitioned[Observations]:
        """Return each partition's observations, with counts that are rate x throughput.

        With curves or offsets, the intercept of the model's tangent at `point` is subtracted from
        the counts. A linear model's observations are returned unchanged.
        """
        if not self.layout.nonlinear:
            return self.parts
        return point.predictions.derive(Prediction.proportional, self.parts)

    def normal(self, point: Point) -> Normal:
        """Return the normal matrix at `point`, without priors, summed over the partitions."""
        arguments = (point.weighting, point.predictions, self.layout, self._formed_visits)
        shares = self.parts.map(_normal, *arguments)
        total = next(shares)
        for share in shares:
            total += share
            del share  # before the next is made
        return total

    def drift(self, point: Point, origin: Point) -> float:
        """Return the relative rms change of throughput / error from `origin` to `point`."""
        arguments = (point.weighting, origin.predictions, origin.weighting)
        sums = list(point.predictions.map(_drift, *arguments))
        return math.sqrt(sum(change for change, _ in sums) / sum(size for _, size in sums))


def _weight(prediction: Prediction) -> float:
    """Return the sum of (rate x throughput / error)^2 over one partition's used rows."""
    return float(prediction.rates**2 @ prediction.information)


def repeated_sources(data: Observations) -> int:
    """Return the number of sources that have more than one row."""
    return int((data.visits > 1).sum())


def _rows_by_group(data: Observations) -> Ints:
    """Return the number of rows in each zero-point group, without references or held-out rows."""
    counted = data.observed(data.fitted())
    return np.bincount(data.group[counted], minlength=int(data.group.max(initial=0)) + 1)


def _evaluate(
    data: Observations, weighting: Weighting, layout: Layout, parameters: Floats
) -> tuple[Prediction, tuple[float, Floats]]:
    """Return one partition's `Prediction` at these parameters, and the pair (chi2, descent).

    The descent is minus half the gradient of chi2, shape [parameters]. Neither includes the priors.
    """
    count = len(data.visits)
    result = Prediction(parameters, np.empty(count), np.empty(count), data.time.astype(float))
    if layout.nonlinear:
        result.tangent = Tangent(*np.empty((3, len(data))))
    descent, chi2 = np.zeros(layout.size), 0.0
    for block in data.blocks:
        rows, columns = block.rows, layout.columns(block, for_sums=True)
        counts, inverse_errors = data.counts[rows], weighting.inverse_errors[rows]
        factor_terms = [term for term in columns if term.role == "factor"]
        factors = {term: layout.factor(term, columns[term], parameters) for term in factor_terms}
        for factor in factors.values():
            result.throughput[rows] *= factor
        if result.tangent:
            terms = [(t, columns[t], parameters[layout.place(t)]) for t in layout.nonlinear]
            _take_tangent(
                result, ForwardModel(terms, data.time[rows]), block, counts, inverse_errors
            )
            counts = counts - result.tangent.intercept[rows]
        # From here on, everything is in units of the rows' errors.
        per_rate, counts = result.throughput[rows] * inverse_errors, counts * inverse_errors
        rates, result.information[block.sources] = forward.linear_rates(
            counts, per_rate, block.bounds[:-1]
        )
        result.rates[block.sources], model = rates, rates.repeat(block.visits) * per_rate
        residuals = counts - model
        if data.held_out is not None:
            residuals *= ~data.held_out[rows]
        chi2 += float(residuals @ residuals)
        push = model * residuals
        for term, fixed in columns.items():
            if result.tangent and term.role != "factor":
                state = (result.tangent.linear[rows], result.tangent.signal[rows], data.time[rows])
                fixed, slope = forward.derivative(term, fixed, *state)
                weights = slope * inverse_errors * residuals
            else:
                weights = push / factors[term] if term.linear else push
            descent[layout.place(term)] += fixed.sums(weights, term.size)
    return result, (chi2, descent)


def _take_tangent(
    prediction: Prediction,
    model: ForwardModel,
    block: Block,
    counts: Floats,
    inverse_errors: Floats,
) -> None:
    """Write the non-linear model's tangent at the best rates into `prediction`, for one block.

    The block's throughput is multiplied by the detector's slope d mu / dm, and its rows of
    `prediction.tangent` are filled in.
    """
    assert prediction.tangent
    rows, tangent = block.rows, prediction.tangent
    _, detected = model.best_rates(
        counts, prediction.throughput[rows], inverse_errors, block.bounds
    )
    slope = np.maximum(detected.slope, forward.LEAST_SLOPE)
    prediction.throughput[rows] *= slope
    tangent.linear[rows], tangent.signal[rows] = detected.linear, detected.signal
    tangent.intercept[rows] = detected.signal + model.offset - slope * detected.linear


def _normal(
    data: Observations, weighting: Weighting, prediction: Prediction, layout: Layout, visits: float
) -> Normal:
    """Return one partition's share of the normal matrix, without priors.

    `visits` is the most visits of a source whose part of the zero points' matrix is formed.
    """
    return normal(data, layout, prediction.linearised(data, weighting), visits)


def _drift(
    prediction: Prediction, weighting: Weighting, origin: Prediction, earlier: Weighting
) -> tuple[float, float]:
    """Return two sums over one partition's rows, for the drift of throughput / error.

    The first is the sum of the squared changes since `origin`, whose weighting was `earlier`. The
    second is the sum of the present values squared.
    """
    now = prediction.throughput * weighting.inverse_errors
    change = origin.throughput * earlier.inverse_errors - now
    return float(change @ change), float(now @ now)
