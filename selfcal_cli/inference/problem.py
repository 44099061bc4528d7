"""The least-squares problem with the rates eliminated.

The model is a source's rate, times the time, times every term's factor. For any parameters, each
best rate is a weighted mean, so chi2 is a function of the terms' parameters alone. It, its gradient
and the normal matrix are sums over partitions of whole sources, wherever those are.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from selfcal_cli.inference.layout import Layout
from selfcal_cli.inference.normal import Normal, Tangent, normal
from selfcal_cli.inference.options import FitOptions
from selfcal_cli.inference.priors import Priors
from selfcal_cli.inference.weighting import Weighting
from selfcal_cli.model.arrays import Floats, Ints
from selfcal_cli.model.observations import Observations
from selfcal_cli.storage.partitions import Partitioned

TINY = 1e-300  # keeps a source without weight from dividing by zero


@dataclass(eq=False, slots=True)
class Local:
    """One partition's part of a point."""

    parameters: Floats
    rates: Floats
    information: Floats  # each rate's inverse variance, were the parameters known
    throughput: Floats  # the counts of each observation for a rate of 1
    _tangent: Tangent | None = None

    def tangent(self, data: Observations, weighting: Weighting) -> Tangent:
        if self._tangent:
            return self._tangent
        weighted = self.throughput * weighting.roots
        model = data.spread(self.rates) * weighted
        if data.aside is not None:
            model *= ~data.aside
        found = Tangent(self.parameters, model, weighted / data.spread(np.sqrt(self.information)))
        if data.blocks and data.blocks[0].places.of_rows:
            self._tangent = found
        return found


@dataclass(eq=False)
class Point:
    """The model at one set of parameters, with the rates that are best for them."""

    parameters: Floats
    misfit: float  # chi2 of the rows
    chi2: float  # with the priors: what is minimised
    descent: Floats  # minus half its gradient
    local: Partitioned[Local]
    weighting: Partitioned[Weighting]

    @cached_property
    def weight(self) -> float:
        """The sum of the model's squares over the variances."""
        return sum(self.local.map(_weight))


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
        local, sums = self.parts.keep(_evaluate, self.weighting, self.layout, parameters)
        misfit, descent = sums[0]
        for more, push in sums[1:]:
            misfit, descent = misfit + more, descent + push
        chi2 = misfit
        if self.priors.any:
            pull = self.priors.precision * parameters
            chi2, descent = misfit + float(pull.dot(parameters)), descent - pull
        return Point(parameters, misfit, chi2, descent, local, self.weighting)

    def normal(self, point: Point) -> Normal:
        return Normal.total(self.parts.map(_normal, point.weighting, point.local, self.layout))

    def drift(self, point: Point, origin: Point) -> float:
        """The relative rms change of the weighted throughput between two points."""
        change = size = 0.0
        for sums in point.local.map(_drift, point.weighting, origin.local, origin.weighting):
            change, size = change + sums[0], size + sums[1]
        return math.sqrt(change / size)


def _weight(local: Local) -> float:
    return float(local.rates**2 @ local.information)


def _rows_by_group(data: Observations) -> Ints:
    counted = data.observed(data.fitted(np.ones(len(data), bool)))
    return np.bincount(data.group[counted], minlength=int(data.group.max(initial=0)) + 1)


def _evaluate(
    data: Observations, weighting: Weighting, layout: Layout, parameters: Floats
) -> tuple[Local, tuple[float, Floats]]:
    throughput = np.empty(len(data))
    rates, information = np.empty(len(data.visits)), np.empty(len(data.visits))
    descent, chi2 = np.zeros(layout.size), 0.0
    for block in data.blocks:
        rows, starts, columns = block.rows, block.bounds[:-1], layout.columns(block)
        first, *rest = factors = layout.factors(columns, parameters)
        own = np.multiply(data.time[rows], first, out=throughput[rows])
        for factor in rest:
            own *= factor
        a, counts = own * weighting.roots[rows], data.counts[rows] * weighting.roots[rows]
        information[block.sources] = d = np.add.reduceat(a * a, starts) + TINY
        rates[block.sources] = r = np.add.reduceat(a * counts, starts) / d
        model = r.repeat(block.visits) * a
        residuals = counts - model
        if data.aside is not None:
            residuals *= ~data.aside[rows]
        chi2 += residuals.dot(residuals)
        model *= residuals
        for n, term in enumerate(layout.terms):
            push = model / factors[n] if term.linear else model
            descent[layout.places[n]] += columns[n].sums(push, term.size)
    return Local(parameters, rates, information, throughput), (float(chi2), descent)


def _normal(data: Observations, weighting: Weighting, local: Local, layout: Layout) -> Normal:
    return normal(data, layout, local.tangent(data, weighting))


def _drift(
    local: Local, weighting: Weighting, origin: Local, earlier: Weighting
) -> tuple[float, float]:
    now = local.throughput * weighting.roots
    change = origin.throughput * earlier.roots - now
    return float(change.dot(change)), float(now.dot(now))
