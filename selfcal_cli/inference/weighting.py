"""The weight that each row has in a fit."""

from dataclasses import dataclass

import numpy as np

from selfcal_cli.model.arrays import Bools, Floats
from selfcal_cli.model.observations import Observations


@dataclass(frozen=True, eq=False)
class Weighting:
    """One partition's variances and used rows, shape [rows], and variable sources, [sources]."""

    variance: Floats
    used: Bools
    variable: Bools
    inverse_errors: Floats  # 0 for a row that is not used

    @classmethod
    def of(cls, variance: Floats, used: Bools, variable: Bools) -> "Weighting":
        """Return the `Weighting` with these variances and masks, computing its inverse errors."""
        weights = np.divide(1, variance, out=np.zeros(len(used)), where=used)
        return cls(variance, used, variable, np.sqrt(weights, weights))

    @property
    def weights(self) -> Floats:
        """Return each row's inverse variance, shape [rows]; 0 for a row that is not used."""
        return np.asarray(self.inverse_errors**2)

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
