"""Putting what a fit made of each row back in the order of the user's table."""

from collections.abc import Callable, Iterator

import numpy as np

from selfcal_cli.catalogue.build import Catalogue
from selfcal_cli.catalogue.chunks import Chunk
from selfcal_cli.catalogue.partition import label_key
from selfcal_cli.catalogue.place import placed_rows
from selfcal_cli.catalogue.reasons import CODE, REASONS
from selfcal_cli.model.arrays import Array, Bools, Ints, Rows, records
from selfcal_cli.model.frame import Frame
from selfcal_cli.storage.partitions import Store
from selfcal_cli.storage.shuffle import Shipment, received

Calibrate = Callable[[Rows, Rows], Rows]  # further columns, from a chunk's rows and their outcome


def sent_back(rows: Rows, in_table: Bools, starts: Ints, store: Store) -> Shipment:
    """Send a partition's rows to the chunks of the table that they came from."""
    chunks = len(starts) - 1
    chunk = np.where(in_table, starts.searchsorted(rows["row"], "right") - 1, chunks)
    return Shipment.of(rows, chunk, chunks, store)


def rejoined(
    catalogue: Catalogue, shipments: list[Shipment], unlinked: Ints, calibrate: Calibrate
) -> Iterator[Array]:
    """Yield every row of the table as a solution has it, a chunk at a time."""
    yield from catalogue.backend.run(
        _observations,
        list(enumerate(catalogue.chunks)),
        catalogue.frame,
        catalogue.detectors_by_label,
        shipments,
        {"shared": catalogue.checked_ids.shared, "unlinked": unlinked},
        {
            column: (name, catalogue.names[name])
            for column, name in (
                ("exposure", "exposure"),
                ("rates_per", catalogue.options.rates_per),
            )
            if name in catalogue.names
        },
        calibrate,
    )


def _observations(
    item: tuple[int, Chunk],
    frame: Frame,
    by_label: bool,
    shipments: list[Shipment],
    left_out: dict[str, Ints],
    labels: dict[str, tuple[str, Array]],
    calibrate: Calibrate,
) -> Array:
    number, chunk = item
    rows = placed_rows(chunk, frame, by_label=by_label)
    outcome = _outcome(chunk, rows, received(shipments, number), left_out)
    columns = {"realization": outcome["realization"], "source": rows["source"]}
    named = {column: names[rows[label_key(name)]] for column, (name, names) in labels.items()}
    if "exposure" in named:
        columns["exposure"] = named.pop("exposure")
    columns |= {name: rows[name] for name in ("detector", "x", "y", "time", "counts")}
    columns |= {
        "variance": outcome["variance"],
        "model": outcome["model"],
        "residual": rows["counts"] - outcome["model"],
        "pull": outcome["pull"],
        "used": outcome["reason"] == 0,
        "reason": np.array(list(REASONS), "S")[outcome["reason"]],
    }
    if "date" in rows:
        columns["date"] = rows["date"]
    return records(columns | calibrate(rows, outcome) | {"weight": outcome["weight"]} | named)


def _outcome(chunk: Chunk, rows: Rows, fitted: Rows, left_out: dict[str, Ints]) -> Rows:
    """Spread the fitted rows over all the chunk's. The others keep their variance and reason."""
    count = len(chunk)
    outcome: Rows = {
        "realization": np.full(count, -1, np.int32),
        "model": np.full(count, np.nan),
        "pull": np.full(count, np.nan),
        "weight": np.zeros(count, np.float32),
        "variance": rows["variance"].copy(),
        "reason": rows["reason"].copy(),
    }
    index = fitted["row"] - chunk.start
    for name, values in outcome.items():
        values[index] = fitted[name]
    for reason, table_rows in left_out.items():
        index = table_rows - chunk.start
        outcome["reason"][index[(index >= 0) & (index < count)]] = CODE[reason]
    return outcome
