"""Whether several wide tables with the same labels are of the same exposures.

They are if they split the stars between them, and are not if they measure the same stars anew.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from selfcal_cli.catalogue.chunks import Chunk
from selfcal_cli.catalogue.labels import Labels, concatenate_ids
from selfcal_cli.catalogue.partition import label_key
from selfcal_cli.columns.options import ReadOptions, Remarks
from selfcal_cli.columns.roles import FILE_NAME
from selfcal_cli.errors import listing
from selfcal_cli.model import labels
from selfcal_cli.model.arrays import Array, Rows, stacked_rows
from selfcal_cli.storage.partitions import Backend

SAMPLE_ROWS = 20_000  # of each chunk
REMEASURED_SHARE = 0.05  # fewer may be false matches, or the stars where two tiles overlap


def are_apart(
    chunks: Sequence[Chunk], options: ReadOptions, backend: Backend, remarks: Remarks
) -> bool:
    """Whether each table has exposures of its own. The chunks are linked, and their ids settled."""
    pieces = [piece for chunk in chunks for piece in chunk.exposures if piece.prefix]
    if len({piece.prefix for piece in pieces}) < 2:
        return False
    of_tables = {(piece.prefix, text) for piece in pieces for text in labels.texts(piece.labels)}
    texts, tables = np.unique([text for _, text in of_tables], return_counts=True)
    if tables.max() == 1:
        return False
    about = f"several tables have the label(s) {listing(texts[tables > 1], 5)}"
    # With `rates_per`, a source may rightly be in one exposure several times.
    if not options.rates_per and _are_remeasured(chunks, backend):
        remarks.notes.append(
            f"{about}, with other measurements of the same sources, so each table has its own "
            f"exposures, such as {labels.texts(pieces[0].names(apart=True))[0]}"
        )
        return True
    if "exposure" in options.labels and FILE_NAME not in map(str.upper, options.labels):
        remarks.warnings.append(
            f"{about}, and are taken to hold different sources of the same exposures; if each "
            f"has its own exposures, set fit.zero_points: [{FILE_NAME}, exposure]"
        )
    return False


def joined(chunk: Chunk) -> Chunk:
    """Name the chunk's exposures by their labels alone."""
    with_prefix, without = (
        concatenate_ids([piece.names(apart=apart) for piece in chunk.exposures])
        for apart in (True, False)
    )
    first = np.unique(with_prefix, return_index=True)[1]
    return replace(chunk, names=chunk.names | {"exposure": without[first]})


def _are_remeasured(chunks: Sequence[Chunk], backend: Backend) -> bool:
    """Whether many sources have, under one label, different counts in different tables."""
    samples = list(backend.run(_sample, chunks))
    label = Labels.of([names for names, _ in samples]).codes
    rows = stacked_rows([rows for _, rows in samples])
    order = np.lexsort([label, rows["source"]])
    a, b = order[:-1], order[1:]
    is_again = (label[a] == label[b]) & (rows["source"][a] == rows["source"][b])
    is_again &= rows["exposure"][a] != rows["exposure"][b]
    is_again &= ~np.isclose(rows["counts"][a], rows["counts"][b], rtol=1e-6, atol=0)
    return bool(is_again.sum() > REMEASURED_SHARE * len(order))


def _sample(chunk: Chunk) -> tuple[Array, Rows]:
    """Take the labels and rows of some sources, which are the same ones in every chunk."""
    rows = chunk.rows.get()
    usable = np.flatnonzero(rows["reason"] == 0)
    source = labels.scrambled(chunk.source_ids(rows)[usable])
    some = np.argsort(source)[:SAMPLE_ROWS]
    code = rows[label_key("exposure")][usable[some]]
    found = {"source": source[some], "counts": rows["counts"][usable[some]]}
    found["exposure"] = chunk.codes["exposure"][code]
    return joined(chunk).names["exposure"][code], found
