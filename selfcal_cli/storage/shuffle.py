"""Moving rows from one way of cutting a table to another, without ever holding it whole."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from selfcal_cli.model.arrays import Array, Ints, Rows, stacked_rows, taken
from selfcal_cli.storage.partitions import Store, Stored


@dataclass(frozen=True, eq=False)
class Shipment:
    """Rows on a store, in the order of their destinations."""

    stored: Stored[Rows]
    bounds: Ints

    @classmethod
    def of(cls, rows: Rows, destination: Ints, count: int, store: Store) -> "Shipment":
        """Rows with a destination of `count` go nowhere."""
        narrow = destination.astype(np.min_scalar_type(count))  # which sorts in linear time
        bounds = np.r_[0, np.bincount(narrow, minlength=count)[:count].cumsum()]
        order = np.argsort(narrow, kind="stable")[: bounds[-1]]
        return cls(store.put(taken(rows, order)), bounds)


def collected(outboxes: Sequence[Shipment], destination: int) -> Rows:
    """All the rows for one destination, in the order of the outboxes."""
    parts = []
    for number, box in enumerate(outboxes):
        rows = slice(*box.bounds[destination : destination + 2])
        if rows.stop > rows.start or not number:  # copies, so that each file is let go at once
            parts.append({name: np.array(own[rows]) for name, own in box.stored.get().items()})
    return stacked_rows(parts)


def dividers(samples: Sequence[Array], weights: Sequence[float], count: int) -> Array:
    """Values that cut a column into about `count` equal parts. Each sample stands for its rows."""
    values = np.concatenate(samples)
    each = np.repeat(
        [w / max(len(s), 1) for s, w in zip(samples, weights, strict=True)], list(map(len, samples))
    )
    order = np.argsort(values, kind="stable")
    shares = each[order].cumsum() / each.sum()
    return np.unique(values[order][shares.searchsorted(np.arange(1, count) / count)])
