"""The least-squares problem with the rates eliminated.

For any parameters, the forward model gives each source's best rate, which for a linear detector is
a weighted mean. So chi2 is a function of the terms' parameters alone. It, its gradient and the
normal matrix are sums over partitions of whole sources, wherever those are.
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
    """A non-linear model about each source's rate: mu = rate x throughput + intercept."""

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
        """The rows with counts that are rate x throughput, for rates close to these."""
        return replace(data, counts=data.counts - self.tangent.intercept) if self.tangent else data

    def residuals(self, data: Observations, weighting: Weighting) -> Floats:
        """In units of the errors; 0 in a row that is not fitted."""
        residuals = self.proportional(data).counts - data.per_row(self.rates) * self.throughput
        return np.asarray(residuals * weighting.inverse_errors * data.fitted())

    def linearised(
        self, data: Observations, weighting: Weighting, *, with_held_out: bool = False
    ) -> Linearisation:
        """Sources that are held out have no part in the fit, but their rates still follow it."""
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
    descent: Floats  # minus half its gradient
    predictions: Partitioned[Prediction]
    weighting: Partitioned[Weighting]

    @cached_property
    def weight(self) -> float:
        """The sum of the model's squares over the variances."""
        return sum(self.predictions.map(_weight))


class Problem:
    """Observations, their weights, the layout of the parameters, and their priors."""

    weighting: Partitioned[Weighting]

    def __init__(self, parts: Partitioned[Observations], options: FitOptions) -> None:
        self.parts, self.options = parts, options
        self.layout = options.dense_layout
        require_memory(self.layout.dense)
        self.groups: Ints = np.empty(0, int)  # those that have a zero point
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
        """Evaluate the model, and solve for the rates."""
        predictions, sums = self.parts.keep(_evaluate, self.weighting, self.layout, parameters)
        misfit, pull = sum(chi2 for chi2, _ in sums), self.priors.pull(parameters)
        descent = sum((push for _, push in sums), -pull)
        chi2 = misfit + float(pull @ parameters)
        return Point(parameters, misfit, chi2, descent, predictions, self.weighting)

    def proportional(self, point: Point) -> Partitioned[Observations]:
        """The rows with counts that are rate x throughput, close to that point."""
        if not self.layout.nonlinear:
            return self.parts
        return point.predictions.derive(Prediction.proportional, self.parts)

    def normal(self, point: Point) -> Normal:
        arguments = (point.weighting, point.predictions, self.layout, self._formed_visits)
        shares = self.parts.map(_normal, *arguments)
        total = next(shares)
        for share in shares:
            total += share
            del share  # before the next is made
        return total

    def drift(self, point: Point, origin: Point) -> float:
        """The relative rms change of the weighted throughput between two points."""
        arguments = (point.weighting, origin.predictions, origin.weighting)
        sums = list(point.predictions.map(_drift, *arguments))
        return math.sqrt(sum(change for change, _ in sums) / sum(size for _, size in sums))


def _weight(prediction: Prediction) -> float:
    return float(prediction.rates**2 @ prediction.information)


def repeated_sources(data: Observations) -> int:
    return int((data.visits > 1).sum())


def _rows_by_group(data: Observations) -> Ints:
    counted = data.observed(data.fitted())
    return np.bincount(data.group[counted], minlength=int(data.group.max(initial=0)) + 1)


def _evaluate(
    data: Observations, weighting: Weighting, layout: Layout, parameters: Floats
) -> tuple[Prediction, tuple[float, Floats]]:
    """One partition's prediction, with its chi2 and minus half the gradient of that."""
    count = len(data.visits)
    found = Prediction(parameters, np.empty(count), np.empty(count), data.time.astype(float))
    if layout.nonlinear:
        found.tangent = Tangent(*np.empty((3, len(data))))
    descent, chi2 = np.zeros(layout.size), 0.0
    for block in data.blocks:
        rows, columns = block.rows, layout.columns(block, for_sums=True)
        counts, inverse_errors = data.counts[rows], weighting.inverse_errors[rows]
        factors = {
            t: layout.factor(t, own, parameters) for t, own in columns.items() if t.role == "factor"
        }
        for factor in factors.values():
            found.throughput[rows] *= factor
        if found.tangent:
            terms = [(t, columns[t], parameters[layout.place(t)]) for t in layout.nonlinear]
            _take_tangent(
                found, ForwardModel(terms, data.time[rows]), block, counts, inverse_errors
            )
            counts = counts - found.tangent.intercept[rows]
        # From here on, everything is in units of the rows' errors.
        unit, counts = found.throughput[rows] * inverse_errors, counts * inverse_errors
        rates, found.information[block.sources] = forward.linear_rates(
            counts, unit, block.bounds[:-1]
        )
        found.rates[block.sources], model = rates, rates.repeat(block.visits) * unit
        residuals = counts - model
        if data.held_out is not None:
            residuals *= ~data.held_out[rows]
        chi2 += float(residuals @ residuals)
        push = model * residuals
        for term, own in columns.items():
            if found.tangent and term.role != "factor":
                levels = (found.tangent.linear[rows], found.tangent.signal[rows], data.time[rows])
                own, slope = forward.derivative(term, own, *levels)
                weights = slope * inverse_errors * residuals
            else:
                weights = push / factors[term] if term.linear else push
            descent[layout.place(term)] += own.sums(weights, term.size)
    return found, (chi2, descent)


def _take_tangent(
    prediction: Prediction,
    model: ForwardModel,
    block: Block,
    counts: Floats,
    inverse_errors: Floats,
) -> None:
    """In one block, replace the non-linear model by its tangent at the best rates."""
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
    return normal(data, layout, prediction.linearised(data, weighting), visits)


def _drift(
    prediction: Prediction, weighting: Weighting, origin: Prediction, earlier: Weighting
) -> tuple[float, float]:
    now = prediction.throughput * weighting.inverse_errors
    change = origin.throughput * earlier.inverse_errors - now
    return float(change @ change), float(now @ now)
