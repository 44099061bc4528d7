"""Moving rows from one way of cutting a table to another, without ever holding it whole.

Each sender sorts its rows by destination, and stores them as one `Shipment`. Each destination then
takes its own rows out of every shipment.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from selfcal_cli.model.arrays import Array, Ints, Rows, stacked_rows, taken
from selfcal_cli.storage.partitions import Store, Stored


@dataclass(frozen=True, eq=False)
class Shipment:
    """Rows on a store, in the order of their destinations."""

    stored: Stored[Rows]
    bounds: Ints  # destination n has the rows from bounds[n] up to bounds[n + 1]

    @classmethod
    def of(cls, rows: Rows, destination: Ints, count: int, store: Store) -> "Shipment":
        """Store rows for `count` destinations, numbered from 0. A row for `count` is dropped."""
        sizes = np.bincount(destination, minlength=count)[:count]
        bounds = np.r_[0, sizes.cumsum()]
        order = np.argsort(destination, kind="stable")[: bounds[-1]]
        return cls(store.put(taken(rows, order)), bounds)

    def rows_for(self, destination: int) -> Rows:
        """Copy one destination's rows, so that a file of the store can be closed at once."""
        rows = slice(self.bounds[destination], self.bounds[destination + 1])
        return {name: np.array(values[rows]) for name, values in self.stored.get().items()}


def received(shipments: Sequence[Shipment], destination: int) -> Rows:
    """Collect all the rows for one destination, in the order of the shipments."""
    first, *others = shipments  # the first gives the columns, even if there are no rows at all
    others = [each for each in others if each.bounds[destination + 1] > each.bounds[destination]]
    return stacked_rows([shipment.rows_for(destination) for shipment in (first, *others)])


def balanced_edges(samples: Sequence[Array], sizes: Sequence[int], count: int) -> Array:
    """Find the values that cut a column into about `count` equal parts.

    The column is known by a sample of each of its chunks, which have `sizes` rows.
    """
    values = np.concatenate(samples)
    lengths = [len(sample) for sample in samples]
    weights = np.repeat(np.divide(sizes, np.maximum(lengths, 1)), lengths)
    order = np.argsort(values, kind="stable")
    shares = weights[order].cumsum() / weights.sum()
    return np.unique(values[order][shares.searchsorted(np.arange(1, count) / count)])
