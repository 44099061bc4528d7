"""A bounded sample of a table's /observations, in one pass."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.recfunctions import repack_fields

from selfcal_cli.model.arrays import Array, Floats
from selfcal_cli.model.labels import scrambled
from selfcal_cli.model.observations import residual_variance
from selfcal_cli.results.store import Result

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
    def of(cls, result: Result, fits: int) -> "RowSample":
        """The rows of the first `fits` fits whose sources have the lowest hashes."""
        parts = [repack_fields(result.read("observations", slice(0))[_FIELDS])]
        keys: list[Floats] = [np.empty(0)]
        bound, total = np.inf, 0
        for slab in result.slabs("observations"):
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

    def of_fit(self, index: int, *, format_1: bool) -> Array:
        rows: Array = self.rows[self.rows["realization"] == index]
        if format_1:
            rows["pull"] = _pulls_allowing_for_rates(rows)
        return rows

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


def _pulls_allowing_for_rates(rows: Array) -> Floats:
    """The pulls as later formats store them; format 1 divided by the row's own error alone.

    With h a row's information on its source's rate over that of the used rows, the residual's
    variance is 1 - h times the row's if it is used, and 1 + h times if it is not.
    """
    source = np.unique(rows["source"], return_inverse=True)[1]
    with np.errstate(all="ignore"):
        information = rows["model"] ** 2 / rows["variance"]
        on_rate = np.bincount(source, np.where(rows["used"], information, 0))
        spread = residual_variance(information, on_rate[source].astype(float), rows["used"])
        return np.asarray(rows["pull"] / np.sqrt(np.where(spread > 1e-9, spread, np.nan)))
