"""Knowing an exposure again by its rows, where no column names it.

A file's name is no identity, since every night may have an f01.fits, and every wide table has a
label 1. So a fit keeps a few digests of each such exposure's rows: the lowest, which are a sample
that does not depend on the rows' order. A table may have one exposure or very many, so all of its
exposures are handled at once.
"""

from collections.abc import Sequence

import numpy as np

from selfcal_cli.columns import lookup
from selfcal_cli.columns.mapping import MAGNITUDE_SENTINEL, ColumnMapping
from selfcal_cli.columns.measurements import SENTINELS
from selfcal_cli.columns.reshaping import ROW_NUMBER
from selfcal_cli.columns.roles import measurement
from selfcal_cli.formats.table import RawTable
from selfcal_cli.model import labels
from selfcal_cli.model.arrays import Array, Bools, Floats, Ints

KEPT_DIGESTS = 16  # of each exposure in each piece of a table
FEWEST_DIGESTS = 3  # fewer rows than this may agree by chance
_EXPOSURE_BITS = 23  # enough to number the rows of a piece


def prefixed(prefix: str, names: Array) -> Array:
    return np.char.add(prefix.encode(), names.astype("S"))


class RowDigests:
    """The digests of a piece's rows, in order within each exposure.

    `exposure` numbers each row's exposure from 0. `source` is the role of the sources' ids in a
    wide table, and None in any other. Digests above `highest` are of no interest.
    """

    def __init__(
        self,
        table: RawTable,
        mapping: ColumnMapping,
        exposure: Ints,
        source: object,
        highest: int = 2**63,
    ) -> None:
        digests, measured = _digest_of_each_row(table, mapping, source)
        is_low = digests <= np.uint64(highest)
        digests, owner = digests[is_low], exposure[measured][is_low]
        keys = _keys(owner, digests)
        order = np.argsort(keys)
        order = order[np.diff(keys[order], prepend=~keys[order[:1]]) != 0]
        self._keys, self._digests, self._exposure = keys[order], digests[order], owner[order]
        self._starts = self._exposure.searchsorted(np.arange(exposure.max() + 2))

    def lowest(self) -> Array:
        """Return the digests that a fit keeps, shape [exposures, KEPT_DIGESTS], filled up
        with 0.
        """
        rank = np.arange(len(self._exposure)) - self._starts[self._exposure]
        kept = np.zeros((len(self._starts) - 1, KEPT_DIGESTS), np.uint64)
        is_kept = rank < KEPT_DIGESTS
        kept[self._exposure[is_kept], rank[is_kept]] = self._digests[is_kept]
        return kept

    def exposures_with(self, digests: Array) -> tuple[Ints, Ints]:
        """Pair the exposures with the places, among these sorted digests, of those they have."""
        place, is_there = _search(digests, self._digests)
        return self._exposure[is_there], place[is_there]

    def agree(self, exposure: Ints, kept: Array) -> Bools:
        """Say of each exposure whether it shares most of its rows with the one whose digests a fit
        `kept`, or the reverse.
        """
        shared = _search(self._keys, _keys(exposure[:, None], kept))[1].sum(axis=1)
        ends = self._keys.searchsorted(_keys(exposure, kept.max(axis=1)), "right")
        count, comparable = np.count_nonzero(kept, axis=1), ends - self._starts[exposure]
        is_most = 2 * shared > np.minimum(count, comparable)
        return np.asarray(is_most & (shared >= np.minimum(count, FEWEST_DIGESTS)))


class KeptDigests:
    """The digests that a fit kept of its exposures, in order of their names."""

    def __init__(self, table: Array) -> None:
        table = table[np.argsort(table["exposure"])]
        self._names, self._kept = table["exposure"].copy(), table["digests"].copy()
        self.highest = int(self._kept.max())
        digests, first, count = np.unique(self._kept, return_index=True, return_counts=True)
        is_telling = (count == 1) & (digests > 0)
        self._telling, self._owner = digests[is_telling], first[is_telling] // KEPT_DIGESTS

    def names_of(self, digests: RowDigests, labels: Array, prefixes: Sequence[str]) -> Array:
        """Return the fit's name for each exposure, or a blank if the fit did not have its rows.

        The fit may have had copies, so the name that is a prefix and the label goes first.
        """
        exposure, place = digests.exposures_with(self._telling)
        pairs = np.unique(exposure.astype(np.int64) * len(self._names) + self._owner[place])
        names = self._confirmed(digests, *np.divmod(pairs, len(self._names)), len(labels))
        for prefix in prefixes:
            named = self._confirmed(digests, *self._named(prefix, labels), len(labels))
            names = np.where(named != b"", named, names)
        return names

    def _named(self, prefix: str, labels: Array) -> tuple[Ints, Ints]:
        """Pair the exposures with the rows of kept digests that have their names."""
        names = prefixed(prefix, labels)
        first = self._names.searchsorted(names)
        count = self._names.searchsorted(names, "right") - first
        exposure = np.repeat(np.arange(len(names)), count)
        return exposure, np.arange(len(exposure)) + (first - (count.cumsum() - count))[exposure]

    def _confirmed(self, digests: RowDigests, exposure: Ints, row: Ints, count: int) -> Array:
        """Name each exposure whose rows are those of just one of the fit's that is paired
        with it.
        """
        agrees = digests.agree(exposure, self._kept[row])
        exposure, candidates = exposure[agrees], self._names[row[agrees]]
        names = np.zeros(count, self._names.dtype)
        names[exposure] = candidates
        names[exposure[names[exposure] != candidates]] = b""
        return names


def _digest_of_each_row(
    table: RawTable, mapping: ColumnMapping, source: object
) -> tuple[Array, Bools]:
    """Digest the position and measurement of the rows that have them, and say which those are.

    Results hold these, so they must never change. Single precision survives a change of format.
    """
    kind = str(measurement(mapping.roles))
    with np.errstate(all="ignore"):
        x, y, value = (
            mapping.column(table, role).numbers() if role in mapping else np.zeros(len(table))
            for role in ("x", "y", kind)
        )
        if "x" not in mapping:  # crowded magnitudes of different stars would agree by chance
            x = _marks_of_sources(table, source)
        # Exposures with fixed positions may share the rows in which nothing was measured.
        is_mark = np.isin(value, (0, *SENTINELS))
        if kind == "magnitude":
            is_mark |= np.abs(value) >= MAGNITUDE_SENTINEL
        measured = np.isfinite(x + y + value) & ~is_mark
        rows = np.column_stack([x, y, value])[measured].astype("<f4")
    return (labels.scrambled(rows.view("S12").ravel()) * 2**63).astype(np.uint64), measured


def _marks_of_sources(table: RawTable, source: object) -> Floats:
    if source == ROW_NUMBER:  # without the file's name, which may change
        rows = np.arange(len(table)) if table.origin.rows is None else table.origin.rows
        return labels.scrambled(table.origin.start + rows)
    if isinstance(source, str) and (name := lookup.column_name(table, source)):
        return labels.scrambled(lookup.column(table, name).labels()[0])
    return np.zeros(len(table))


def _keys(exposure: Ints, digests: Array) -> Array:
    """Join an exposure's number and the top of a digest in one integer, which sorts by both."""
    top = digests >> np.uint64(_EXPOSURE_BITS)
    return np.asarray(exposure.astype(np.uint64) << np.uint64(63 - _EXPOSURE_BITS) | top)


def _search(ordered: Array, values: Array) -> tuple[Ints, Array]:
    """Return each value's place in a sorted array, and whether it is there."""
    place = ordered.searchsorted(values)
    return place, (place < len(ordered)) & (np.append(ordered, np.uint64(0))[place] == values)
