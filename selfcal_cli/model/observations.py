"""The one table that every fit takes, whether simulated or read from a user's file."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from selfcal_cli.model.arrays import Array, Bools, Floats, Ints, taken
from selfcal_cli.model.terms import GROUP, Places, Term, TermColumns

BLOCK = 10_000  # observations
SMALL_TABLE = 200_000  # rows
MOST_CACHED = 8_000_000  # values of one term's functions, over a small table


@dataclass(eq=False)
class Block:
    """A slice of a table's rows that holds whole sources.

    Nothing here depends on a fit, so several fits may share a block.
    """

    places: Places
    rows: slice
    sources: slice
    bounds: Ints
    visits: Ints
    reference: Bools | None
    table_rows: int
    _cache: dict[str, tuple[Term, TermColumns]] = field(default_factory=dict)

    def columns(self, term: Term, *, for_sums: bool = False) -> TermColumns:
        """Return the term's fixed design-matrix columns for this block's rows.

        A small table caches them between the passes of a fit. `for_sums` allows a cheaper form that
        supports only `times` and `sums`.
        """
        if self.table_rows > SMALL_TABLE or self.table_rows * term.run > MOST_CACHED:
            return (term.columns_for_sums if for_sums else term.fixed_columns)(self.places)
        cached = self._cache.get(term.name)
        if cached is None or cached[0] is not term:
            cached = self._cache[term.name] = (term, term.fixed_columns(self.places))
        return cached[1]


@dataclass(frozen=True, eq=False)
class Observations:
    """A table with one entry for each observation, sorted by `source`.

    x and y are in field coordinates, and `source` is any integer. `detector` and `group` count from
    0. `group` is the zero-point group, whose rows share a zero point if the fit has any.
    """

    source: Ints
    group: Ints
    detector: Ints
    x: Floats
    y: Floats
    time: Floats
    counts: Floats
    variance: Floats
    columns: dict[str, Array] = field(default_factory=dict)  # what terms may depend on
    reference: Bools | None = None  # rows that are reference magnitudes, not the instrument's
    held_out: Bools | None = None  # rows of sources that get a rate, but do not set the response

    def __len__(self) -> int:
        return len(self.source)

    def __getstate__(self) -> dict[str, Any]:
        """Return the dataclass's fields by name, so that no cached property is pickled."""
        return {entry.name: getattr(self, entry.name) for entry in fields(self)}

    def __getitem__(self, rows: Array | slice) -> "Observations":
        """Return a table of only the selected rows."""
        arrays = {k: v[rows] for k, v in self.__getstate__().items() if isinstance(v, np.ndarray)}
        return Observations(**arrays, columns={k: v[rows] for k, v in self.columns.items()})

    @cached_property
    def bounds(self) -> Ints:
        """Return each source's first row and then the number of rows, shape [sources + 1].

        Source k has the rows from bounds[k] up to bounds[k + 1].
        """
        change = np.ones(len(self) + 1, bool)
        change[1:-1] = self.source[1:] != self.source[:-1]
        return np.flatnonzero(change)

    @cached_property
    def visits(self) -> Ints:
        """Return the number of rows of each source, shape [sources]."""
        return self.bounds[1:] - self.bounds[:-1]

    @cached_property
    def blocks(self) -> list[Block]:
        """Return the table cut into blocks of whole sources, of about BLOCK rows each.

        Work goes block by block, so that no array of observations x parameters is ever held.
        """
        firsts = self.bounds.searchsorted(np.arange(0, len(self), BLOCK)).tolist()
        return [self.block(*ends) for ends in pairwise(sorted({*firsts, len(self.visits)}))]

    def block(self, first: int, end: int) -> Block:
        """Return the block of the rows of the sources from index `first` to `end` - 1."""
        edges, sources = self.bounds[first : end + 1], slice(first, end)
        rows = slice(int(edges[0]), int(edges[-1]))
        columns = taken(self.columns, rows) | {GROUP: self.group[rows]}
        places = Places(self.x[rows], self.y[rows], self.detector[rows], columns)
        reference = None if self.reference is None else self.reference[rows]
        bounds = edges - rows.start
        return Block(places, rows, sources, bounds, self.visits[sources], reference, len(self))

    def source_sums(self, values: Array) -> Floats:
        """Return the sum of the rows' values over each source, as floats of shape [sources]."""
        return np.add.reduceat(values, self.bounds[:-1], dtype=float)

    def medians(self, values: Floats) -> Floats:
        """Return the median of the rows' values for each source, shape [sources].

        For an even number of rows, it is the higher of the two middle values.
        """
        medians = np.empty(len(self.visits))
        for count in np.unique(self.visits).tolist():  # many short sorts beat one long one
            k = np.flatnonzero(self.visits == count)
            medians[k] = np.sort(values[self.bounds[k, None] + np.arange(count)])[:, count // 2]
        return medians

    def per_row(self, values: np.ndarray) -> np.ndarray:
        """Return each source's value repeated for each of its rows: [sources] becomes [rows]."""
        return values.repeat(self.visits)

    def repeated(self, rows: Bools) -> Bools:
        """Return the mask `rows`, less any row that is the only one of its source in that mask."""
        return np.asarray(rows & self.per_row(self.source_sums(rows) > 1))

    def fitted(self, rows: Bools | None = None) -> Bools:
        """Return the mask `rows` (by default all rows), less the rows of held-out sources."""
        rows = np.ones(len(self), bool) if rows is None else rows
        return rows if self.held_out is None else rows & ~self.held_out

    def observed(self, rows: Bools | None = None) -> Bools:
        """Return the mask `rows` (by default all rows), less the rows of reference magnitudes."""
        rows = np.ones(len(self), bool) if rows is None else rows
        return rows if self.reference is None else rows & ~self.reference

    def rates(self, throughput: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Return each source's least-squares rate and its inverse variance, each shape [sources].

        The model is counts = rate x throughput, and `weights` are the rows' inverse variances. A
        source without any weight gets 0 for both.
        """
        weighted = throughput * weights
        information = self.source_sums(weighted * throughput)
        rates = self.source_sums(weighted * self.counts) / np.where(information > 0, information, 1)
        return rates, information

    def residual_variance(
        self, throughput: Floats, weights: Floats, used: Bools | bool = True
    ) -> Floats:
        """Return the variance of each row's residual as a multiple of the row's own, shape [rows].

        The rates are fitted to the `used` rows. With h the row's leverage, the result is 1 - h for
        a used row and 1 + h for any other.
        """
        information = weights * throughput**2
        on_rate = self.per_row(self.source_sums(information * used))
        return residual_variance(information, on_rate, used)


def residual_variance(information: Floats, on_rate: Floats, used: Bools | bool) -> Floats:
    """Return the variance of each row's residual as a multiple of the row's own, shape [rows].

    A row's leverage h is its `information` on its source's rate, over that of all the source's used
    rows (`on_rate`). The fitted rate leans towards a used row, whose residual then has 1 - h times
    its variance. The residual of any other row has the rate's error too, and so 1 + h times.
    """
    leverage = information / np.where(on_rate > 0, on_rate, np.inf)
    return np.where(used, 1 - leverage, 1 + leverage)


def stacked_observations(parts: list[Observations]) -> Observations:
    """Return tables with the same columns joined into one, with the sources renumbered from 0."""
    states = [part.__getstate__() for part in parts]
    names = [name for name, values in states[0].items() if isinstance(values, np.ndarray)]
    arrays = {name: np.concatenate([state[name] for state in states]) for name in names}
    visits = np.concatenate([part.visits for part in parts])
    arrays["source"] = np.arange(len(visits)).repeat(visits)
    columns = {name: np.concatenate([p.columns[name] for p in parts]) for name in parts[0].columns}
    return Observations(**arrays, columns=columns)
