"""Each row's variance, and the weight that it has in a fit.

They are two things. The variance is the row's noise, which its pull and its error go by. The weight
is share / variance: a clipped row has a share of 0, and under Student's t a row has the smaller a
share the further it lies from the model.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from selfcal_cli.model.arrays import Bools, Floats
from selfcal_cli.model.observations import Observations
from selfcal_cli.storage.partitions import Partitioned

if TYPE_CHECKING:
    from selfcal_cli.inference.student import LearnedScatter


@dataclass(frozen=True, eq=False)
class Weighting:
    """One partition's variances and weights, shape [rows], and its variable sources, [sources]."""

    variance: Floats
    used: Bools
    variable: Bools
    inverse_errors: Floats  # the roots of the weights; 0 for a row that is not used

    @classmethod
    def of(
        cls, variance: Floats, used: Bools, variable: Bools, shares: Floats | float = 1.0
    ) -> "Weighting":
        """Return the `Weighting` in which each used row has the weight share / variance."""
        weights = np.divide(shares, variance, out=np.zeros(len(used)), where=used)
        return cls(variance, used, variable, np.sqrt(weights, weights))

    @property
    def weights(self) -> Floats:
        """Return each row's weight in the fit, shape [rows]; 0 for a row that is not used."""
        return np.asarray(self.inverse_errors**2)

    @property
    def inverse_variance(self) -> Floats:
        """Return 1 / variance for each row, used or not; 0 where the variance is not positive."""
        return inverse(self.variance)

    @property
    def shares(self) -> Floats:
        """Return each row's weight x variance, shape [rows]: about 1 for an ordinary row."""
        return self.weights * self.variance

    def residual_variance(self, data: Observations, throughput: Floats) -> Floats:
        """Return the variance of each row's residual as a multiple of the row's own, shape [rows].

        It allows for the fitted rate, a weighted mean in which the row has the part h: the residual
        keeps 1 - h of the row's own noise, and gains that of the source's other rows.
        """
        information = self.weights * throughput**2
        on_rate = data.per_row(data.source_sums(information))
        on_rate = np.where(on_rate > 0, on_rate, np.inf)
        of_rate = data.per_row(data.source_sums(information * self.shares)) / on_rate**2
        return np.asarray(
            1 - 2 * information / on_rate + of_rate * throughput**2 * self.inverse_variance
        )

    def used_rows(self, data: Observations) -> "UsedRows":
        """Return how many of the partition's rows, sources and references the fit uses.

        Held-out sources do not count, nor does a reference that is its source's only used row.
        """
        counted = data.fitted(self.used)
        sources = np.logical_or.reduceat(counted, data.bounds[:-1])
        references = 0
        if data.reference is not None:  # those that add a degree of freedom
            references = int(np.count_nonzero(data.repeated(counted) & data.reference))
        return UsedRows(int(np.count_nonzero(counted)), int(np.count_nonzero(sources)), references)


@dataclass(frozen=True)
class UsedRows:
    """How many rows a fit uses, and how many sources they are of."""

    rows: int = 0
    sources: int = 0
    references: int = 0  # of the rows

    def __add__(self, other: "UsedRows") -> "UsedRows":
        """Return the counts of two partitions together."""
        return UsedRows(
            self.rows + other.rows, self.sources + other.sources, self.references + other.references
        )


@dataclass(frozen=True, eq=False)
class Weights:
    """Every partition's weighting, and what they have in common."""

    parts: Partitioned[Weighting]
    used_rows: UsedRows
    floor: float  # as a fraction of the model; the typical exposure's, if each has its own
    scatter: "LearnedScatter | None" = None

    @property
    def influence(self) -> float:
        """Return how much further a row moves the solution than it would with the weights held.

        Under Student's t, the rows that the solution moves towards gain weight, and so draw it on.
        The factor is (nu + 3) / (nu + 1) then, and otherwise 1.
        """
        return self.scatter.influence if self.scatter else 1.0


def inverse(variance: Floats) -> Floats:
    """Return 1 / variance for each row, or 0 where the variance is not positive."""
    return np.divide(1, variance, out=np.zeros(len(variance)), where=variance > 0)


def floored(data: Observations, variance: Floats, scatter: Floats) -> Floats:
    """Return variance + scatter^2 for each row, shape [rows], with `scatter` in counts.

    A reference magnitude keeps its own variance, and has none of the instrument's floor.
    """
    return variance + (scatter if data.reference is None else scatter * ~data.reference) ** 2


def stated_variance(data: Observations, model: Floats, by_model: bool) -> Floats:
    """Return the table's variance of each row, shape [rows].

    With `by_model`, model - counts is added in the instrument's rows, wherever the sum is positive.
    """
    if not by_model:
        return data.variance
    variance = data.variance + (model - data.counts)
    return np.where(data.observed(variance > 0), variance, data.variance)
