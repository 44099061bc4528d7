"""The exposures that a table names by its layout: by the labels of its columns, or by its rows.

Every night's table has a label 1 and a first row. So, like a file, each such frame is known by the
digests of its rows. A table may have very many, which are therefore handled all at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from selfcal_cli.catalogue import exposures
from selfcal_cli.catalogue.exposures import KEPT_DIGESTS
from selfcal_cli.columns import lookup
from selfcal_cli.columns.mapping import ColumnMapping
from selfcal_cli.columns.patterns import STAR
from selfcal_cli.columns.reshaping import ROW_NUMBER
from selfcal_cli.formats.column import Column
from selfcal_cli.formats.column_array import ArrayColumn
from selfcal_cli.formats.table import RawTable
from selfcal_cli.model import labels
from selfcal_cli.model.arrays import Array, Floats, Ints

_FRAME_BITS = 23  # enough to number the rows of a piece


@dataclass(frozen=True, eq=False)
class WideFrames:
    """The frames of one piece of a table."""

    prefix: str  # tells its labels from those of the fit's other tables; blank if none is needed
    labels: Array
    digests: Array  # for each frame its lowest, filled up with zeros

    def names(self, *, apart: bool) -> Array:
        return prefixed(self.prefix, self.labels) if apart and self.prefix else self.labels


def is_by_layout(role: object) -> bool:
    return role in (STAR, ROW_NUMBER)


def prefixed(prefix: str, names: Array) -> Array:
    return np.char.add(prefix.encode(), names.astype("S"))


def frames_in(column: Column) -> tuple[Array, Ints]:
    """Return the labels that a column has, and each row's place among them."""
    is_numeric = isinstance(column, ArrayColumn) and column.holds == "numbers"
    values = pa.array(column.labels()[0]) if is_numeric else column.text()
    frame = np.asarray(values.dictionary_encode().indices)  # far faster than sorting text
    a_row = np.zeros(frame.max() + 1, int)
    a_row[frame] = np.arange(len(frame))
    return column.rows(a_row, column.origin).labels()[0], frame


class FrameDigests:
    """The digests of a piece's rows, in order within each frame.

    `source` is the fit's role. Digests above `highest` are of no interest, and are not sorted.
    """

    def __init__(
        self,
        table: RawTable,
        mapping: ColumnMapping,
        frame: Ints,
        source: object,
        highest: int = 2**63,
    ) -> None:
        # Without positions, crowded magnitudes of different stars would agree by chance.
        places = None if "x" in mapping else _marks_of_sources(table, source)
        digests, measured = exposures.digest_of_each_row(table, mapping, places)
        is_low = digests <= np.uint64(highest)
        digests, of_digest = digests[is_low], frame[measured][is_low]
        keys = _keys(of_digest, digests)
        order = np.argsort(keys)
        order = order[np.diff(keys[order], prepend=~keys[order[:1]]) != 0]
        self._keys, self._digests = keys[order], digests[order]
        self._frame = of_digest[order]
        self._starts = self._frame.searchsorted(np.arange(frame.max() + 2))

    def lowest(self) -> Array:
        """Return the digests that a fit keeps of each frame."""
        rank = np.arange(len(self._frame)) - self._starts[self._frame]
        found = np.zeros((len(self._starts) - 1, KEPT_DIGESTS), np.uint64)
        is_kept = rank < KEPT_DIGESTS
        found[self._frame[is_kept], rank[is_kept]] = self._digests[is_kept]
        return found

    def frames_with(self, digests: Array) -> tuple[Ints, Ints]:
        """Pair the frames with the places, among these sorted digests, of those that they have."""
        place, is_there = _search(digests, self._digests)
        return self._frame[is_there], place[is_there]

    def agree(self, frame: Ints, kept: Array) -> Array:
        """Say of each of these frames whether it is the one whose digests a fit kept."""
        shared = _search(self._keys, _keys(frame[:, None], kept))[1].sum(axis=1)
        ends = self._keys.searchsorted(_keys(frame, kept.max(axis=1)), "right")
        return exposures.is_same_frame(kept, shared, ends - self._starts[frame])


def frame_table(pieces: Sequence[WideFrames], *, apart: bool) -> Array:
    """Make /frames of a result."""
    names = np.concatenate([piece.names(apart=apart).astype("S") for piece in pieces])
    digests = np.concatenate([piece.digests for piece in pieces])
    return exposures.stored_frames(names, np.zeros(len(names), "S1"), digests)


def _marks_of_sources(table: RawTable, source: object) -> Floats | None:
    if source == ROW_NUMBER:  # without the file's name, which may change
        rows = np.arange(len(table)) if table.origin.rows is None else table.origin.rows
        return labels.scrambled(table.origin.start + rows)
    if isinstance(source, str) and (name := lookup.column_name(table, source)):
        return labels.scrambled(lookup.column(table, name).labels()[0])
    return None


def _keys(frame: Ints, digests: Array) -> Array:
    """Join a frame's number and the top of a digest in one integer, which sorts by both."""
    top = digests >> np.uint64(_FRAME_BITS)
    return np.asarray(frame.astype(np.uint64) << np.uint64(63 - _FRAME_BITS) | top)


def _search(ordered: Array, values: Array) -> tuple[Ints, Array]:
    """Return each value's place in a sorted array, and whether it is there."""
    place = ordered.searchsorted(values)
    return place, (place < len(ordered)) & (np.append(ordered, np.uint64(0))[place] == values)
