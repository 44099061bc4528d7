"""The usable rows of some of a catalogue's sources."""

from dataclasses import dataclass

import numpy as np

from selfcal_cli.model.arrays import Array, Ints, Rows, taken


def label_key(name: str) -> str:
    """The column of codes for a column of labels."""
    return f"label {name}"


def number_key(name: str) -> str:
    return f"number {name}"


@dataclass(frozen=True, eq=False)
class Partition:
    """Rows sorted by the value of `fit.by`, then by id and by the value of `fit.rates_per`.

    Each combination has a rate. The column `source` numbers them, and indexes the other fields.
    """

    rows: Rows
    ids: Array
    by: Ints  # codes, all 0 if there is no such column
    rates_per: Ints

    @classmethod
    def of(cls, rows: Rows, by: str | None, rates_per: str | None) -> "Partition":
        zeros = np.zeros(len(rows["row"]), np.int32)
        groups, kinds = (rows[label_key(name)] if name else zeros for name in (by, rates_per))
        keys = [groups] * bool(by) + [rows["source"]] + [kinds] * bool(rates_per)
        order = _order(keys)
        rows, first = taken(rows, order), np.zeros(len(order), bool)
        first[:1] = True
        for key in keys:
            first[1:] |= key[order[1:]] != key[order[:-1]]
        ids, rows["source"] = rows["source"][first], first.cumsum(dtype=np.int32) - 1
        return cls(rows, ids, groups[order[first]], kinds[order[first]])

    def group(self, code: int) -> Rows:
        """The rows with one value of `fit.by`."""
        sources = self.by.searchsorted([code, code + 1])
        return taken(self.rows, slice(*self.rows["source"].searchsorted(sources)))


def _order(keys: list[Array]) -> Ints:
    """A stable sort's. Numbers that have room for their own index sort several times faster."""
    first, count = keys[0], len(keys[0])
    if len(keys) == 1 and count and first.dtype.kind in "iu":
        low = first.min()
        if (int(first.max()) - int(low) + 1) * count < 2**63 and first.itemsize == 8:
            numbered = (first - low).astype(np.int64) * count + np.arange(count)
            return np.asarray(np.sort(numbered) % count)
    return np.lexsort(keys[::-1])
