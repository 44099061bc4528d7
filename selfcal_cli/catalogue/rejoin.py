"""What a fit made of each row, back in the order of the user's table."""

from collections.abc import Iterator

import numpy as np

from selfcal_cli.catalogue.build import Catalogue, Located
from selfcal_cli.catalogue.partition import label_key
from selfcal_cli.catalogue.reasons import CODE, REASONS
from selfcal_cli.model.arrays import Array, Bools, Ints, Rows, records
from selfcal_cli.storage.partitions import Store
from selfcal_cli.storage.shuffle import Shipment, collected


def sent_back(rows: Rows, in_table: Bools, starts: Ints, store: Store) -> Shipment:
    """A partition's rows, on their way to the chunks of the table that they came from."""
    chunks = len(starts) - 1
    chunk = np.where(in_table, starts.searchsorted(rows["row"], "right") - 1, chunks)
    return Shipment.of(rows, chunk, chunks, store)


def rejoined(catalogue: Catalogue, shipments: list[Shipment], unlinked: Ints) -> Iterator[Array]:
    """Every row of the table, a chunk at a time."""
    left_out = {"shared": catalogue.screened.shared, "unlinked": unlinked}
    items, exposures = list(enumerate(catalogue.slabs)), catalogue.names.get("exposure")
    yield from catalogue.backend.run(_table, items, shipments, left_out, exposures)


def _table(
    item: tuple[int, Located],
    outboxes: list[Shipment],
    left_out: dict[str, Ints],
    exposures: Array | None,
) -> Array:
    number, located = item
    rows, fitted = located.rows(), collected(outboxes, number)
    count = len(rows["row"])
    found = {"realization": np.full(count, -1, np.int32), "model": np.full(count, np.nan)}
    found |= {"pull": np.full(count, np.nan), **{n: rows[n].copy() for n in ("variance", "reason")}}
    index = fitted["row"] - located.start
    for name, values in found.items():
        values[index] = fitted[name]
    for name, own in left_out.items():
        own = own - located.start
        found["reason"][own[(own >= 0) & (own < count)]] = CODE[name]
    columns = {"realization": found["realization"], "source": rows["source"]}
    if exposures is not None:
        columns["exposure"] = exposures[rows[label_key("exposure")]]
    columns |= {name: rows[name] for name in ("detector", "x", "y", "time", "counts")}
    columns |= {name: found[name] for name in ("variance", "model")}
    columns |= {"residual": rows["counts"] - found["model"], "pull": found["pull"]}
    reasons = np.array(list(REASONS), "S")[found["reason"]]
    return records(columns | {"used": found["reason"] == 0, "reason": reasons})
