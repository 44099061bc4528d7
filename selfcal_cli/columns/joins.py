"""`table.join`: columns from other tables, by position on the sky or by a key."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from selfcal_cli.columns import angles, lookup
from selfcal_cli.columns.options import Join
from selfcal_cli.columns.roles import SKY, USUAL_NAMES, is_known, named_like
from selfcal_cli.errors import InputError
from selfcal_cli.files import require_file
from selfcal_cli.formats.column import Column, values_and_mask
from selfcal_cli.formats.column_text import TextColumn
from selfcal_cli.formats.readers import read_table
from selfcal_cli.model import labels
from selfcal_cli.model.arrays import Array, Bools, Floats, Ints
from selfcal_cli.model.sphere import chord, unit_vectors

NO_MATCH, AMBIGUOUS = -1, -2  # in place of the number of a row


class JoinedTable:
    """The other table of a join, whole and in memory."""

    def __init__(self, join: Join) -> None:
        self.join = join
        given = {name: name for name in (*join.key, *join.their_key, *dict(join.columns).values())}
        self._table = read_table(Path(join.file), lambda name: is_known(name, given), join.path)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What its reader had to say, as of an archive's query that was cut off."""
        return tuple(self._table.warnings)

    @cached_property
    def _matched_on(self) -> list[Column]:
        """Its key columns, or its ra and dec."""
        names = self.join.their_key or self.join.key or SKY
        columns = []
        for name in names:
            usual = named_like(
                self._table.columns, {*USUAL_NAMES.get(name, ()), *_SKY.get(name, ())}
            )
            spelling = lookup.column_name(self._table, name) or (len(usual) == 1 and usual[0])
            if not spelling:
                raise InputError(
                    f"{self._table.title}: has no single column for '{name}' (table.join); name "
                    f"its own with their_key\n{lookup.column_listing(self._table)}"
                )
            columns.append(lookup.column(self._table, spelling))
        return columns

    @cached_property
    def columns(self) -> dict[str, Any]:
        """The astropy columns that it brings, by their new names. Long ids stay exact."""
        keys = {column.name for column in self._matched_on}
        wanted = dict(self.join.columns) or {n: n for n in self._table.columns if n not in keys}
        columns = {}
        for new_name, name in wanted.items():
            column = lookup.find(self._table, name, "table.join")
            if (ids := _long_ids(column)) is not None:
                columns[new_name] = ids
                continue
            is_id = column.holds == "numbers" and not column.is_floating
            is_id = is_id and column.integers() is not None
            columns[new_name] = column.to_astropy(column.storage_needs(is_id=is_id))
        return columns

    def taken(self, rows: Ints) -> dict[str, Any]:
        """Return these rows of its columns, masked where there is no match."""
        from astropy.table import MaskedColumn

        taken = {}
        for name, column in self.columns.items():
            values, mask = values_and_mask(getattr(column, "mjd", column)[np.maximum(rows, 0)])
            mask = mask | (rows < 0).reshape(-1, *[1] * (values.ndim - 1))
            taken[name] = MaskedColumn(values, mask=mask, unit=getattr(column, "unit", None))
        return taken

    def rows_at(self, ra: Floats, dec: Floats) -> Ints:
        """Return its one row within the radius of each position, or NO_MATCH or AMBIGUOUS."""
        tree, numbers = self._tree
        rows, placed = np.full(len(ra), NO_MATCH), np.flatnonzero(np.isfinite(ra + dec))
        points, radius = unit_vectors(ra[placed], dec[placed]), chord(self.join.match_radius or 0)
        distance, index = tree.query(points, 2, distance_upper_bound=radius)
        nearest = np.append(numbers, NO_MATCH)[index[:, 0]]
        rows[placed] = np.where(np.isfinite(distance[:, 1]), AMBIGUOUS, nearest)
        return rows

    @cached_property
    def _tree(self) -> tuple[Any, Ints]:
        from scipy.spatial import KDTree

        ra, dec = (
            angles.degrees(c, role, lenient=False)
            for c, role in zip(self._matched_on, SKY, strict=True)
        )
        numbers = np.flatnonzero(np.isfinite(ra + dec))
        # Overlapping queries of an archive give some rows twice, which is no ambiguity.
        _, first, index = np.unique((ra + 1j * dec)[numbers], True, True)
        numbers = numbers[
            (first[index] == np.arange(len(index))) | self._differ(numbers, numbers[first[index]])
        ]
        return KDTree(unit_vectors(ra[numbers], dec[numbers])), numbers

    def _differ(self, rows: Ints, others: Ints) -> Bools:
        """Return whether each of its `rows` brings other values than the one in `others` does."""
        differ, repeats = np.zeros(len(rows), bool), np.flatnonzero(rows != others)
        pairs = (self.taken(each[repeats]).values() for each in (rows, others))
        for one, other in zip(*pairs, strict=True):
            (a, lacks_a), (b, lacks_b) = values_and_mask(one), values_and_mask(other)
            unequal = (lacks_a != lacks_b) | (~lacks_a & (a.astype("S") != b.astype("S")))
            differ[repeats] |= unequal.any(axis=tuple(range(1, unequal.ndim)))
        return differ

    def rows_with(self, keys: Sequence[Column]) -> Ints:
        """Return its one row that has each row's values of the keys, or NO_MATCH or AMBIGUOUS."""
        values, is_missing = _key_values(keys)
        distinct, index = np.unique(values, return_inverse=True)
        rows = np.array([self._by_key.get(text, NO_MATCH) for text in labels.texts(distinct)])
        return np.where(is_missing, NO_MATCH, rows[index])

    @cached_property
    def _by_key(self) -> dict[str, int]:
        """The row for each key. One that recurs is ambiguous, unless its rows bring the same."""
        values, is_missing = _key_values(self._matched_on)
        distinct, first, index = np.unique(values, return_index=True, return_inverse=True)
        rows = np.where(is_missing[first], NO_MATCH, first)
        rows[index[self._differ(np.arange(len(values)), first[index])]] = AMBIGUOUS
        return dict(zip(labels.texts(distinct), rows.tolist(), strict=True))


_SKY = {"ra": ("raicrs", "raep2000"), "dec": ("deicrs", "decicrs", "de", "deep2000")}  # VizieR's


def _long_ids(column: Column) -> Any:
    """Return a column of text as masked integers, if it has whole numbers that a float would round
    and spells them with a point, as in 1636148068921376769.0; and otherwise None.
    """
    if not (isinstance(column, TextColumn) and column.holds == "numbers" and column.is_floating):
        return None
    if not (np.abs(column.numbers(lenient=True)) > 2**53).any():
        return None
    with suppress(InputError):  # they are no ids, or have lost their digits already
        values, is_missing = column.labels()
        if values.dtype.kind in "iu":
            return np.ma.array(values, mask=is_missing)
    return None


def _key_values(columns: Sequence[Column]) -> tuple[Array, Array]:
    values, missing = zip(*(column.labels() for column in columns), strict=True)
    return labels.combined(values), np.logical_or.reduce(missing)


def joined_table(join: Join) -> JoinedTable:
    require_file(Path(join.file))
    status = Path(join.file).stat()
    return _read(join, status.st_size, status.st_mtime_ns)


@lru_cache(8)  # every piece of every table needs it
def _read(join: Join, *_stamp: int) -> JoinedTable:
    return JoinedTable(join)
