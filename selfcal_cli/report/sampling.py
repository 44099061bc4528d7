"""A bounded sample of a solution's observations, in one pass."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.recfunctions import repack_fields

from selfcal_cli.model.arrays import Array, Floats
from selfcal_cli.model.labels import scrambled
from selfcal_cli.solution.contents import Solution

MAX_ROWS = 300_000
_FIELDS = [
    *("realization", "source", "detector", "x", "y", "time"),
    *("counts", "variance", "model", "pull", "used", "reason"),
]
# A row's key is its source's hash, plus this much of a hash of its own. That is too little to mix
# sources, and lets a source with more than MAX_ROWS rows be sampled too.
_ROW_WEIGHT = 1e-9


@dataclass(frozen=True, eq=False)
class RowSample:
    """Some of `total` rows. Sources are whole, except the last if MAX_ROWS falls within it."""

    rows: Array
    total: int

    @classmethod
    def of(cls, solution: Solution, fits: int) -> "RowSample":
        """The rows of the first `fits` fits whose sources have the lowest hashes."""
        parts: list[Array] = []
        keys: list[Floats] = []
        bound, total = np.inf, 0
        for slab in solution.observations():
            index = np.flatnonzero((slab["realization"] >= 0) & (slab["realization"] < fits))
            key = scrambled(slab["source"][index])
            key = key + _ROW_WEIGHT * scrambled(total + np.arange(len(index)))
            total += len(index)
            parts.append(repack_fields(slab[index[key < bound]][_FIELDS]))
            keys.append(key[key < bound])
            if sum(map(len, keys)) > 2 * MAX_ROWS:
                rows, lowest = _rows_with_lowest_keys(parts, keys)
                parts, keys, bound = [rows], [lowest], lowest.max()
        return cls(_rows_with_lowest_keys(parts, keys)[0], total)

    def of_fit(self, index: int) -> Array:
        return np.asarray(self.rows[self.rows["realization"] == index])

    @property
    def remark(self) -> str:
        """Words for a caption that say how much was sampled; empty if every row was."""
        if len(self.rows) == self.total:
            return ""
        return f"a sample of whole sources, with {len(self.rows):,} of the {self.total:,} rows"


def _rows_with_lowest_keys(parts: list[Array], keys: list[Floats]) -> tuple[Array, Floats]:
    key = np.concatenate(keys)
    kept = np.sort(key.argsort()[:MAX_ROWS])
    return np.concatenate(parts)[kept], key[kept]
