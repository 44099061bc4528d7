"""Storing a table's rows in chunks of bounded size, in the order of the table."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from selfcal_cli.catalogue import keywords
from selfcal_cli.catalogue.exposures import PieceExposures
from selfcal_cli.catalogue.labels import Labels, concatenate_ids
from selfcal_cli.catalogue.load import MappedRows, load_file
from selfcal_cli.catalogue.partition import label_key
from selfcal_cli.catalogue.reasons import REASONS
from selfcal_cli.catalogue.setups import Setups, together
from selfcal_cli.columns.mapping import ColumnMapping
from selfcal_cli.columns.options import ReadOptions, Remarks
from selfcal_cli.formats import cells
from selfcal_cli.formats.readers import TableSource
from selfcal_cli.model.arrays import Array, Ints, Rows, stacked_rows, taken
from selfcal_cli.storage.partitions import Store, Stored

CHUNK_ROWS = 250_000  # small pieces are joined up to this many rows
BATCH_BYTES = 32_000_000  # one worker reads so much of small files at a time
SAMPLE_ROWS = 5_000
SAMPLE_ROWS_OF_A_DETECTOR = 20
MOST_UNUSED = 200  # so many columns without a role are kept for the checks
ESSENTIAL = ("x", "y", "counts", "time", "variance")

Batch = list[
    tuple[TableSource, str | None]
]  # files, each with a name that tells it from the others


@dataclass(frozen=True, eq=False)
class Chunk:
    """Consecutive rows on a store, and a summary of them that is small enough to pass around."""

    rows: Stored[Rows]  # as in MappedRows, with the codes of each column of labels under label_key
    unused: Stored[Rows]
    keywords: Stored[Rows]  # with a row for each piece of a table
    piece_ends: Ints  # the number of its rows up to the end of each piece
    names: dict[str, Array]  # for each column of labels, what this chunk's codes stand for
    reasons: Ints  # how many rows have each reason; the first count is of the usable rows
    sample: Rows  # some usable rows, also of every detector; "index" says which they are
    with_numbers: set[str]  # the ESSENTIAL columns in which any row has a number
    has_errors: bool  # whether any row has a variance other than 0
    setups: Setups
    log_area: float  # the sum over those of the logarithm of any pixel area
    id_runs: list[range] | None  # the ids, if they count up one by one for long stretches
    exposures: list[PieceExposures]  # those that no column names, at first apart for each table
    files: set[str]  # the names of its files, if the fit has several

    # These depend on the other chunks too, and are set when all have been read.
    start: int = 0  # the index of its first row in the whole table
    codes: dict[str, Ints] = field(default_factory=dict)  # from its codes to the catalogue's
    id_dtype: np.dtype | None = None  # text, if the ids are text in any chunk
    typical_area: float = 1.0  # what its counts are yet to be divided by
    matched_ids: Stored[Ints] | None = None  # in place of ids, if the sources were matched

    def __len__(self) -> int:
        return int(self.reasons.sum())

    @property
    def usable(self) -> int:
        return int(self.reasons[0])

    def source_ids(self, rows: Rows, index: Ints | slice = slice(None)) -> Array:
        """Return the ids that the whole catalogue uses, for its rows or for those at `index`."""
        if self.matched_ids:
            return self.matched_ids.get()[index]
        return rows["source"].astype(self.id_dtype, copy=False)


def batches(paths: Sequence[TableSource]) -> list[Batch]:
    """Group the files for the workers. Each of several files also gets a name of its own."""
    if len(paths) == 1:
        return [[(paths[0], None)]]
    names = [Path(str(path)).name for path in paths]
    if len(set(names)) < len(names):
        names = [str(path) for path in paths]
    found: list[Batch] = []
    size = 0
    for path, name in zip(paths, names, strict=True):
        if not found or size >= BATCH_BYTES:
            found.append([])
            size = 0
        found[-1].append((path, name))
        size += path.stat().st_size if isinstance(path, Path) else 0
    return found


def read_batch(
    batch: Batch, options: ReadOptions, first: ColumnMapping, store: Store
) -> tuple[list[Chunk], Remarks]:
    remarks = Remarks()
    pieces = (
        piece for path, name in batch for piece in load_file(path, name, options, first, remarks)
    )
    chunks = store_chunks(pieces, store)
    remarks.drop_repeats()
    return chunks, remarks


def store_chunks(pieces: Iterable[MappedRows], store: Store) -> list[Chunk]:
    """Put the pieces on the store, and join the small ones on the way."""
    chunks = []
    waiting: list[MappedRows] = []
    count = 0
    for piece in pieces:
        waiting.append(piece)
        count += len(piece.rows["reason"])
        if count >= CHUNK_ROWS:
            chunks.append(_chunk(waiting, store))
            waiting, count = [], 0
    if waiting:
        chunks.append(_chunk(waiting, store))
    return chunks


def with_exposure_names(chunk: Chunk, names: dict[str, str]) -> Chunk:
    """Put the exposures' names in place of the keys that stood in for them."""
    headers = [piece.header for piece in chunk.exposures if piece.header]
    if not headers:
        return chunk
    keys = chunk.names["exposure"].tolist()
    spelled = {header.key.encode(): names[header.key].encode() for header in headers}
    texts = np.array([spelled.get(key, key) for key in keys])
    integers = cells.exact_integers(cells.from_array(texts))
    return replace(chunk, names=chunk.names | {"exposure": texts if integers is None else integers})


def link_chunks(chunks: Sequence[Chunk]) -> tuple[list[Chunk], dict[str, Array]]:
    """Give the chunks their place in the table, one type of id, and common codes for their labels.

    Also return, for each column of labels, what the common codes stand for.
    """
    names: dict[str, Array] = {}
    codes: list[dict[str, Ints]] = [{} for _ in chunks]
    for name in chunks[0].names:
        labels = Labels.of([chunk.names[name] for chunk in chunks])
        names[name] = labels.names
        ends = np.cumsum([len(chunk.names[name]) for chunk in chunks])
        for number, part in enumerate(np.split(labels.codes, ends[:-1])):
            codes[number][name] = part
    id_dtype = None
    if "source" in chunks[0].sample:
        id_dtype = concatenate_ids([chunk.sample["source"][:0] for chunk in chunks]).dtype
    starts = row_starts(chunks).tolist()
    mean_log = sum(chunk.log_area for chunk in chunks) / sum(chunk.usable for chunk in chunks)
    area = float(f"{np.exp(mean_log):.3g}")  # rounded, so that similar tables share it
    linked = [
        replace(
            chunk, start=starts[number], codes=codes[number], id_dtype=id_dtype, typical_area=area
        )
        for number, chunk in enumerate(chunks)
    ]
    return linked, names


def row_starts(chunks: Sequence[Chunk]) -> Ints:
    """Return the index of each chunk's first row, followed by the number of rows."""
    return np.cumsum([0, *map(len, chunks)])


def common_sample(chunks: Sequence[Chunk]) -> Rows:
    """Join the samples of linked chunks: positions, times, and codes of exposure and detector."""
    parts = []
    for chunk in chunks:
        unknown = np.full(len(chunk.sample["x"]), np.nan)
        part = {name: chunk.sample.get(name, unknown) for name in ("x", "y", "time", "ra", "dec")}
        for name in ("exposure", "detector"):
            if name in chunk.codes:
                part[name] = chunk.codes[name][chunk.sample[label_key(name)]]
        parts.append(part)
    return stacked_rows(parts)


def stack_common_columns(parts: Sequence[Rows]) -> Rows:
    """Join the parts, in those columns that all of them have as numbers or all as text."""
    if len(parts) == 1:
        return dict(parts[0])
    names = [
        name
        for name, values in parts[0].items()
        if all(name in part and part[name].dtype.kind == values.dtype.kind for part in parts)
    ]
    return stacked_rows([{name: part[name] for name in names} for part in parts])


def _chunk(pieces: list[MappedRows], store: Store) -> Chunk:
    rows = stack_common_columns([piece.rows for piece in pieces])
    if "source" in pieces[0].rows and "source" not in rows:  # only some of the ids are text
        rows["source"] = concatenate_ids([piece.rows["source"] for piece in pieces])
    names = {}
    for name in pieces[0].labels:
        labels = _encoded_labels(pieces, name)
        names[name] = labels.names
        rows[label_key(name)] = labels.codes
    unused = stack_common_columns([piece.unused for piece in pieces])
    unused = dict(list(unused.items())[:MOST_UNUSED])
    usable = np.flatnonzero(rows["reason"] == 0)
    sampled = _sample_index(usable, rows.get(label_key("detector")))
    return Chunk(
        rows=store.put({name: v for name, v in rows.items() if name != "pixel_area"}),
        unused=store.put(unused),
        keywords=store.put(keywords.as_columns([piece.keywords for piece in pieces])),
        piece_ends=np.cumsum([len(piece.rows["reason"]) for piece in pieces]),
        names=names,
        reasons=np.bincount(rows["reason"], minlength=len(REASONS)),
        sample=taken(rows, sampled) | {"index": sampled},
        with_numbers={name for name in ESSENTIAL if np.isfinite(rows[name]).any()},
        has_errors=bool(np.nan_to_num(rows["variance"]).any()),
        setups=together(piece.setups for piece in pieces),
        log_area=float(np.log(rows["pixel_area"][usable]).sum()) if "pixel_area" in rows else 0.0,
        id_runs=_id_runs(rows["source"]) if "source" in rows else None,
        exposures=[piece.exposures[0] for piece in pieces if piece.exposures],
        files={piece.file for piece in pieces},
    )


def _encoded_labels(pieces: list[MappedRows], name: str) -> Labels:
    if name != "exposure" or not any(piece.exposures for piece in pieces):
        return Labels.of([piece.labels[name] for piece in pieces])
    names, index, count = [], [], 0
    for piece in pieces:
        if piece.exposures:
            names.append(piece.exposures[0].names(apart=True))
            index.append(count + piece.exposures[1])
        else:
            names.append(piece.labels[name])
            index.append(count + np.arange(len(names[-1])))
        count += len(names[-1])
    labels = Labels.of(names)
    return Labels(labels.names, labels.codes[np.concatenate(index)])


def _sample_index(usable: Ints, detector: Ints | None) -> Ints:
    """Draw rows at random, since a stride could fall in step with the table's order.

    A detector that gets few rows that way also gets its first ones.
    """
    if len(usable) <= SAMPLE_ROWS:
        return usable
    drawn = usable[np.random.default_rng(0).integers(len(usable), size=SAMPLE_ROWS)]
    if detector is None:
        return drawn
    drawn_of_each = np.bincount(detector[drawn], minlength=detector.max() + 1)
    rare = usable[drawn_of_each[detector[usable]] < SAMPLE_ROWS_OF_A_DETECTOR]
    rare = rare[np.argsort(detector[rare], kind="stable")]
    rank_in_detector = np.arange(len(rare)) - detector[rare].searchsorted(detector[rare])
    return np.concatenate([drawn, rare[rank_in_detector < SAMPLE_ROWS_OF_A_DETECTOR]])


def _id_runs(ids: Array) -> list[range] | None:
    """Describe integer ids as runs such as 1, 2, 3, unless those average under three rows."""
    if ids.dtype.kind not in "iu":
        return None
    breaks = np.flatnonzero(ids[1:] != ids[:-1] + 1) + 1
    if len(breaks) > len(ids) / 3:
        return None
    firsts = ids[np.r_[0, breaks]].tolist()
    lasts = ids[np.r_[breaks - 1, -1]].tolist()
    return [range(first, last + 1) for first, last in zip(firsts, lasts, strict=True)]
