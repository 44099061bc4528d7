"""The least-squares problem with the rates eliminated.

The model is a source's rate, times the time, times every term's factor. For any parameters, each
best rate is a weighted mean, so chi2 is a function of the terms' parameters alone. It, its gradient
and the normal matrix are sums over partitions of whole sources, wherever those are.
"""

import math
import operator
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from selfcal_cli.inference.layout import Layout
from selfcal_cli.inference.normal import Linearisation, Normal, normal
from selfcal_cli.inference.options import FitOptions
from selfcal_cli.inference.priors import Priors
from selfcal_cli.inference.weighting import Weighting
from selfcal_cli.model.arrays import Floats, Ints
from selfcal_cli.model.observations import Observations
from selfcal_cli.storage.partitions import Partitioned

TINY = 1e-300  # keeps a source without weight from dividing by zero


@dataclass(eq=False)
class Prediction:
    """What the model gives for one partition, at one set of parameters."""

    parameters: Floats
    rates: Floats
    information: Floats  # each rate's inverse variance, were the parameters known
    throughput: Floats  # the counts of each observation for a rate of 1

    def residuals(self, data: Observations, weighting: Weighting) -> Floats:
        """In units of the errors; 0 in a row that is not fitted."""
        residuals = data.counts - data.per_row(self.rates) * self.throughput
        return np.asarray(residuals * weighting.inverse_errors * data.fitted())

    def linearised(
        self, data: Observations, weighting: Weighting, *, with_held_out: bool = False
    ) -> Linearisation:
        """Sources that are held out have no part in the fit, but their rates still follow it."""
        weighted = self.throughput * weighting.inverse_errors
        model = data.per_row(self.rates) * weighted
        if data.held_out is not None and not with_held_out:
            model *= ~data.held_out
        direction = weighted / data.per_row(np.sqrt(self.information))
        return Linearisation(self.parameters, model, direction)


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
        self.groups: Ints = np.empty(0, int)  # those that have a zero point
        if options.zero_points:
            rows = np.zeros(1, int)
            for counts in parts.map(_rows_by_group):
                rows = np.pad(rows, (0, max(len(counts) - len(rows), 0)))
                rows[: len(counts)] += counts
            self.layout, self.groups = options.layout(rows), np.flatnonzero(rows)
        self.priors = Priors(self.layout)

    def at(self, parameters: Floats) -> Point:
        """Evaluate the model, and solve for the rates."""
        predictions, sums = self.parts.keep(_evaluate, self.weighting, self.layout, parameters)
        misfit, pull = sum(chi2 for chi2, _ in sums), self.priors.precision * parameters
        descent = sum((push for _, push in sums), -pull)
        chi2 = misfit + float(pull @ parameters)
        return Point(parameters, misfit, chi2, descent, predictions, self.weighting)

    def normal(self, point: Point) -> Normal:
        shares = self.parts.map(_normal, point.weighting, point.predictions, self.layout)
        return reduce(operator.add, shares)

    def drift(self, point: Point, origin: Point) -> float:
        """The relative rms change of the weighted throughput between two points."""
        arguments = (point.weighting, origin.predictions, origin.weighting)
        sums = list(point.predictions.map(_drift, *arguments))
        return math.sqrt(sum(change for change, _ in sums) / sum(size for _, size in sums))


def _weight(prediction: Prediction) -> float:
    return float(prediction.rates**2 @ prediction.information)


def _rows_by_group(data: Observations) -> Ints:
    counted = data.observed(data.fitted())
    return np.bincount(data.group[counted], minlength=int(data.group.max(initial=0)) + 1)


def _evaluate(
    data: Observations, weighting: Weighting, layout: Layout, parameters: Floats
) -> tuple[Prediction, tuple[float, Floats]]:
    """One partition's prediction, with its chi2 and minus half the gradient of that."""
    throughput = data.time.astype(float)
    rates, information = np.empty(len(data.visits)), np.empty(len(data.visits))
    descent, chi2 = np.zeros(layout.size), 0.0
    for block in data.blocks:
        rows, starts, columns = block.rows, block.bounds[:-1], layout.columns(block)
        factors = {term: layout.factor(term, own, parameters) for term, own in columns.items()}
        for factor in factors.values():
            throughput[rows] *= factor
        # From here on, everything is in units of the rows' errors.
        unit = throughput[rows] * weighting.inverse_errors[rows]
        counts = data.counts[rows] * weighting.inverse_errors[rows]
        information[block.sources] = np.add.reduceat(unit * unit, starts) + TINY
        rates[block.sources] = np.add.reduceat(unit * counts, starts) / information[block.sources]
        model = rates[block.sources].repeat(block.visits) * unit
        residuals = counts - model
        if data.held_out is not None:
            residuals *= ~data.held_out[rows]
        chi2 += residuals @ residuals
        push = model * residuals
        for term, own in columns.items():
            weights = push / factors[term] if term.linear else push
            descent[layout.place(term)] += own.sums(weights, term.size)
    return Prediction(parameters, rates, information, throughput), (float(chi2), descent)


def _normal(
    data: Observations, weighting: Weighting, prediction: Prediction, layout: Layout
) -> Normal:
    return normal(data, layout, prediction.linearised(data, weighting))


def _drift(
    prediction: Prediction, weighting: Weighting, origin: Prediction, earlier: Weighting
) -> tuple[float, float]:
    now = prediction.throughput * weighting.inverse_errors
    change = origin.throughput * earlier.inverse_errors - now
    return float(change @ change), float(now @ now)
