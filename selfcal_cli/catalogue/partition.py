"""A partition: the usable rows of some of a catalogue's sources, sorted by source."""

from dataclasses import dataclass

import numpy as np

from selfcal_cli.model.arrays import Array, Ints, Rows, taken


def label_key(name: str) -> str:
    """Name the column of rows that has the codes for a user's column of labels."""
    return f"label {name}"


def number_key(name: str) -> str:
    """Name the column of rows that has a user's column of numbers."""
    return f"number {name}"


def join_key(number: object) -> str:
    """Name the column of rows that has each one's row in a joined table."""
    return f"join {number}"


@dataclass(frozen=True, eq=False)
class Partition:
    """Rows sorted by the value of `fit.by`, then by id, and then by the value of `fit.rates_per`.

    Each combination of the three has a rate of its own, and so counts as a source. The column
    `source` of the rows numbers them, and is the index into the other fields.
    """

    rows: Rows
    ids: Array
    by: Ints  # codes, which are all 0 if there is no such column
    rates_per: Ints  # likewise

    @classmethod
    def of(cls, rows: Rows, by: str | None, rates_per: str | None) -> "Partition":
        """Sort rows whose column `source` still has their ids."""
        keys = ["source"]
        if by:
            keys.insert(0, label_key(by))
        if rates_per:
            keys.append(label_key(rates_per))
        rows = taken(rows, np.lexsort([rows[key] for key in reversed(keys)]))
        starts_source = np.zeros(len(rows["source"]), bool)
        starts_source[:1] = True
        for key in keys:
            starts_source[1:] |= rows[key][1:] != rows[key][:-1]
        ids = rows["source"][starts_source]
        rows["source"] = starts_source.cumsum(dtype=np.int32) - 1

        def codes(name: str | None) -> Ints:
            return rows[label_key(name)][starts_source] if name else np.zeros(len(ids), np.int32)

        return cls(rows, ids, codes(by), codes(rates_per))

    def group(self, code: int) -> Rows:
        """Return the rows that have one value of `fit.by`."""
        sources = self.by.searchsorted([code, code + 1])
        return taken(self.rows, slice(*self.rows["source"].searchsorted(sources)))
