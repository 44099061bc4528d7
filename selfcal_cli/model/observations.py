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
    """Some `rows` of whole sources. Nothing here depends on a fit, so several fits may share it."""

    places: Places
    rows: slice
    sources: slice
    bounds: Ints
    visits: Ints
    reference: Bools | None
    table_rows: int
    _cache: dict[str, tuple[Term, TermColumns]] = field(default_factory=dict)

    def columns(self, term: Term, *, for_sums: bool = False) -> TermColumns:
        """The term's fixed columns. A small table keeps them between the passes of a fit."""
        if self.table_rows > SMALL_TABLE or self.table_rows * term.run > MOST_CACHED:
            return (term.columns_for_sums if for_sums else term.fixed_columns)(self.places)
        cached = self._cache.get(term.name)
        if cached is None or cached[0] is not term:
            cached = self._cache[term.name] = (term, term.fixed_columns(self.places))
        return cached[1]


@dataclass(frozen=True, eq=False)
class Observations:
    """One entry an observation, sorted by `source`; x and y are in field coordinates.

    `source` is any integer. `group` and `detector` count from 0, and observations of one group
    share a zero point, if the fit has zero points.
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
        return {each.name: getattr(self, each.name) for each in fields(self)}  # nothing cached

    def __getitem__(self, rows: Array | slice) -> "Observations":
        found = {k: v[rows] for k, v in self.__getstate__().items() if isinstance(v, np.ndarray)}
        return Observations(**found, columns={k: v[rows] for k, v in self.columns.items()})

    @cached_property
    def bounds(self) -> Ints:
        """The k-th source has rows bounds[k] to bounds[k + 1]."""
        change = np.ones(len(self) + 1, bool)
        change[1:-1] = self.source[1:] != self.source[:-1]
        return np.flatnonzero(change)

    @cached_property
    def visits(self) -> Ints:
        """How often each source is seen."""
        return self.bounds[1:] - self.bounds[:-1]

    @cached_property
    def blocks(self) -> list[Block]:
        """Work goes by these, so that nothing of size observations x parameters is ever held."""
        firsts = self.bounds.searchsorted(np.arange(0, len(self), BLOCK)).tolist()
        return [self.block(*ends) for ends in pairwise(sorted({*firsts, len(self.visits)}))]

    def block(self, first: int, end: int) -> Block:
        """The rows of the sources from `first` up to `end`."""
        edges, sources = self.bounds[first : end + 1], slice(first, end)
        rows = slice(int(edges[0]), int(edges[-1]))
        columns = taken(self.columns, rows) | {GROUP: self.group[rows]}
        places = Places(self.x[rows], self.y[rows], self.detector[rows], columns)
        reference = None if self.reference is None else self.reference[rows]
        bounds = edges - rows.start
        return Block(places, rows, sources, bounds, self.visits[sources], reference, len(self))

    def source_sums(self, values: Array) -> Floats:
        """Sums over each source's observations."""
        return np.add.reduceat(values, self.bounds[:-1], dtype=float)

    def medians(self, values: Floats) -> Floats:
        """Each source's; the higher of two middle values."""
        found = np.empty(len(self.visits))
        for count in np.unique(self.visits).tolist():  # many short sorts beat one long one
            own = np.flatnonzero(self.visits == count)
            found[own] = np.sort(values[self.bounds[own, None] + np.arange(count)])[:, count // 2]
        return found

    def per_row(self, values: np.ndarray) -> np.ndarray:
        """One value a source, repeated for each of its observations."""
        return values.repeat(self.visits)

    def repeated(self, rows: Bools) -> Bools:
        """Those of the rows whose source has another among them."""
        return np.asarray(rows & self.per_row(self.source_sums(rows) > 1))

    def fitted(self, rows: Bools | None = None) -> Bools:
        """Those of the rows, or of all, whose source is not held out."""
        rows = np.ones(len(self), bool) if rows is None else rows
        return rows if self.held_out is None else rows & ~self.held_out

    def observed(self, rows: Bools | None = None) -> Bools:
        """Those of the rows, or of all, that the instrument measured."""
        rows = np.ones(len(self), bool) if rows is None else rows
        return rows if self.reference is None else rows & ~self.reference

    def rates(self, throughput: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Each source's best rate if counts = rate x throughput, and its inverse variance."""
        weighted = throughput * weights
        information = self.source_sums(weighted * throughput)
        rates = self.source_sums(weighted * self.counts) / np.where(information > 0, information, 1)
        return rates, information

    def residual_variance(
        self, throughput: Floats, weights: Floats, used: Bools | bool = True
    ) -> Floats:
        """Return each row's `residual_variance`, if the rates are fitted to the `used` rows."""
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
    """Tables with the same columns as one, whose sources are numbered anew from 0."""
    states = [part.__getstate__() for part in parts]
    names = [name for name, values in states[0].items() if isinstance(values, np.ndarray)]
    found = {name: np.concatenate([state[name] for state in states]) for name in names}
    visits = np.concatenate([part.visits for part in parts])
    found["source"] = np.arange(len(visits)).repeat(visits)
    columns = {name: np.concatenate([p.columns[name] for p in parts]) for name in parts[0].columns}
    return Observations(**found, columns=columns)
