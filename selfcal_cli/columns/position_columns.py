"""The columns that are functions of the position on the focal plane, at places where no row is.

A term that follows such a column is part of the flat, so the flat takes the column at each pixel.
They are the maps, the table's own x and y, and whatever `table.define` makes of those and of the
detector.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from selfcal_cli.columns import definitions
from selfcal_cli.columns.maps import Maps
from selfcal_cli.columns.roles import Roles
from selfcal_cli.formats.column import Origin
from selfcal_cli.formats.table import RawTable
from selfcal_cli.model.arrays import Array, Floats
from selfcal_cli.model.composed import Composed


@dataclass(frozen=True, eq=False)
class TablePositionColumns:
    """`names` are those that some terms follow, and `needed` all that goes into them."""

    names: tuple[str, ...]
    needed: frozenset[str]  # in lower case
    maps: Maps
    define: Mapping[str, str]
    placing: Mapping[str, str]  # the columns that have the roles x, y and detector

    @classmethod
    def of(
        cls, terms: Sequence[Composed], maps: Maps, define: Mapping[str, str], roles: Roles
    ) -> "TablePositionColumns | None":
        """Return those of the terms' columns that are functions of position; None if none is."""
        placing = {r: roles[r] for r in ("x", "y", "detector") if isinstance(roles.get(r), str)}
        if not (maps.frame.has_positions and terms):
            return None
        inputs = {name.lower(): {name.lower()} for name in (*placing.values(), *maps.files)}
        for name, expression in define.items():
            used = {other.lower() for other in definitions.names_used(expression)}
            if name in placing.values():  # its own inputs cannot be had from it
                continue
            if used and used <= set(inputs):
                inputs[name.lower()] = {name.lower()}.union(*(inputs[other] for other in used))
            else:
                inputs.pop(name.lower(), None)
        wanted = sorted({name for term in terms for name in term.recipe.varies_with})
        names = tuple(name for name in wanted if name.lower() in inputs and name not in ("x", "y"))
        needed = frozenset().union(*(inputs[name.lower()] for name in names))
        return cls(names, needed, maps, define, placing) if names else None

    def __call__(self, u: Floats, v: Floats, detector: int) -> dict[str, Array]:
        """Return each column at field coordinates on one detector; u and v broadcast together."""
        frame, shape = self.maps.frame, np.broadcast_shapes(u.shape, v.shape)
        label, index = frame.names[detector], detector if frame.placed else 0
        placed = dict(zip("xy", frame.positions_on(u, v, index), strict=True))
        columns = {
            column: placed.get(role, np.array(label)) for role, column in self.placing.items()
        }
        columns = {name: values for name, values in columns.items() if name.lower() in self.needed}
        for name in self.maps.files:
            if name.lower() in self.needed:
                columns[name] = self.maps.values(name, index, label, u, v)
        define = {n: text for n, text in self.define.items() if n.lower() in self.needed}
        if define := {n: text for n, text in define.items() if n not in self.placing.values()}:
            rows = {name: _as_column(values, shape) for name, values in columns.items()}
            table = RawTable.from_arrays(rows, Origin("the flat"))
            table = definitions.with_definitions(table, define, {})
            columns |= {name: table.columns[name].data.reshape(shape) for name in define}
        by_name = {name.lower(): values for name, values in columns.items()}
        return {name: _filled(by_name[name.lower()], shape) for name in self.names}


def _as_column(values: Array, shape: tuple[int, ...]) -> Array:
    return (values if values.shape == shape else np.broadcast_to(values, shape)).ravel()


def _filled(values: Array, shape: tuple[int, ...]) -> Array:
    """Return a plain array of that shape, with NaN where a number is masked."""
    if np.ma.is_masked(values) and values.dtype.kind in "biuf":
        values = np.ma.filled(values.astype(float), np.nan)
    return np.broadcast_to(np.asarray(values), shape)
